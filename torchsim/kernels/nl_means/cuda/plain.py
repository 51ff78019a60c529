"""A whole pass of plain non-local means in one launch, for CUDA.

A program takes the patches whose top left corners lie in its tile through every offset twice: to sum each patch's
weights, and then to spread them. It writes the pixels that only those patches cover.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.nl_means.ops import NLMeansOptions
from torchsim.kernels.toolkit import launch
from torchsim.kernels.toolkit.boxes import boxes

_SIDE = tl.constexpr(32)


@triton.jit
def _reflected(index: Value, length: Value) -> Any:
    return tl.maximum(tl.minimum(tl.abs(index), 2 * (length - 1) - tl.abs(index)), 0)


@triton.jit
def _read(image: Value, row: Value, column: Value, height: Value, width: Value, CHANNELS: tl.constexpr) -> Any:
    at = _reflected(row, height) * width + _reflected(column, width)
    planes = ()
    for channel in tl.static_range(CHANNELS):
        planes = planes + (tl.load(image + channel * height.to(tl.int64) * width + at),)
    return planes


@triton.jit
def _is_patch(row: Value, column: Value, height: Value, width: Value, PATCH: tl.constexpr) -> Any:
    """Whether the patch with this top left corner has its centre in the image."""
    row, column = row + PATCH // 2, column + PATCH // 2
    return ((row >= 0) & (row < height)) & ((column >= 0) & (column < width))


@launch.entry
def _plain_nl_means(
    image: Value,
    sharpnesses: Value,
    sharpness_strides: Values,
    slacks: Value,
    slack_strides: Values,
    out: Value,
    height: Value,
    width: Value,
    reach_down: Value,
    reach_across: Value,
    CHANNELS: tl.constexpr,
    PATCH: tl.constexpr,
) -> None:
    core: tl.constexpr = _SIDE - 2 * (PATCH - 1)
    tiles_across = tl.cdiv(width, core)
    tiles = tl.cdiv(height, core) * tiles_across
    number, tile = (tl.program_id(0) // tiles).to(tl.int64), tl.program_id(0) % tiles
    i, j = tl.arange(0, _SIDE)[:, None] - (PATCH - 1), tl.arange(0, _SIDE)[None] - (PATCH - 1)
    row, column = tile // tiles_across * core + i, tile % tiles_across * core + j
    image += number * CHANNELS * height * width
    own = _read(image, row, column, height, width, CHANNELS)
    exists = _is_patch(row, column, height, width, PATCH)
    y, x = row + PATCH // 2, column + PATCH // 2
    at = number * sharpness_strides[0] + y * sharpness_strides[1] + x * sharpness_strides[2]
    sharpness = tl.load(sharpnesses + at, exists, 0)
    slack = tl.load(slacks + number * slack_strides[0] + y * slack_strides[1] + x * slack_strides[2], exists, 0)
    total, gain = tl.zeros_like(slack), tl.zeros_like(slack)
    sums = [tl.zeros_like(plane) for plane in own]
    for is_spreading in tl.static_range(2):
        for down in range(-reach_down, reach_down + 1):
            for across in range(-reach_across, reach_across + 1):
                far = _read(image, row + down, column + across, height, width, CHANNELS)
                gaps, squares = (), tl.zeros_like(slack)
                for channel in tl.static_range(CHANNELS):
                    gaps = gaps + (far[channel] - own[channel],)
                    squares += gaps[channel] * gaps[channel]
                excess = boxes(squares, PATCH, 1) * (1 / (CHANNELS * PATCH * PATCH)) - slack
                exponent = tl.maximum(excess, 0.0, tl.PropagateNan.ALL) * sharpness
                is_pair = _is_patch(row + down, column + across, height, width, PATCH) & ~(exponent > 40)
                weight = tl.where(is_pair, tl.exp2(exponent * -1.4426950408889634), 0.0)
                if is_spreading:
                    share, added = boxes(weight * gain, PATCH, -1), ()
                    for channel in tl.static_range(CHANNELS):
                        added = added + (sums[channel] + share * gaps[channel],)
                    sums = added
                else:
                    total += weight
        gain = tl.where(exists, 1 / tl.maximum(total, 1.0, tl.PropagateNan.ALL), 0.0)
    covering = tl.maximum(boxes(exists.to(tl.float32), PATCH, -1), 1.0)
    is_written = ((i >= 0) & (i < core) & (row < height)) & ((j >= 0) & (j < core) & (column < width))
    for channel in tl.static_range(CHANNELS):
        plane = out + (number * CHANNELS + channel) * height * width
        tl.store(plane + (row * width + column), own[channel] + sums[channel] / covering, is_written)


def plain_nl_means(image: Tensor, sharpness: Tensor, slack: Tensor, settings: NLMeansOptions) -> Tensor:
    """The CUDA implementation of `torchsim::plain_nl_means`."""
    batch, channels, height, width = image.shape
    core = _SIDE.value - 2 * (settings.patch - 1)
    out = image.new_empty(image.shape)
    sharpness, slack = [plane.expand(batch, 1, height, width)[:, 0] for plane in (sharpness, slack)]
    launch.launch(
        _plain_nl_means,
        batch * triton.cdiv(height, core) * triton.cdiv(width, core),
        image=image.contiguous(),
        sharpnesses=sharpness,
        sharpness_strides=sharpness.stride(),
        slacks=slack,
        slack_strides=slack.stride(),
        out=out,
        height=height,
        width=width,
        reach_down=min(settings.search // 2, height - 1),
        reach_across=min(settings.search // 2, width - 1),
        CHANNELS=channels,
        PATCH=settings.patch,
        warps=8,
    )
    return out
