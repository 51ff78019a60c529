"""The steps that the SSIM kernels take on a tile: reading rows with their borders, and scoring their windows."""

from typing import NamedTuple

import numpy as np

from torchsim.kernels.ssim.cpu.forms import CONTRAST, MAPS, MomentRow, map_row, map_row_backward, row_backward, sum_row
from torchsim.kernels.ssim.cpu.images import RowPlace, read_row
from torchsim.kernels.ssim.cpu.moments import (
    GROUP,
    PARTS,
    RowBuffer,
    Taps,
    join,
    row_moments,
    slot,
    weighted_row_moments,
)
from torchsim.kernels.ssim.cpu.plan import (
    DIFFERENCES,
    FACTORS,
    SIGNALS,
    SUMS,
    VALUES,
    WEIGHTS,
    AxisPlan,
    Formula,
    Memory,
    Plan,
)
from torchsim.kernels.toolkit.jit import inline, stage
from torchsim.kernels.toolkit.simd import (
    Pointer,
    Vector,
    absolute,
    fill,
    keep_first,
    lanes,
    load,
    load_first,
    pointer,
    splat,
    store,
    total,
    where,
)


class Levels(NamedTuple):
    """How a plane's pixels u and v become signals that lie about zero, which keeps their low bits.

    The first is (u − pedestal) + mix · (v − pedestal), times `scale`. The second is u − v, or with a `mix` of 0
    v − pedestal, times `scale`. `low` stands for the pixels of a border of zeros.
    """

    pedestal: float
    mix: float
    scale: float
    low: float


class TileJob(NamedTuple):
    """A job. It owns the rows `first` to `last` and the columns `start` to `stop`, of pixels or else of windows.

    For those it needs the windows from the row `top` and the column `left` on.
    """

    plane: int
    batch: int
    channel: int
    band: int
    first: int
    last: int
    start: int
    stop: int
    top: int
    left: int
    levels: Levels
    windows: MomentRow


class Scratch(NamedTuple):
    """A thread's scratch memory: GROUP rows of moments, rings of rows, GROUP rows to blur back, and the rest."""

    moments: Pointer
    signals: RowBuffer
    along_rows: RowBuffer
    factors: RowBuffer
    blurred: Pointer
    rest: Pointer


@inline
def rooms(scratch: Pointer, plan: Plan) -> Scratch:
    """Lay out the scratch memory."""
    pitch = plan.pitch
    slots = plan.rows.slots
    signals = RowBuffer(scratch + GROUP * PARTS * pitch, SIGNALS * pitch, slots - 1)
    along_rows = RowBuffer(signals.start + slots * signals.stride, PARTS * pitch, slots - 1)
    factors = RowBuffer(along_rows.start + slots * along_rows.stride, FACTORS * pitch, slots - 1)
    blurred = factors.start + slots * factors.stride
    return Scratch(scratch, signals, along_rows, factors, blurred, blurred + GROUP * FACTORS * pitch)


@inline
def taps_of(axis: AxisPlan, like: Pointer) -> Taps:
    """The window along an axis."""
    return Taps(pointer(axis.taps, like), axis.size)


@inline
def source_of(axis: AxisPlan, place: int) -> int:
    """The pixel that a place on the padded axis repeats, or −1 in a border of zeros."""
    return pointer(axis.sources, np.int64(0))[place]


@inline
def _nearest_zero(least: float, most: float) -> float:
    level = min(max(0.0, least), most)
    return level if np.isfinite(level) else 0.0


@stage
def _sampled_levels(memory: Memory, plan: Plan, plane: int, spare: Pointer) -> tuple[float, float]:
    """Levels that (x + y) / 2 and x − y stay beyond on a grid of pixels, or 0. A mask needs a finer grid."""
    least_s = np.inf
    most_s = -np.inf
    least_d = np.inf
    most_d = -np.inf
    steps = 15 if memory.mask.address else 2
    one = min(plan.columns.side, 1)  # For a literal, Numba would compile `read_row` again.
    for i in range(steps + 1):
        for j in range(steps + 1):
            layer = (plan.layers.side - 1) * ((i + j) % (steps + 1)) // steps
            row = (plan.rows.side - 1) * i // steps
            at = RowPlace(plane // plan.channels, plane % plan.channels, layer, row)
            column = (plan.columns.side - 1) * j // steps
            if memory.mask.address and read_row(memory.mask, at, column, one, spare)[0] == 0:
                continue
            u = read_row(memory.x, at, column, one, spare)[0]
            v = read_row(memory.y, at, column, one, spare)[0]
            least_s = min(least_s, u + v)
            most_s = max(most_s, u + v)
            least_d = min(least_d, u - v)
            most_d = max(most_d, u - v)
    return _nearest_zero(least_s, most_s) / 2, _nearest_zero(least_d, most_d)


@stage
def begin_tile(job: int, memory: Memory, plan: Plan, formula: Formula, room: Scratch) -> TileJob:
    """Find a job's place and its plane's levels, and clear the factors of the windows that lie outside the image."""
    spare = room.moments
    if memory.first:
        fill(room.factors.start, (plan.rows.slots + GROUP) * FACTORS * plan.pitch, 0.0)
    plane = job // (plan.strips * plan.bands)
    strip = job // plan.bands % plan.strips
    band = job % plan.bands
    first = strip * plan.tile_height
    start = band * plan.tile_width
    if memory.first:  # A pixel's gradient comes from the windows above it and to its left too.
        last = min(first + plan.tile_height, plan.rows.padded)
        stop = min(start + plan.tile_width, plan.columns.padded)
        top = max(first - plan.rows.size + 1, 0) // GROUP * GROUP
        left = max(start - plan.columns.size + 1, 0)
    else:
        last = min(first + plan.tile_height, plan.rows.windows)
        stop = min(start + plan.tile_width, plan.columns.windows)
        top, left = first, start
    span = pointer(memory.spans, spare)[plane // plan.channels] if memory.spans else formula.span
    pedestal, shift = _sampled_levels(memory, plan, plane, spare)
    spare[0] = pedestal  # The origin must be that of the rounded level.
    is_apart = formula.form == CONTRAST
    levels = Levels(np.float64(spare[0]), 0.0 if is_apart else 1.0, 1 / span, formula.low)
    origin = 2 * (levels.pedestal - formula.low) / span
    count = min(stop, plan.columns.windows) - left
    shift = 0.0 if is_apart else shift / span
    masked = memory.mask.address != 0
    windows = MomentRow(length=count, skip=start - left, pitch=plan.pitch, masked=masked, origin=origin, shift=shift)
    batch = plane // plan.channels
    channel = plane % plan.channels
    return TileJob(plane, batch, channel, band, first, last, start, stop, top, left, levels, windows)


@inline
def _mixed(x: Pointer, y: Pointer, count: int, levels: Levels) -> tuple[Vector, Vector]:
    u, v = load_first(x, count), load_first(y, count)
    first, second = u - levels.pedestal, v - levels.pedestal
    if levels.mix:
        first, second = first + second, u - v
    return first * levels.scale, second * levels.scale


@stage
def _read_span(
    memory: Memory,
    pitch: int,
    weighted: bool,
    levels: Levels,
    at: RowPlace,
    column: int,
    count: int,
    spare: Pointer,
    out: Pointer,
) -> None:
    """The signals of adjacent pixels. Those without weight may hold anything, and become 0."""
    x = read_row(memory.x, at, column, count, spare)
    y = read_row(memory.y, at, column, count, spare + pitch)
    if memory.mask.address:
        weights = read_row(memory.mask, at, column, count, out + 2 * pitch)
        for place in range(0, count, lanes(out)):
            first, second = _mixed(x + place, y + place, count - place, levels)
            weight = load_first(weights + place, count - place)
            store(out + place, where(weight == 0, 0, first))
            store(out + (pitch + place), where(weight == 0, 0, second))
            store(out + (2 * pitch + place), weight)
        return
    for place in range(0, count, lanes(out)):
        first, second = _mixed(x + place, y + place, count - place, levels)
        store(out + place, first)
        store(out + (pitch + place), second)
        if weighted:
            store(out + (2 * pitch + place), splat(1, out))


@inline
def _write_blank(levels: Levels, pitch: int, out: Pointer) -> None:
    signal = (levels.low - levels.pedestal) * levels.scale
    out[0] = (1 + levels.mix) * signal
    out[pitch] = (1 - levels.mix) * signal
    out[2 * pitch] = 1


@inline
def read_signals(memory: Memory, plan: Plan, tile: TileJob, layer: int, row: int, spare: Pointer, out: Pointer) -> None:
    """The signals of the pixels under a row of the tile's windows, border included. `spare` has five planes."""
    columns = plan.columns
    pitch = plan.pitch
    pixels = tile.windows.length + plan.columns.size - 1
    at = RowPlace(tile.batch, tile.channel, source_of(plan.layers, layer), source_of(plan.rows, row))
    if at.layer < 0 or at.row < 0:
        for place in range(pixels):
            _write_blank(tile.levels, pitch, out + place)
        return
    offset = columns.before - tile.left  # Where in `out` the image's first column would lie.
    inner_start = max(offset, 0)
    inner_stop = min(offset + columns.side, pixels)
    first = inner_start - offset
    count = inner_stop - inner_start
    _read_span(memory, pitch, plan.weighted, tile.levels, at, first, count, spare, out + inner_start)
    for outer in range(inner_start + pixels - inner_stop):
        place = outer if outer < inner_start else outer - inner_start + inner_stop
        column = source_of(columns, tile.left + place)
        if column < 0:
            _write_blank(tile.levels, pitch, out + place)
            continue
        twin = out + (offset + column)
        if not inner_start <= offset + column < inner_stop:
            twin = spare + 2 * pitch
            _read_span(memory, pitch, plan.weighted, tile.levels, at, column, min(pixels, 1), spare, twin)
        for part in range(SIGNALS):
            out[part * pitch + place] = twin[part * pitch]


@inline
def is_inside(axis: AxisPlan, place: int) -> bool:
    """Whether a place on the padded axis is a pixel of the image."""
    return axis.before <= place < axis.before + axis.side


@inline
def _sums_of_row(sums: Pointer, plan: Plan, tile: TileJob, row: int) -> Pointer:
    groups = (plan.rows.padded + GROUP - 1) // GROUP
    return sums + SUMS * ((tile.plane * plan.bands + tile.band) * groups + row // GROUP)


@stage
def _add_differences(plan: Plan, tile: TileJob, row: int, signals: Pointer, sums: Pointer) -> None:
    """Add |x − y| of the tile's own pixels in a row. The last tile along an axis owns all that follows it."""
    columns = plan.columns
    is_lowest = tile.first == (plan.strips - 1) * plan.tile_height
    if row < tile.first or (row >= tile.last and not is_lowest):
        return
    start = max(tile.start, columns.before)
    stop = min(columns.padded if tile.band == plan.bands - 1 else tile.stop, columns.before + columns.side)
    differences = signals + (plan.pitch - tile.left)
    summed = splat(0, signals)
    for column in range(start, stop, lanes(signals)):
        summed += keep_first(absolute(load(differences + column)), stop - column)
    _sums_of_row(sums, plan, tile, row)[DIFFERENCES] += total(summed)


@stage
def advance(
    memory: Memory,
    plan: Plan,
    formula: Formula,
    tile: TileJob,
    room: Scratch,
    layer: int,
    top: int,
    unread: int,
    sums: Pointer,
    out: Pointer,
) -> int:
    """Write the moments of the GROUP rows of windows from `top`, reading from the row `unread`. Returns the next."""
    count = tile.windows.length
    pitch = plan.pitch
    taps = taps_of(plan.columns, out)
    stop = min(top + GROUP + plan.rows.size - 1, plan.rows.padded)
    for row in range(unread, stop):
        signals = slot(room.signals, row)
        read_signals(memory, plan, tile, layer, row, room.moments, signals)
        if formula.l1 and is_inside(plan.layers, layer) and is_inside(plan.rows, row):
            _add_differences(plan, tile, row, signals, sums)
        if plan.weighted:
            weighted_row_moments(signals, taps, count, pitch, slot(room.along_rows, row))
        else:
            row_moments(signals, taps, count, pitch, slot(room.along_rows, row))
    join(room.along_rows, top, taps_of(plan.rows, out), count, pitch, plan.weighted, out)
    return stop


@inline
def score_row(
    memory: Memory,
    plan: Plan,
    formula: Formula,
    tile: TileJob,
    layer: int,
    row: int,
    moments: Pointer,
    sums: Pointer,
    factors: Pointer,
) -> None:
    """Add a row of windows to the plane's sums or write its maps, and write its `factors` if there is a gradient."""
    if formula.form == MAPS or formula.form == CONTRAST:
        at = ((tile.plane * plan.layers.windows + layer) * plan.rows.windows + row) * plan.columns.windows + tile.left
        maps = pointer(memory.maps, moments) + at
        if memory.first:
            map_row_backward(moments, tile.windows, formula, maps, memory.gap, factors)
        else:
            map_row(moments, tile.windows, formula, maps, memory.gap)
        return
    if memory.first:
        value, weight = row_backward(moments, tile.windows, formula, factors)
    else:
        value, weight = sum_row(moments, tile.windows, formula)
    if row >= tile.first:
        own = _sums_of_row(sums, plan, tile, row)
        own[VALUES] += value
        own[WEIGHTS] += weight
