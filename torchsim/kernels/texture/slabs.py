"""The op of the sliced Wasserstein distance's fused kernel. `texture.slabs.projected_slabs` describes it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.kernels.costs import Cost
from torchsim.kernels.devices import Numba
from torchsim.kernels.differentiable import DifferentiableOperation
from torchsim.kernels.toolkit.samples import noise_like, of_type

BINS = 1024
LEAST_WIDTH = 2**-24


class Slabs(NamedTuple):
    """The probabilities at which slabs meet, from 0 to 1."""

    shares: tuple[float, ...]


def _example(dtype: torch.dtype) -> tuple[Any, ...]:
    images = noise_like(of_type(dtype), (1, 2, 7, 21), seed=0)
    return images, noise_like(images, (2, 2, 3, 3), seed=1) - 0.5, Slabs(shares=(0.0, 0.31, 0.73, 1.0))


def _cost(images: Tensor, filters: Tensor, slabs: Slabs) -> Cost:
    projections = images.shape[2:].numel() * len(filters)  # Of one image, as the definition takes a few at a time.
    return Cost(seconds=1.5e-8 * len(images) * projections, floats=8 * projections)


projected_slabs = DifferentiableOperation(
    "projected_slabs",
    title="slab",
    tensors=["images", "filters"],
    settings=Slabs,
    shape=lambda images, filters, slabs: images.new_empty((images.shape[0], filters.shape[0], len(slabs.shares) - 1)),
    cpu=Numba("texture.cpu.slabs.integrals", cost=_cost, compiling=1.9, example=_example),
)
