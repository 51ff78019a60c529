"""The fused SSIM kernel for volumes. It is apart from that for images, so that only those who need it compile it."""

import numpy as np

from torchsim.kernels.ssim.cpu.gradients import factor_planes, write_gradients
from torchsim.kernels.ssim.cpu.moments import GROUP, PARTS, RowBuffer, blur, join, moved, slot
from torchsim.kernels.ssim.cpu.plan import FACTORS, Formula, Memory, Plan
from torchsim.kernels.ssim.cpu.tiles import (
    Scratch,
    TileJob,
    advance,
    begin_tile,
    read_signals,
    rooms,
    score_row,
    taps_of,
)
from torchsim.kernels.toolkit.jit import kernel, stage
from torchsim.kernels.toolkit.simd import Pointer, claim, fill, start_of


@stage
def _score_layers(
    memory: Memory,
    plan: Plan,
    formula: Formula,
    tile: TileJob,
    room: Scratch,
    slices: RowBuffer,
    factors: RowBuffer,
    front: int,
    row: int,
    sums: Pointer,
) -> None:
    """Score one row of windows in the GROUP layers from `front`. The rings start at that row."""
    pitch = plan.pitch
    has_windows = row < plan.rows.windows
    if has_windows and front < plan.layers.windows:
        join(slices, front, taps_of(plan.layers, room.moments), tile.windows.length, pitch, plan.weighted, room.moments)
    for layer in range(front, front + GROUP):
        if has_windows and layer < plan.layers.windows:
            moments = room.moments + (layer - front) * PARTS * pitch
            score_row(memory, plan, formula, tile, layer, row, moments, sums, slot(factors, layer))
        elif memory.first:
            fill(slot(factors, layer), FACTORS * pitch, 0.0)


@stage
def _volume_tile(memory: Memory, plan: Plan, formula: Formula, tile: TileJob, room: Scratch, sums: Pointer) -> None:
    """As for an image, with one more pass each way, through rings of the tile's slices."""
    pitch = plan.pitch
    layers = plan.layers
    unread_layer = 0
    slices = RowBuffer(room.rest, plan.slice_rows * PARTS * pitch, layers.slots - 1)
    factors = RowBuffer(
        slices.start + layers.slots * slices.stride, plan.slice_rows * FACTORS * pitch, layers.slots - 1
    )
    # Each of GROUP layers has its own ring of rows that have been blurred back through the depth.
    by_layer = RowBuffer(factors.start + layers.slots * factors.stride, room.factors.stride, room.factors.mask)
    layer_stride = plan.rows.slots * by_layer.stride
    if memory.first:
        for layer in range(1 - layers.size, 0):
            fill(slot(factors, layer), factors.stride, 0.0)
    for front in range(0, layers.padded if memory.first else layers.windows, GROUP):
        needed = min(front + GROUP + layers.size - 1, layers.padded)
        for layer in range(unread_layer, needed):
            unread = tile.top
            for top in range(tile.top, min(tile.last, plan.rows.windows), GROUP):
                out = slot(slices, layer) + (top - tile.top) * PARTS * pitch
                unread = advance(memory, plan, formula, tile, room, layer, top, unread, sums, out)
        unread_layer = needed
        if memory.first and tile.top == 0:
            fill(by_layer.start, GROUP * layer_stride, 0.0)
        for top in range(tile.top, tile.last, GROUP):
            for row in range(top, top + GROUP):
                own_slices = moved(slices, (row - tile.top) * PARTS * pitch)
                own_factors = moved(factors, (row - tile.top) * FACTORS * pitch)
                _score_layers(memory, plan, formula, tile, room, own_slices, own_factors, front, row, sums)
                for part in range(factor_planes(memory) if memory.first else 0):
                    source = moved(own_factors, part * pitch)
                    out = slot(by_layer, row) + part * pitch
                    blur(source, front - layers.size + 1, taps_of(layers, out), tile.windows.length, out, layer_stride)
            if not memory.first or top < tile.first:
                continue
            for layer in range(front, min(front + GROUP, layers.padded)):
                for row in range(top, min(top + GROUP, plan.rows.padded)):
                    read_signals(memory, plan, tile, layer, row, room.moments, slot(room.signals, row))
                own_rows = moved(by_layer, (layer - front) * layer_stride)
                write_gradients(memory, plan, formula, tile, room, own_rows, layer, top)


@kernel
def forward_volumes(
    counter: np.ndarray, scratch: np.ndarray, memory: Memory, plan: Plan, formula: Formula, sums: np.ndarray
) -> None:
    """Take jobs until none is left."""
    room = rooms(start_of(scratch), plan)
    while True:
        job = claim(counter)
        if job >= plan.jobs:
            return
        _volume_tile(memory, plan, formula, begin_tile(job, memory, plan, formula, room), room, start_of(sums))
