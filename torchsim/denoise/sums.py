"""The sums over the search window that non-local means is made of. `kernels.nl_means` describes their layout."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.affine.model import Model, model_from_kernel
from torchsim.core.tiling import tile_length, tiled
from torchsim.kernels import nl_means as kernel
from torchsim.kernels.dispatch import use_kernel
from torchsim.kernels.guard import uses_triton
from torchsim.kernels.nl_means import GAIN, LEVEL, SHARPNESS, SLACK, VARIANCE


def sum_boxes(planes: Tensor, size: int) -> Tensor:
    """The sum of each `size` × `size` box that fits in the last two axes."""
    return planes.unfold(-2, size, 1).sum(-1).unfold(-1, size, 1).sum(-1)


def spread_boxes(planes: Tensor, size: int) -> Tensor:
    """Add each value to a whole box, which makes each side `size` − 1 longer."""
    return sum_boxes(functional.pad(planes, (size - 1,) * 4), size)


def _shifted(planes: Tensor, down: int, across: int, count: int) -> Tensor:
    """(N, C, count, H, W): the planes at `count` offsets side by side, with zeros beyond their edges."""
    height, width = planes.shape[-2:]
    rows = planes[..., max(down, 0) : height + down, max(across, 0) : width + across + count - 1]
    left, top = max(-across, 0), max(-down, 0)
    padded = functional.pad(rows, (left, width + count - 1 - left - rows.shape[-1], top, height - top - rows.shape[-2]))
    return padded.unfold(-1, width, 1).movedim(-2, 2)


def _fit(
    model: Model, distance: Tensor, gap: Tensor | None, own: Tensor, other: Tensor
) -> tuple[Tensor | None, Tensor]:
    """α, unless it is 1, and the cost beyond the noise, from mean squared differences of patches and of their means."""
    slack = own[:, SLACK, None]
    if gap is None:
        return None, model.cost(distance, distance, None, None, slack)
    alpha, residual, energy = None, distance - gap, distance
    if own.shape[1] > VARIANCE:
        var_x, var_y = own[:, VARIANCE, None], other[:, VARIANCE, None]
        energy = var_x + var_y
        if model.fit == "affine":
            # The covariance is a difference of larger terms, so a patch within their rounding counts as flat.
            covariance, floor = (energy - residual) / 2, torch.finfo(own.dtype).eps * (distance + var_x) + model.flat
            alpha = model.alpha(covariance, var_x, torch.where(var_y <= floor, 0, var_y))
            energy = var_x + alpha.square() * var_y
            residual = energy - 2 * alpha * covariance
    if model.fit != "identity":
        return alpha, model.cost(residual, energy, None, None, slack)
    return None, model.cost(residual, energy, gap, own[:, LEVEL, None] + other[:, LEVEL, None], slack)


def _offsets(model: Model, patch: int, spread: bool, down: int, across: int, count: int, *tensors: Tensor) -> Tensor:
    """The sums over `count` offsets of one row of the search window."""
    _, guide, _, guide_means, sides = [tensor[:, :, None] for tensor in tensors]
    far_values, far_guide, far_means, far_guide_means, far_sides = [_shifted(t, down, across, count) for t in tensors]
    distance = sum_boxes((guide - far_guide).square().mean(1, keepdim=True), patch) / patch**2
    gap = (guide_means - far_guide_means).square().mean(1, keepdim=True) if guide_means.shape[1] else None
    alpha, cost = _fit(model, distance, gap, sides, far_sides)
    inside = _shifted(sides.new_ones(1, 1, *sides.shape[-2:]), down, across, count)
    exponent = cost * sides[:, SHARPNESS, None]
    weight = torch.where(exponent > 40, 0, (-exponent.clamp_max(40)).exp()) * (inside * sides[:, GAIN, None])
    scaled = weight if alpha is None else weight * alpha
    wide = spread_boxes(scaled, patch) if spread else functional.pad(scaled, (patch // 2,) * 4)
    rest = functional.pad(torch.cat([weight.sum(2), (scaled * far_means).sum(2)], 1), (0, patch - 1, 0, patch - 1))
    return torch.cat([(wide * far_values).sum(2), rest], 1)


def _define(model: Model, patch: int, search: int, spread: bool, *tensors: Tensor) -> Tensor:
    values, guide, *_, sides = tensors
    reach_down, reach_across = [min(search // 2, side - 1) for side in sides.shape[-2:]]
    most = tile_length(sides, max(values.numel(), guide.numel()))
    runs = [
        (down, across, min(most, stop - across))
        for down in range(-reach_down, reach_down + 1)
        for start, stop in (
            [(-reach_across, reach_across + 1)] if down else [(-reach_across, 0), (1, reach_across + 1)]
        )
        for across in range(start, stop, most)
    ]
    if not runs:
        return torch.zeros_like(kernel.empty_result(*tensors))
    return tiled(
        lambda index, *inputs: _offsets(model, patch, spread, *runs[index], *inputs),
        len(runs),
        1,
        shared=tensors,
        summed=True,
    )


def _define_op(*args: Any) -> Tensor:
    *tensors, settings = args
    model = model_from_kernel(settings.fit, settings.criterion, settings.numbers)
    return _define(model, settings.patch, settings.search, settings.spread, *tensors)


kernel.nl_sums.define(_define_op)


def search_sums(tensors: Sequence[Tensor], model: Model, patch: int, search: int, spread: bool) -> Tensor:
    """`kernels.nl_means.nl_sums`, by the kernel or by its definition."""
    fits = patch <= kernel.LARGEST_PATCH_ON_TRITON or not uses_triton(tensors[0])
    if use_kernel("non-local means", tensors[0]) and fits:
        return kernel.nl_sums(*tensors, kernel.Search(*model.for_kernel(), patch, search, spread))
    return _define(model, patch, search, spread, *tensors)
