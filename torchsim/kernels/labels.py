"""The op of the labelling kernel. `bilevel.morphology.roots` describes it."""

import torch

from torchsim.kernels.ops import Op

component_roots = Op(
    "component_roots",
    arguments="Tensor bits",
    returns="Tensor",
    kernel="labels.component_roots",
    shape=lambda bits: bits.new_empty(bits.shape, dtype=torch.int64),
)
