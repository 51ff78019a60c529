"""Products and inverses of small matrices that lie in a thread's own memory.

Rows are whole vectors long and follow each other without a gap. The number of rows is a multiple of `BLOCK`.
"""

from torchsim.kernels.cpu.jit import inline, stage
from torchsim.kernels.cpu.simd import Pointer, Vector, lanes, load, splat, store, where

BLOCK = 8


@inline
def _add_scaled(out: Pointer, kept: Vector, value: Vector, scale: float) -> None:
    store(out, where(kept > 0, load(out), 0) + value * scale)


@inline
def _block(
    out: Pointer, left: Pointer, steps: tuple[int, int], right: Pointer, depth: int, width: int, scale: float,
    kept: Vector,
) -> None:  # fmt: skip
    """`BLOCK` rows of one vector each of a product, added to the lanes of `out` that are `kept`."""
    down, along = steps
    a = b = c = d = e = f = g = h = splat(0, out)
    for inner in range(depth):
        row, factors = load(right + inner * width), left + inner * along
        a, b = a + row * factors[0], b + row * factors[down]
        c, d = c + row * factors[2 * down], d + row * factors[3 * down]
        e, f = e + row * factors[4 * down], f + row * factors[5 * down]
        g, h = g + row * factors[6 * down], h + row * factors[7 * down]
    _add_scaled(out, kept, a, scale)
    _add_scaled(out + width, kept, b, scale)
    _add_scaled(out + 2 * width, kept, c, scale)
    _add_scaled(out + 3 * width, kept, d, scale)
    _add_scaled(out + 4 * width, kept, e, scale)
    _add_scaled(out + 5 * width, kept, f, scale)
    _add_scaled(out + 6 * width, kept, g, scale)
    _add_scaled(out + 7 * width, kept, h, scale)


@stage
def product_across(
    out: Pointer, left: Pointer, right: Pointer, rows: int, depth: int, width: int, scale: float
) -> None:
    """Set the (rows, width) `out` to scale · leftᵀ · right, for a (depth, rows) `left`."""
    for row in range(0, rows, BLOCK):
        for column in range(0, width, lanes(out)):
            _block(
                out + (row * width + column), left + row, (1, rows), right + column, depth, width, scale, splat(0, out)
            )


@stage
def add_product(out: Pointer, left: Pointer, right: Pointer, rows: int, width: int, scale: float) -> None:
    """Add scale · left · right to `out`. It and `left` are (rows, width), and `right` is square."""
    for row in range(0, rows, BLOCK):
        for column in range(0, width, lanes(out)):
            place = out + (row * width + column)
            _block(place, left + row * width, (width, 1), right + column, width, width, scale, splat(1, out))


@inline
def _sweep_panel(panel: Pointer, first: int, side: int, numbers: Pointer) -> None:
    """Gauss–Jordan steps within `BLOCK` rows, whose pivots start in column `first`."""
    for pivot in range(BLOCK):
        own, at = panel + pivot * side, first + pivot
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
        for column in range(0, side, step):
            past = load(numbers + column) - first
            outside = where(past < 0, 1, past - (BLOCK - 1))  # Positive but in the columns of the pivots.
            for row in range(0, side, BLOCK):
                if row != first:
                    place = row * side + column
                    _block(matrix + place, spare + row, (1, side), panel + column, BLOCK, side, -1.0, outside)
    for place in range(0, side * side, step):
        store(matrix + place, 0 - load(matrix + place))
