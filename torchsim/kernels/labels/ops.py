"""The op of the labelling kernel. `bilevel.morphology.roots` describes it."""

import torch

from torchsim.kernels.costs import per_value
from torchsim.kernels.devices import Numba
from torchsim.kernels.operation import Operation
from torchsim.kernels.toolkit.samples import noise_like, of_type

component_roots = Operation(
    "component_roots",
    title="labelling",
    arguments="Tensor bits",
    returns="Tensor",
    shape=lambda bits: bits.new_empty(bits.shape, dtype=torch.int64),
    cpu=Numba(
        "labels.cpu.roots.component_roots",
        cost=per_value(nanoseconds=120, floats=25),
        compiling=0.2,
        variants=[(torch.bool,)],
        example=lambda _: (noise_like(of_type(torch.float32), (2, 9, 11), seed=0) > 0.6,),
    ),
)
