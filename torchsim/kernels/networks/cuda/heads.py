"""The heads for CUDA. Each reads two maps of features once forward, and once more for each gradient."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.networks import ops as op
from torchsim.kernels.networks.cuda import blocks
from torchsim.kernels.networks.cuda.blocks import lanes, load, locate, store
from torchsim.kernels.toolkit import launch

_EPSILON = tl.constexpr(op.LPIPS_EPSILON)
_LEAST_VARIANCE = tl.constexpr(op.LEAST_VARIANCE)
_STEPS = tl.constexpr(32)


def _pair(x: Tensor, y: Tensor, shape: torch.Size) -> dict[str, Any]:
    x, y = [blocks.aligned(each if each.shape == shape else each.expand(shape)) for each in (x, y)]
    return {"x": x, "y": y, "strides": (x.stride(0), y.stride(0))}


@triton.jit
def _variance(mean: Value, square: Value) -> Any:
    variance = square - mean * mean
    return variance, tl.sqrt(tl.where(variance < 0, 0, variance) + _LEAST_VARIANCE)


@launch.entry
def _feature_distances(
    x: Value,
    y: Value,
    strides: Values,
    weights: Value,
    distances: Value,
    grad_x: Value,
    places: Value,
    runs: Value,
    PLACES: tl.constexpr,
    CHANNELS: tl.constexpr,
    FORM: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> None:
    """Forward it writes `distances`. Backward it reads their gradient there."""
    image, place = locate(runs, PLACES)
    inside = place < places
    width: tl.constexpr = 2 * CHANNELS if FORM == "gaussian" else CHANNELS
    offset = place.to(tl.int64) * width
    at_x, at_y, at_grad = image * strides[0] + offset, image * strides[1] + offset, image * places * width + offset
    a, b = load(x, at_x, inside, CHANNELS), load(y, at_y, inside, CHANNELS)
    if FORM == "lpips":
        channel = tl.arange(0, lanes(CHANNELS))[None, :]
        weight = tl.load(weights + channel, channel < CHANNELS, 0)
        norm = tl.sqrt(tl.sum(a * a, 1))[:, None]
        scale = 1 / (norm + _EPSILON)
        a, b = a * scale, b * (1 / (tl.sqrt(tl.sum(b * b, 1))[:, None] + _EPSILON))
    else:
        weight = 1 / CHANNELS
    difference = a - b
    terms = tl.abs(difference) if FORM == "l1" else difference * difference
    if FORM == "gaussian":
        variance, deviation = _variance(a, load(x, at_x + CHANNELS, inside, CHANNELS))
        spread = deviation - _variance(b, load(y, at_y + CHANNELS, inside, CHANNELS))[1]
        terms += spread * spread
    if BACKWARD:
        weight = weight * tl.load(distances + image * places + place, inside, 0)[:, None]
        sign = tl.where(difference > 0, 1.0, tl.where(difference < 0, -1.0, difference))
        grad = weight * (sign if FORM == "l1" else 2 * difference)
        if FORM == "lpips":
            grad = scale * grad - a * (tl.sum(grad * a, 1)[:, None] / tl.where(norm > 0, norm, 1))
        if FORM == "gaussian":
            grad_square = tl.where(variance < 0, 0, weight * spread / deviation)
            store(grad_x, at_grad + CHANNELS, inside, grad_square, CHANNELS)
            grad -= 2 * a * grad_square
        store(grad_x, at_grad, inside, grad, CHANNELS)
    else:
        tl.store(distances + image * places + place, tl.sum(weight * terms, 1), inside)


def _start_distances(x: Tensor, y: Tensor, shape: torch.Size, form: str, **arguments: Any) -> None:
    channels = shape[3] // 2 if form == "gaussian" else shape[3]
    # With a product and a difference rounded as one, equal features would not be at a distance of 0.
    blocks.start(_feature_distances, shape, channels, contracts=False, **_pair(x, y, shape), FORM=form, **arguments)


def feature_distances(x: Tensor, y: Tensor, weights: Tensor, options: op.Distance) -> Tensor:
    """The CUDA implementation of `torchsim::feature_distances`."""
    out = x.new_empty(x.shape[:3], dtype=torch.float32)
    _start_distances(x, y, x.shape, options.form, weights=weights, distances=out, grad_x=out, BACKWARD=False)
    return out


def feature_distances_backward(
    grad_output: Tensor, x: Tensor, y: Tensor, weights: Tensor, needed: Sequence[bool], options: op.Distance
) -> list[Tensor]:
    """The gradients of `feature_distances`, which is symmetric."""
    given = {"weights": weights.contiguous(), "distances": grad_output.contiguous(), "BACKWARD": True}

    def gradient(own: Tensor, other: Tensor) -> Tensor:
        grad = own.new_empty(x.shape)
        _start_distances(own, other, x.shape, options.form, grad_x=grad, **given)
        return grad.sum_to_size(own.shape)

    return [gradient(*pair) for pair, need in zip([(x, y), (y, x)], needed, strict=False) if need]


@triton.jit
def _store_sums(out: Value, sums: Value, squares: Value, origin: Value, count: Value, CHANNELS: tl.constexpr) -> None:
    """Sums about `origin` as sums about 0, which need float64."""
    channel = tl.arange(0, lanes(CHANNELS))
    first, second = tl.sum(sums, 0).to(tl.float64), tl.sum(squares, 0).to(tl.float64)
    origin = tl.reshape(origin, (lanes(CHANNELS),)).to(tl.float64)
    total = first + count * origin
    tl.store(out + channel, total, channel < CHANNELS)
    tl.store(out + 3 * CHANNELS + channel, second + origin * (first + total), channel < CHANNELS)


@launch.entry
def _channel_sums(
    x: Value,
    y: Value,
    strides: Values,
    out: Value,
    places: Value,
    runs: Value,
    PLACES: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """Each program sums about the features of its first place, so a small variance keeps its digits."""
    image, place = locate(runs, PLACES, _STEPS)
    x, y = x + image * strides[0], y + image * strides[1]
    first = (tl.program_id(0) % runs) * (PLACES * _STEPS)
    at = tl.full((1,), CHANNELS, tl.int64) * first
    origin_x, origin_y = load(x, at, at >= 0, CHANNELS), load(y, at, at >= 0, CHANNELS)
    zeros = tl.zeros((PLACES, lanes(CHANNELS)), tl.float32)
    sum_x, sum_y, sum_d, square_x, square_y, square_d = zeros, zeros, zeros, zeros, zeros, zeros
    count = tl.minimum(places - first, PLACES * _STEPS)
    for _ in range(0, count, PLACES):
        inside, offset = place < places, place.to(tl.int64) * CHANNELS
        a, b = load(x, offset, inside, CHANNELS), load(y, offset, inside, CHANNELS)
        d = tl.where(inside[:, None], (a - b) - (origin_x - origin_y), 0)
        a, b = tl.where(inside[:, None], a - origin_x, 0), tl.where(inside[:, None], b - origin_y, 0)
        sum_x, sum_y, sum_d = sum_x + a, sum_y + b, sum_d + d
        square_x, square_y, square_d = square_x + a * a, square_y + b * b, square_d + d * d
        place += PLACES
    out += tl.program_id(0).to(tl.int64) * (6 * CHANNELS)
    _store_sums(out, sum_x, square_x, origin_x, count, CHANNELS)
    _store_sums(out + CHANNELS, sum_y, square_y, origin_y, count, CHANNELS)
    _store_sums(out + 2 * CHANNELS, sum_d, square_d, origin_x - origin_y, count, CHANNELS)


def channel_moments(x: Tensor, y: Tensor, options: op.Moments) -> Tensor:
    """The CUDA implementation of `torchsim::channel_moments`."""
    places, channels = x.shape[1] * x.shape[2], x.shape[3]
    runs = blocks.count_runs(places, channels, _STEPS.value)[0]
    sums = x.new_empty((len(x), runs, 6, channels), dtype=torch.float64)
    blocks.start(_channel_sums, x.shape, channels, _STEPS.value, **_pair(x, y, x.shape), out=sums)
    moments = sums.sum(1).div_(places)
    means, squares = moments.split(3, 1)
    squares.addcmul_(means, means, value=-1)
    return moments.float()


@launch.entry
def _channel_moments_backward(
    x: Value,
    y: Value,
    strides: Values,
    moments: Value,
    grad_moments: Value,
    grad_x: Value,
    places: Value,
    runs: Value,
    PLACES: tl.constexpr,
    CHANNELS: tl.constexpr,
    ROW: tl.constexpr,
) -> None:
    """`ROW` is 0 for the gradient of the first features, and 1 for that of the second, which then come as `x`."""
    image, place = locate(runs, PLACES)
    inside, offset = place < places, place.to(tl.int64) * CHANNELS
    a = load(x, image * strides[0] + offset, inside, CHANNELS)
    b = load(y, image * strides[1] + offset, inside, CHANNELS)
    channel = tl.arange(0, lanes(CHANNELS))[None, :]
    at, exists, sign = image * (6 * CHANNELS) + channel, channel < CHANNELS, 1 - 2 * ROW
    grad = tl.zeros_like(a)
    for term in tl.static_range(2):  # Through the moments of these features, and through those of the difference.
        row = at + (2 if term else ROW) * CHANNELS
        centred = (sign * (a - b) if term else a) - tl.load(moments + row, exists, 0)
        part = tl.load(grad_moments + row, exists, 0) + 2 * centred * tl.load(
            grad_moments + row + 3 * CHANNELS, exists, 0
        )
        grad += sign * part if term else part
    store(grad_x, image * places * CHANNELS + offset, inside, grad * (1 / places), CHANNELS)


def channel_moments_backward(
    grad_output: Tensor, moments: Tensor, x: Tensor, y: Tensor, needed: Sequence[bool], options: op.Moments
) -> list[Tensor]:
    """The gradients of `channel_moments`."""
    given: dict[str, Any] = {"moments": moments.contiguous(), "grad_moments": grad_output.contiguous()}

    def gradient(own: Tensor, other: Tensor, row: int) -> Tensor:
        grad, pair = own.new_empty(x.shape), _pair(own, other, x.shape)
        blocks.start(_channel_moments_backward, x.shape, x.shape[3], **pair, **given, grad_x=grad, ROW=row)
        return grad.sum_to_size(own.shape)

    return [gradient(*each) for each, need in zip([(x, y, 0), (y, x, 1)], needed, strict=True) if need]
