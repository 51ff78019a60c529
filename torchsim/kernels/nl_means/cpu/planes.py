"""Arithmetic on rectangles of planes: the steps from which the non-local means kernel is put together."""

from typing import NamedTuple

import numpy as np

from torchsim.kernels.toolkit.jit import inline, stage
from torchsim.kernels.toolkit.simd import Pointer, add_first, fill, lanes, load, load_first, splat, start_of, store


class PlaneCursor(NamedTuple):
    """A corner in the first of some planes, and the steps to the next row and to the next plane."""

    corner: Pointer
    pitch: int
    step: int
    channels: int


@inline
def planes_at(array: np.ndarray, image: int, row: int, column: int) -> PlaneCursor:
    """A place in one image of a contiguous (N, C, H, W) array."""
    _, channels, height, width = array.shape
    return PlaneCursor(
        start_of(array) + ((image * channels * height + row) * width + column), width, height * width, channels
    )


@inline
def moved(planes: PlaneCursor, rows: int, columns: int) -> PlaneCursor:
    """The same planes from another corner."""
    return PlaneCursor(planes.corner + (rows * planes.pitch + columns), planes.pitch, planes.step, planes.channels)


@inline
def some(planes: PlaneCursor, first: int, count: int) -> PlaneCursor:
    """`count` of the planes."""
    return PlaneCursor(planes.corner + first * planes.step, planes.pitch, planes.step, count)


@inline
def row_of(planes: PlaneCursor, channel: int, row: int) -> Pointer:
    """The start of a row."""
    return planes.corner + (channel * planes.step + row * planes.pitch)


@stage
def sum_squared_gaps(a: PlaneCursor, b: PlaneCursor, rows: int, columns: int, out: PlaneCursor) -> None:
    """out = Σ (a − b)² over the channels, of which there is at least one."""
    for channel in range(a.channels):
        for row in range(rows):
            first, second = row_of(a, channel, row), row_of(b, channel, row)
            at = row_of(out, 0, row)
            for x in range(0, columns, lanes(at)):
                gap = load_first(first + x, columns - x) - load_first(second + x, columns - x)
                store(at + x, gap * gap + load(at + x) if channel else gap * gap)


@stage
def sum_squared_gaps_backward(
    a: PlaneCursor,
    b: PlaneCursor,
    grad_output: PlaneCursor,
    rows: int,
    columns: int,
    grad_a: PlaneCursor,
    grad_b: PlaneCursor,
) -> None:
    """The adjoint of `sum_squared_gaps`. `grad_a` and `grad_b` may overlap, so each has a loop of its own."""
    for channel in range(a.channels):
        for row in range(rows):
            first, second = row_of(a, channel, row), row_of(b, channel, row)
            slope = row_of(grad_output, 0, row)
            for out, factor in ((row_of(grad_a, channel, row), 2.0), (row_of(grad_b, channel, row), -2.0)):
                for x in range(0, columns, lanes(out)):
                    gap = load_first(first + x, columns - x) - load_first(second + x, columns - x)
                    add_first(out + x, factor * gap * load(slope + x), columns - x)


@stage
def add_products(a: PlaneCursor, b: PlaneCursor, count: int, rows: int, columns: int, out: PlaneCursor) -> None:
    """out += a · b in each of `count` channels. Planes with a step of 0 are shared by all, or summed into."""
    for channel in range(count):
        for row in range(rows):
            first, second = row_of(a, channel, row), row_of(b, channel, row)
            at = row_of(out, channel, row)
            for x in range(0, columns, lanes(at)):
                add_first(at + x, load_first(first + x, columns - x) * load_first(second + x, columns - x), columns - x)


@stage
def _sum_along(source: Pointer, count: int, step: int, size: int, out: Pointer) -> None:
    one = lanes(out)
    for start in range(0, count, 4 * one):
        at = source + start
        s0 = s1 = s2 = s3 = splat(0, out)
        for _ in range(size):
            s0, s1 = s0 + load(at), s1 + load(at + one)
            s2, s3 = s2 + load(at + 2 * one), s3 + load(at + 3 * one)
            at = at + step
        for index, sums in enumerate((s0, s1, s2, s3)):
            store(out + (start + index * one), sums)


@inline
def sum_boxes(scratch: PlaneCursor, rows: int, size: int, spare: PlaneCursor, out: PlaneCursor) -> None:
    """The sums of `rows` rows of boxes, between scratch planes of one pitch, each taken as one long row.

    Each box is summed afresh. A running sum would carry one huge pixel's rounding error along.
    """
    _sum_along(scratch.corner, rows * scratch.pitch, scratch.pitch, size, spare.corner)
    _sum_along(spare.corner, rows * scratch.pitch, min(scratch.pitch, 1), size, out.corner)


@stage
def spread_boxes(
    scratch: PlaneCursor, rows: int, columns: int, size: int, spare: PlaneCursor, out: PlaneCursor
) -> None:
    """The adjoint of `sum_boxes`. `scratch` has `size` rows of zeros above it, and room for as many below."""
    reach = size - 1
    for row in range(rows):
        at = row_of(scratch, 0, row)
        for x in range(columns, scratch.pitch):
            at[x] = 0
    fill(row_of(scratch, 0, rows), reach * scratch.pitch, 0.0)
    sum_boxes(moved(scratch, -reach, -reach), rows + reach + 1, size, spare, out)
