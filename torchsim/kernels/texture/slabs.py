"""The op of the sliced Wasserstein distance's fused kernel. `texture.slabs.projected_slabs` describes it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.kernels.devices import Numba, Triton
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


def _sample(images: Tensor, filters: Tensor, slabs: Slabs) -> tuple[Any, ...]:
    """Sixteenths, whose projections are exact in any order of summation, and so fall in the same bins."""
    small = noise_like(images, (1, 2, 9, 23), seed=0)
    weights = noise_like(images, (2, 2, 3, 3), seed=1) - 0.5
    return (16 * small).round() / 16, (16 * weights).round() / 16, slabs


def _beyond_triton(images: Tensor, *_: Any) -> str | None:
    return "images of 2²⁸ pixels on a GPU" if images.shape[2] * images.shape[3] >= 2**28 else None


projected_slabs = DifferentiableOperation(
    "projected_slabs",
    title="slab",
    tensors=["images", "filters"],
    settings=Slabs,
    shape=lambda images, filters, slabs: images.new_empty((images.shape[0], filters.shape[0], len(slabs.shares) - 1)),
    cpu=Numba("texture.cpu.slabs.integrals", large=2**23, example=_example),
    cuda=Triton(
        "texture.cuda.slabs.integrals",
        variant=lambda _, __, slabs: len(slabs.shares),
        sample=_sample,
        limit=_beyond_triton,
    ),
)
