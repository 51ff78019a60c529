"""The ops of the fused kernel for slabs of a distribution. `texture.slabs.slab_integrals` describes them."""

from typing import NamedTuple

from torchsim.kernels.ops import DifferentiableOp

BINS = 1024
LEAST_WIDTH = 2**-24


class Slabs(NamedTuple):
    """The probabilities at which slabs meet, from 0 to 1."""

    shares: tuple[float, ...]


slab_integrals = DifferentiableOp(
    "slab_integrals",
    tensors=["values"],
    settings=Slabs,
    kernel="slabs.integrals",
    shape=lambda values, slabs: values.new_empty((len(values), len(slabs.shares) - 1)),
)
