"""Arithmetic on rectangles of planes: the steps from which the non-local means kernel is put together.

Each step covers the rectangle of its first argument.
"""

from typing import NamedTuple

import numpy as np

from torchsim.kernels.toolkit.jit import inline, stage
from torchsim.kernels.toolkit.simd import Pointer, add_first, fill, lanes, load, load_first, splat, start_of, store

Place = tuple[int, int, int, int, int]
"""An image, and the top, left, rows and columns of a rectangle in it."""


class Planes(NamedTuple):
    """A rectangle in some planes: its corner in the first, the steps to the next row and plane, and its shape."""

    corner: Pointer
    pitch: int
    step: int
    channels: int
    rows: int
    columns: int


@inline
def planes_at(array: np.ndarray, place: Place) -> Planes:
    """Of a contiguous (N, C, H, W) array."""
    _, channels, height, width = array.shape
    image, top, left, rows, columns = place
    corner = start_of(array) + ((image * channels * height + top) * width + left)
    return Planes(corner, width, height * width, channels, rows, columns)


@inline
def moved(planes: Planes, steps: int) -> Planes:
    """The rectangle, so many steps down and across."""
    return Planes(planes.corner + steps * (planes.pitch + 1), *planes[1:])


@inline
def grown(planes: Planes, extra: int) -> Planes:
    """The rectangle with `extra` rows and columns."""
    corner, pitch, step, channels, rows, columns = planes
    return Planes(corner, pitch, step, channels, rows + extra, columns + extra)


@inline
def some(planes: Planes, first: int, count: int) -> Planes:
    """`count` of the planes."""
    return Planes(planes.corner + first * planes.step, planes.pitch, planes.step, count, planes.rows, planes.columns)


@inline
def row_of(planes: Planes, channel: int, row: int) -> Pointer:
    """The start of a row."""
    return planes.corner + (channel * planes.step + row * planes.pitch)


@stage
def sum_squared_gaps(a: Planes, b: Planes, out: Planes) -> None:
    """out = Σ (a − b)² over the channels, of which there is at least one."""
    for channel in range(a.channels):
        for row in range(a.rows):
            first, second = row_of(a, channel, row), row_of(b, channel, row)
            at = row_of(out, 0, row)
            for x in range(0, a.columns, lanes(at)):
                gap = load_first(first + x, a.columns - x) - load_first(second + x, a.columns - x)
                store(at + x, gap * gap + load(at + x) if channel else gap * gap)


@stage
def sum_squared_gaps_backward(grad_output: Planes, a: Planes, b: Planes, grad_a: Planes, grad_b: Planes) -> None:
    """The adjoint of `sum_squared_gaps`. `grad_a` and `grad_b` may overlap, so each has a loop of its own."""
    columns = grad_output.columns
    for channel in range(grad_a.channels):
        for row in range(grad_output.rows):
            first, second = row_of(a, channel, row), row_of(b, channel, row)
            slope = row_of(grad_output, 0, row)
            for out, factor in ((row_of(grad_a, channel, row), 2.0), (row_of(grad_b, channel, row), -2.0)):
                for x in range(0, columns, lanes(out)):
                    gap = load_first(first + x, columns - x) - load_first(second + x, columns - x)
                    add_first(out + x, factor * gap * load(slope + x), columns - x)


@stage
def add_products(a: Planes, b: Planes, count: int, out: Planes) -> None:
    """out += a · b in each of `count` channels. Planes with a step of 0 are shared by all, or summed into."""
    for channel in range(count):
        for row in range(a.rows):
            first, second = row_of(a, channel, row), row_of(b, channel, row)
            at = row_of(out, channel, row)
            for x in range(0, a.columns, lanes(at)):
                left = a.columns - x
                add_first(at + x, load_first(first + x, left) * load_first(second + x, left), left)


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


@stage
def sum_boxes(scratch: Planes, size: int, spare: Pointer, back: int) -> None:
    """In place, the sum of the box that starts `back` steps up and left of each value. The rows are taken as one.

    Each box is summed afresh. A running sum would carry one huge pixel's rounding error along.
    """
    count = scratch.rows * scratch.pitch
    _sum_along(row_of(scratch, 0, -back), count, scratch.pitch, size, spare)
    _sum_along(spare + -back, count, min(scratch.pitch, 1), size, scratch.corner)


@stage
def spread_boxes(scratch: Planes, size: int, spare: Pointer) -> Planes:
    """The adjoint of `sum_boxes`, in place. Both planes have `size` rows of zeros above, and room for more below."""
    reach = size - 1
    for row in range(scratch.rows):
        at = row_of(scratch, 0, row)
        for x in range(scratch.columns, scratch.pitch):
            at[x] = 0
    fill(row_of(scratch, 0, scratch.rows), reach * scratch.pitch, 0.0)
    sum_boxes(grown(scratch, reach), size, spare, reach)
    return grown(scratch, reach)
