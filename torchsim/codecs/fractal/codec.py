"""Fractal codes as bytes: quantised, split by a quadtree, and entropy-coded.

Each plane is cut into tiles that are coded on their own, so that time grows only with the pixels.

Jacquin (1992), "Image coding based on a fractal theory of iterated contractive image transformations",
https://doi.org/10.1109/83.128028
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.affine.model import Criterion
from torchsim.codecs import planes as colour
from torchsim.codecs.fractal.code import FractalCode, collage
from torchsim.codecs.planes import enlarged
from torchsim.codecs.rate import Progress, at_rate, check_quality
from torchsim.codecs.stream import MAX_PIXELS, Reader, padded_pixels, require, write_stream
from torchsim.core.checks import check_integer
from torchsim.core.images import DataRange
from torchsim.core.memory import refused_if_too_large, reserve
from torchsim.transforms import extract_blocks

MAGIC = b"TSFC"
_TILE = 512
_SIDES = 64, 32, 16, 8, 4
_ALPHA_STEPS = 15
_MEAN_STEP = 2
_MAP_BITS, _FLAT_BITS = 24, 6  # About what a block costs with and without a domain.
_BYTES_A_BLOCK = 48  # The maps of a smallest block, and its share of those above it.


class _Level(NamedTuple):
    """The whole-number maps of all blocks of one side in a tile, and which of the blocks are leaves of the quadtree."""

    side: int
    domain: np.ndarray
    alpha: np.ndarray
    mean: np.ndarray
    leaf: np.ndarray

    def maps(self) -> np.ndarray:
        return np.stack([self.domain, self.alpha, self.mean])

    def code(self) -> FractalCode:
        parts = self.domain, (self.alpha / _ALPHA_STEPS).astype("f4"), (self.mean * _MEAN_STEP / 255).astype("f4")
        domain, alpha, mean = (torch.from_numpy(part)[None, None] for part in parts)
        rows, columns = self.leaf.shape
        size = rows * self.side, columns * self.side
        return FractalCode(domain, alpha, mean, block=self.side, isometries=True, size=size)


def _tiles(shape: tuple[int, int], largest: int) -> Iterator[tuple[slice, ...]]:
    return colour.rectangles([side + -side % (2 * largest) for side in shape], (_TILE, _TILE))


def _fit(tile: Tensor, side: int, criterion: Criterion) -> tuple[_Level, np.ndarray, np.ndarray]:
    """A level, and each block's squared error with its map and with its mean alone."""
    code = collage(tile, block=side, criterion=criterion, data_range=1)
    alpha = (code.alpha * _ALPHA_STEPS).round()
    mean = (code.mean * 255 / _MEAN_STEP).round()
    domain, alphas, means = (part[0, 0].long().numpy() for part in (code.domain, alpha, mean))
    level = _Level(side, domain, alphas, means, np.ones(means.shape, bool))
    errors = [level._replace(alpha=kept * alphas).code().apply(tile[None, None])[0, 0] - tile for kept in (1, 0)]
    mapped, flat = (extract_blocks(255 * error, side).square().sum((-2, -1)).numpy() for error in errors)
    return level, mapped, flat


def _prune(fits: list[tuple[_Level, np.ndarray, np.ndarray]], price: float) -> list[_Level]:
    """The quadtree with the least squared error plus `price` for each bit."""
    levels = []
    below = None
    for level, mapped, flat in reversed(fits):
        mapped = mapped + price * _MAP_BITS
        flat = flat + price * _FLAT_BITS
        cost = np.minimum(mapped, flat)
        leaf = level.leaf
        if below is not None:
            split = below.reshape(len(cost), 2, -1, 2).sum((1, 3))
            cost, leaf = np.minimum(cost, split), cost <= split
        alpha = level.alpha * (mapped < flat) if price else level.alpha
        levels.append(level._replace(alpha=alpha, leaf=leaf))
        below = cost
    return levels[::-1]


def _sections(tiles: list[list[_Level]]) -> list[np.ndarray]:
    """For each side: the leaf flags, then the leaves' α, steps of their means, and two bytes of domain."""
    sections = []
    open_blocks = [np.ones_like(levels[0].leaf) for levels in tiles]
    for depth in range(len(tiles[0])):
        levels = [tile[depth] for tile in tiles]
        flags = np.concatenate([level.leaf[mask] for level, mask in zip(levels, open_blocks, strict=True)])
        leaves = [level.maps()[:, mask & level.leaf] for level, mask in zip(levels, open_blocks, strict=True)]
        domain, alpha, mean = np.concatenate(leaves, 1)
        domain = domain[alpha != 0]
        steps = np.diff(mean, prepend=0) % 256
        sections += [np.packbits(flags), alpha + _ALPHA_STEPS, steps, domain & 255, domain >> 8]
        open_blocks = [enlarged(mask & ~level.leaf, 2) for level, mask in zip(levels, open_blocks, strict=True)]
    return sections


def encode(
    image: Tensor,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    block: int | None = None,
    criterion: Criterion = "rmse",
    data_range: DataRange = None,
    progress: Progress | None = None,
) -> bytes:
    """Code one image, at 8 bits. With no setting, every block is 8×8, for about 0.37 bits a grey pixel.

    Args:
        image: A grey or RGB image, as (H, W), (C, H, W) or a batch of one.
        quality: From 0 to 100. Blocks of 32×32 are split, down to 4×4, where that is worth its bits.
        bpp: In place of `quality`: the most bits a pixel that the whole stream may have.
        block: In place of both: one side for all blocks, from 4, 8, 16, 32 and 64.
        criterion: What the choice of each domain block optimises: "rmse" or "ssim".
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        progress: Called as `progress(done, total)`.

    Returns:
        The stream, for `decode`.

    Examples:
        A ramp of 4,096 bytes takes under 200, and comes back to within a few levels:

        >>> ramp = (4 * torch.arange(64)).byte().expand(64, 64)
        >>> data = encode(ramp)
        >>> len(data) < 200, bool((decode(data).int() - ramp).abs().max() <= 4)
        (True, True)
    """
    check_quality(quality, bpp)
    adaptive = quality is not None or bpp is not None
    if block is not None and (adaptive or block not in _SIDES):
        raise ValueError(f"block must be one of {_SIDES}, and goes with neither quality nor bpp; got {block!r}")
    sides = _SIDES[1:] if adaptive else (block or 8,)
    pixels = colour.to_bytes(image, data_range)
    padded_pixels(pixels.shape[1], pixels.shape[2], multiple=2 * sides[0])
    planes = [colour.padded(plane, 2 * sides[0]) for plane in colour.split(pixels)]
    tiles = [plane[place] for plane in planes for place in _tiles(plane.shape, sides[0])]
    fits = []
    for tile in tiles:
        fits.append([_fit(torch.from_numpy(tile).float() / 255, side, criterion) for side in sides])
        if progress:
            progress(len(fits), len(tiles))

    def at(quality: float | None) -> bytes:
        price = 0 if quality is None else 2 ** (14 - quality / 8)
        settings = np.array([sides[0], len(sides)])
        trees = [_prune(fit, price) for fit in fits]
        return write_stream(MAGIC, pixels.shape, [settings, *_sections(trees)])

    return at(quality) if bpp is None else at_rate(at, bpp, pixels[0].size)


@contextmanager
def _opened(data: bytes, scale: int) -> Iterator[tuple[list[tuple[int, int]], int, list[list[_Level]]]]:
    """The planes' shapes, the largest side and the levels of each tile, if there is memory to decode them."""
    reader = Reader(data, MAGIC, "fractal")
    channels, height, width = reader.shape
    if check_integer("scale", scale) ** 2 * height * width > MAX_PIXELS or scale > 16:
        raise ValueError(f"scale must be at most 16 and give at most {MAX_PIXELS:,} pixels, got {scale}")
    largest, depths = map(int, reader.take(2))
    require(largest in _SIDES and depths >= 1 and largest >> depths - 1 >= _SIDES[-1], "its block sizes are impossible")
    smallest_blocks = channels * padded_pixels(height, width, 2 * largest) // (largest >> depths - 1) ** 2
    shapes = colour.plane_shapes(reader.shape)
    with refused_if_too_large(f"this stream of {height}×{width}"):
        sections = _read_sections(reader, shapes, largest, depths)
        reserve(_BYTES_A_BLOCK * smallest_blocks + colour.memory_to_join((channels, scale * height, scale * width)))
        yield shapes, largest, _into_tiles(sections, shapes, largest)


def _read_sections(
    reader: Reader, shapes: list[tuple[int, int]], largest: int, depths: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each side of block, the leaf flags and the leaves' maps."""
    count = sum(4 * -(-height // (2 * largest)) * -(-width // (2 * largest)) for height, width in shapes)
    found = []
    for depth in range(depths):
        flags = np.unpackbits(reader.take(-(-count // 8)).astype(np.uint8), count=count).astype(bool)
        require(depth < depths - 1 or flags.all(), "a smallest block is split")
        alpha = reader.take(int(flags.sum())) - _ALPHA_STEPS
        mean = reader.take(len(alpha)).cumsum() % 256
        domain = np.zeros_like(alpha)
        used = int(np.count_nonzero(alpha))
        low_bytes, high_bytes = reader.take(used), reader.take(used)
        domain[alpha != 0] = low_bytes + (high_bytes << 8)
        require((alpha <= _ALPHA_STEPS).all(), "a scale is over 1")
        found.append((flags, np.stack([domain, alpha, mean])))
        count = 4 * (count - len(alpha))
    reader.finish()
    return found


def _into_tiles(
    found: list[tuple[np.ndarray, np.ndarray]], shapes: list[tuple[int, int]], largest: int
) -> list[list[_Level]]:
    tiles = []
    for rows, columns in (place for shape in shapes for place in _tiles(shape, largest)):
        grid = (rows.stop - rows.start) // largest, (columns.stop - columns.start) // largest
        mask = np.ones(grid, bool)
        levels = []
        for depth, (flags, maps) in enumerate(found):
            leaf = np.zeros_like(mask)
            grids = np.zeros((3, *mask.shape), np.int64)
            leaf[mask] = flags[: mask.sum()]
            grids[:, leaf] = maps[:, : leaf.sum()]
            domain, alpha, mean = grids
            require(domain.max() < 2 * mask.size, "a domain block lies outside its tile")
            found[depth] = flags[mask.sum() :], maps[:, leaf.sum() :]
            levels.append(_Level(largest >> depth, domain, alpha, mean, leaf))
            mask = enlarged(mask & ~leaf, 2)
        tiles.append(levels)
    return tiles


def _assemble(shape: tuple[int, int], largest: int, pictures: Iterator[np.ndarray], scale: int) -> np.ndarray:
    plane = np.empty((shape[0] * scale, shape[1] * scale), np.uint8)
    for place in _tiles(shape, largest):
        part = plane[tuple(slice(side.start * scale, side.stop * scale) for side in place)]
        part[:] = next(pictures)[: part.shape[0], : part.shape[1]]
    return plane


def _fixed_point(levels: list[_Level], scale: int) -> np.ndarray:
    used = [
        (level.code(), torch.from_numpy(enlarged(level.leaf, level.side * scale)))
        for level in levels
        if level.leaf.any()
    ]
    planes = torch.zeros(1, 1, *used[0][1].shape, dtype=torch.float32, device="cpu")
    for _ in range((levels[0].side * scale).bit_length() + 2 * (len(used) - 1)):
        planes = torch.stack([code.apply(planes, scale) * mask for code, mask in used]).sum(0)
    return (planes[0, 0].clamp(0, 1) * 255).round().byte().numpy()


def decode(data: bytes, *, scale: int = 1) -> Tensor:
    """The image of a stream, at its own size or larger.

    Args:
        data: A stream from `encode`.
        scale: How many times as high and as wide the image is to be, from 1 to 16.

    Returns:
        The (C, scale · H, scale · W) uint8 image, on the CPU.

    Raises:
        ValueError: The stream is damaged, or too large for the memory at hand.

    Examples:
        >>> data = encode(torch.full((16, 16), 100, dtype=torch.uint8))
        >>> image = decode(data, scale=2)
        >>> image.shape, image.unique().tolist()
        (torch.Size([1, 32, 32]), [100])
    """
    with _opened(data, scale) as (shapes, largest, tiles):
        pictures = (_fixed_point(levels, scale) for levels in tiles)
        return colour.join([_assemble(shape, largest, pictures, scale) for shape in shapes])


def block_map(data: bytes) -> Tensor:
    """How a stream has split its image.

    Args:
        data: A stream from `encode`.

    Returns:
        The (H, W) uint8 side of the block that codes each pixel of the luma.

    Examples:
        A blank image needs only the largest blocks:

        >>> block_map(encode(torch.zeros(64, 64), quality=50)).unique().tolist()
        [32]
    """
    with _opened(data, scale=1) as (shapes, largest, tiles):
        pictures = (np.sum([enlarged(level.leaf * level.side, level.side) for level in levels], 0) for levels in tiles)
        return torch.from_numpy(_assemble(shapes[0], largest, pictures, 1))
