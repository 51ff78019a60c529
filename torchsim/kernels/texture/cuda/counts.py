"""The exact counts for CUDA. Each program counts a run of one image's inner pixels into its own row."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.rings.cuda.soft_lri import heading
from torchsim.kernels.rings.ops import Ring
from torchsim.kernels.texture import ops as op
from torchsim.kernels.toolkit import launch

_PIXELS = tl.constexpr(1024)
_MARGIN, _ROUNDING, _TIE, _DIAGONAL = map(tl.constexpr, (op.MARGIN, op.ROUNDING, op.TIE, op.DIAGONAL))
_ROOM = tl.constexpr(256)  # For joint patterns. The last bin takes what does not count.


@triton.jit
def _inner_pixels(planes: Value, height: Value, width: Value, reach: Value) -> Any:
    """The image of this program, pointers to its pixels, and which of them exist."""
    columns = width - 2 * reach
    count = (tl.program_id(0).to(tl.int64) * 0 + height - 2 * reach) * columns
    runs = (count + _PIXELS - 1) // _PIXELS
    image = tl.program_id(0) // runs
    pixel = tl.program_id(0) % runs * _PIXELS + tl.arange(0, _PIXELS)
    return image, planes + (image * height + pixel // columns + reach) * width + pixel % columns + reach, pixel < count


@triton.jit
def _step(direction: Value, width: Value) -> Any:
    """The offset of the next pixel, counter-clockwise from east."""
    down, across = heading(direction)
    return down * width + across


@launch.entry
def _lri(
    planes: Value, limits: Value, out: Value, height: Value, width: Value, RADIUS: tl.constexpr, ADJACENT: tl.constexpr
) -> None:
    image, at, inside = _inner_pixels(planes, height, width, RADIUS)
    middle = tl.load(at, inside, 0)
    limit = tl.load(limits + image)
    direction = tl.program_id(0) * 0
    out += tl.program_id(0).to(tl.int64) * (16 * RADIUS)
    while direction < 8:
        step = _step(direction, width)
        darker, brighter = inside, inside
        smooth = inside
        for distance in tl.static_range(RADIUS):
            gap = tl.load(at + (distance + 1) * step, inside, 0) - middle
            if ADJACENT:
                darker, brighter = darker & (gap <= -limit), brighter & (gap >= limit)
            else:
                darker, brighter = smooth & (gap <= -limit), smooth & (gap >= limit)
                smooth = smooth & (tl.abs(gap) < limit)
            both = tl.sum(darker.to(tl.int32) + brighter.to(tl.int32) * 65536)  # One reduction for the two counts.
            tl.store(out + (direction * RADIUS + distance) * 2, both % 65536)
            tl.store(out + (direction * RADIUS + distance) * 2 + 1, both // 65536)
        direction += 1


@launch.entry
def _ri_lri(
    planes: Value, limits: Value, out: Value, height: Value, width: Value, RADIUS: tl.constexpr, BINS: tl.constexpr
) -> None:
    """The last of the `BINS` takes what does not count."""
    image, at, inside = _inner_pixels(planes, height, width, RADIUS)
    middle = tl.load(at, inside, 0)
    limit = tl.load(limits + image)
    zero = tl.program_id(0) * 0
    indices = ()
    for direction in tl.static_range(8):
        step = _step(zero + direction, width)
        darker, brighter = inside, inside
        index = tl.zeros((_PIXELS,), tl.int32)
        for distance in tl.static_range(RADIUS):
            gap = tl.load(at + (distance + 1) * step, inside, 0) - middle
            darker, brighter = darker & (gap <= -limit), brighter & (gap >= limit)
            index += brighter.to(tl.int32) - darker.to(tl.int32)
        indices = indices + (index,)
    down = indices[5] + indices[6] + indices[7] - indices[1] - indices[2] - indices[3]
    across = indices[7] + indices[0] + indices[1] - indices[3] - indices[4] - indices[5]
    tall, wide = tl.abs(down), tl.abs(across)
    span = (tall + wide) * (tall + wide)  # Within 22.5° of an axis, the sum of the sides is under √2 times the longer.
    axis = tl.where(span < 2 * wide * wide, 0, tl.where(span < 2 * tall * tall, 2, tl.where(down * across < 0, 1, 3)))
    counts = tl.zeros((BINS,), tl.int32)
    for half in tl.static_range(0, 8, 4):
        dominant = tl.full((_PIXELS,), BINS - 1, tl.int32)
        for direction in tl.static_range(half, half + 4):
            pair = (indices[direction] + RADIUS) * (2 * RADIUS + 1) + indices[(direction + 2) % 8] + RADIUS
            dominant = tl.where((span > 0) & (axis == direction - half), pair, dominant)
            counts += 2 * tl.histogram(tl.where(inside & (span == 0), pair, BINS - 1), BINS)
        counts += 8 * tl.histogram(dominant, BINS)
    tl.store(out + tl.program_id(0).to(tl.int64) * BINS + tl.arange(0, BINS), counts)


@triton.jit
def _code(samples: Values, levels: Values) -> Any:
    """The number of samples that are no less than their levels if those form one arc, and else 9."""
    previous = (samples[7] - levels[7] >= -_TIE).to(tl.int32)
    ones, changes = tl.zeros_like(previous), tl.zeros_like(previous)
    for point in tl.static_range(8):
        bit = (samples[point] - levels[point] >= -_TIE).to(tl.int32)
        ones = ones + bit
        changes = changes + (bit ^ previous)
        previous = bit
    return tl.where(changes <= 2, ones, 9)


@launch.entry
def _lbp(planes: Value, out: Value, height: Value, width: Value) -> None:
    _, at, inside = _inner_pixels(planes, height, width, 1)
    middle = tl.load(at, inside, 0)
    zero = tl.program_id(0) * 0
    # `_code` would hold all eight samples at once, which spills on sm_120.
    previous = (tl.load(at + width + 1, inside, 0) - middle >= -_ROUNDING).to(tl.int32)
    ones, changes = tl.zeros_like(previous), tl.zeros_like(previous)
    for direction in tl.static_range(8):
        bit = (tl.load(at + _step(zero + direction, width), inside, 0) - middle >= -_ROUNDING).to(tl.int32)
        ones = ones + bit
        changes = changes + (bit ^ previous)
        previous = bit
    code = tl.where(inside, tl.where(changes <= 2, ones, 9), -1)
    for value in tl.static_range(10):
        tl.store(out + tl.program_id(0).to(tl.int64) * 10 + value, tl.sum((code == value).to(tl.int32)))


@triton.jit
def _between(near: Value, far: Value, share: Value) -> Any:
    return near + (far - near) * share


@triton.jit
def _ring(at: Value, inside: Value, width: Value, RADIUS: tl.constexpr) -> Any:
    """Eight samples on a circle, of which those on the diagonals are bilinear."""
    samples = ()
    share = RADIUS * _DIAGONAL - (RADIUS - 1)
    for direction in tl.static_range(8):
        down, across = heading(tl.program_id(0) * 0 + direction)
        down *= width
        if direction % 2 == 0:
            sample = tl.load(at + RADIUS * (down + across), inside, 0)
        else:
            near = at + (RADIUS - 1) * (down + across)
            first = _between(tl.load(near, inside, 0), tl.load(near + across, inside, 0), share)
            second = _between(tl.load(near + down, inside, 0), tl.load(near + down + across, inside, 0), share)
            sample = _between(first, second, share)
        samples = samples + (sample,)
    return samples


@launch.entry
def _joint_patterns(planes: Value, blurred: Value, out: Value, height: Value, width: Value) -> None:
    _, sharp, inside = _inner_pixels(planes, height, width, _MARGIN)
    _, smooth, _ = _inner_pixels(blurred, height, width, _MARGIN)
    inner, outer = _ring(sharp, inside, width, 1), _ring(smooth, inside, width, 2)
    mean = (((outer[0] + outer[1]) + (outer[2] + outer[3])) + ((outer[4] + outer[5]) + (outer[6] + outer[7]))) * 0.125
    is_bright = (tl.load(smooth, inside, 0) > _TIE).to(tl.int32)
    code = 100 * is_bright + 10 * _code(outer, (mean,) * 8) + _code(outer, inner)
    counts = tl.histogram(tl.where(inside, code, _ROOM - 1), _ROOM)
    tl.store(out + tl.program_id(0).to(tl.int64) * _ROOM + tl.arange(0, _ROOM), counts)


def _by_run(kernel: launch.Entry, planes: Tensor, reach: int, shape: tuple[int, ...], **own: Any) -> Tensor:
    """The (N, runs, *shape) counts of a kernel, for each run of each image's inner pixels."""
    batch, height, width = planes.shape
    runs = triton.cdiv((height - 2 * reach) * (width - 2 * reach), _PIXELS.value)
    out = planes.new_empty((batch, runs, *shape), dtype=torch.int32)
    launch.launch(kernel, batch * runs, planes=planes.contiguous(), out=out, height=height, width=width, **own)
    return out


def lri_counts(planes: Tensor, limit: Tensor, radius: int, kind: str) -> Tensor:
    """The CUDA implementation of `torchsim::lri_counts`."""
    out = _by_run(_lri, planes, radius, (8, radius, 2), limits=limit.contiguous(), RADIUS=radius, ADJACENT=kind == "a")
    return op.counts_by_index(out.sum(1), planes, kind)


def ri_lri_counts(planes: Tensor, limit: Tensor, radius: int) -> Tensor:
    """The CUDA implementation of `torchsim::ri_lri_counts`."""
    pairs = (2 * radius + 1) ** 2
    bins = max(triton.next_power_of_2(pairs + 1), 32)
    out = _by_run(_ri_lri, planes, radius, (bins,), limits=limit.contiguous(), RADIUS=radius, BINS=bins, warps=8)
    return out[..., :pairs].sum(1)


def lbp_counts(planes: Tensor, ring: Ring) -> Tensor:
    """The CUDA implementation of `torchsim::lbp_counts`."""
    return _by_run(_lbp, planes, 1, (10,)).sum(1)


def pattern_counts(planes: Tensor, blurred: Tensor) -> Tensor:
    """The CUDA implementation of `torchsim::pattern_counts`."""
    out = _by_run(_joint_patterns, planes, op.MARGIN, (_ROOM.value,), blurred=blurred.contiguous(), warps=8)
    return out[..., : op.BINS].sum(1)
