"""The nearest patches in a window, for CUDA. A program holds one reference's distances, and never stores them.

A lane takes a strip of candidates, one below the other. Going down a column of the patch, it loads each pixel once for
all of them.
"""

from functools import cache
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.regression import ops as op
from torchsim.kernels.toolkit import launch

_FARTHEST = tl.constexpr(op.FARTHEST)
_OUTSIDE = tl.constexpr(2**31 - 1)
_LONGEST_STRIP = 16


@triton.jit
def _add_column(distances: Values, plane: Value, across: Value, own: Value, places: Values, width: Value) -> Any:
    """The offsets are added up before the pointer, or the compiler would keep a pointer for each."""
    column = [tl.load(plane + (place + across)) for place in places]
    for down in tl.static_range(len(places) - len(distances) + 1):
        value = tl.load(plane + (own + down * width + across))
        sums = ()
        for row in tl.static_range(len(distances)):
            difference = column[row + down] - value
            sums = sums + (distances[row] + difference * difference,)
        distances = sums
    return distances


@triton.jit
def _count_under(keys: Values, bound: Value) -> Any:
    """In each lane."""
    count = (keys[0] < bound).to(tl.int32)
    for row in tl.static_range(1, len(keys)):
        count += (keys[row] < bound).to(tl.int32)
    return count


@triton.jit
def _bisect(keys: Values, members: Value) -> Any:
    """A bound with `members` keys under it. If a tie forbids that, it is the key that they share."""
    bound = members * 0
    bit = bound + 2**30
    count = tl.sum(_count_under(keys, bound))
    while (bit > 0) & (count < members):
        trial = tl.sum(_count_under(keys, bound + bit))
        bound = tl.where(trial <= members, bound + bit, bound)
        count = tl.where(trial <= members, trial, count)
        bit >>= 1
    return bound


@launch.entry
def _search(
    guide: Value,
    out: Value,
    channels: Value,
    height: Value,
    width: Value,
    rows: Value,
    columns: Value,
    stride: Value,
    members: Value,
    slices: Value,
    slice_stride: Value,
    layers: Value,
    PATCH: tl.constexpr,
    DEEP: tl.constexpr,
    SEARCH: tl.constexpr,
    STRIP: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """`height` is that of a slice, and the window reaches over `DEEP` of them."""
    job = tl.program_id(0)
    y = tl.minimum(job // columns % rows * stride, height - PATCH)
    x = tl.minimum(job % columns * stride, width - PATCH)
    z = tl.minimum(job // (rows * columns) % layers * slice_stride, slices - 1)
    own = (z * height + y) * width + x
    lane = tl.arange(0, LANES)
    layer = z - DEEP // 2 + lane // SEARCH % DEEP
    top = tl.maximum(y - SEARCH // 2, 0) + lane // (SEARCH * DEEP) * STRIP
    left = x - SEARCH // 2 + lane % SEARCH
    inside = (layer >= 0) & (layer < slices) & (left >= 0) & (left <= width - PATCH)
    start = tl.where(inside, layer * height * width + left, own - y * width)
    places = ()
    for row in tl.static_range(STRIP + PATCH - 1):
        places = places + (start + tl.minimum(top + row, height - 1) * width,)

    distances = (tl.zeros((LANES,), tl.float32),) * STRIP
    for channel in range(channels):
        plane = guide + ((job // (layers * rows * columns)).to(tl.int64) * channels + channel) * slices * height * width
        for across in range(PATCH):
            distances = _add_column(distances, plane, across, own, places, width)

    # Floats that are not negative keep their order as integers. Among those that tie, the corners decide.
    keys = ()
    for row in tl.static_range(STRIP):
        key = tl.where(distances[row] < _FARTHEST, distances[row], _FARTHEST).to(tl.int32, bitcast=True)
        is_candidate = inside & (top + row <= tl.minimum(y + SEARCH // 2, height - PATCH))
        keys = keys + (tl.where(is_candidate, tl.where(places[row] == own, -1, key), _OUTSIDE),)
    bound = _bisect(keys, members)
    ties = ()
    for row in tl.static_range(STRIP):
        ties = ties + (tl.where(keys[row] < bound, -1, tl.where(keys[row] == bound, places[row], _OUTSIDE)),)
    bound = _bisect(ties, members)

    counts = _count_under(ties, bound)
    slot = tl.cumsum(counts) - counts
    for row in tl.static_range(STRIP):
        tl.store(out + job.to(tl.int64) * members + slot, places[row], ties[row] < bound)
        slot += (ties[row] < bound).to(tl.int32)


@cache
def _strips(patch: int, search: int, deep: int) -> tuple[int, int]:
    """The length of a strip and the number of lanes that take the fewest instructions."""
    lanes = {
        strip: max(triton.next_power_of_2(deep * search * triton.cdiv(search, strip)), 32)
        for strip in range(1, _LONGEST_STRIP + 1)
    }
    best = min(lanes, key=lambda strip: lanes[strip] * (2 * strip * patch + 3 * (strip + patch)))
    return best, lanes[best]


def nearest_patches(guide: Tensor, settings: op.Grouping) -> Tensor:
    """The CUDA implementation of `kernels.regression.ops.nearest_patches`."""
    out = op.empty_corners(guide, settings)
    images, channels, height, width = guide.shape
    layers, rows, columns = op.reference_grid(guide, settings)
    slices, slice_stride, slice_reach = settings.stacking
    deep = 2 * slice_reach + 1
    strip, lanes = _strips(settings.patch, settings.search, deep)
    launch.launch(
        _search,
        programs=images * layers * rows * columns,
        warps=min(max(lanes // 64, 1), 8),
        registers=((75, 168), (80, 168)),  # There the compiler would stop at 72 for short strips, and spill.
        guide=guide.contiguous(),
        out=out,
        channels=channels,
        height=height // slices,
        width=width,
        rows=rows,
        columns=columns,
        stride=settings.stride,
        members=settings.members,
        slices=slices,
        slice_stride=slice_stride,
        layers=layers,
        PATCH=settings.patch,
        DEEP=deep,
        SEARCH=settings.search,
        STRIP=strip,
        LANES=lanes,
    )
    return out
