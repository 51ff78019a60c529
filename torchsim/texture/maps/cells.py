"""The texture of every cell of 4×4 pixels. An image is filtered once, and any wider window is a pooling of its cells.

Maps of cells are (N, h, w, F), with the features last.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import TooSmallError, check_integer, check_number, times
from torchsim.core.colour import luma
from torchsim.core.constants import BuiltConstant, constant
from torchsim.core.images import DataRange, Images, prepare
from torchsim.core.numerics import bilinear, compute_dtype, full_precision
from torchsim.core.tiling import in_batches
from torchsim.transforms.borders import pad
from torchsim.transforms.resample import binomial_halved, box_average
from torchsim.transforms.tiles import cover
from torchsim.transforms.windows import gaussian_taps

CELL = 4
ORIENTATIONS = 8
LEAST_SIDE = 16
ENERGIES, DETAILS, SHAPES, LEVELS, COLOURS = slice(0, 56), slice(56, 62), slice(62, 77), slice(77, 80), slice(80, 86)
"""Where each group of features lies. `feature_map` describes them."""

_REACH = 64
_TILE_PIXELS = 1 << 20
_CYCLES = 0.75  # The deviation of a Gabor filter's envelope, in its own periods.
_FREQUENCIES = 0.42, 0.3, 0.21  # Half an octave apart, in cycles a pixel. Each halving of the image adds the last two.
_STEPS = -3.0, -1.0, 0.0, 1.0, 3.0  # In halves of the usual size of the details about a pixel.
_FLAT = 1e-3


def _gabor_values(count: int, size: int) -> np.ndarray:
    """The real and then the imaginary parts of filters without a mean, for the last `count` frequencies."""
    down, across = np.indices((size, size)) - (size - 1) / 2
    angles = np.pi * np.arange(ORIENTATIONS)[:, None, None] / ORIENTATIONS
    banks = []
    for frequency in _FREQUENCIES[-count:]:
        envelope = np.exp(-(down**2 + across**2) * (frequency / _CYCLES) ** 2 / 2)
        envelope /= envelope.sum()
        waves = envelope * np.exp(2j * np.pi * frequency * (across * np.cos(angles) + down * np.sin(angles)))
        banks.append(waves - envelope * waves.sum((1, 2), keepdims=True))
    filters = np.concatenate(banks)
    return np.concatenate([filters.real, filters.imag])[:, None]


_gabors = BuiltConstant(_gabor_values, shape=lambda count, size: (2 * ORIENTATIONS * count, 1, size, size))


def _pooled_along(maps: Tensor, taps: Tensor, shape: tuple[int, int]) -> Tensor:
    channels = maps.shape[1]
    padding = shape[0] // 2, shape[1] // 2
    kernel = taps.view(shape).expand(channels, 1, *shape)
    convolve = partial(functional.conv2d, padding=padding, groups=channels)
    if channels > 1 and not maps.is_cpu:  # Only these stay out of cuDNN, and so are never rounded.
        return convolve(maps, kernel)
    return bilinear(convolve, maps, kernel, convolution=True)


def pool(cells: Tensor, sigma: float) -> Tensor:
    """The Gaussian mean of (N, h, w, F) cells, over those that exist. `sigma` is in cells."""
    if sigma == 0 or len(cells) == 0:
        return cells
    size = 2 * min(math.ceil(2.5 * sigma), max(cells.shape[1:3])) + 1
    taps = constant(gaussian_taps(size, sigma), cells)
    maps = cells.permute(0, 3, 1, 2)
    maps = maps if cells.is_cpu else maps.contiguous()  # As in `blur`, that keeps a GPU from TF32.
    with full_precision(cells):
        down = _pooled_along(cells.new_ones(1, 1, cells.shape[1], 1), taps, (size, 1))
        across = _pooled_along(cells.new_ones(1, 1, 1, cells.shape[2]), taps, (1, size))
        sums = _pooled_along(_pooled_along(maps, taps, (size, 1)), taps, (1, size))
    return sums.div_(down * across).permute(0, 2, 3, 1)


def _smoothed(planes: Tensor, sigma: float) -> Tensor:
    """The Gaussian mean of (N, C, H, W) planes with mirrored borders. For so few channels, sums are the fastest."""
    reach = math.ceil(2.5 * sigma)
    taps = gaussian_taps(2 * reach + 1, sigma)
    planes = pad(planes, [(reach, reach)] * 2, "symmetric")
    for axis in (2, 3):
        length = planes.shape[axis] - 2 * reach
        total = planes.narrow(axis, 0, length) * taps[0]
        for offset in range(1, len(taps)):
            total.add_(planes.narrow(axis, offset, length), alpha=taps[offset])
        planes = total
    return planes


def _cell_means(planes: Tensor, level: int) -> Tensor:
    return planes if level == 2 else box_average(planes, CELL >> level, 2, planes.dtype)


def _energies(planes: Tensor, level: int) -> Tensor:
    """The amplitudes of one level. They change slowly, so every second pixel is enough."""
    stride, size = (1, 15) if level == 2 else (2, 14)
    padded = pad(planes, [((size - stride) // 2,) * 2] * 2, "symmetric")
    filters = _gabors(3 if level == 0 else 2, size, like=planes)
    responses = bilinear(
        lambda x, kernel: functional.conv2d(x, kernel, stride=stride), padded, filters, convolution=True
    )
    real, imaginary = responses.square_().chunk(2, 1)
    amplitudes = real.add_(imaginary).sqrt_()
    return _cell_means(amplitudes, 1) if level == 0 else amplitudes


def _shapes(details: Tensor, level: int) -> Tensor:
    """How the details lie about five steps, whatever their contrast: a soft cumulative histogram."""
    relative = 2 * details / (_smoothed(details.abs(), 3) + _FLAT)
    return _cell_means((relative - constant(_STEPS, details)[:, None, None]).tanh_(), level)


def _colours(images: Tensor) -> Tensor:
    red, green, blue = images.unbind(1)
    fine = binomial_halved(torch.stack([(red - green) / 2, (red + green) / 4 - blue / 2], 1))
    coarse = binomial_halved(fine)
    sizes = [_cell_means((planes - _smoothed(planes, 1)).abs(), level) for level, planes in ((1, fine), (2, coarse))]
    return torch.cat([coarse, *sizes], 1)


def _of_tile(images: Tensor, colour: bool) -> Tensor:
    levels = [luma(images, images.dtype)[:, None]]
    for _ in range(2):
        levels.append(binomial_halved(levels[-1]))
    energies = []
    details = []
    shapes = []
    for level, planes in enumerate(levels):
        detail = planes - _smoothed(planes, 1)
        energies.append(_energies(planes, level))
        details += [_cell_means(detail.abs(), level), _cell_means(detail.square(), level).sqrt()]
        shapes.append(_shapes(detail, level))
    blocks = _smoothed(levels[0], 0.8).unflatten(2, (-1, CELL))
    darkest = blocks.amin(3).unflatten(3, (-1, CELL)).amin(4)
    brightest = blocks.amax(3).unflatten(3, (-1, CELL)).amax(4)
    groups = [*energies, *details, *shapes, _cell_means(levels[0], 0), darkest, brightest]
    return torch.cat([*groups, _colours(images)] if colour else groups, 1)


def cells_of(images: Tensor, colour: bool) -> Tensor:
    """The raw features of (N, C, H, W) images of range 1. Amplitudes are as they are, without their roots."""
    images = pad(images, [(0, -side % CELL) for side in images.shape[2:]], "symmetric")
    colour = colour and images.shape[1] == 3
    count = COLOURS.stop if colour else COLOURS.start
    cells = images.new_empty((len(images), images.shape[2] // CELL, images.shape[3] // CELL, count))
    for tile in cover(images, pixels=_TILE_PIXELS, reach=_REACH):
        own = tile.own(in_batches(lambda some: _of_tile(some, colour), tile.cut(images), depth=16), CELL)
        top, left = tile.rows.start // CELL, tile.columns.start // CELL
        cells[:, top : top + own.shape[2], left : left + own.shape[3]] = own.permute(0, 2, 3, 1)
    return cells


def amplitudes_of(cells: Tensor) -> list[Tensor]:
    """Views of the features that grow with the contrast."""
    return [cells[..., : DETAILS.stop], cells[..., COLOURS.start + 2 :]]


def rooted(cells: Tensor) -> Tensor:
    """Raw cells, with the amplitudes replaced in place by their roots, so that faint texture counts beside strong."""
    for amplitudes in amplitudes_of(cells):
        amplitudes.sqrt_()
    return cells


class Grid(NamedTuple):
    """How an image's cells lie: its own size, and the side of a cell in its pixels."""

    size: tuple[int, int]
    cell: int

    def enlarged(self, maps: Tensor) -> Tensor:
        """(N, h, w) values as (N, H, W), by bilinear interpolation."""
        large = functional.interpolate(maps[:, None], scale_factor=self.cell, mode="bilinear")
        return large[:, 0, : self.size[0], : self.size[1]]


def shrunk(images: Images, downsample: int, dtype: torch.dtype, name: str = "image") -> tuple[Tensor, Grid]:
    """Checked images as floats of range 1, at the size to find their cells at."""
    downsample = check_integer("downsample", downsample)
    height, width = images.data.shape[2:]
    if min(height, width) < LEAST_SIDE * downsample:
        least = LEAST_SIDE * downsample
        raise TooSmallError(f"{name} is {times((height, width))}, but a map of its texture needs {least}×{least}")
    unit = images.unit(dtype).detach()
    if downsample > 1:
        whole_boxes = pad(unit, [(0, -height % downsample), (0, -width % downsample)], "symmetric")
        unit = box_average(whole_boxes, downsample, 2, dtype)
    return unit, Grid((height, width), CELL * downsample)


def feature_map(
    image: Tensor, *, scale: float = 8, downsample: int = 1, colour: bool = True, data_range: DataRange = None
) -> Tensor:
    """The texture about every cell of 4×4 pixels, detached. The cost hardly depends on `scale`.

    | Features | Hold |
    |---|---|
    | 0 to 55 | The roots of Gabor amplitudes at 7 frequencies, from 0.42 to 0.05 cycles a pixel, in 8 directions |
    | 56 to 61 | The roots of the mean and the RMS size of the details, at three scales |
    | 62 to 76 | At each of those, a soft histogram of the details that ignores their contrast |
    | 77 to 79 | The mean, the darkest and the brightest level |
    | 80 to 85 | For RGB: the mean of two opponent colours, and the roots of the sizes of their details |

    Args:
        image: (H, W), (C, H, W) or (N, C, H, W), at least 16×16.
        scale: The deviation in pixels of the Gaussian under which cells are pooled, or 0 for each cell alone.
        downsample: Average boxes of this side first, for coarse textures. Cells are then so many times as wide.
        colour: False takes the luma of RGB alone.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.

    Returns:
        (N, F, ⌈H / 4⌉, ⌈W / 4⌉) features, without the batch axis if the image has none.

    Examples:
        >>> feature_map(torch.rand(2, 3, 64, 50)).shape
        torch.Size([2, 86, 16, 13])
    """
    images = prepare(image, data_range)
    scale = check_number("scale", scale, 0)
    unit, grid = shrunk(images, downsample, compute_dtype(image))
    return images.shaped(pool(rooted(cells_of(unit, colour)), scale / grid.cell).permute(0, 3, 1, 2))
