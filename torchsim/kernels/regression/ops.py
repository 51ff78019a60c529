"""The ops that find groups of similar patches, and regress each patch on its group.

A patch is named by its corner, row · W + column. Reference patches lie `stride` apart, with a last row and column
against the border, and are taken row by row.

An image may be a stack of slices, one below the other. A patch then lies within one slice, and its group may come from
the slices near it. The references are taken slice by slice.

`nearest_patches(guide, settings)` gives the (N, references, count) int32 corners of the patches nearest to each
reference, within a window about it. They include the reference, in any order. A tie goes to the earlier.

`regression_sums(values, pilot, variances, corners, settings)` takes (N, C, H, W) `values` and `pilot`, and the
(N, references) variance of the noise in each group. `denoise.groups` gives the formula. The result has C planes of the
weighted sums of the noise that each patch's fit has found, and one plane with the sum of the weights at each corner.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.kernels.devices import Numba, Triton
from torchsim.kernels.differentiable import DifferentiableOperation
from torchsim.kernels.operation import Operation
from torchsim.kernels.toolkit.samples import noise_like, of_type

FARTHEST = 1e30
"""Stands in for a distance that is NaN or infinite, so that every group is full."""
RELATIVE_RIDGE, LEAST_RIDGE = 1e-5, 1e-12
"""Added to the ridge, the first as a share of the group's energy. They keep the inverse sound without noise."""
_MOST_MEMBERS_ON_TRITON = 64


class Stacking(NamedTuple):
    """How many slices an image holds, the step between those with references, and how far a window reaches each way."""

    slices: int = 1
    slice_stride: int = 1
    slice_reach: int = 0


class Grouping(NamedTuple):
    """The width of a patch, the step between references, the odd width of the window, and the patches in a group."""

    patch: int
    stride: int
    search: int
    members: int
    stacking: Stacking = Stacking()


class Regression(NamedTuple):
    """The `Grouping` that gave the corners, and the ridge as a share of the noise's energy in a patch."""

    patch: int
    stride: int
    search: int
    damping: float
    stacking: Stacking = Stacking()


def references_along(side: int, patch: int, stride: int) -> int:
    """How many reference patches lie along a side."""
    return (side - patch + stride - 1) // stride + 1


def reference_grid(image: Any, settings: Grouping | Regression) -> tuple[int, int, int]:
    """The slices, rows and columns of the references of (N, C, H, W) images."""
    slices, slice_stride, _ = settings.stacking
    rows, columns = [
        references_along(side, settings.patch, settings.stride) for side in (image.shape[2] // slices, image.shape[3])
    ]
    return references_along(slices, 1, slice_stride), rows, columns


def empty_corners(guide: Tensor, settings: Grouping) -> Tensor:
    """An uninitialised result of `nearest_patches`."""
    layers, rows, columns = reference_grid(guide, settings)
    return guide.new_empty((guide.shape[0], layers * rows * columns, settings.members), dtype=torch.int32)


def empty_sums(values: Tensor, *rest: Any) -> Tensor:
    """An uninitialised result of `regression_sums`."""
    return values.new_empty((values.shape[0], values.shape[1] + 1, *values.shape[2:]))


def _sample(guide: Tensor, settings: Grouping) -> tuple[Any, ...]:
    """Whole numbers, whose distances are exact in any order of summation."""
    side = settings.patch + settings.search // 2 + 1
    slices = settings.stacking.slice_reach + 1
    small = settings._replace(stride=side // 2, stacking=settings.stacking._replace(slices=slices))
    return (16 * noise_like(guide, (1, 2, slices * side, side + 1), seed=0)).round(), small


def _example_search(dtype: torch.dtype) -> tuple[Any, ...]:
    return _sample(of_type(dtype), Grouping(patch=3, stride=3, search=7, members=5))


def _example_regression(dtype: torch.dtype) -> tuple[Any, ...]:
    """Four reference patches, each with all four as its group."""
    values, pilot = [noise_like(of_type(dtype), (1, 2, 5, 6), seed) for seed in (0, 1)]
    variances = noise_like(values, (1, 4), seed=2) / 20 + 0.01
    corners = values.new_tensor([0, 3, 12, 15], dtype=torch.int32).repeat(1, 4, 1)
    return values, pilot, variances, corners, Regression(patch=3, stride=3, search=7, damping=1.0)


def padded_members(members: int) -> int:
    """The side of the matrices in which a GPU fits a group."""
    return next(side for side in (16, 32, _MOST_MEMBERS_ON_TRITON) if members <= side)


def _sample_regression(
    values: Tensor, pilot: Tensor, variances: Tensor, corners: Tensor, settings: Regression
) -> tuple[Any, ...]:
    """Two groups, of as many patches as the call's."""
    members = corners.shape[-1]
    width = members + settings.patch - 1
    small = [noise_like(values, (1, 2, settings.patch + 1, width), seed) for seed in (0, 1)]
    places = torch.arange(members, dtype=corners.dtype, device=corners.device)
    groups = torch.stack([places, places + width])[None]
    return *small, noise_like(values, (1, 2), seed=2) / 20 + 0.01, groups, settings._replace(stacking=Stacking())


def _beyond_triton(
    values: Tensor, pilot: Tensor, variances: Tensor, corners: Tensor, settings: Regression
) -> str | None:
    if corners.shape[-1] > _MOST_MEMBERS_ON_TRITON:
        return f"groups of over {_MOST_MEMBERS_ON_TRITON} patches on a GPU"
    return "deterministic algorithms on a GPU" if torch.are_deterministic_algorithms_enabled() else None


class _Search(Operation):
    def comparable(self, results: Tensor, *args: Any) -> Tensor:
        return results.sort().values


nearest_patches = _Search(
    "nearest_patches",
    title="patch search",
    arguments="Tensor guide",
    returns="Tensor",
    settings=Grouping,
    shape=empty_corners,
    cpu=Numba("regression.cpu.neighbours.nearest_patches", large=2**17, example=_example_search),
    cuda=Triton(
        "regression.cuda.neighbours.nearest_patches",
        variant=lambda guide, settings: (settings.patch, settings.search, settings.stacking.slice_reach),
        sample=_sample,
    ),
)

regression_sums = DifferentiableOperation(
    "regression_sums",
    title="patch regression",
    tensors=["values", "pilot", "variances", "corners"],
    settings=Regression,
    shape=empty_sums,
    cpu=Numba("regression.cpu.fits.regression_sums", large=2**22, example=_example_regression),
    cuda=Triton(
        "regression.cuda.fits.regression_sums",
        variant=lambda values, pilot, variances, corners, settings: (settings.patch, padded_members(corners.shape[-1])),
        sample=_sample_regression,
        limit=_beyond_triton,
    ),
    is_step=True,
)
