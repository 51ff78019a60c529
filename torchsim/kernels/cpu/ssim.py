"""The fused SSIM kernel: one sweep down each tile, forward or backward, with nothing of the image's size in between.

Backward recomputes the moments, so forward saves nothing but its inputs. Groups of rows start at multiples of GROUP
and columns are split by the width alone, so results do not depend on the batch or on the number of threads.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.cpu import threads
from torchsim.kernels.cpu.images import Images, describe, read_row
from torchsim.kernels.cpu.jit import inline, kernel, stage
from torchsim.kernels.cpu.memory import real_type, with_huge_pages
from torchsim.kernels.cpu.moments import GROUP, blur_columns, column_moments, row_moments
from torchsim.kernels.cpu.simd import (
    Pointer,
    claim,
    fill,
    lanes,
    load,
    load_first,
    pointer,
    splat,
    start_of,
    store,
    store_first,
)
from torchsim.kernels.cpu.ssim_forms import Formula, derive_row, map_row, sum_row
from torchsim.kernels.ssim import MAPS, empty_result

_TILE_WIDTH = 320  # Keeps a tile's rings within a 256 kB second-level cache.
_LEAST_TILE_HEIGHT = 32  # Under this, the rows that tiles share cost more than another thread gains.
_ALIGN = 16


class _Plan(NamedTuple):
    """Sizes, and the cut into tiles. The scratch memory of a thread is rows of `pitch` elements."""

    jobs: int
    channels: int
    height: int
    width: int
    strips: int
    tile_height: int
    bands: int
    tile_width: int
    pitch: int
    slots: int
    margin: int


class _Range(NamedTuple):
    low: float
    scale: float


@inline
def _tile(plan: _Plan, job: int) -> tuple[int, int, int]:
    """The plane, first row and band of columns of a job."""
    return job // (plan.strips * plan.bands), job // plan.bands % plan.strips * plan.tile_height, job % plan.bands


@inline
def _nearest_zero(least: float, most: float) -> float:
    level = min(max(0.0, least), most)
    return level if np.isfinite(level) else 0.0


@stage
def _levels(x: Images, y: Images, plan: _Plan, plane: int, spare: Pointer) -> tuple[float, float]:
    """Levels that (x + y) / 2 and x − y stay beyond on a 3×3 sample, or 0. Taking them off keeps the low bits."""
    least_s, most_s, least_d, most_d = np.inf, -np.inf, np.inf, -np.inf
    batch, channel, one = plane // plan.channels, plane % plan.channels, min(plan.width, 1)
    for sample in range(9):
        row, column = (plan.height - 1) * (sample % 3) // 2, (plan.width - 1) * (sample // 3) // 2
        u = read_row(x, batch, channel, row, column, one, spare)[0]
        v = read_row(y, batch, channel, row, column, one, spare)[0]
        least_s, most_s = min(least_s, u + v), max(most_s, u + v)
        least_d, most_d = min(least_d, u - v), max(most_d, u - v)
    return _nearest_zero(least_s, most_s) / 2, _nearest_zero(least_d, most_d)


@stage
def _advance(
    x: Images,
    y: Images,
    plan: _Plan,
    vertical: np.ndarray,
    horizontal: np.ndarray,
    plane: int,
    top: int,
    filled: int,
    left: int,
    count: int,
    pedestal: float,
    scale: float,
    scratch: Pointer,
) -> int:
    """Leave the moments of GROUP rows of `count` windows at the start of `scratch`. Returns the next row to read.

    The ring of input rows follows them, with six planes a row: s, d, and their four moments along the row.
    """
    pitch, mask, pixels = plan.pitch, plan.slots - 1, count + len(horizontal) - 1
    ring = scratch + 4 * GROUP * pitch
    batch, channel = plane // plan.channels, plane % plan.channels
    stop = min(top + GROUP + len(vertical) - 1, plan.height)
    for row in range(filled, stop):
        signals = ring + (row & mask) * 6 * pitch
        x_row = read_row(x, batch, channel, row, left, pixels, scratch)
        y_row = read_row(y, batch, channel, row, left, pixels, scratch + pitch)
        for column in range(0, pixels, lanes(scratch)):
            u, v = load_first(x_row + column, pixels - column), load_first(y_row + column, pixels - column)
            store(signals + column, ((u - pedestal) + (v - pedestal)) * scale)
            store(signals + (pitch + column), (u - v) * scale)
        row_moments(signals, horizontal, count, pitch, signals + 2 * pitch)
    for signal in range(2):
        offset = 2 * signal * pitch
        column_moments(ring + (2 * pitch + offset), 6 * pitch, mask, top, vertical, count, pitch, scratch + offset)
    return stop


@kernel
def _forward(
    counter: np.ndarray,
    memory: np.ndarray,
    x: Images,
    y: Images,
    plan: _Plan,
    vertical: np.ndarray,
    horizontal: np.ndarray,
    values: _Range,
    formula: Formula,
    sums: np.ndarray,
    maps: int,
    gap: int,
) -> None:
    scratch, pitch = start_of(memory), plan.pitch
    rows, columns = plan.height - len(vertical) + 1, plan.width - len(horizontal) + 1
    while True:
        job = claim(counter)
        if job >= plan.jobs:
            return
        plane, first, band = _tile(plan, job)
        left, filled = band * plan.tile_width, first
        count = min(plan.tile_width, columns - left)
        pedestal, _ = _levels(x, y, plan, plane, scratch)
        origin = 2 * (pedestal - values.low) * values.scale
        for top in range(first, min(first + plan.tile_height, rows), GROUP):
            filled = _advance(
                x, y, plan, vertical, horizontal, plane, top, filled, left, count, pedestal, values.scale, scratch
            )
            for row in range(top, min(top + GROUP, rows)):
                moments = scratch + (row - top) * 4 * pitch
                if formula.form == MAPS:
                    out = pointer(maps, scratch) + ((plane * rows + row) * columns + left)
                    map_row(moments, pitch, count, formula, origin, out, gap)
                else:
                    sums[plane, band, top // GROUP] += sum_row(moments, pitch, count, formula, origin)


@stage
def _gradient_row(
    planes: Pointer,
    signals: Pointer,
    pitch: int,
    taps: np.ndarray,
    count: int,
    shift: float,
    sign: float,
    scale: float,
    first: Pointer,
    second: Pointer,
    both: bool,
) -> None:
    """Blur the planes of `derive_row` along the row, and join them with s and d into one or two gradients."""
    for column in range(0, count, lanes(planes)):
        factor_s = factor_d = constant = other_constant = splat(0, planes)
        for k in range(len(taps)):
            source, tap = planes + (column + k), splat(taps[k], planes)
            factor_s += tap * load(source)
            factor_d += tap * load(source + pitch)
            constant += tap * load(source + 2 * pitch)
            if both:
                other_constant += tap * load(source + 3 * pitch)
        from_s = factor_s * load(signals + column)
        from_d = sign * factor_d * (load(signals + (pitch + column)) - shift)
        store_first(first + column, (constant + from_s + from_d) * scale, count - column)
        if both:
            store_first(second + column, (other_constant + from_s - from_d) * scale, count - column)


@kernel
def _backward(
    counter: np.ndarray,
    memory: np.ndarray,
    x: Images,
    y: Images,
    plan: _Plan,
    vertical: np.ndarray,
    horizontal: np.ndarray,
    values: _Range,
    formula: Formula,
    upstream: int,
    gap: int,
    sign: float,
    first_out: int,
    second_out: int,
) -> None:
    scratch, pitch, mask, both = start_of(memory), plan.pitch, plan.slots - 1, second_out != 0
    inputs = scratch + 4 * GROUP * pitch
    derived = inputs + 6 * plan.slots * pitch
    blurred = derived + 4 * plan.slots * pitch
    reach_up, reach_left = len(vertical) - 1, len(horizontal) - 1
    rows, columns = plan.height - reach_up, plan.width - reach_left
    while True:
        job = claim(counter)
        if job >= plan.jobs:
            return
        plane, first, band = _tile(plan, job)
        start = band * plan.tile_width
        stop = min(start + plan.tile_width, plan.width)
        left, filled = max(start - reach_left, 0), max(first - reach_up, 0) // GROUP * GROUP
        count = min(stop, columns) - left
        pedestal, shift = _levels(x, y, plan, plane, scratch)
        origin, shift = 2 * (pedestal - values.low) * values.scale, shift * values.scale
        fill(derived, 4 * (plan.slots + GROUP) * pitch, 0.0)
        for top in range(filled, min(first + plan.tile_height, plan.height), GROUP):
            if top < rows:
                filled = _advance(
                    x, y, plan, vertical, horizontal, plane, top, filled, left, count, pedestal, values.scale, scratch
                )
            for row in range(top, top + GROUP):
                out = derived + (row & mask) * 4 * pitch
                if row < rows:
                    at = (plane * rows + row) * columns + left if formula.form == MAPS else plane
                    moments = scratch + (row - top) * 4 * pitch
                    slopes = pointer(upstream, out) + at
                    derive_row(moments, pitch, count, formula, origin, shift, slopes, gap, sign, out)
                else:
                    fill(out, 4 * pitch, 0.0)
            if top < first:
                continue
            for part in range(4 if both else 3):
                source, out = derived + part * pitch, blurred + (part * pitch + plan.margin)
                blur_columns(source, 4 * pitch, mask, top - reach_up, vertical, count, out, 4 * pitch)
            for row in range(top, min(top + GROUP, plan.height)):
                planes = blurred + ((row - top) * 4 * pitch + plan.margin + start - reach_left - left)
                signals = inputs + ((row & mask) * 6 * pitch + start - left)
                at = (plane * plan.height + row) * plan.width + start
                one, two = pointer(first_out, scratch) + at, pointer(second_out, scratch) + at
                _gradient_row(
                    planes, signals, pitch, horizontal, stop - start, shift, sign, values.scale, one, two, both
                )


def _ceil(value: int, step: int) -> int:
    return -(-value // step)


def _plan(shape: Sequence[int], rows: int, columns: int, window_height: int, window_width: int) -> _Plan:
    """Cut the `rows` × `columns` results of each plane into tiles, a few for each thread."""
    batch, channels, height, width = shape
    tile_width = _ceil(columns, _ceil(columns, _TILE_WIDTH) * _ALIGN) * _ALIGN
    bands, workers = _ceil(columns, tile_width), torch.get_num_threads()
    wanted = _ceil(2 * workers, batch * channels * bands) if workers > 1 else 1
    tile_height = max(_ceil(rows, wanted * GROUP) * GROUP, _LEAST_TILE_HEIGHT)
    strips = _ceil(rows, tile_height)
    margin = _ceil(window_width - 1, _ALIGN) * _ALIGN
    pitch = (tile_width + 2 * margin + _ALIGN) | _ALIGN  # An odd number of cache lines spreads rows over the sets.
    slots = 1 << (window_height + GROUP - 2).bit_length()
    jobs = batch * channels * strips * bands
    return _Plan(jobs, channels, height, width, strips, tile_height, bands, tile_width, pitch, slots, margin)


def _launch(
    entry: Callable[..., None],
    plan: _Plan,
    x: Tensor,
    y: Tensor,
    dtype: torch.dtype,
    vertical: Sequence[float],
    horizontal: Sequence[float],
    numbers: Sequence[float],
    form: int,
    *rest: object,
) -> None:
    low, scale, c1, c2, w1, w2 = numbers
    real = real_type(dtype)
    formula = Formula(form, c1, c2, w1, w2, (8 * torch.finfo(dtype).eps) ** 2)
    taps = np.array(vertical, real), np.array(horizontal, real)
    args = describe(x, dtype), describe(y, dtype), plan, *taps, _Range(low, scale), formula, *rest
    threads.run(entry, plan.jobs, (8 * GROUP + 10 * plan.slots) * plan.pitch, dtype, *args)


def forward(
    x: Tensor, y: Tensor, vertical: Sequence[float], horizontal: Sequence[float], numbers: Sequence[float], form: int
) -> Tensor:
    """The CPU implementation of `torchsim::ssim`."""
    out = with_huge_pages(empty_result(x, y, vertical, horizontal, numbers, form))
    if out.numel() == 0:
        return out
    rows, columns = x.shape[2] - len(vertical) + 1, x.shape[3] - len(horizontal) + 1
    plan = _plan(x.shape, rows, columns, len(vertical), len(horizontal))
    sums = np.zeros((x.shape[0] * x.shape[1], plan.bands, _ceil(rows, GROUP)))
    _launch(
        _forward, plan, x, y, out.dtype, vertical, horizontal, numbers, form, sums, out.data_ptr(), out.numel() // 2
    )
    if form != MAPS:
        out.numpy()[:] = sums.sum((1, 2)).reshape(out.shape) / (rows * columns)
    return out


def backward(
    upstream: Tensor,
    x: Tensor,
    y: Tensor,
    vertical: Sequence[float],
    horizontal: Sequence[float],
    numbers: Sequence[float],
    form: int,
    needed: Sequence[bool],
) -> list[Tensor]:
    """The CPU implementation of `torchsim::ssim_backward`."""
    grads = [with_huge_pages(upstream.new_empty(x.shape)) for need in needed if need]
    if x.numel() == 0:
        return grads
    height, width = x.shape[2:]
    if form != MAPS:
        upstream = upstream / ((height - len(vertical) + 1) * (width - len(horizontal) + 1))
    upstream = upstream.contiguous()
    plan = _plan(x.shape, height, width, len(vertical), len(horizontal))
    outputs = 1.0 if needed[0] else -1.0, grads[0].data_ptr(), grads[1].data_ptr() if len(grads) == 2 else 0
    rest = upstream.data_ptr(), upstream.numel() // 2, *outputs
    _launch(_backward, plan, x, y, upstream.dtype, vertical, horizontal, numbers, form, *rest)
    return grads
