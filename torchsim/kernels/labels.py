"""The op of the labelling kernel. `bilevel.morphology.roots` describes it."""

import torch

from torchsim.kernels.ops import define

component_roots = define(
    "component_roots",
    "(Tensor bits) -> Tensor",
    "labels.component_roots",
    lambda bits: bits.new_empty(bits.shape, dtype=torch.int64),
)
