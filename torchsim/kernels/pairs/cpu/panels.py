"""Blocks packed for the all-pairs kernels, and their products.

A panel is three vectors wide, with a block in each lane. It has a row for each value of a block, then the four rows of
a `BlockMoments`, and then any further rows that a kernel asks for.
"""

import numpy as np
from torch import Tensor

from torchsim.kernels.toolkit.fits import Blocks
from torchsim.kernels.toolkit.jit import inline, stage
from torchsim.kernels.toolkit.simd import REGISTER_BYTES, Pointer, lanes, load, splat, store
from torchsim.kernels.toolkit.simd_fits import BlockMoments

SIDE_ROWS = 4


@stage
def product(
    left: Pointer, pitch: int, rows: int, right: Pointer, depth: int, scale: float, out: Pointer, adding: bool
) -> None:
    """Write or add `scale` times the product of (depth, `rows`) numbers, transposed, and `depth` rows of a panel.

    The rows of `left` lie `pitch` apart. Four rows of the result are found at a time, in twelve registers.
    """
    one = lanes(out)
    for row in range(0, rows, 4):
        a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat(0, out)
        x, y = left + row, right
        for _ in range(depth):
            y0, y1, y2 = load(y), load(y + one), load(y + 2 * one)
            a0, a1, a2 = a0 + x[0] * y0, a1 + x[0] * y1, a2 + x[0] * y2
            b0, b1, b2 = b0 + x[1] * y0, b1 + x[1] * y1, b2 + x[1] * y2
            c0, c1, c2 = c0 + x[2] * y0, c1 + x[2] * y1, c2 + x[2] * y2
            d0, d1, d2 = d0 + x[3] * y0, d1 + x[3] * y1, d2 + x[3] * y2
            x, y = x + pitch, y + 3 * one
        for index, sums in enumerate((a0, a1, a2, b0, b1, b2, c0, c1, c2, d0, d1, d2)):
            at = out + (3 * row + index) * one
            store(at, load(at) + sums * scale if adding else sums * scale)


@inline
def covariances(down: Pointer, across: Pointer, values: int, out: Pointer) -> None:
    """The square of covariances of two panels."""
    width = 3 * lanes(out)
    product(down, width, width, across, values, 1 / values, out, False)


@inline
def one_side(sides: Pointer, width: int) -> BlockMoments:
    """One block's side, in every lane."""
    return BlockMoments(
        splat(sides[0], sides),
        splat(sides[width], sides),
        splat(sides[2 * width], sides),
        splat(sides[3 * width], sides),
    )


@inline
def many_sides(sides: Pointer, width: int) -> BlockMoments:
    """The sides of a vector of blocks."""
    return BlockMoments(load(sides), load(sides + width), load(sides + 2 * width), load(sides + 3 * width))


def panel_width(like: Tensor) -> int:
    """How many blocks a panel holds."""
    return 3 * REGISTER_BYTES // like.element_size()


def pack(blocks: Blocks, flat: float, *more: np.ndarray) -> np.ndarray:
    """The (B, panels, rows, width) panels, padded with zeros. `more` are (B, count) or (B, count, ·) further rows."""
    centred, mean, variance = [part.detach().numpy() for part in blocks]
    batch, count, values = centred.shape
    width = panel_width(blocks.centred)
    deviation = np.sqrt(variance)
    inverse = 1 / np.where(variance <= flat, np.inf, deviation)
    sides = np.dstack([mean[..., 0], variance, deviation, inverse, *more])
    packed = np.zeros((batch, -(-count // width), values + sides.shape[2], width), centred.dtype)
    full = count // width
    by_block = packed.swapaxes(2, 3)
    for rows, part in (by_block[..., :values], centred), (by_block[..., values:], sides):
        rows[:, :full] = part[:, : full * width].reshape(rows[:, :full].shape)
        rows[:, full:, : count % width] = part[:, None, full * width :]
    return packed
