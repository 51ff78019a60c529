"""Matched-texture coding (MTC), from image to bytes and back. All that the decoder does is in integers.

A block that has no match is coded by its discrete cosine transform (DCT).

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis, chapter 7
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.codecs import planes as colour
from torchsim.codecs.mtc import baseline
from torchsim.codecs.mtc.matches import blend, paste
from torchsim.codecs.mtc.search import METRICS, SMOOTH, Search
from torchsim.codecs.planes import enlarged
from torchsim.codecs.rate import Progress, at_rate, check_quality
from torchsim.codecs.stream import Reader, padded_pixels, require, write_stream
from torchsim.core.checks import check_choice, times
from torchsim.core.images import DataRange
from torchsim.core.memory import refused_if_too_large, reserve

MAGIC = b"TSMT"
MODES = ("low frequencies only", "DCT, smooth", "DCT, textured", "16×16 match", "32×32 match")
"""How a 16×16 block can be coded, by the numbers that `block_map` gives."""

_EMPTY, _SMOOTH, _TEXTURED, _MATCH_16, _MATCH_32 = range(5)
_LEAST_LEVELS = {32: 10, 16: 4}  # A block with fewer coefficients costs about as little as a pointer.
_BYTES_A_PIXEL = 8  # The residual, two copies while it is blended, and the picture.


class Plane(NamedTuple):
    """All that a stream holds of a plane: `factors` are the smooth and textured ones, in sixty-fourths."""

    step: int
    factors: np.ndarray
    feet: np.ndarray
    modes: np.ndarray
    levels: np.ndarray
    matches: np.ndarray

    def steps(self) -> np.ndarray:
        """The DCT steps of each 8×8 block."""
        return baseline.step_tables(self.factors[enlarged(self.modes == _TEXTURED, 2).astype(int)])

    def residual(self) -> np.ndarray:
        """What the levels stand for, with the matches in place."""
        residual = np.zeros([8 * side for side in self.feet.shape], np.int16)
        textured = enlarged(self.modes == _TEXTURED, 2).view(np.uint8)
        tables = baseline.step_tables(self.factors)
        for part in baseline.parts(self.feet.shape):
            if self.levels[part].any():
                pixels = baseline.dequantise(self.levels[part], tables[textured[part]])
                residual[baseline.pixels_of(part)] = pixels
        paste(residual, self.matches)
        return residual

    def picture(self, shape: tuple[int, ...]) -> np.ndarray:
        """The finished plane."""
        blended = blend(self.residual(), self.matches)
        picture = np.empty(blended.shape, np.uint8)
        for part in baseline.parts(self.feet.shape):
            place = baseline.pixels_of(part)
            picture[place] = (baseline.low_frequencies(self.feet, self.step, part) + blended[place]).clip(0, 255)
        return picture[: shape[0], : shape[1]]


def _match_corners(modes: np.ndarray) -> np.ndarray:
    """The (side, row, column) of each match, in reading order."""
    firsts = np.zeros(modes.shape, bool)
    firsts[::2, ::2] = True
    rows, columns = np.nonzero((modes == _MATCH_16) | ((modes == _MATCH_32) & firsts))
    return np.column_stack([np.where(modes[rows, columns] == _MATCH_32, 32, 16), 16 * rows, 16 * columns])


def _code_plane(pixels: np.ndarray, quality: float, metric: str | None, progress: Progress | None) -> Plane:
    source = colour.padded(pixels, 32).astype(np.int64)
    coarseness = 2 ** ((50 - quality) / 14)
    step = min(max(round(6 * coarseness**0.5), 2), 20)
    factors = np.rint(64 * coarseness * np.array([2, 4.5])).astype(int)
    feet = baseline.find_feet(source, step)
    residual = source - baseline.low_frequencies(feet, step)
    modes = np.where(baseline.as_blocks(residual, 16).var((2, 3)) < SMOOTH, _SMOOTH, _TEXTURED)
    plane = Plane(step, factors, feet, modes, levels=np.empty(0), matches=np.empty((0, 5), np.int64))
    levels = baseline.quantise(residual, plane.steps())
    decoded = baseline.dequantise(levels, plane.steps())
    costs = baseline.as_blocks(np.count_nonzero(levels, (2, 3)), 2).sum((2, 3))
    modes[costs == 0] = _EMPTY
    found = [plane.matches]
    for top in range(32, len(source) if metric else 0, 32):
        search = Search(residual, decoded, str(metric), coarseness)
        rows = np.s_[top // 16 : top // 16 + 2]
        for side, mode in ((32, _MATCH_32), (16, _MATCH_16)):
            open_costs = baseline.as_blocks(costs[rows] * (modes[rows] < _MATCH_16), side // 16).sum((2, 3))
            is_dear = open_costs >= _LEAST_LEVELS[side]
            found.append(search.find(top, side * np.argwhere(is_dear) + (top, 0), side, levels=open_costs[is_dear]))
            for row, column in found[-1][:, 1:3] // 16:
                modes[row : row + side // 16, column : column + side // 16] = mode
        paste(decoded, np.concatenate(found[-2:]))
        if progress:
            progress(top + 32, len(source))
    matches = np.concatenate(found)
    return plane._replace(levels=levels, matches=matches[np.lexsort(matches.T[2:0:-1])])


def _coded(modes: np.ndarray) -> np.ndarray:
    return enlarged((modes == _SMOOTH) | (modes == _TEXTURED), 2)


def _write_plane(plane: Plane) -> list[np.ndarray]:
    settings = np.concatenate([[plane.step], plane.factors & 255, plane.factors >> 8])
    # A foot is predicted as left + above − above left.
    surprises = np.diff(np.diff(plane.feet, axis=0, prepend=0), axis=1, prepend=0) % 256
    offsets = plane.matches[:, 1:3] - plane.matches[:, 3:] + (0, 128)
    return [settings, plane.modes, surprises, offsets.T, *baseline.write_levels(plane.levels[_coded(plane.modes)])]


def _read_plane(reader: Reader, shape: tuple[int, int]) -> Plane:
    settings = reader.take(5)
    step = int(settings[0])
    factors = settings[1:3] + (settings[3:] << 8)
    rows, columns = (2 * -(-side // 32) for side in shape)
    modes = reader.take(rows * columns).reshape(rows, columns)
    large = baseline.as_blocks(modes == _MATCH_32, 2).sum((2, 3))
    require(modes.max() < len(MODES) and not (large % 4).any(), "a block has an impossible mode")
    feet = reader.take(4 * rows * columns).reshape(2 * rows, -1).cumsum(0).cumsum(1) % 256
    corners = _match_corners(modes)
    sources = corners[:, 1:] - reader.take(2 * len(corners)).reshape(2, -1).T + (0, 128)
    bottoms, rights = (sources + corners[:, :1]).T
    lies_above = (bottoms <= corners[:, 1] // 32 * 32).all()
    lies_inside = (sources >= 0).all() and (rights <= 16 * columns).all()
    require(lies_above and lies_inside, "a match points outside the decoded region")
    found = baseline.read_levels(reader, int(_coded(modes).sum()))
    levels = np.zeros((*feet.shape, 8, 8), np.int16)
    levels[_coded(modes)] = found
    return Plane(step, factors, feet, modes, levels, matches=np.column_stack([corners, sources]))


def _stream(pixels: np.ndarray, quality: float, metric: str | None, progress: Progress | None = None) -> bytes:
    """Of (C, H, W) bytes. Only the luma is matched."""
    luma, *chroma = colour.split(pixels)
    planes = [_code_plane(luma, quality, metric, progress)]
    planes += [_code_plane(plane, quality, metric=None, progress=None) for plane in chroma]
    return write_stream(MAGIC, pixels.shape, [section for plane in planes for section in _write_plane(plane)])


def encode(
    image: Tensor,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    metric: Literal["texture_distance", "lri_plus", "stsim2"] | None = "lri_plus",
    data_range: DataRange = None,
    progress: Progress | None = None,
) -> bytes:
    """Code one image, at 8 bits.

    Args:
        image: A grey or RGB image, as (H, W), (C, H, W) or a batch of one.
        quality: From 0 to 100. The default, 50, has the JPEG factors of Zhai (2015): 2 in smooth blocks and 4.5
            elsewhere.
        bpp: In place of `quality`: the most bits a pixel that the whole stream may have. This takes several encodings.
        metric: What judges a match, against the bits that it saves: "lri_plus", "stsim2" or "texture_distance". None
            matches nothing.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        progress: Called as `progress(done, total)`.

    Returns:
        The stream, for `decode`.

    Examples:
        A texture that repeats takes fewer bytes with matches than without:

        >>> texture = torch.rand(32, 32, generator=torch.Generator().manual_seed(0)).repeat(4, 2)
        >>> len(encode(texture)) < len(encode(texture, metric=None))
        True
    """
    check_quality(quality, bpp)
    if metric is not None:
        check_choice("metric", metric, METRICS)
    pixels = colour.to_bytes(image, data_range)
    padded_pixels(pixels.shape[1], pixels.shape[2], multiple=32)
    if bpp is None:
        return _stream(pixels, 50 if quality is None else quality, metric, progress)
    return at_rate(lambda quality: _stream(pixels, quality, metric), bpp, pixels[0].size, progress)


@contextmanager
def _opened(data: bytes) -> Iterator[list[tuple[Plane, tuple[int, int]]]]:
    """Each plane with its shape, if there is memory to decode them."""
    reader = Reader(data, MAGIC, "MTC")
    shapes = colour.plane_shapes(reader.shape)
    pixels = sum(padded_pixels(*shape, multiple=32) for shape in shapes)
    with refused_if_too_large(f"this stream of {times(shapes[0])}"):
        planes = [(_read_plane(reader, shape), shape) for shape in shapes]
        reader.finish()
        reserve(_BYTES_A_PIXEL * pixels + colour.memory_to_join(reader.shape))
        yield planes


def decode(data: bytes) -> Tensor:
    """The image of a stream, the same on every machine.

    Args:
        data: A stream from `encode`.

    Returns:
        The (C, H, W) uint8 image, on the CPU.

    Raises:
        ValueError: The stream is damaged, or too large for the memory at hand.

    Examples:
        >>> decode(encode(torch.full((2, 3), 120, dtype=torch.uint8)))
        tensor([[[120, 120, 120],
                 [120, 120, 120]]], dtype=torch.uint8)
    """
    with _opened(data) as planes:
        return colour.join([plane.picture(shape) for plane, shape in planes])


def block_map(data: bytes) -> Tensor:
    """How a stream has coded each part of its image.

    Args:
        data: A stream from `encode`.

    Returns:
        The (H, W) uint8 number, in `MODES`, of the way that each pixel of the luma is coded.

    Examples:
        >>> modes = block_map(encode(torch.zeros(32, 32)))
        >>> [MODES[number] for number in modes.unique().tolist()]
        ['low frequencies only']
    """
    with _opened(data) as planes:
        plane, (height, width) = planes[0]
        return torch.from_numpy(enlarged(plane.modes.astype(np.uint8), 16)[:height, :width])
