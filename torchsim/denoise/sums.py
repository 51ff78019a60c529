"""The sums over the search window that non-local means is made of. `kernels.nl_means.ops` describes their layout."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.affine.model import Model, model_from_kernel
from torchsim.core.tiling import is_accelerated, tile_length, tiled
from torchsim.kernels.nl_means import ops as kernel
from torchsim.kernels.nl_means.ops import GAIN, LEVEL, SHARPNESS, SLACK, VARIANCE, Inputs


def sum_boxes(planes: Tensor, size: int) -> Tensor:
    """The sum of each `size` × `size` box that fits in the last two axes."""
    if is_accelerated(planes) and planes.numel():  # A pooling and its gradient take each value once.
        stack = planes.reshape(-1, 1, *planes.shape[-2:])
        for box in (size, 1), (1, size):
            stack = functional.avg_pool2d(stack, box, stride=1, divisor_override=1)
        return stack.view(*planes.shape[:-2], *stack.shape[-2:])
    return planes.unfold(-2, size, 1).sum(-1).unfold(-1, size, 1).sum(-1)


def spread_boxes(planes: Tensor, size: int) -> Tensor:
    """Add each value to a whole box, which makes each side `size` − 1 longer."""
    return sum_boxes(functional.pad(planes, (size - 1,) * 4), size)


class _Run(NamedTuple):
    """Offsets side by side in one row of the search window: the first, and their `length`."""

    down: int
    across: int
    length: int


def _shifted(planes: Tensor, run: _Run) -> Tensor:
    """(N, C, offsets, H, W): the planes at each offset of a run, with zeros beyond their edges."""
    down, across, count = run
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
        return None, model.cost(distance, distance, slack=slack)
    alpha = None
    residual = distance - gap
    energy = distance
    if own.shape[1] > VARIANCE:
        var_x, var_y = own[:, VARIANCE, None], other[:, VARIANCE, None]
        energy = var_x + var_y
        if model.fit == "affine":
            # The covariance is a difference of larger terms, so a patch within their rounding counts as flat.
            covariance = (energy - residual) / 2
            floor = torch.finfo(own.dtype).eps * (distance + var_x) + model.flat
            alpha = model.alpha(covariance, var_x, torch.where(var_y <= floor, 0, var_y))
            energy = var_x + alpha.square() * var_y
            residual = energy - 2 * alpha * covariance
    if model.fit != "identity":
        return alpha, model.cost(residual, energy, slack=slack)
    level = own[:, LEVEL, None] + other[:, LEVEL, None]
    return None, model.cost(residual, energy, gap=gap, level=level, slack=slack)


def _run_sums(inputs: Inputs, run: _Run, model: Model, patch: int, spread: bool) -> Tensor:
    """The sums over one run of offsets."""
    _, guide, _, guide_means, sides = [tensor[:, :, None] for tensor in inputs]
    far = Inputs(*[_shifted(tensor, run) for tensor in inputs])
    distance = sum_boxes((guide - far.guide).square().mean(1, keepdim=True), patch) / patch**2
    gap = (guide_means - far.guide_means).square().mean(1, keepdim=True) if guide_means.shape[1] else None
    alpha, cost = _fit(model, distance, gap, sides, far.sides)
    inside = _shifted(sides.new_ones(1, 1, *sides.shape[-2:]), run)
    exponent = cost * sides[:, SHARPNESS, None]
    weight = torch.where(exponent > 40, 0, (-exponent.clamp_max(40)).exp()) * (inside * sides[:, GAIN, None])
    scaled = weight if alpha is None else weight * alpha
    wide = spread_boxes(scaled, patch) if spread else functional.pad(scaled, (patch // 2,) * 4)
    rest = functional.pad(torch.cat([weight.sum(2), (scaled * far.means).sum(2)], 1), (0, patch - 1, 0, patch - 1))
    return torch.cat([(wide * far.values).sum(2), rest], 1)


def _runs(reach_down: int, reach_across: int, longest: int) -> list[_Run]:
    """All offsets of the search window but (0, 0)."""
    whole_row = [(-reach_across, reach_across + 1)]
    middle_row = [(-reach_across, 0), (1, reach_across + 1)]
    runs = []
    for down in range(-reach_down, reach_down + 1):
        for start, stop in whole_row if down else middle_row:
            runs += [_Run(down, across, min(longest, stop - across)) for across in range(start, stop, longest)]
    return runs


def _define(*args: Any) -> Tensor:
    inputs = Inputs(*args[:-1])
    fitting, patch, search, spread = args[-1]
    reach_down, reach_across = [min(search // 2, side - 1) for side in inputs.sides.shape[-2:]]
    longest = tile_length(inputs.sides, max(inputs.values.numel(), inputs.guide.numel()))
    runs = _runs(reach_down, reach_across, longest)
    if not runs:
        return torch.zeros_like(kernel.empty_result(*inputs))

    def on_run(index: int, *tensors: Tensor) -> Tensor:
        return _run_sums(Inputs(*tensors), runs[index], model_from_kernel(fitting), patch, spread)

    return tiled(on_run, len(runs), step=1, shared=inputs, summed=True)


kernel.nl_sums.define(_define)
