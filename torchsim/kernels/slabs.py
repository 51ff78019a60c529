"""The op of the sliced Wasserstein distance's fused kernel. `texture.slabs.projected_slabs` describes it."""

from typing import NamedTuple

from torchsim.kernels.ops import DifferentiableOp

BINS = 1024
LEAST_WIDTH = 2**-24


class Slabs(NamedTuple):
    """The probabilities at which slabs meet, from 0 to 1."""

    shares: tuple[float, ...]


projected_slabs = DifferentiableOp(
    "projected_slabs",
    tensors=["images", "filters"],
    settings=Slabs,
    kernel="slabs.integrals",
    shape=lambda images, filters, slabs: images.new_empty((images.shape[0], filters.shape[0], len(slabs.shares) - 1)),
)
