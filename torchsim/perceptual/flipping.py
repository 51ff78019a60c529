"""FLIP, for sRGB images: the difference that shows when one flips between two of them.

The error at a pixel is ΔEc ^ (1 − ΔEf). ΔEc is the difference in colour, once both images are blurred as the eye blurs
them. ΔEf is the difference in the strength of edges or of points, whichever is greater.

Andersson et al. (2020), "FLIP: a difference evaluator for alternating images",
https://doi.org/10.1145/3406183
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchsim.core.checks import check_number
from torchsim.core.colour import linear_light
from torchsim.core.constants import constant
from torchsim.core.images import Pair
from torchsim.core.internals import constant_when_compiled
from torchsim.core.numerics import matmul, safe_power, safe_sqrt
from torchsim.core.ranges import DataRange
from torchsim.core.tiling import in_batches, scores_in_batches
from torchsim.core.tracing import fixed
from torchsim.perceptual.pairs import as_rgb, unit_pair
from torchsim.transforms.borders import pad
from torchsim.transforms.tiles import Tile, cover, sum_over
from torchsim.transforms.windows import filter_each

Taps: TypeAlias = tuple[float, ...]

PIXELS_PER_DEGREE = 3840 * math.pi / 180  # A 4K screen, seen from as far as it is wide.
_MOST_PIXELS_PER_DEGREE = 2000
_TILE_PIXELS = 1 << 20

# The eye's blur, as (a, b) of a·√(π/b)·exp(−π²r²/b) with r in degrees.
_LUMINANCE_BLUR = 1.0, 0.0047
_RED_GREEN_BLUR = 1.0, 0.0053
_BLUE_YELLOW_BLURS = (34.1, 0.04), (13.5, 0.025)
_EDGE_WIDTH = 0.082  # Degrees.

_COLOUR_EXPONENT = 0.7
_KNEE, _ERROR_AT_KNEE = 0.4, 0.95  # The first 40% of the range of distances takes 95% of the range of errors.

_TO_XYZ = np.array([[10135552, 8788810, 4435075], [2613072, 8788810, 887015], [1425312, 8788810, 70074185]])
_TO_XYZ = _TO_XYZ / _TO_XYZ.sum(1, keepdims=True)  # From linear RGB to shares of the white.
_TO_OPPONENT = np.array([[0, 1, 0], [1, -1, 0], [0, 1, -1]]) @ _TO_XYZ
_XYZ: Taps = tuple(_TO_XYZ.ravel().tolist())
_OPPONENT: Taps = tuple(_TO_OPPONENT.ravel().tolist())
_FROM_OPPONENT: Taps = tuple(np.linalg.inv(_TO_OPPONENT).ravel().tolist())


class _Filters(NamedTuple):
    """Eight separable filters, one after the other: four blurs, edges across and down, and points across and down.

    `wide_share` is that of the first blur of blue against yellow, in their sum.
    """

    down: Taps
    across: Taps
    radius: int
    wide_share: float


def _balanced(taps: np.ndarray) -> np.ndarray:
    """Taps whose positive ones sum to 1, and whose negative ones sum to −1."""
    return taps / np.where(taps > 0, taps[taps > 0].sum(), -taps[taps < 0].sum())


@constant_when_compiled
def _filters(pixels_per_degree: float) -> tuple[Taps, Taps, int, float]:
    """The fields of `_Filters`."""
    blurs = _LUMINANCE_BLUR, _RED_GREEN_BLUR, *_BLUE_YELLOW_BLURS
    radius = math.ceil(3 * math.sqrt(max(b for _, b in blurs) / (2 * math.pi**2)) * pixels_per_degree)
    offsets = np.arange(-radius, radius + 1)
    bells = [np.exp(-((math.pi * offsets / pixels_per_degree) ** 2) / b) for _, b in blurs]
    *_, wide, narrow = [a * math.sqrt(math.pi / b) * bell.sum() ** 2 for (a, b), bell in zip(blurs, bells, strict=True)]
    bells = [bell / bell.sum() for bell in bells]

    sigma = _EDGE_WIDTH * pixels_per_degree / 2
    gaussian = np.exp(-((offsets / sigma) ** 2) / 2) * (abs(offsets) <= math.ceil(3 * sigma))
    smooth = gaussian / gaussian.sum()
    edge = _balanced(-offsets * gaussian)
    point = _balanced(((offsets / sigma) ** 2 - 1) * gaussian)
    down = np.concatenate([*bells, smooth, edge, smooth, point])
    across = np.concatenate([*bells, edge, smooth, point, smooth])
    return tuple(down.tolist()), tuple(across.tolist()), radius, float(wide / (wide + narrow))


def _mixed(matrix: Taps, images: Tensor) -> Tensor:
    return matmul(constant(matrix, images).view(3, 3), images.flatten(2)).view(images.shape)


def _hunt_lab(rgb: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """CIELAB of linear RGB, with a and b scaled by the lightness, since dark colours look less colourful."""
    knee = (6 / 29) ** 3
    shares = _mixed(_XYZ, rgb)
    roots = (shares.clamp_min(knee).log() / 3).exp()
    x, y, z = roots.add((shares - knee).clamp_max(0), alpha=(29 / 6) ** 2 / 3).unbind(1)
    lightness = 116 * y - 16
    return lightness, 5 * lightness * (x - y), 2 * lightness * (y - z)


def _colour_distance(x: Sequence[Tensor], y: Sequence[Tensor]) -> Tensor:
    lightness, a, b = [first - second for first, second in zip(x, y, strict=True)]
    return lightness.abs() + safe_sqrt(a.square() + b.square())


_PRIMARIES = torch.eye(3, dtype=torch.float64, device="cpu")[:, None, :, None, None]
_GREEN_TO_BLUE = float(_colour_distance(_hunt_lab(_PRIMARIES[1]), _hunt_lab(_PRIMARIES[2])))
"""The greatest distance between two colours."""


def _rounding(values: Tensor) -> float:
    return 16 * torch.finfo(values.dtype).eps


def _in_gamut(rgb: Tensor) -> Tensor:
    """Colours clipped to 0..1. What is beyond only by rounding, as pure black and white may be, keeps its gradient."""
    near = rgb.clamp(-_rounding(rgb), 1 + _rounding(rgb))
    return near + (near.clamp(0, 1) - near).detach()


def _seen(images: Tensor, filters: _Filters) -> tuple[tuple[Tensor, Tensor, Tensor], Tensor]:
    """The blurred colours, and the (N, 2, H, W) strengths of edges and of points."""
    opponent = _mixed(_OPPONENT, linear_light(images))
    light, red_green, blue_yellow = pad(opponent, [(filters.radius, filters.radius)] * 2, "replicate").unbind(1)
    planes = [light, red_green, blue_yellow, blue_yellow, light, light, light, light]
    light, red_green, wide, narrow, details = filter_each(planes, filters.down, filters.across).split(
        [1, 1, 1, 1, 4], 1
    )
    blurred = torch.cat([light, red_green, narrow.lerp(wide, filters.wide_share)], 1)
    strengths = safe_sqrt(details.square().unflatten(1, (2, 2)).sum(2))
    return _hunt_lab(_in_gamut(_mixed(_FROM_OPPONENT, blurred))), strengths


def _errors(x: Tensor, y: Tensor, filters: _Filters) -> Tensor:
    """The (N, 1, H, W) map for RGB of range 1."""
    (colours_x, strengths_x), (colours_y, strengths_y) = _seen(x, filters), _seen(y, filters)
    share = safe_power(_colour_distance(colours_x, colours_y) / _GREEN_TO_BLUE, _COLOUR_EXPONENT)
    below = share * (_ERROR_AT_KNEE / _KNEE)
    above = 1 - (1 - share) * ((1 - _ERROR_AT_KNEE) / (1 - _KNEE))
    colour_error = torch.minimum(below, above)
    change = (strengths_x - strengths_y).abs().amax(1)
    change = torch.where(
        change < _rounding(change), change.detach(), change
    )  # Its root is steep, and mere noise there.
    feature_error = safe_sqrt(change / math.sqrt(2)).clamp_max(1)
    return safe_power(colour_error, 1 - feature_error)[:, None]


def clipped(images: Tensor) -> Tensor:
    """Images within 0..1. Unlike `clamp`, this leaves exact black and white their gradients."""
    return images.masked_fill(images < 0, 0).masked_fill(images > 1, 1)


def _prepared(
    input: Tensor, target: Tensor, pixels_per_degree: float, data_range: DataRange
) -> tuple[Pair, _Filters, list[Tile]]:
    pixels_per_degree = fixed(check_number("pixels_per_degree", pixels_per_degree, 1))
    if pixels_per_degree > _MOST_PIXELS_PER_DEGREE:
        raise ValueError(f"pixels_per_degree must be at most {_MOST_PIXELS_PER_DEGREE}, got {pixels_per_degree:g}")
    pair = unit_pair(input, target, data_range)
    filters = _Filters(*_filters(pixels_per_degree))
    x = as_rgb(clipped(pair.input), "flip")
    pair = pair._replace(input=x, target=clipped(pair.target).expand(x.shape))
    return pair, filters, cover(x, pixels=_TILE_PIXELS, reach=filters.radius)


def flip(
    input: Tensor, target: Tensor, *, pixels_per_degree: float = PIXELS_PER_DEGREE, data_range: DataRange = None
) -> Tensor:
    """The mean of `flip_map`: how much shows when one flips between two images, from 0 at a match to 1.

    Args:
        input, target: Grey or sRGB images, not linear light. They are clipped to the range, as a screen would.
        pixels_per_degree: How many pixels a degree of the viewer's sight spans. The default is about 67.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.

    Returns:
        (N,) errors, or a scalar for one image.

    Examples:
        >>> flip(torch.zeros(8, 8), torch.ones(8, 8))
        tensor(0.9674)
    """
    pair, filters, tiles = _prepared(input, target, pixels_per_degree, data_range)

    def total(tile: Tile, x: Tensor, y: Tensor) -> Tensor:
        return tile.own(_errors(tile.cut(x), tile.cut(y), filters)).sum((1, 2, 3))

    on_batch = partial(sum_over, total, tiles, scores=True)
    totals = scores_in_batches(on_batch, pair.input, pair.target, depth=8, keep_little=True)
    return pair.shaped(totals / (pair.input.shape[2] * pair.input.shape[3]))


def flip_map(
    input: Tensor, target: Tensor, *, pixels_per_degree: float = PIXELS_PER_DEGREE, data_range: DataRange = None
) -> Tensor:
    """FLIP's error at each pixel.

    Args:
        input, target, pixels_per_degree, data_range: As for `flip`.

    Returns:
        An (N, 1, H, W) map from 0 to 1, with only the axes that the input has.

    Examples:
        Black against white on the left, and a match on the right:

        >>> half, white = torch.ones(2, 8, 64)
        >>> half[:, :32] = 0
        >>> flip_map(half, white)[0, [0, -1]].round(decimals=2)
        tensor([0.9700, 0.0000])
    """
    pair, filters, tiles = _prepared(input, target, pixels_per_degree, data_range)

    def part(tile: Tile, x: Tensor, y: Tensor) -> Tensor:
        return tile.placed(_errors(tile.cut(x), tile.cut(y), filters), x.shape[2:])

    return pair.shaped_map(in_batches(partial(sum_over, part, tiles, scores=False), pair.input, pair.target, depth=8))
