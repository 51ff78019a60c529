"""The parts of matched-texture coding (MTC) that need no search, all in integers.

They are the low frequencies, and the discrete cosine transform (DCT) of what those leave.

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis, chapter 7
"""

from collections.abc import Iterator

import numpy as np

from torchsim.codecs.planes import rectangles
from torchsim.codecs.stream import Reader, require
from torchsim.core.memory import reserve

# JPEG's usual steps for luminance (ITU-T T.81, table K.1).
STEPS = np.array(
    [
        [16, 11, 10, 16, 24, 40, 51, 61],
        [12, 12, 14, 19, 26, 58, 60, 55],
        [14, 13, 16, 24, 40, 57, 69, 56],
        [14, 17, 22, 29, 51, 87, 80, 62],
        [18, 22, 37, 56, 68, 109, 103, 77],
        [24, 35, 55, 64, 81, 104, 113, 92],
        [49, 64, 78, 87, 103, 121, 120, 101],
        [72, 92, 95, 98, 112, 100, 103, 99],
    ]
)
# 2¹² times the orthonormal DCT. No entry is near a half, so every machine rounds them alike.
_COSINES = np.cos(np.pi / 16 * np.outer(range(8), range(1, 16, 2)))
_BASIS = np.rint(2048 * _COSINES * np.array([0.5**0.5] + [1] * 7)[:, None]).astype(np.int64)
_ZIGZAG = np.array(sorted(range(64), key=lambda k: (k // 8 + k % 8, k // 8 if (k // 8 + k % 8) % 2 else k % 8)))
_END = 255
_ESCAPE = 14
_LONG_RUN = 15
_PART = 4096  # The 8×8 blocks that are decoded at once.


def as_blocks(plane: np.ndarray, side: int) -> np.ndarray:
    """A (rows, columns, side, side) view of a plane."""
    return plane.reshape(len(plane) // side, side, -1, side).swapaxes(1, 2)


def as_plane(blocks: np.ndarray) -> np.ndarray:
    """The inverse of `as_blocks`."""
    return blocks.swapaxes(1, 2).reshape(len(blocks) * blocks.shape[2], -1)


def parts(grid: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Rectangles of a few thousand blocks that cover a grid of them."""
    rows = min(grid[0], 64)
    return rectangles(grid, (rows, _PART // rows))


def pixels_of(part: tuple[slice, ...]) -> tuple[slice, ...]:
    """The pixels of a rectangle of 8×8 blocks."""
    return tuple(slice(8 * span.start, 8 * span.stop) for span in part)


def find_feet(plane: np.ndarray, step: int) -> np.ndarray:
    """For the lower right pixel of each 8×8 block, the mean of the 16×16 pixels about it, in units of `step`."""
    sums = np.pad(as_blocks(plane, 8).sum((2, 3)), (0, 1), "edge")
    return (sums[:-1, :-1] + sums[1:, :-1] + sums[:-1, 1:] + sums[1:, 1:] + 128 * step) // (256 * step)


def low_frequencies(feet: np.ndarray, step: int, part: tuple[slice, ...] = np.s_[0:, 0:]) -> np.ndarray:
    """The plane that halving and averaging between the feet gives, which is their bilinear interpolation."""
    # A block also needs the feet above it and to its left. At the edge its own stand in.
    rows, columns = [range(side)[span] for side, span in zip(feet.shape, part, strict=True)]
    needed = [np.arange(span.start - 1, span.stop).clip(0) for span in (rows, columns)]
    values = feet[np.ix_(*needed)] * step
    ramp = np.arange(1, 9)[:, None]
    for _ in range(2):
        values = (values[:-1, None] * (8 - ramp) + values[1:, None] * ramp).reshape(-1, values.shape[1]).T
    return (values + 32) >> 6


def step_tables(factors: np.ndarray) -> np.ndarray:
    """The (..., 8, 8) steps for quality factors given in sixty-fourths."""
    return np.maximum((factors[..., None, None] * STEPS + 32) >> 6, 1)


def quantise(residual: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The (rows, columns, 8, 8) levels of a plane's DCT. Rounding leans towards 0, which saves more than it costs."""
    coefficients = _BASIS @ as_blocks(residual, 8) @ _BASIS.T
    return np.sign(coefficients) * ((np.abs(coefficients) + (steps << 24) * 2 // 5) // (steps << 24))


def dequantise(levels: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The plane that levels stand for."""
    return as_plane((_BASIS.T @ (levels * steps).clip(-4096, 4096) @ _BASIS + (1 << 23)) >> 24).clip(-255, 255)


def write_levels(levels: np.ndarray) -> list[np.ndarray]:
    """(count, 8, 8) levels in zigzag order: a byte for each run of zeros and the level after it, then overflows."""
    scan = np.pad(levels.reshape(-1, 64)[:, _ZIGZAG], [(0, 0), (0, 1)], constant_values=1)
    block, place = np.nonzero(scan)
    starts_block = np.diff(block, prepend=-1) != 0
    previous = np.where(starts_block, -1, np.roll(place, 1))
    runs = place - previous - 1
    values = scan[block, place]
    ends = place == 64
    codes = 2 * (np.abs(values) - 1) + (values < 0)
    symbols = np.where(ends, _END, 16 * np.minimum(runs, _LONG_RUN) + np.minimum(codes, _ESCAPE))
    large = codes[codes >= _ESCAPE]
    return [symbols, np.concatenate([runs[~ends & (runs >= _LONG_RUN)], large & 255, large >> 8])]


def read_levels(reader: Reader, count: int) -> np.ndarray:
    """The inverse of `write_levels`, for `count` blocks."""
    symbols = reader.take(65 * count, exact=False)
    reserve(72 * len(symbols) + 128 * count)
    ends = symbols == _END
    require(ends.sum() == count and ends[-1:].all(), "it has the wrong number of blocks")
    block = ends.cumsum()[~ends]
    runs = symbols[~ends] >> 4
    codes = symbols[~ends] & 15
    long = np.count_nonzero(runs == _LONG_RUN)
    large = np.count_nonzero(codes == _ESCAPE)
    extra = reader.take(int(long + 2 * large))
    long_runs, low_bytes, high_bytes = np.split(extra, [long, long + large])
    runs[runs == _LONG_RUN] = long_runs
    codes[codes == _ESCAPE] = low_bytes + (high_bytes << 8)
    passed = np.concatenate([[0], (runs + 1).cumsum()])
    place = passed[1:] - passed[np.searchsorted(block, block)] - 1
    require((place < 64).all(), "a block has too many coefficients")
    levels = np.zeros((count, 64), np.int16)
    levels[block, _ZIGZAG[place]] = (codes // 2 + 1).clip(0, 4096) * (1 - 2 * (codes % 2))
    return levels.reshape(count, 8, 8)
