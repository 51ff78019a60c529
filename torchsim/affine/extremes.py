"""The best and the worst SSIM at a given L² distance from a block (Glew 2011, chapter 5).

For a block a with zero-mean part a′, every critical point lies on the circle a + D(cos t · 1̂ + sin t · â′).

Glew (2011), "Self-similarity of images and non-local image processing", master's thesis
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.core.checks import check_number, check_numbers, times
from torchsim.core.images import check_tensor
from torchsim.core.numerics import centre, compute_dtype, safe_divide, safe_sqrt


class Points(NamedTuple):
    """(..., K, values) blocks, and their (..., K) SSIM against the reference."""

    blocks: Tensor
    ssim: Tensor


class _Circle(NamedTuple):
    """The lengths of a along 1̂ and â′, and the stabilisers on that scale. Tensors have a last axis for the angles."""

    blocks: Tensor
    direction: Tensor
    level: Tensor
    spread: Tensor
    radius: Tensor
    c1: float
    c2: float

    def ssim(self, along: Tensor, across: Tensor) -> Tensor:
        return _term(self.level, along, self.c1)[0] * _term(self.spread, across, self.c2)[0]

    def slope(self, angle: Tensor) -> Tensor:
        along = self.radius * angle.cos()
        across = self.radius * angle.sin()
        first, d_first = _term(self.level, along, self.c1)
        second, d_second = _term(self.spread, across, self.c2)
        return first * d_second * along - d_first * second * across

    def at(self, angle: Tensor) -> Tensor:
        return self.ssim(self.radius * angle.cos(), self.radius * angle.sin())

    def points(self, along: Tensor, across: Tensor) -> Points:
        step = along[..., None] / math.sqrt(self.blocks.shape[-1]) + across[..., None] * self.direction[..., None, :]
        return Points(self.blocks[..., None, :] + step, self.ssim(along, across))


def _term(length: Tensor, step: Tensor, constant: float) -> tuple[Tensor, Tensor]:
    """A factor of SSIM between `length` and `length + step`, and its derivative by the step."""
    total = length.square() + (length + step).square() + constant
    ratio = safe_divide(step.square(), total)
    return 1 - ratio, 2 * safe_divide(ratio * (length + step) - step, total)


def _circle(blocks: Tensor, distance: float | Tensor, constants: tuple[float, float]) -> _Circle:
    if check_tensor("blocks", blocks).ndim < 1 or blocks.shape[-1] < 2:
        raise ValueError(f"blocks must be (..., values) with two values or more, got {times(blocks.shape)}")
    blocks, count = blocks.to(compute_dtype(blocks)), blocks.shape[-1]
    if not isinstance(distance, Tensor):
        distance = blocks.new_full((), check_number("distance", distance, 0))
    k1, k2 = check_numbers("constants", constants, 2)
    mean, centred = centre(blocks)
    spread = safe_sqrt(centred.square().sum(-1, keepdim=True))
    ramp = torch.arange(count, dtype=blocks.dtype, device=blocks.device) - (count - 1) / 2
    direction = torch.where(spread == 0, ramp / ramp.norm(), safe_divide(centred, spread))  # Any will do when flat.
    radius = distance.to(blocks).expand(mean.shape)[..., None]
    level = mean[..., None] * math.sqrt(count)
    return _Circle(blocks, direction, level, spread, radius, c1=count * k1**2, c2=(count - 1) * k2**2)


def ssim_critical_points(blocks: Tensor, distance: float | Tensor) -> Points:
    """The six critical points of SSIM, without stabilisers, that Glew (2011) lists on the sphere ‖x − a‖₂ = D.

    They are a ± Dâ′, a ± D·1̂, and 2ā − a ± √Δ·1̂ with Δ = D² − 4‖a′‖². The last two are not in fact stationary, and
    the list is not complete; `ssim_extremes` finds the true best and worst.

    Args:
        blocks, distance: a and D, as for `ssim_extremes`.

    Returns:
        The (..., 6, values) `.blocks` in that order, and their (..., 6) `.ssim`. The last two are NaN where Δ < 0.

    Examples:
        Twice the contrast, none, brighter and darker:

        >>> ssim_critical_points(torch.tensor([1.0, 1, 3, 3]), 2).ssim
        tensor([0.8000, 0.0000, 0.9231, 0.8000,    nan,    nan])
    """
    circle = _circle(blocks, distance, (0, 0))
    radius = circle.radius
    zero = torch.zeros_like(circle.radius)
    flip = -2 * circle.spread
    room = radius.square() - flip.square()
    along = torch.cat([zero, zero, radius, -radius, safe_sqrt(room), -safe_sqrt(room)], -1)
    points = circle.points(along, torch.cat([radius, -radius, zero, zero, flip, flip], -1))
    absent = (room < 0) & (torch.arange(6, device=room.device) >= 4)
    return Points(points.blocks.masked_fill(absent[..., None], torch.nan), points.ssim.masked_fill(absent, torch.nan))


def _search(circle: _Circle, sign: float) -> Tensor:
    """The angle of the highest sign · SSIM, refined from the four highest peaks on a grid."""
    # Peaks are narrow near the axes when the radius dwarfs the block, so the grid is finest there.
    quarter = torch.linspace(-12, 12, 97, dtype=circle.level.dtype, device=circle.level.device).exp().atan()
    grid = torch.cat([quarter + turn * math.pi / 2 for turn in range(4)])
    gaps = (grid.roll(-1) - grid) % (2 * math.pi)
    # Slopes tell a peak where values, on so fine a grid, would only tie.
    values = sign * circle.at(grid)
    climbing = sign * circle.slope(grid) > 0
    is_before_peak = climbing & ~climbing.roll(-1, -1)
    heights = torch.where(is_before_peak, values.maximum(values.roll(-1, -1)), values - 4)
    peaks = heights.topk(4).indices
    low, high = grid[peaks], grid[peaks] + gaps[peaks]
    for _ in range(50 if circle.level.dtype == torch.float64 else 22):
        middle = (low + high) / 2
        rising = sign * circle.slope(middle) > 0
        low, high = torch.where(rising, middle, low), torch.where(rising, high, middle)
    return low.gather(-1, (sign * circle.at(low)).argmax(-1, keepdim=True))


def ssim_extremes(blocks: Tensor, distance: float | Tensor, *, constants: tuple[float, float] = (0, 0)) -> Points:
    """The blocks with the best and the worst SSIM on the sphere ‖x − a‖₂ = `distance` about each block a.

    Args:
        blocks: (..., values), with two values or more, in any units.
        distance: In the blocks' units; a root sum of squares, not an RMS. A tensor gives one for each block.
        constants: The roots of SSIM's two stabilisers, in the blocks' units. Glew (2011) has none.

    Returns:
        The (..., 2, values) `.blocks`, the best first, and their (..., 2) `.ssim`, from −1 to 1.

    Examples:
        >>> ssim_extremes(torch.tensor([0.2, 0.4, 0.9]), 0.5).ssim
        tensor([0.9044, 0.0388])
    """
    circle = _circle(blocks, distance, constants)
    with torch.no_grad():
        angle = torch.cat([_search(circle, 1), _search(circle, -1)], -1)
        step = torch.finfo(angle.dtype).eps ** (1 / 3)
        curvature = (circle.slope(angle + step) - circle.slope(angle - step)) / (2 * step)
    slope = circle.slope(angle)
    # This gives the angle its gradient, and leaves its value.
    angle = angle - safe_divide(slope - slope.detach(), curvature)
    return circle.points(circle.radius * angle.cos(), circle.radius * angle.sin())
