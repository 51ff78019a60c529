"""Max pooling and local moments for CUDA. The second is a banded matrix along each axis, transposed in backward."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value

from torchsim.kernels.networks import ops as op
from torchsim.kernels.networks.cuda import blocks
from torchsim.kernels.networks.cuda.blocks import lanes, load, locate, store
from torchsim.kernels.toolkit import launch


@launch.entry
def _max_pool(
    features: Value,
    image_stride: tl.int64,
    pooled: Value,
    grad_features: Value,
    height: Value,
    width: Value,
    places: Value,
    runs: Value,
    PLACES: tl.constexpr,
    CHANNELS: tl.constexpr,
    RELU: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> None:
    """A place is a window, or what an odd side leaves of one. Backward, `pooled` holds the gradient."""
    image, place = locate(runs, PLACES)
    row, column = place // tl.cdiv(width, 2), place % tl.cdiv(width, 2)
    is_whole = (row < height // 2) & (column < width // 2)
    corner = (2 * row * width + 2 * column).to(tl.int64)
    at_pooled = ((image * (height // 2) + row) * (width // 2) + column) * CHANNELS
    best = load(features, image * image_stride + corner * CHANNELS, is_whole, CHANNELS)
    chosen = tl.zeros(best.shape, tl.int32)
    for tap in tl.static_range(1, 4):
        at = (corner + tap // 2 * width + tap % 2) * CHANNELS
        value = load(features, image * image_stride + at, is_whole, CHANNELS)
        wins = (value > best) | (value != value)  # The first of equals stays, as in torch.
        best, chosen = tl.where(wins, value, best), tl.where(wins, tap, chosen)
    result = load(pooled, at_pooled, is_whole, CHANNELS) if BACKWARD else best
    if RELU:
        result = tl.where(best <= 0, 0, result)
    if BACKWARD:
        for tap in tl.static_range(4):
            at = (image * height * width + corner + tap // 2 * width + tap % 2) * CHANNELS
            inside = (2 * row + tap // 2 < height) & (2 * column + tap % 2 < width)
            store(grad_features, at, inside, tl.where(chosen == tap, result, 0), CHANNELS)
    else:
        store(pooled, at_pooled, is_whole, result, CHANNELS)


@triton.jit
def _share(pooled: Value, index: Value, side: Value, DOWNSAMPLE: tl.constexpr) -> Value:
    """How much of a pooled place comes from `index`, without the blur."""
    if DOWNSAMPLE == "stride":
        share = (index == 2 * pooled).to(tl.float32)
    elif DOWNSAMPLE == "none":
        share = (tl.minimum(tl.maximum(index, 0), side - 1) == pooled).to(tl.float32)
    else:  # The overlap of two strips, in units of which the input has `count` to a place and the output `side`.
        count = (side + 1) // 2
        begin = (2 * pooled - tl.minimum(tl.maximum(index, 0), side - 1)) * count - pooled * (side % 2)
        share = tl.maximum(tl.minimum(begin + side, count) - tl.maximum(begin, 0), 0) * (1 / side)
    return share


@triton.jit
def _tap(
    own: Value, tap: Value, side: Value, BLUR: tl.constexpr, DOWNSAMPLE: tl.constexpr, BACKWARD: tl.constexpr
) -> Any:
    """Along one axis, the place that is `tap` from the centre of `own`'s band, and its weight."""
    stride: tl.constexpr = 1 if DOWNSAMPLE == "none" else 2
    other = (own // stride if BACKWARD else own * stride) + tap
    pooled, index = (other, own) if BACKWARD else (own, other)
    weight = _share(pooled, index, side, DOWNSAMPLE)
    if BLUR:
        beside = _share(pooled, index - 1, side, DOWNSAMPLE) + _share(pooled, index + 1, side, DOWNSAMPLE)
        weight = 0.5 * weight + 0.25 * beside
    return other, tl.where((other >= 0) & (index < side) & (pooled * stride < side), weight, 0)


@launch.entry
def _local_moments(
    features: Value,
    image_stride: tl.int64,
    pooled: Value,
    grad_features: Value,
    height: Value,
    width: Value,
    places: Value,
    runs: Value,
    PLACES: tl.constexpr,
    CHANNELS: tl.constexpr,
    BLUR: tl.constexpr,
    DOWNSAMPLE: tl.constexpr,
    MEANS: tl.constexpr,
    SQUARES: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> None:
    """Forward a program writes places of `pooled`. Backward it reads their gradient there, for places of features."""
    image, place = locate(runs, PLACES)
    inside = place < places
    stride: tl.constexpr = 1 if DOWNSAMPLE == "none" else 2
    reach: tl.constexpr = 2 if DOWNSAMPLE == "area" and not BACKWARD else 1
    depth: tl.constexpr = CHANNELS * (MEANS + SQUARES)
    narrow = tl.cdiv(width, stride)
    features += image * image_stride
    pooled += image * tl.cdiv(height, stride) * narrow * depth
    columns = width if BACKWARD else narrow
    means = tl.zeros((PLACES, lanes(CHANNELS)), tl.float32)
    squares = tl.zeros_like(means)
    for down in range(-reach, reach + 1):
        row, row_weight = _tap(place // columns, down, height, BLUR, DOWNSAMPLE, BACKWARD)
        for across in tl.static_range(-reach, reach + 1):
            column, column_weight = _tap(place % columns, across, width, BLUR, DOWNSAMPLE, BACKWARD)
            weight = row_weight * column_weight
            counts = inside & (weight > 0)
            if BACKWARD:
                at = (row * narrow + column).to(tl.int64) * depth
                if MEANS:
                    means += weight[:, None] * load(pooled, at, counts, CHANNELS)
                if SQUARES:
                    squares += weight[:, None] * load(pooled, at + (depth - CHANNELS), counts, CHANNELS)
            else:
                values = load(features, (row * width + column).to(tl.int64) * CHANNELS, counts, CHANNELS)
                means += weight[:, None] * values
                squares += weight[:, None] * values * values
    offset = place.to(tl.int64) * (CHANNELS if BACKWARD else depth)
    if BACKWARD:
        if SQUARES:
            means += 2 * load(features, offset, inside, CHANNELS) * squares
        store(grad_features, image * places * CHANNELS + offset, inside, means, CHANNELS)
    else:
        if MEANS:
            store(pooled, offset, inside, means, CHANNELS)
        if SQUARES:
            store(pooled, offset + (depth - CHANNELS), inside, squares, CHANNELS)


def _start(
    kernel: launch.Entry, shape: Sequence[int], features: Tensor, pooled: Tensor, out: Tensor, options: Any
) -> Tensor:
    """`out` is `pooled` forward, and else the gradient of the features."""
    features = blocks.aligned(features)
    _, height, width, channels = features.shape
    blocks.start(
        kernel,
        shape,
        channels,
        features=features,
        image_stride=features.stride(0),
        pooled=blocks.aligned(pooled.contiguous()),
        grad_features=out,
        height=height,
        width=width,
        **{name.upper(): value for name, value in options._asdict().items()},
        BACKWARD=out is not pooled,
    )
    return out


def _windows(features: Tensor) -> tuple[int, int, int]:
    return features.shape[0], (features.shape[1] + 1) // 2, (features.shape[2] + 1) // 2


def max_pool(features: Tensor, options: op.MaxPooling) -> Tensor:
    """The CUDA implementation of `torchsim::max_pool`."""
    pooled = features.new_empty(options.shape(features))
    return _start(_max_pool, _windows(features), features, pooled, pooled, options)


def max_pool_backward(
    grad_output: Tensor, features: Tensor, needed: Sequence[bool], options: op.MaxPooling
) -> list[Tensor]:
    """The gradient of `max_pool`."""
    return [_start(_max_pool, _windows(features), features, grad_output, features.new_empty(features.shape), options)]


def local_moments(features: Tensor, options: op.Pooling) -> Tensor:
    """The CUDA implementation of `torchsim::local_moments`."""
    pooled = features.new_empty(options.shape(features), dtype=torch.float32)
    return _start(_local_moments, pooled.shape, features, pooled, pooled, options)


def local_moments_backward(
    grad_output: Tensor, features: Tensor, needed: Sequence[bool], options: op.Pooling
) -> list[Tensor]:
    """The gradient of `local_moments`."""
    return [_start(_local_moments, features.shape, features, grad_output, features.new_empty(features.shape), options)]
