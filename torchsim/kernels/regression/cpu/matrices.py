"""Products and inverses of small matrices that lie in a thread's own memory.

Rows are whole vectors long and follow each other without a gap. The number of rows is a multiple of `BLOCK`.
"""

from typing import Any, NamedTuple

from torchsim.kernels.toolkit.jit import inline, stage
from torchsim.kernels.toolkit.simd import (
    REGISTER_BYTES,
    Pointer,
    Vector,
    count_bits,
    lanes,
    load,
    splat,
    store,
    where,
    zip_high,
    zip_low,
)

BLOCK = 8
_HAS_ROOM_FOR_TWO = REGISTER_BYTES == 64  # AVX-512 has twice as many registers, and a factor then serves two vectors.


class _Left(NamedTuple):
    """`BLOCK` rows of a left operand, with the steps between its rows and along them."""

    start: Pointer
    down: int
    along: int
    depth: int


@inline
def _zeros(like: Pointer) -> Any:
    zero = splat(0, like)
    return zero, zero, zero, zero, zero, zero, zero, zero


@inline
def _accumulate(sums: Any, row: Vector, factors: Pointer, down: int) -> Any:
    return (
        sums[0] + row * factors[0],
        sums[1] + row * factors[down],
        sums[2] + row * factors[2 * down],
        sums[3] + row * factors[3 * down],
        sums[4] + row * factors[4 * down],
        sums[5] + row * factors[5 * down],
        sums[6] + row * factors[6 * down],
        sums[7] + row * factors[7 * down],
    )


@inline
def _write_rows(out: Pointer, sums: Any, width: int, scale: float, adds: bool) -> None:
    for row, value in enumerate(sums):
        at = out + row * width
        store(at, load(at) + value * scale if adds else value * scale)


@inline
def _rows_of_product(out: Pointer, left: _Left, right: Pointer, width: int, scale: float, adds: bool) -> None:
    """`BLOCK` rows of scale · left · right, stored in `out` or added to it."""
    step = lanes(out)
    in_pairs = width // (2 * step) * (2 * step) if _HAS_ROOM_FOR_TWO else 0
    for column in range(0, in_pairs, 2 * step):
        first = second = _zeros(out)
        for inner in range(left.depth):
            row = right + (inner * width + column)
            factors = left.start + inner * left.along
            first = _accumulate(first, load(row), factors, left.down)
            second = _accumulate(second, load(row + step), factors, left.down)
        _write_rows(out + column, first, width, scale, adds)
        _write_rows(out + (column + step), second, width, scale, adds)
    for column in range(in_pairs, width, step):
        sums = _zeros(out)
        for inner in range(left.depth):
            sums = _accumulate(sums, load(right + (inner * width + column)), left.start + inner * left.along, left.down)
        _write_rows(out + column, sums, width, scale, adds)


@stage
def product_across(
    out: Pointer, left: Pointer, right: Pointer, rows: int, depth: int, width: int, scale: float
) -> None:
    """Set the (rows, width) `out` to scale · leftᵀ · right, for a (depth, rows) `left`."""
    for row in range(0, rows, BLOCK):
        _rows_of_product(out + row * width, _Left(left + row, 1, rows, depth), right, width, scale, False)


@stage
def product(out: Pointer, left: Pointer, right: Pointer, rows: int, length: int, scale: float) -> None:
    """Set the square `out` to scale · left · right, for a (rows, length) `left` and a (length, rows) `right`."""
    for row in range(0, rows, BLOCK):
        _rows_of_product(out + row * rows, _Left(left + row * length, length, 1, length), right, rows, scale, False)


@inline
def _interleave(out: Pointer, out_pitch: int, source: Pointer, pitch: int) -> None:
    """Shuffle a square of vectors like cards. Doing so once for each bit of a lane's number transposes it."""
    half = lanes(out) // 2
    for row in range(half):
        upper = load(source + row * pitch)
        lower = load(source + (row + half) * pitch)
        store(out + 2 * row * out_pitch, zip_low(upper, lower))
        store(out + (2 * row + 1) * out_pitch, zip_high(upper, lower))


@stage
def transpose(out: Pointer, source: Pointer, rows: int, columns: int, spare: Pointer, other_spare: Pointer) -> None:
    """Set `out` to the transpose of a (rows, columns) `source`. Each spare has room for a square of vectors."""
    step = lanes(out)
    for row in range(0, rows, step):
        for column in range(0, columns, step):
            done = spare
            free = other_spare
            _interleave(done, step, source + (row * columns + column), columns)
            for _ in range(count_bits(step - 1) - 2):
                _interleave(free, step, done, step)
                done, free = free, done
            _interleave(out + (column * rows + row), rows, done, step)


@inline
def _sweep_panel(panel: Pointer, first: int, side: int, numbers: Pointer) -> None:
    """Gauss–Jordan steps within `BLOCK` rows, whose pivots start in column `first`."""
    for pivot in range(BLOCK):
        own = panel + pivot * side
        at = first + pivot
        reciprocal = 1 / splat(own[at], panel)
        for column in range(0, side, lanes(panel)):
            store(own + column, where(load(numbers + column) == at, -1, load(own + column)) * reciprocal)
        for row in range(BLOCK):
            if row != pivot:
                other = panel + row * side
                factor = splat(other[at], panel)
                for column in range(0, side, lanes(panel)):
                    cleared = where(load(numbers + column) == at, 0, load(other + column))
                    store(other + column, cleared - factor * load(own + column))


@stage
def invert(matrix: Pointer, side: int, numbers: Pointer, spare: Pointer) -> None:
    """Replace a symmetric positive definite matrix by its inverse.

    This is the sweep operator, `BLOCK` pivots at a time. It keeps the matrix symmetric, so that a panel of rows also
    gives the factors of its columns. `numbers` holds 0, 1, 2 and so on, and `spare` has room for a panel.
    """
    step = lanes(matrix)
    for first in range(0, side, BLOCK):
        panel = matrix + first * side
        for place in range(0, BLOCK * side, step):
            store(spare + place, load(panel + place))
        _sweep_panel(panel, first, side, numbers)
        for row in range(side):
            if not first <= row < first + BLOCK:
                for pivot in range(BLOCK):
                    matrix[row * side + first + pivot] = 0
        for row in range(0, side, BLOCK):
            if row != first:
                _rows_of_product(matrix + row * side, _Left(spare + row, 1, side, BLOCK), panel, side, -1.0, True)
    for place in range(0, side * side, step):
        store(matrix + place, 0 - load(matrix + place))
