"""The counts of contours for CUDA. Forward a program takes a run of one window's pixels, and backward any run."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.contours import ops as op
from torchsim.kernels.toolkit import launch
from torchsim.kernels.toolkit.compass import DIRECTIONS

_PIXELS = tl.constexpr(256)


@triton.constexpr_function
def _sign_of(direction: int, axis: int) -> int:
    """Which of `_signs` a direction takes along an axis."""
    return DIRECTIONS[direction][axis] % 3


@triton.jit
def _signs(step: Value) -> Any:
    """How far a step is 0, +1 and −1."""
    change = step * step
    return 1 - change, change * (1 + step) * 0.5, change * (1 - step) * 0.5


@triton.jit
def _slopes_of_signs(step: Value) -> Any:
    return -2 * step, step * (1 + 1.5 * step), step * (1 - 1.5 * step)


@triton.jit
def _steps(images: Values, plane: Value, row: Value, column: Value, inside: Value, MARKED: tl.constexpr) -> Any:
    """The differences down and across at some pixels, and the weights of those pixels."""
    padded, kept, height, width = images
    inside &= (row >= 0) & (row < height) & (column >= 0) & (column < width)
    at = padded + (plane * (height + 2) + row + 1) * (width + 2) + column + 1
    down = tl.load(at + (width + 2), inside, 0) - tl.load(at - (width + 2), inside, 0)
    across = tl.load(at + 1, inside, 0) - tl.load(at - 1, inside, 0)
    weight = tl.load(kept + (plane * height + row) * width + column, inside, 0) if MARKED else inside
    return down, across, weight.to(tl.float32), inside


@launch.entry
def _contours_forward(
    padded: Value,
    kept: Value,
    out: Value,
    height: Value,
    width: Value,
    tall: Value,
    wide: Value,
    runs: Value,
    MARKED: tl.constexpr,
) -> None:
    rows, columns = tl.cdiv(height, tall), tl.cdiv(width, wide)
    window = tl.program_id(0) // runs
    pixel = (tl.program_id(0) % runs).to(tl.int64) * _PIXELS + tl.arange(0, _PIXELS)
    row = window // columns % rows * tall + pixel // wide
    column = window % columns * wide + pixel % wide
    plane = (window // (rows * columns)).to(tl.int64)
    down, across, weight, _ = _steps((padded, kept, height, width), plane, row, column, pixel // wide < tall, MARKED)
    down, across = _signs(down), _signs(across)
    for direction in tl.static_range(8):
        found = down[_sign_of(direction, 0)] * across[_sign_of(direction, 1)]
        tl.store(out + 8 * tl.program_id(0).to(tl.int64) + direction, tl.sum(weight * found))


@triton.jit
def _grad_step(
    images: Values,
    windows: Values,
    plane: Value,
    row: Value,
    column: Value,
    inside: Value,
    AXIS: tl.constexpr,
    MARKED: tl.constexpr,
) -> Any:
    """The gradient of the difference along an axis at some pixels."""
    grad_output, tall, wide = windows
    down, across, weight, inside = _steps(images, plane, row, column, inside, MARKED)
    down = _slopes_of_signs(down) if AXIS == 0 else _signs(down)
    across = _slopes_of_signs(across) if AXIS == 1 else _signs(across)
    window = (plane * tl.cdiv(images[2], tall) + row // tall) * tl.cdiv(images[3], wide) + column // wide
    total = tl.zeros_like(weight)
    for direction in tl.static_range(8):
        slope = down[_sign_of(direction, 0)] * across[_sign_of(direction, 1)]
        total += slope * tl.load(grad_output + 8 * window + direction, inside, 0)
    return total * weight


@launch.entry
def _contours_backward(
    padded: Value,
    kept: Value,
    grad_output: Value,
    out: Value,
    height: Value,
    width: Value,
    tall: Value,
    wide: Value,
    runs: Value,
    MARKED: tl.constexpr,
) -> None:
    plane = (tl.program_id(0) // runs).to(tl.int64)
    pixel = (tl.program_id(0) % runs).to(tl.int64) * _PIXELS + tl.arange(0, _PIXELS)
    row, column = (pixel // (width + 2)).to(tl.int32) - 1, (pixel % (width + 2)).to(tl.int32) - 1
    inside = row <= height
    images = padded, kept, height, width
    windows = grad_output, tall, wide
    total = _grad_step(images, windows, plane, row - 1, column, inside, 0, MARKED)
    total -= _grad_step(images, windows, plane, row + 1, column, inside, 0, MARKED)
    total += _grad_step(images, windows, plane, row, column - 1, inside, 1, MARKED)
    total -= _grad_step(images, windows, plane, row, column + 1, inside, 1, MARKED)
    tl.store(out + plane * (height + 2) * (width + 2) + pixel, total, inside)


def _common(padded: Tensor, kept: Tensor, tiles: op.Tiles) -> dict[str, Any]:
    return {
        "padded": padded.contiguous(),
        "kept": kept.contiguous().view(torch.uint8),
        "height": padded.shape[1] - 2,
        "width": padded.shape[2] - 2,
        "tall": tiles.tall,
        "wide": tiles.wide,
        "MARKED": kept.numel() > 0,
    }


def counts(padded: Tensor, kept: Tensor, tiles: op.Tiles) -> Tensor:
    """The CUDA implementation of `torchsim::contour_counts`."""
    rows, columns = [triton.cdiv(side - 2, size) for side, size in zip(padded.shape[1:], tiles, strict=True)]
    runs = triton.cdiv(tiles.tall * tiles.wide, _PIXELS.value)
    out = padded.new_empty((len(padded), rows, columns, runs, 8))
    launch.launch(_contours_forward, out.shape[:4].numel(), warps=1, **_common(padded, kept, tiles), out=out, runs=runs)
    return out.sum(3)


def counts_backward(
    grad_output: Tensor, padded: Tensor, kept: Tensor, needed: Sequence[bool], tiles: op.Tiles
) -> list[Tensor]:
    """The gradient of `counts`."""
    out = padded.new_empty(padded.shape)
    runs = triton.cdiv(padded.shape[1:].numel(), _PIXELS.value)
    common = _common(padded, kept, tiles)
    launch.launch(
        _contours_backward, len(padded) * runs, **common, grad_output=grad_output.contiguous(), out=out, runs=runs
    )
    return [out]
