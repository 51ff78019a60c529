"""Reading pixels and joining their moments, for the SSIM kernel.

A cell is (mean, variance, mean, variance, weight) of the two signals over some pixels, for each lane. Parts that a
variant does not use are constants, which the compiler drops. As on the CPU, each variance is summed about a value from
inside its own window, or under weights about its mean. A loss first tries plain sums about one level for each tile.
"""

from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Values

LANES = tl.constexpr(32)
MEAN_0, VARIANCE_0, MEAN_1, VARIANCE_1, WEIGHT = map(tl.constexpr, range(5))


@triton.jit
def source(place: Value, side: Value, SIZE: tl.constexpr, BORDER: tl.constexpr) -> Any:
    """The pixel that a place on an axis with its border repeats, and whether it is one of a border of zeros instead."""
    if BORDER != "valid":
        place = place - SIZE // 2
    is_blank = (place < 0) | (place >= side)
    if BORDER == "circular":
        place = (place % side + side) % side
    elif BORDER == "reflect":
        period = tl.maximum(2 * side - 2, 1)
        place = tl.abs(place) % period
        place = tl.minimum(place, period - place)
    elif BORDER == "symmetric":
        place = tl.maximum(place, -1 - place) % (2 * side)
        place = tl.minimum(place, 2 * side - 1 - place)
    else:
        place = tl.minimum(tl.maximum(place, 0), side - 1)
    return place, is_blank


@triton.jit
def plane_of(start: Value, plane: Value, channels: Value, strides: Values) -> Any:
    """Where a plane starts, and its strides of layer, row and column."""
    return start + plane // channels * strides[0] + plane % channels * strides[1], strides[2], strides[3], strides[4]


@triton.jit
def pixel(plane: Values, layer: Value, row: Value, column: Value) -> Any:
    """One pixel of a plane, as a float."""
    start, layer_stride, row_stride, column_stride = plane
    return tl.load(start + column * column_stride + (layer * layer_stride + row * row_stride)).to(tl.float32)


@triton.jit
def _nearest_zero(values: Value, kept: Value) -> Any:
    least = tl.min(tl.where(kept, values, 1e38))
    most = tl.max(tl.where(kept, values, -1e38))
    level = tl.minimum(tl.maximum(least, 0.0), most)
    return tl.where(tl.abs(level) < 1e37, level, 0.0)


@triton.jit
def sampled_levels(planes: Values, sides: Values, MASKED: tl.constexpr) -> Any:
    """Levels that (x + y) / 2 and x − y stay beyond on a sample of pixels, or 0. Taking them off keeps the low bits."""
    lane = tl.arange(0, 8 * LANES if MASKED else LANES)
    last: tl.constexpr = (8 * LANES if MASKED else LANES) - 1
    depth, height, width = sides
    layer = (depth - 1) * (lane * 5 & last) // last
    row = (height - 1) * lane // last
    column = (width - 1) * (lane * 13 & last) // last
    u, v = pixel(planes[0], layer, row, column), pixel(planes[1], layer, row, column)
    kept = lane >= 0
    if MASKED:
        kept = pixel(planes[2], layer, row, column) != 0
    return _nearest_zero(u + v, kept) / 2, _nearest_zero(u - v, kept)


@triton.jit
def tile_levels(planes: Values, at: Values, low: Value, span: Value, seed: Value, MASKED: tl.constexpr) -> Any:
    """Levels for plain sums of (x + y) / 2 and x − y, from a sample of a tile's pixels.

    Unless the sample is far outside the range, the first stays in its middle half, and so near any pixel it missed.
    It moves a little with `seed`, or the tiles of a regular pattern would all round alike, and their errors add up.
    """
    layer, row, column = at
    u, v = pixel(planes[0], layer, row, column), pixel(planes[1], layer, row, column)
    kept = tl.abs(u + v) < 1e37
    if MASKED:
        kept &= pixel(planes[2], layer, row, column) != 0
    level = (tl.min(tl.where(kept, u + v, 1e38)) + tl.max(tl.where(kept, u + v, -1e38))) / 4
    middle = low + span / 2
    inner = tl.minimum(tl.maximum(level, middle - span / 4), middle + span / 4)
    level = tl.where(tl.abs(level - middle) < span, inner, level)
    return level + (seed % 31 - 15) * (span / 1999), _nearest_zero(u - v, kept)


@triton.jit
def powers_of(cell: Values, shift: Value, MASKED: tl.constexpr) -> Any:
    """What one pixel adds to plain sums: each signal and its square, by its weight, and under a mask that weight."""
    first, second = cell[MEAN_0], cell[MEAN_1] - shift
    if MASKED:
        weight = cell[WEIGHT]
        powers = weight * first, weight * first * first, weight * second, weight * second * second, weight
    else:
        powers = first, first * first, second, second * second
    return powers


@triton.jit
def cell_of_sums(sums: Values, shift: Value, MASKED: tl.constexpr) -> Any:
    """The cell of a window from the sums of its `powers_of`, and the two mean squares that its variances came from."""
    mean_0, square_0, mean_1, square_1 = sums[0], sums[1], sums[2], sums[3]
    weight = tl.zeros_like(mean_0) + 1
    if MASKED:
        weight = sums[WEIGHT]
        inverse_weight = 1 / tl.maximum(weight, 1e-30)
        mean_0, mean_1, square_1 = mean_0 * inverse_weight, mean_1 * inverse_weight, square_1 * inverse_weight
        is_extreme = ((weight != 0) & (weight < 1e-20)) | (weight > 1e20)  # Its products may have left float32.
        square_0 = square_0 * inverse_weight
        lost = tl.where(is_extreme, 1e30, square_0)
    else:
        lost = square_0
    cell = mean_0, square_0 - mean_0 * mean_0, mean_1 + shift, square_1 - mean_1 * mean_1, weight
    return cell, (lost, square_1)


@triton.jit
def read_cell(
    planes: Values,
    at: Values,
    is_blank: Value,
    levels: Values,
    BORDER: tl.constexpr,
    MASKED: tl.constexpr,
    APART: tl.constexpr,
) -> Any:
    """The cell of one pixel. Its signals are x + y and x − y, or if `APART` x and y."""
    low, pedestal, scale = levels
    layer, row, column = at
    u, v = pixel(planes[0], layer, row, column), pixel(planes[1], layer, row, column)
    zero = tl.zeros_like(u)
    weight = pixel(planes[2], layer, row, column) if MASKED else zero + 1
    if BORDER == "zeros":
        u, v = tl.where(is_blank, low, u), tl.where(is_blank, low, v)
        weight = tl.where(is_blank, 1.0, weight)
    if APART:
        first, second = (u - pedestal) * scale, (v - pedestal) * scale
    else:
        first = ((u - pedestal) + (v - pedestal)) * scale
        second = (u - v) * scale
    if MASKED:
        first, second = tl.where(weight == 0, 0.0, first), tl.where(weight == 0, 0.0, second)
    return first, zero, second, zero, weight


@triton.jit
def _about(cell: Values, centre: Value, PART: tl.constexpr, SPREAD: tl.constexpr) -> Any:
    gap = cell[PART] - centre
    return gap, gap * gap + cell[PART + 1] if SPREAD else gap * gap


@triton.jit
def _join_signal(cells: Values, taps: Values, FIRST: tl.constexpr, PART: tl.constexpr, SPREAD: tl.constexpr) -> Any:
    size: tl.constexpr = len(taps)
    # Two windows side by side have this cell in common, and so share the differences from it.
    middle: tl.constexpr = size // 2 if size > 1 else FIRST
    centre = cells[middle][PART]
    mean, square = tl.zeros_like(centre), tl.zeros_like(centre)
    for k in tl.static_range(size // 2):
        left, left_square = _about(cells[FIRST + k], centre, PART, SPREAD)
        right, right_square = _about(cells[FIRST + size - 1 - k], centre, PART, SPREAD)
        mean += taps[k] * (left + right)
        square += taps[k] * (left_square + right_square)
    if size % 2 == 1:
        if FIRST + size // 2 != middle:
            gap, gap_square = _about(cells[FIRST + size // 2], centre, PART, SPREAD)
            mean = mean + taps[size // 2] * gap
            square = square + taps[size // 2] * gap_square
        elif SPREAD:
            square += taps[size // 2] * cells[middle][PART + 1]
    return centre + mean, square - mean * mean


@triton.jit
def _join_weighted(cells: Values, taps: Values, FIRST: tl.constexpr, SPREAD: tl.constexpr) -> Any:
    zero = tl.zeros_like(cells[0][MEAN_0])
    weight = zero
    sum_0, sum_1 = zero, zero
    square_0, square_1 = zero, zero
    for k in tl.static_range(len(taps)):
        share = taps[k] * cells[FIRST + k][WEIGHT]
        weight += share
        sum_0 += share * cells[FIRST + k][MEAN_0]
        sum_1 += share * cells[FIRST + k][MEAN_1]
    boost = tl.where(weight < 2.0**-64, 2.0**64, 1.0)  # A denormal weight has no reciprocal.
    inverse_weight = tl.where(weight == 0, 0.0, 1 / tl.where(weight == 0, 1.0, weight * boost))
    mean_0, mean_1 = sum_0 * boost * inverse_weight, sum_1 * boost * inverse_weight
    for k in tl.static_range(len(taps)):
        share = taps[k] * cells[FIRST + k][WEIGHT]
        square_0 += share * _about(cells[FIRST + k], mean_0, MEAN_0, SPREAD)[1]
        square_1 += share * _about(cells[FIRST + k], mean_1, MEAN_1, SPREAD)[1]
    return mean_0, square_0 * boost * inverse_weight, mean_1, square_1 * boost * inverse_weight, weight


@triton.jit
def join(cells: Values, taps: Values, FIRST: tl.constexpr, MASKED: tl.constexpr, SPREAD: tl.constexpr) -> Any:
    """The cell of the window that starts at number `FIRST` of the cells. `SPREAD` says that they have variances."""
    if MASKED:
        joined = _join_weighted(cells, taps, FIRST, SPREAD)
    else:
        mean_0, variance_0 = _join_signal(cells, taps, FIRST, MEAN_0, SPREAD)
        mean_1, variance_1 = _join_signal(cells, taps, FIRST, MEAN_1, SPREAD)
        joined = mean_0, variance_0, mean_1, variance_1, cells[0][WEIGHT]
    return joined


@triton.jit
def absorb(cell: Values, one: Values, tap: Value) -> Any:
    """A cell with one more pixel in it, by Welford's update."""
    weight = cell[WEIGHT] + tap * one[WEIGHT]
    share = tap * one[WEIGHT] / tl.where(weight == 0, 1.0, weight)
    step_0, step_1 = one[MEAN_0] - cell[MEAN_0], one[MEAN_1] - cell[MEAN_1]
    variance_0 = (1 - share) * (cell[VARIANCE_0] + share * step_0 * step_0)
    variance_1 = (1 - share) * (cell[VARIANCE_1] + share * step_1 * step_1)
    # The first pixel is taken as it is, since a quotient of equal numbers need not be exactly 1 on a GPU.
    is_first = cell[WEIGHT] == 0
    mean_0 = tl.where(is_first, one[MEAN_0], cell[MEAN_0] + share * step_0)
    mean_1 = tl.where(is_first, one[MEAN_1], cell[MEAN_1] + share * step_1)
    return mean_0, tl.where(is_first, 0.0, variance_0), mean_1, tl.where(is_first, 0.0, variance_1), weight


@triton.jit
def by_lane(taps: Values) -> Any:
    """The taps in the first lanes, from where a shuffle can fetch any of them."""
    spread = tl.zeros((LANES,), tl.float32)
    for k in tl.static_range(len(taps)):
        spread = tl.where(tl.arange(0, LANES) == k, taps[k], spread)
    return spread


@triton.jit
def _from_lane(parts: Values, STEP: tl.constexpr) -> Any:
    lane = (tl.arange(0, LANES) + (LANES + STEP)) & (LANES - 1)
    moved = ()
    for part in tl.static_range(len(parts)):
        moved = moved + (tl.gather(parts[part], lane, 0),)
    return moved


@triton.jit
def with_columns_ahead(even: Values, odd: Values, REACH: tl.constexpr) -> Any:
    """The values of a lane's two columns and of the `REACH` after them, which is an even number, by shuffles."""
    row = (even, odd)
    for step in tl.static_range(1, REACH // 2 + 1):
        row = row + (_from_lane(even, step), _from_lane(odd, step))
    return row


@triton.jit
def with_columns_behind(even: Values, odd: Values, REACH: tl.constexpr) -> Any:
    """The same, with the columns before them."""
    row = (even, odd)
    for step in tl.static_range(1, REACH // 2 + 1):
        row = (_from_lane(even, -step), _from_lane(odd, -step)) + row
    return row
