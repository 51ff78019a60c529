"""The SSIM kernels for CUDA. A program is one warp, and each of its threads walks down two adjacent columns.

The columns of a window meet by shuffles, and so do the factors of the gradient on their way back, so only the results
go to memory. A volume writes those factors, for a second kernel to blur back through the depth.

Moments are centred or plain. For centred ones a thread keeps a window's height of pixels in registers. Plain sums about
one level take fewer instructions, but cancel far from that level. A loss tries them, measures the cancellation, and
walks a tile again with centred moments if it was too great.
"""

from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.ssim.cuda.forms import (
    cancellation,
    factors_of,
    form_backward,
    maps_of,
    over_weight,
    quotient,
    store_gradients,
    value_of,
)
from torchsim.kernels.ssim.cuda.moments import (
    LANES,
    MEAN_0,
    MEAN_1,
    VARIANCE_0,
    VARIANCE_1,
    WEIGHT,
    absorb,
    by_lane,
    cell_of_sums,
    join,
    pixel,
    plane_of,
    powers_of,
    read_cell,
    sampled_levels,
    source,
    tile_levels,
    with_columns_ahead,
    with_columns_behind,
)
from torchsim.kernels.toolkit import launch

SUMS_AT_ONCE = tl.constexpr(1024)
# The `cancellation` that plain sums may have: in any window, which bounds the gradient's error, and for x − y on
# average, which bounds the value's. With the usual constants, x + y within the range stays under the first.
_MOST_CANCELLED, _MEAN_CANCELLED = tl.constexpr(2700.0), tl.constexpr(60.0)


@triton.jit
def _extents(side: Value, SIZE: tl.constexpr, BORDER: tl.constexpr) -> Any:
    """The pixels with the border along an axis, and the windows."""
    padded = side if BORDER == "valid" else side + (SIZE - 1)
    return padded, padded - (SIZE - 1)


@triton.jit
def _is_pixel(place: Value, side: Value, SIZE: tl.constexpr, BORDER: tl.constexpr) -> Any:
    """Whether a place on an axis with its border lies in the image."""
    return ~source(place, side, SIZE, BORDER)[1]


@triton.jit
def _planes(images: Values, plane: Value) -> Any:
    """One plane of x, of y and of the mask."""
    starts, strides, channels = images
    return (
        plane_of(starts[0], plane, channels, strides[0]),
        plane_of(starts[1], plane, channels, strides[1]),
        plane_of(starts[2], plane, channels, strides[2]),
    )


@triton.jit
def _differences_in_depth(planes: Values, first: Value, stop: Value, row: Value, column: Value) -> Any:
    """The sum of |x − y| over some layers of a volume."""
    total = tl.zeros((LANES,), tl.float32)
    for layer in range(first, stop):
        total += tl.abs(pixel(planes[0], layer, row, column) - pixel(planes[1], layer, row, column))
    return total


@triton.jit
def _store_halves(
    planes: Values,
    halves: Values,
    sides: Values,
    half_sides: Values,
    job: Value,
    jobs: Value,
    low: Value,
    DOWNSAMPLE: tl.constexpr,
) -> None:
    """This program's share of a plane's means of 2×2 boxes."""
    _, height, width = sides
    half_height, half_width = half_sides
    count = half_height * half_width
    start = job * LANES
    while start < count:
        place = start + tl.arange(0, LANES)
        top, left = place // half_width * 2, place % half_width * 2
        if DOWNSAMPLE == "pad":
            top, left = top - height % 2, left - width % 2
        for image in tl.static_range(2):
            total = tl.zeros((LANES,), tl.float32)
            for corner in tl.static_range(4):
                row, column = top + corner // 2, left + corner % 2
                inner_row = tl.minimum(tl.maximum(row, 0), height - 1)
                inner_column = tl.minimum(tl.maximum(column, 0), width - 1)
                total += tl.where((row < 0) | (column < 0), low, pixel(planes[image], 0, inner_row, inner_column))
            tl.store(halves[image] + place, total / 4, place < count)
        start += jobs * LANES


@triton.jit
def _read_row(
    tile: Values,
    place: Value,
    levels: Values,
    shift: Value,
    window: Values,
    BORDER: tl.constexpr,
    MASKED: tl.constexpr,
    APART: tl.constexpr,
    PLAIN: tl.constexpr,
) -> Any:
    """The cells of a thread's two columns in one row.

    In a volume they hold a window's depth of voxels, and are `PLAIN` sums if those are asked for. That loop is not
    unrolled, or its loads would spill registers.
    """
    planes, sides, layer, columns = tile
    deep, tall, _ = window
    row, is_beyond = source(place, sides[1], len(tall), BORDER)
    if len(deep) == 1:
        even = read_cell(planes, (layer, row, columns[0][0]), is_beyond | columns[0][1], levels, BORDER, MASKED, APART)
        odd = read_cell(planes, (layer, row, columns[1][0]), is_beyond | columns[1][1], levels, BORDER, MASKED, APART)
    else:
        even = (tl.zeros((LANES,), tl.float32),) * (4 + MASKED if PLAIN else 5)
        odd = even
        step = layer * 0
        taps = by_lane(deep)
        while step < len(deep):
            inner, is_outside = source(layer + step, sides[0], len(deep), BORDER)
            is_blank = is_outside | is_beyond
            tap = tl.gather(taps, tl.full((LANES,), step, tl.int32), 0)
            at_even, at_odd = (inner, row, columns[0][0]), (inner, row, columns[1][0])
            at_even = read_cell(planes, at_even, is_blank | columns[0][1], levels, BORDER, MASKED, APART)
            at_odd = read_cell(planes, at_odd, is_blank | columns[1][1], levels, BORDER, MASKED, APART)
            if PLAIN:
                even = _plus(even, powers_of(at_even, shift, MASKED), tap)
                odd = _plus(odd, powers_of(at_odd, shift, MASKED), tap)
            else:
                even, odd = absorb(even, at_even, tap), absorb(odd, at_odd, tap)
            step += 1
    return even, odd


@triton.jit
def _plus(sums: Values, parts: Values, tap: Value) -> Any:
    added = ()
    for part in tl.static_range(len(parts)):
        added = added + (sums[part] + tap * parts[part],)
    return added


@triton.jit
def _compensated(total: Values, addend: Value) -> Any:
    """Kahan's sum, so that the height of a strip costs no digits. `total` is the sum and its excess."""
    addend -= total[1]
    larger = total[0] + addend
    return larger, (larger - total[0]) - addend


@triton.jit
def _in_new_registers(ring: Values, finite: Value) -> Any:
    """The same cells, plus a 0 that the compiler cannot see through. A ring that two loops share would spill."""
    cells = ()
    zero = 0 * finite
    for k in tl.static_range(len(ring)):
        cell = ring[k]
        cells = cells + (
            (cell[MEAN_0] + zero, cell[VARIANCE_0], cell[MEAN_1] + zero, cell[VARIANCE_1], cell[WEIGHT] + zero),
        )
    return cells


@triton.jit
def _blur(row: Values, taps: Values, FIRST: tl.constexpr) -> Any:
    """The weighted sum of each part over the columns from number `FIRST` of `row`."""
    sums = ()
    for part in tl.static_range(len(row[0])):
        total = taps[0] * row[FIRST][part]
        for k in tl.static_range(1, len(taps)):
            total += taps[k if 2 * k < len(taps) else len(taps) - 1 - k] * row[FIRST + k][part]
        sums = sums + (total,)
    return sums


@triton.jit
def _push(pending: Values, parts: Values, taps: Values) -> Any:
    """Add a row's parts to the sums of the rows that share a window with it. Returns the sums now whole, and the rest.

    Each sum moves on as the destination of a multiply-add, so no register is copied.
    """
    sums = ()
    for k in tl.static_range(len(taps) - 1):
        sums = sums + (_plus(pending[k], parts, taps[k if 2 * k < len(taps) else len(taps) - 1 - k]),)
    newest = ()
    for part in tl.static_range(len(parts)):
        newest = newest + (taps[0] * parts[part],)
    sums = sums + (newest,)
    return sums[0], sums[1:]


@triton.jit
def _push_spread(pending: Values, ring: Values, taps: Values) -> Any:
    """`_push` the weighted variances of a ring's newest cell, which then need no place in the ring."""
    cell = ring[len(ring) - 1]
    return _push(pending, (cell[VARIANCE_0] * cell[WEIGHT], cell[VARIANCE_1] * cell[WEIGHT]), taps)


@triton.jit
def _widened(cell: Values, spread: Values, MASKED: tl.constexpr) -> Any:
    """A cell of the variances between rows, with those within them added."""
    first, second = spread
    if MASKED:
        first, second = quotient(first, cell[WEIGHT]), quotient(second, cell[WEIGHT])
    return cell[MEAN_0], cell[VARIANCE_0] + first, cell[MEAN_1], cell[VARIANCE_1] + second, cell[WEIGHT]


@triton.jit
def _plain_windows(chains: Values, cells: Values, shift: Value, window: Values, MASKED: tl.constexpr) -> Any:
    """Take one more row into plain sums. Returns the sums of a thread's two windows, and the new chains."""
    deep, tall, wide = window
    REACH: tl.constexpr = len(wide) // 2 * 2
    if len(deep) > 1:
        row = with_columns_ahead(cells[0], cells[1], REACH)
    elif MASKED:
        row = with_columns_ahead(powers_of(cells[0], shift, True), powers_of(cells[1], shift, True), REACH)
    else:  # Squaring again is cheaper than shuffling the squares.
        even, odd = powers_of(cells[0], shift, False), powers_of(cells[1], shift, False)
        signals = with_columns_ahead((even[0], even[2]), (odd[0], odd[2]), REACH)
        row = ()
        for k in tl.static_range(len(signals)):
            row = row + ((signals[k][0], signals[k][0] * signals[k][0], signals[k][1], signals[k][1] * signals[k][1]),)
    even_sums, even_chain = _push(chains[0], _blur(row, wide, 0), tall)
    odd_sums, odd_chain = _push(chains[1], _blur(row, wide, 1), tall)
    return (even_sums, odd_sums), (even_chain, odd_chain)


@triton.jit
def _centred_windows(state: Values, cells: Values, window: Values, MASKED: tl.constexpr) -> Any:
    """Take one more row into the rings. Returns the cells of a thread's two windows, and the new rings and spreads."""
    deep, tall, wide = window
    rings, spreads = state
    rings = (rings[0] + (cells[0],))[1:], (rings[1] + (cells[1],))[1:]
    down = join(rings[0], tall, 0, MASKED, False), join(rings[1], tall, 0, MASKED, False)
    if len(deep) > 1:
        even_spread, even_rest = _push_spread(spreads[0], rings[0], tall)
        odd_spread, odd_rest = _push_spread(spreads[1], rings[1], tall)
        down = _widened(down[0], even_spread, MASKED), _widened(down[1], odd_spread, MASKED)
        spreads = even_rest, odd_rest
    across = with_columns_ahead(down[0], down[1], len(wide) // 2 * 2)
    return (join(across, wide, 0, MASKED, True), join(across, wide, 1, MASKED, True)), (rings, spreads)


@triton.jit
def _walk(
    job: Value,
    images: Values,
    outputs: Values,
    sides: Values,
    tiling: Values,
    window: Values,
    numbers: Values,
    mix: Values,
    FORM: tl.constexpr,
    BORDER: tl.constexpr,
    MASKED: tl.constexpr,
    GRADIENTS: tl.constexpr,
    PLAIN: tl.constexpr,
) -> Any:
    """Walk down one tile. Returns its sum, its weight, and 1 if `PLAIN` sums have cancelled too far or else 0.

    Rows and columns count from the start of the border. A border of zeros takes no gradient, so the tiles then cover
    just the image, and each has the windows that are centred in it.
    """
    deep, tall, wide = window
    depth, height, width = sides
    maps, first, second, gap, factor_gap = outputs
    strip, strips, bands = tiling
    low, span, c1, c2, w1, w2, share, l1 = numbers
    VOLUME: tl.constexpr = len(deep) > 1
    TALL: tl.constexpr = len(tall)
    REACH: tl.constexpr = len(wide) // 2 * 2
    LEAD: tl.constexpr = REACH if GRADIENTS else 0
    OWN: tl.constexpr = 2 * LANES - LEAD - REACH
    APART: tl.constexpr = FORM == "contrast"
    CROPPED: tl.constexpr = GRADIENTS > 0 and BORDER == "zeros"
    ABOVE: tl.constexpr = TALL // 2 if CROPPED else 0
    BEFORE: tl.constexpr = len(wide) // 2 if CROPPED else 0
    AHEAD: tl.constexpr = not VOLUME and (PLAIN or not GRADIENTS)  # Whether there are registers to read a row early.
    layers = _extents(depth, len(deep), BORDER)[1]
    band, top, sheet = job % bands, job // bands % strips * strip, job // (bands * strips)
    planes = _planes(images, sheet // layers)
    layer, sheet = sheet % layers, sheet.to(tl.int64)
    tiled_height, rows = _extents(height, TALL, BORDER)
    tiled_width, columns = _extents(width, len(wide), BORDER)
    if CROPPED:
        tiled_height, tiled_width = height, width
    first += sheet * tiled_height * tiled_width
    second += sheet * tiled_height * tiled_width
    lane = tl.arange(0, LANES)
    even = BEFORE + band * OWN - LEAD + 2 * lane
    is_own = (2 * lane >= LEAD) & (2 * lane < LEAD + OWN)
    sources = source(even, width, len(wide), BORDER), source(even + 1, width, len(wide), BORDER)
    tile = planes, sides, layer, sources
    row = tl.maximum(ABOVE + top - (TALL - 1), 0) if GRADIENTS else top
    stop = ABOVE + tl.minimum(top + strip, tiled_height if GRADIENTS or FORM == "l1_ssim" else rows)
    steps = stop - row

    scale = 1 / span
    zero = tl.zeros((LANES,), tl.float32)
    if PLAIN:
        middle = source(layer + len(deep) // 2, depth, len(deep), BORDER)[0]
        scattered = source(row + (lane * 13 & (LANES - 1)) * (steps + TALL - 1) // LANES, height, TALL, BORDER)[0]
        pedestal, shift = tile_levels(
            planes, (middle, scattered, sources[0][0]), low, span, 7 * (top // strip) + 12 * band, MASKED
        )
        state = (((zero,) * (4 + MASKED),) * (TALL - 1),) * 2
    else:
        pedestal, shift = sampled_levels(planes, sides, MASKED)
        state = (((zero,) * 5,) * TALL,) * 2, (((zero, zero),) * (TALL - 1),) * 2
    shift = shift * (0.0 if APART else scale)
    levels = low, pedestal, scale
    formula = c1, c2, w1, w2, 2 * (pedestal - low) * scale, shift
    if VOLUME and PLAIN:
        common = sampled_levels(planes, sides, MASKED)
        offsets = 2 * (common[0] - pedestal) * scale, common[1] * scale - shift
    if AHEAD:
        coming = _read_row(tile, row, levels, shift, window, BORDER, MASKED, APART, PLAIN)
    for k in range(TALL - 1):  # Unrolled, its loads would take most of the time of compiling.
        cells = _read_row(tile, row + k + AHEAD, levels, shift, window, BORDER, MASKED, APART, PLAIN)
        if AHEAD:
            cells, coming = coming, cells
        if PLAIN:
            state = _plain_windows(state, cells, shift, window, MASKED)[1]
        else:
            state = _centred_windows(state, cells, window, MASKED)[1]
    if MASKED and not PLAIN:
        state = (_in_new_registers(state[0][0], span), _in_new_registers(state[0][1], span)), state[1]

    pending = (((zero,) * (2 + GRADIENTS),) * (TALL - 1),) * 2
    total, total_weight = (zero, zero), (zero, zero)
    most_cancelled, all_cancelled = zero, zero
    while row < stop:
        cells = _read_row(tile, row + (TALL - 1 + AHEAD), levels, shift, window, BORDER, MASKED, APART, PLAIN)
        if AHEAD:
            cells, coming = coming, cells
        if PLAIN:
            windows, state = _plain_windows(state, cells, shift, window, MASKED)
            own = _read_row(tile, row, levels, shift, ((1.0,), tall, wide), BORDER, MASKED, APART, PLAIN)
        else:
            windows, state = _centred_windows(state, cells, window, MASKED)
            own = state[0][0][0], state[0][1][0]
        row_total, row_weight = zero, zero
        factors = ()
        pixel_weights = ()
        for side in tl.static_range(2):
            exists = (even + side >= 0) & (even + side < columns) & (row < rows)
            is_centred = (2 * lane + side + BEFORE >= LEAD) & (2 * lane + side + BEFORE < LEAD + OWN)
            counts = exists & is_centred & (row >= top) & (row < stop - ABOVE)
            if PLAIN:
                cell, squares = cell_of_sums(windows[side], shift, MASKED)
                cancelled = cancellation(cell, squares, formula)
                most_cancelled = tl.maximum(most_cancelled, cancelled[0] + cancelled[1])
                all_cancelled += cancelled[1]
            else:
                cell = windows[side]
            at = (sheet * rows + row) * columns + (even + side)
            is_pixel = _is_pixel(row, height, TALL, BORDER) & ~sources[side][1]
            pixel_weights = pixel_weights + (tl.where(is_pixel & is_own & (row >= ABOVE + top), l1, 0.0),)
            if FORM == "l1_ssim":
                if VOLUME:  # The last layer of windows takes the pixels behind it too.
                    behind_layers = tl.where(layer == layers - 1, depth, layer + 1)
                    own_row = source(row, height, TALL, BORDER)[0]
                    size = scale * _differences_in_depth(planes, layer, behind_layers, own_row, sources[side][0])
                else:
                    size = tl.abs(own[side][MEAN_1])
                row_total += size * pixel_weights[side]
            if FORM != "deficits" and FORM != "contrast":
                weight = cell[WEIGHT] if MASKED else 1.0
                row_total += tl.where(counts, value_of(cell, formula, FORM) * weight, 0.0)
                row_weight += tl.where(counts, weight, 0.0)
                grad_a, grad_b = form_backward(cell, formula, FORM)
                slopes = tl.where(exists, grad_a, 0.0), tl.where(exists, grad_b, 0.0)
            elif GRADIENTS:
                slopes = tl.load(maps + at, exists, 0.0), tl.load(maps + gap + at, exists, 0.0)
                if MASKED:
                    slopes = over_weight(slopes[0], cell), over_weight(slopes[1], cell)
            else:
                first_map, second_map = maps_of(cell, formula, FORM)
                tl.store(maps + at, first_map, exists & is_own)
                tl.store(maps + gap + at, second_map, exists & is_own)
            if GRADIENTS:
                factors = factors + (factors_of(cell, slopes, formula, mix, FORM, GRADIENTS),)
        total, total_weight = _compensated(total, row_total), _compensated(total_weight, row_weight)
        if GRADIENTS:
            behind = with_columns_behind(factors[0], factors[1], REACH)
            still_pending = ()
            for side in tl.static_range(2):
                whole, rest = _push(pending[side], _blur(behind, wide, REACH + side + 1 - len(wide)), tall)
                still_pending = still_pending + (rest,)
                place = (row - ABOVE).to(tl.int64) * tiled_width + (even - BEFORE) + side
                kept = is_own & (even + side - BEFORE < tiled_width) & (row >= ABOVE + top)
                if VOLUME:
                    if PLAIN:  # `through_depth` reads its voxels about the levels of the whole volume.
                        whole = _about_levels(whole, offsets, mix)
                    for factor in tl.static_range(len(whole)):
                        tl.store(first + factor * factor_gap + place, whole[factor], kept)
                else:
                    store_gradients(
                        (first, second),
                        place,
                        kept,
                        whole,
                        own[side],
                        shift,
                        scale * share,
                        mix,
                        pixel_weights[side],
                        FORM,
                        MASKED,
                    )
            pending = still_pending
        row += 1
    drift = tl.sum(all_cancelled) - steps * (_MEAN_CANCELLED * 2 * LANES)
    is_inexact = tl.maximum(most_cancelled - _MOST_CANCELLED, drift) > 0
    # Of a maximum of integers the compiler knows that all lanes share it, so a branch on it costs no registers.
    return tl.sum(total[0]), tl.sum(total_weight[0]), tl.max(is_inexact.to(tl.int32))


@triton.jit
def _about_levels(factors: Values, offsets: Values, mix: Values) -> Any:
    """The factors that give the same gradient from signals that are less by `offsets`."""
    moved = factors[:2]
    for output in tl.static_range(len(factors) - 2):
        change = mix[2 * output] * factors[0] * offsets[0] + mix[2 * output + 1] * factors[1] * offsets[1]
        moved = moved + (factors[2 + output] + change,)
    return moved


@launch.entry
def forward(
    x: Value,
    y: Value,
    mask: Value,
    spans: Value,
    maps: Value,
    sums: Value,
    first: Value,
    second: Value,
    half_x: Value,
    half_y: Value,
    x_strides: Values,
    y_strides: Values,
    mask_strides: Values,
    channels: Value,
    depth: Value,
    height: Value,
    width: Value,
    half_height: Value,
    half_width: Value,
    strip: Value,
    strips: Value,
    bands: Value,
    gap: tl.int64,
    factor_gap: tl.int64,
    deep: Values,
    tall: Values,
    wide: Values,
    low: Value,
    span: Value,
    c1: Value,
    c2: Value,
    w1: Value,
    w2: Value,
    share: Value,
    l1: Value,
    mix: Values,
    FORM: tl.constexpr,
    BORDER: tl.constexpr,
    MASKED: tl.constexpr,
    RANGED: tl.constexpr,
    GRADIENTS: tl.constexpr,
    DOWNSAMPLE: tl.constexpr,
    PLAIN: tl.constexpr,
) -> None:
    """Go down `strip` rows of one band of columns. The two maps, or the sums and their weights, are `gap` apart.

    For a volume, `first` takes the factors, `factor_gap` apart.
    """
    layers = _extents(depth, len(deep), BORDER)[1]
    job = tl.program_id(0)
    plane = job // (bands * strips * layers)
    sides = depth, height, width
    images = (x, y, mask), (x_strides, y_strides, mask_strides), channels
    if DOWNSAMPLE is not None:
        start = plane.to(tl.int64) * half_height * half_width
        halves = half_x + start, half_y + start
        jobs = bands * strips
        _store_halves(
            _planes(images, plane), halves, sides, (half_height, half_width), job % jobs, jobs, low, DOWNSAMPLE
        )

    if RANGED:
        span = tl.load(spans + plane // channels)
    tiling = strip, strips, bands
    outputs = maps, first, second, gap, factor_gap
    window = deep, tall, wide
    numbers = low, span, c1, c2, w1, w2, share, l1
    total, weight, is_inexact = _walk(
        job, images, outputs, sides, tiling, window, numbers, mix, FORM, BORDER, MASKED, GRADIENTS, PLAIN
    )
    if PLAIN:
        if len(deep) > 1:  # Before sm_80 only a load shows that all lanes share it, and a volume has no spare register.
            tl.store(sums + job, is_inexact.to(tl.float32))
            tl.debug_barrier()
            is_inexact = tl.load(sums + job).to(tl.int32)
            tl.debug_barrier()
        if is_inexact > 0:
            again = job + is_inexact - 1  # The same job. If the compiler knew, it would keep the first walk's values.
            total, weight, is_inexact = _walk(
                again, images, outputs, sides, tiling, window, numbers, mix, FORM, BORDER, MASKED, GRADIENTS, False
            )
    if FORM != "deficits" and FORM != "contrast":
        tl.store(sums + job, total)
        if MASKED:
            tl.store(sums + gap + job, weight)


@launch.entry
def through_depth(
    x: Value,
    y: Value,
    mask: Value,
    spans: Value,
    factors: Value,
    first: Value,
    second: Value,
    x_strides: Values,
    y_strides: Values,
    mask_strides: Values,
    channels: Value,
    depth: Value,
    height: Value,
    width: Value,
    factor_gap: tl.int64,
    deep: Values,
    tall: Values,
    wide: Values,
    low: Value,
    span: Value,
    share: Value,
    l1: Value,
    mix: Values,
    FORM: tl.constexpr,
    BORDER: tl.constexpr,
    MASKED: tl.constexpr,
    RANGED: tl.constexpr,
    GRADIENTS: tl.constexpr,
) -> None:
    """Blur a volume's factors back through its depth. Each thread walks along one line of voxels."""
    APART: tl.constexpr = FORM == "contrast"
    padded_depth, layers = _extents(depth, len(deep), BORDER)
    padded_height, _ = _extents(height, len(tall), BORDER)
    padded_width, _ = _extents(width, len(wide), BORDER)
    CROPPED: tl.constexpr = BORDER == "zeros"
    if CROPPED:
        padded_height, padded_width = height, width
    area = padded_height * padded_width
    sides = depth, height, width
    runs = tl.cdiv(area, LANES)
    plane = (tl.program_id(0) // runs).to(tl.int64)
    place = tl.program_id(0) % runs * LANES + tl.arange(0, LANES)
    planes = _planes(((x, y, mask), (x_strides, y_strides, mask_strides), channels), plane)
    scale = 1 / (tl.load(spans + plane // channels) if RANGED else span)
    pedestal, shift = sampled_levels(planes, sides, MASKED)
    shift = shift * (0.0 if APART else scale)
    row, is_outside_rows = source(place // padded_width + CROPPED * (len(tall) // 2), height, len(tall), BORDER)
    column, is_outside_columns = source(place % padded_width + CROPPED * (len(wide) // 2), width, len(wide), BORDER)
    pending = ((tl.zeros((LANES,), tl.float32),) * (2 + GRADIENTS),) * (len(deep) - 1)
    layer = depth * 0
    while layer < padded_depth:
        found = ()
        for factor in tl.static_range(2 + GRADIENTS):
            at = factors + factor * factor_gap + (plane * layers + layer) * area + place
            found = found + (tl.load(at, (place < area) & (layer < layers), 0.0),)
        whole, pending = _push(pending, found, deep)
        inner, is_outside = source(layer, depth, len(deep), BORDER)
        is_blank = is_outside | is_outside_rows | is_outside_columns
        cell = read_cell(planes, (inner, row, column), is_blank, (low, pedestal, scale), BORDER, MASKED, APART)
        voxel = (plane * depth + inner if CROPPED else plane * padded_depth + layer) * area + place
        kept = (place < area) & ~is_outside if CROPPED else place < area
        pixel_weight = tl.where(is_blank, 0.0, l1)
        store_gradients(
            (first, second), voxel, kept, whole, cell, shift, scale * share, mix, pixel_weight, FORM, MASKED
        )
        layer += 1


@launch.entry
def fold(
    gradient: Value, lines: tl.int64, side: Value, step: tl.int64, SIZE: tl.constexpr, BORDER: tl.constexpr
) -> None:
    """Along one axis, add the gradient of each pixel of the border to that of the pixel which it repeats.

    Each thread has one of the `lines`, whose pixels are `step` apart.
    """
    line = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    start = gradient + line // step * (side + SIZE - 1) * step + line % step
    outer = ()
    for k in tl.static_range(SIZE - 1):
        outer = outer + (tl.load(start + (k if k < SIZE // 2 else side + k) * step, line < lines),)
    for k in tl.static_range(SIZE - 1):
        place = side * 0 + k if k < SIZE // 2 else side + k
        inner = start + (source(place, side, SIZE, BORDER)[0] + SIZE // 2) * step
        tl.store(inner, tl.load(inner, line < lines) + outer[k], line < lines)


@launch.entry
def add_up(
    sums: Value, means: Value, weights: Value, parts: Value, gap: tl.int64, count: tl.int64, MASKED: tl.constexpr
) -> None:
    """Add `parts` sums in float64, and divide by their weights, or without a mask by `count`."""
    plane = tl.program_id(0).to(tl.int64)
    lane = tl.arange(0, SUMS_AT_ONCE)
    total = tl.zeros((SUMS_AT_ONCE,), tl.float64)
    weight = tl.zeros((SUMS_AT_ONCE,), tl.float64)
    start = parts * 0
    while start < parts:
        at = sums + plane * parts + start + lane
        inside = start + lane < parts
        total += tl.load(at, inside, 0.0).to(tl.float64)
        if MASKED:
            weight += tl.load(at + gap, inside, 0.0).to(tl.float64)
        start += SUMS_AT_ONCE
    divisor = tl.sum(weight) if MASKED else count.to(tl.float64)
    if MASKED:
        tl.store(weights + plane, divisor.to(tl.float32))
    tl.store(means + plane, quotient(tl.sum(total), divisor).to(tl.float32))


@launch.entry
def join_scales(
    sums: Value,
    deficits: Value,
    slopes: Value,
    planes: Value,
    parts: Values,
    counts: Values,
    powers: Values,
    share: Value,
    CLAMPED: tl.constexpr,
) -> None:
    """A plane's 1 − Π tⱼ^wⱼ, and `share` times its slope by each scale's deficit 1 − tⱼ.

    Each scale has `parts` sums for each plane, over `counts` windows. Where a term is not positive, Σ wⱼ·min(tⱼ, 0)
    stands for the product.
    """
    plane = tl.program_id(0)
    lane = tl.arange(0, SUMS_AT_ONCE)
    terms = ()
    for scale in tl.static_range(len(powers)):
        total = tl.zeros((SUMS_AT_ONCE,), tl.float64)
        start = parts[scale] * 0
        while start < parts[scale]:
            total += tl.load(sums + plane * parts[scale] + start + lane, start + lane < parts[scale], 0.0).to(
                tl.float64
            )
            start += SUMS_AT_ONCE
        terms = terms + ((1 - tl.sum(total) / counts[scale].to(tl.float64)).to(tl.float32),)
        sums += planes * parts[scale]
    logarithm, shortfall, least = 0 * share, 0 * share, terms[0]
    for scale in tl.static_range(len(powers)):
        logarithm += powers[scale] * tl.log(tl.where(terms[scale] < 1e-30, 1e-30, terms[scale]))
        shortfall += powers[scale] * tl.minimum(terms[scale], 0.0)
        least = tl.minimum(least, terms[scale], propagate_nan=tl.PropagateNan.ALL)
    product = tl.exp(logarithm)
    tl.store(deficits + plane, 1 - tl.where(least <= 0, 0.0 if CLAMPED else shortfall, product))
    for scale in tl.static_range(len(powers)):
        slope = tl.where(least <= 0, tl.where(terms[scale] <= 0, 1.0, 0.0), quotient(product, terms[scale]))
        tl.store(slopes + scale * planes + plane, share * powers[scale] * slope)
