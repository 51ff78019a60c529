"""Blurring the factors of SSIM's gradient back to the pixels, and folding those of a border back into the image."""

import numpy as np

from torchsim.kernels.ssim.cpu.moments import (
    GROUP,
    RowBuffer,
    Taps,
    blur,
    moved,
    slot,
)
from torchsim.kernels.ssim.cpu.plan import FACTORS, Formula, Memory, Plan
from torchsim.kernels.ssim.cpu.tiles import Scratch, TileJob, is_inside, source_of, taps_of
from torchsim.kernels.toolkit.jit import inline, kernel, stage
from torchsim.kernels.toolkit.simd import Pointer, claim, lanes, load, pointer, splat, start_of, store_first, where


@inline
def _gradient_row(
    planes: Pointer,
    signals: Pointer,
    count: int,
    taps: Taps,
    tile: TileJob,
    formula: Formula,
    first: Pointer,
    second: Pointer,
    both: bool,
    l1: float,
) -> None:
    """Blur the factors back along the row, and join them with the signals into one or two gradients.

    `l1` is the factor on each pixel's |x − y|.
    """
    pitch = tile.windows.pitch
    for column in range(0, count, lanes(planes)):
        factor_0 = factor_1 = constant = other_constant = splat(0, planes)
        for k in range(taps.size):
            source = planes + (column + k)
            tap = splat(taps.values[k], planes)
            factor_0 += tap * load(source)
            factor_1 += tap * load(source + pitch)
            constant += tap * load(source + 2 * pitch)
            if both:
                other_constant += tap * load(source + 3 * pitch)
        from_0 = factor_0 * load(signals + column)
        difference = load(signals + (pitch + column))
        from_1 = factor_1 * (difference - tile.windows.shift)
        if l1:
            from_1 += where(difference == 0, 0, where(difference < 0, splat(-l1, planes), l1))
        scale = splat(tile.levels.scale * formula.share, planes)
        if tile.windows.masked:
            scale = scale * load(signals + (2 * pitch + column))
        gradient = constant + formula.mix[0] * from_0 + formula.mix[1] * from_1
        store_first(first + column, where(scale == 0, 0, gradient * scale), count - column)
        if both:
            gradient = other_constant + formula.mix[2] * from_0 + formula.mix[3] * from_1
            store_first(second + column, where(scale == 0, 0, gradient * scale), count - column)


@inline
def factor_planes(memory: Memory) -> int:
    """How many planes of factors the gradients need."""
    return FACTORS if memory.second else FACTORS - 1


@inline
def _rows_before(plan: Plan, plane: int, layer: int, row: int) -> tuple[int, int]:
    """How many rows come before a padded one in reading order: of all, and of those that hold pixels of the image."""
    layers = plan.layers
    rows = plan.rows
    inner = (plane * layers.side + min(max(layer - layers.before, 0), layers.side)) * rows.side
    if is_inside(layers, layer):
        inner += min(max(row - rows.before, 0), rows.side)
    return (plane * layers.padded + layer) * rows.padded + row, inner


@stage
def write_gradients(
    memory: Memory, plan: Plan, formula: Formula, tile: TileJob, room: Scratch, factors: RowBuffer, layer: int, top: int
) -> None:
    """Write the gradients of the GROUP rows of pixels from `top`, whose signals must be in their ring."""
    pitch = plan.pitch
    like = room.blurred
    for part in range(factor_planes(memory)):
        out = room.blurred + (part * pitch + plan.margin)
        source = moved(factors, part * pitch)
        blur(source, top - plan.rows.size + 1, taps_of(plan.rows, like), tile.windows.length, out, FACTORS * pitch)
    columns = plan.columns
    taps = taps_of(plan.columns, like)
    for row in range(top, min(top + GROUP, plan.rows.padded)):
        every, inner = _rows_before(plan, tile.plane, layer, row)
        # A row is three spans: the border in front, the image and the border behind. In a rim the image takes no room.
        side = columns.side if is_inside(plan.layers, layer) and is_inside(plan.rows, row) else 0
        edges = 0, columns.before, columns.before + side, columns.padded
        for span in range(3):
            start = max(edges[span], tile.start)
            stop = min(edges[span + 1], tile.stop)
            if span == 1:
                at = inner * columns.side + start - columns.before
                first, second = pointer(memory.first, like) + at, pointer(memory.second, like) + at
            elif memory.rims:
                at = every * columns.padded - inner * columns.side + start - (side if span == 2 else 0)
                first = pointer(memory.rims, like) + at
                second = pointer(memory.rims, like) + (memory.rim + at)
            else:
                continue
            planes = room.blurred + ((row - top) * FACTORS * pitch + plan.margin + start - tile.left - columns.size + 1)
            signals = slot(room.signals, row) + (start - tile.left)
            l1 = formula.l1 if span == 1 else 0.0
            _gradient_row(planes, signals, stop - start, taps, tile, formula, first, second, memory.second != 0, l1)


@kernel
def fold_rims(counter: np.ndarray, scratch: np.ndarray, memory: Memory, plan: Plan, planes: int) -> None:
    """Add the gradient of each pixel of the border to that of the pixel that it repeats."""
    layers = plan.layers
    rows, columns = plan.rows, plan.columns
    like = start_of(scratch)
    while True:
        job = claim(counter)
        if job >= planes * (2 if memory.second else 1):
            return
        plane = job % planes
        output = job // planes
        gradient = pointer(memory.second if output else memory.first, like)
        every, inner = _rows_before(plan, plane, 0, 0)
        rim = pointer(memory.rims, like) + (output * memory.rim + every * columns.padded - inner * columns.side)
        for layer in range(layers.padded):
            for row in range(rows.padded):
                number = (plane * layers.side + source_of(layers, layer)) * rows.side + source_of(rows, row)
                out = gradient + number * columns.side
                side = columns.side if is_inside(layers, layer) and is_inside(rows, row) else 0
                for place in range(columns.padded - side):
                    out[source_of(columns, place if place < columns.before else place + side)] += rim[place]
                rim = rim + (columns.padded - side)
