"""Structural texture similarity (STSIM), in its three forms: STSIM, STSIM-2 and STSIM-M.

Zhao et al. (2008), "Structural texture similarity metrics for retrieval applications"
Zujovic et al. (2013), "Structural texture similarity metrics for image analysis and retrieval",
http://users.eecs.northwestern.edu/~pappas/papers/zujovic_tip13.pdf
Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import check_integer, times
from torchsim.core.colour import grey, grey_pair
from torchsim.core.images import DataRange, check_tensor
from torchsim.core.numerics import safe_divide, safe_sqrt
from torchsim.core.tiling import in_batches
from torchsim.kernels.formulas.ops import formula
from torchsim.texture.descriptors import Descriptor, score
from torchsim.texture.subbands import PER_BAND, Subbands, compare_between, compare_within
from torchsim.texture.whole_bands import whole_bands
from torchsim.transforms.borders import pad

_DEPTH = 16


def _check_shape(scales: int, orientations: int) -> tuple[int, int]:
    return check_integer("scales", scales), check_integer("orientations", orientations, 2)


@formula(axes=0)
def _levels_and_correlations(mean: Tensor, variance: Tensor, neighbours: Tensor) -> Tensor:
    """What `compare_within` takes of each band, end to end. Only the last, the low-pass band, has a mean."""
    means = functional.pad(mean.abs()[:, None], (variance.shape[1] - 1, 0))
    return torch.cat([means[..., None], safe_sqrt(variance)[..., None], neighbours], -1).flatten(1)


@formula(axes=1)
def _similarity(input: Tensor, target: Tensor, *, count: int, pairs: int) -> Tensor:
    """Of vectors with `count` bands, and so many `pairs` of them."""
    within_x, between_x = input.split([count * PER_BAND, pairs], -1)
    within_y, between_y = target.split([count * PER_BAND, pairs], -1)
    within = compare_within(within_x.unflatten(-1, (count, PER_BAND)), within_y.unflatten(-1, (count, PER_BAND)))
    return torch.cat([within, compare_between(between_x, between_y)], -1).mean(-1)


def _describe(
    span: float, scales: int = 3, orientations: int = 4, window_size: None = None, *, between: bool
) -> Descriptor:
    if window_size is not None:
        raise ValueError("sliding windows compare two images place by place, so they give no vector to search by")
    scales, orientations = _check_shape(scales, orientations)
    count = scales * orientations + 2
    pairs = scales * math.comb(orientations, 2) + (scales - 1) * orientations if between else 0

    def extract(planes: Tensor) -> Tensor:
        found = whole_bands(planes, scales, orientations, between=between)
        within = _levels_and_correlations(planes.mean((1, 2)), found.variance, found.neighbours)
        return torch.cat([within, found.between], 1) if between else within

    def compare(input: Tensor, target: Tensor) -> Tensor:
        return _similarity(input, target, count=count, pairs=pairs)

    in_tiles = partial(in_batches, extract, depth=_DEPTH)
    length = count * PER_BAND + pairs
    return Descriptor(
        length, in_tiles, compare, higher_is_better=True, loss=lambda x, y: 1 - compare(x, y), depth=_DEPTH
    )


def stsim_vectors(planes: Tensor) -> Tensor:
    """The (N, 82) features of STSIM-M."""

    def extract(part: Tensor) -> Tensor:
        found = whole_bands(part, scales=3, orientations=4, between=True, sizes=True)
        across, _, down, _ = found.neighbours.unbind(-1)
        return torch.cat([torch.stack([found.size, found.variance, across, down], -1).flatten(1), found.between], 1)

    return in_batches(extract, planes, depth=_DEPTH)


@formula(axes=1)
def _scaled_distance(input: Tensor, target: Tensor, variances: Tensor) -> Tensor:
    return safe_sqrt(safe_divide((input - target).square(), variances).sum(-1))


def describe_stsim_m(span: float, variances: Tensor | None = None) -> Descriptor:
    def compare(input: Tensor, target: Tensor) -> Tensor:
        if variances is None:
            raise ValueError("stsim_m needs variances; fit them on a set of textures with texture.stsim_variances")
        return _scaled_distance(input, target, variances.to(input)[None])

    if variances is not None and check_tensor("variances", variances).shape != (82,):
        raise ValueError(f"variances must hold 82 values, got {times(variances.shape)}")
    return Descriptor(82, stsim_vectors, compare)


describe_stsim, describe_stsim2 = partial(_describe, between=False), partial(_describe, between=True)


def _subbands(scales: int, orientations: int, window_size: int) -> Subbands:
    return Subbands(*_check_shape(scales, orientations), check_integer("window_size", window_size, 2))


def _band_maps(both: Tensor, subbands: Subbands, between: bool) -> list[Tensor]:
    """For (N, 2, H, W) pairs, the (N, count, h, w) similarities of the windows in each group of bands."""
    first, second = map(subbands.bands, both.unbind(1))
    maps = [compare_within(subbands.within(a), subbands.within(b)) for a, b in zip(first, second, strict=True)]
    if between:
        maps += map(compare_between, subbands.between(first), subbands.between(second))
    return maps


def _score(
    input: Tensor,
    target: Tensor,
    data_range: DataRange,
    scales: int,
    orientations: int,
    window_size: int | None,
    *,
    between: bool,
) -> Tensor:
    if window_size is None:
        return score(_describe, input, target, data_range, scales=scales, orientations=orientations, between=between)
    x, y = grey_pair(input, target, data_range)
    subbands = _subbands(scales, orientations, window_size)

    def sliding(both: Tensor) -> Tensor:
        return torch.cat([values.mean((2, 3)) for values in _band_maps(both, subbands, between)], 1).mean(1)

    return x.shaped(in_batches(sliding, torch.stack([x.data, y.data], 1), depth=32))


def _map(input: Tensor, target: Tensor, data_range: DataRange, subbands: Subbands, *, between: bool) -> Tensor:
    x, y = grey_pair(input, target, data_range)
    margins = [((subbands.window_size - 1) // 2, subbands.window_size // 2)] * 2

    def sliding(both: Tensor) -> Tensor:
        maps = _band_maps(both, subbands, between)
        centred = [pad(values.sum(1, keepdim=True), margins, "replicate") for values in maps]
        enlarged = [functional.interpolate(values, both.shape[2:], mode="bilinear") for values in centred]
        return torch.stack(enlarged).sum(0) / sum([values.shape[1] for values in maps])

    found = x.shaped(in_batches(sliding, torch.stack([x.data, y.data], 1), depth=32))
    return found[0] if max(input.ndim, target.ndim) == 2 else found


def stsim(
    input: Tensor,
    target: Tensor,
    *,
    scales: int = 3,
    orientations: int = 4,
    window_size: int | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """The structural texture similarity of Zhao et al. (2008).

    It is the mean over complex steerable bands of the geometric mean of four terms, which compare the bands' means,
    variances, and correlations of horizontal and of vertical neighbours.

    Args:
        input, target: Images of one shape, as for `ssim`, but not volumes. Colour becomes luma.
        scales: How many scales the pyramid has. Three need 9×9 pixels, or 49×49 with windows of 7.
        orientations: How many bands each scale has, at least 2.
        window_size: Compare sliding windows of this side in each band, for images that are not a single texture. By
            default each band is one window.
        data_range: As for `ssim`.

    Returns:
        (N,) scores, or a scalar for one image, from 0 to 1 at a match.

    Examples:
        Two samples of noise share no pixel, but are one texture:

        >>> noise, other = torch.rand(2, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(stsim(other, noise) > 0.95 > stsim(other.sort().values, noise))
        True
    """
    return _score(input, target, data_range, scales, orientations, window_size, between=False)


def stsim2(
    input: Tensor,
    target: Tensor,
    *,
    scales: int = 3,
    orientations: int = 4,
    window_size: int | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """`stsim`, with further terms for how the magnitudes of neighbouring bands correlate (Zujovic et al. 2013).

    Args:
        input, target, scales, orientations, window_size, data_range: As for `stsim`.

    Returns:
        (N,) scores, or a scalar for one image, from 0 to 1 at a match.

    Examples:
        >>> noise, other = torch.rand(2, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(stsim2(other, noise) > 0.9 > stsim2(other.sort().values, noise))
        True
    """
    return _score(input, target, data_range, scales, orientations, window_size, between=True)


def stsim_map(
    input: Tensor,
    target: Tensor,
    *,
    scales: int = 3,
    orientations: int = 4,
    window_size: int | None = 7,
    data_range: DataRange = None,
) -> Tensor:
    """Sliding `stsim` about each pixel (Zhai 2015, 2.1.5): the mean of the bands' maps, each enlarged to the image.

    Args:
        window_size: The side of the windows in each band. None also means 7.
        input, target, scales, orientations, data_range: As for `stsim`.

    Returns:
        An (N, 1, H, W) map from 0 to 1, with only the axes that the input has. The border repeats the nearest window
        that fits.

    Examples:
        The right half has lost its texture:

        >>> noise = torch.rand(64, 64, generator=torch.Generator().manual_seed(0))
        >>> scores = stsim_map(torch.where(torch.arange(64) < 32, noise, 0.5), noise)
        >>> bool(scores[32, 8] > 0.8 > scores[32, 56])
        True
    """
    subbands = _subbands(scales, orientations, 7 if window_size is None else window_size)
    return _map(input, target, data_range, subbands, between=False)


def stsim2_map(
    input: Tensor,
    target: Tensor,
    *,
    scales: int = 3,
    orientations: int = 4,
    window_size: int | None = 7,
    data_range: DataRange = None,
) -> Tensor:
    """Sliding `stsim2` about each pixel.

    Args:
        input, target, scales, orientations, window_size, data_range: As for `stsim_map`.

    Returns:
        A map from 0 to 1, shaped as that of `stsim_map`.

    Examples:
        The right half has lost its texture:

        >>> noise = torch.rand(64, 64, generator=torch.Generator().manual_seed(0))
        >>> scores = stsim2_map(torch.where(torch.arange(64) < 32, noise, 0.5), noise)
        >>> bool(scores[32, 8] > 0.85 > scores[32, 56])
        True
    """
    subbands = _subbands(scales, orientations, 7 if window_size is None else window_size)
    return _map(input, target, data_range, subbands, between=True)


def stsim_features(image: Tensor, *, data_range: DataRange = None) -> Tensor:
    """The features of STSIM-M, from a pyramid of three scales and four orientations.

    Args:
        image: (N, C, H, W), (C, H, W) or (H, W), at least 9×9. Colour becomes luma.
        data_range: As for `ssim`.

    Returns:
        (N, 82) or (82,) features, for a range of 1. Each of 14 bands, from high-pass to low-pass, gives its mean
        magnitude, its variance, and the real part of its two neighbour correlations. Then come the 26 correlations
        between bands.

    Examples:
        The low-pass band of a flat image has its level, no variance, and equal neighbours:

        >>> stsim_features(torch.full((16, 16), 0.5))[52:56]
        tensor([0.5000, 0.0000, 1.0000, 1.0000])
    """
    images = grey(image, data_range)
    return images.shaped(stsim_vectors(images.data))


def stsim_variances(images: Tensor, *, data_range: DataRange = None) -> Tensor:
    """The variance of each of `stsim_features` over a set of textures, for `stsim_m`.

    Args:
        images: An (N, C, H, W) batch of two or more.
        data_range: As for `ssim`.

    Returns:
        (82,) sample variances.

    Examples:
        Flat images differ only in the level of the low-pass band:

        >>> greys = torch.tensor([0.25, 0.5, 0.75]).view(3, 1, 1, 1).expand(3, 1, 16, 16)
        >>> stsim_variances(greys)[52:56]
        tensor([0.0625, 0.0000, 0.0000, 0.0000])
    """
    features = stsim_vectors(grey(images, data_range, "images").data)
    if len(features) < 2:
        raise ValueError(f"images must be a batch of two or more, got {len(features)}")
    return features.var(0)


def stsim_m(input: Tensor, target: Tensor, *, variances: Tensor, data_range: DataRange = None) -> Tensor:
    """The Euclidean distance between `stsim_features`, each divided by its deviation over a set.

    Args:
        input, target, data_range: As for `stsim`.
        variances: The (82,) result of `stsim_variances`. A variance of 0 drops its feature.

    Returns:
        (N,) distances, or a scalar for one image, from 0 at a match.

    Examples:
        The first and the last of these levels lie two deviations apart:

        >>> greys = torch.tensor([0.25, 0.5, 0.75]).view(3, 1, 1, 1).expand(3, 1, 16, 16)
        >>> round(float(stsim_m(greys[0], greys[2], variances=stsim_variances(greys))), 2)
        2.0
    """
    return score(describe_stsim_m, input, target, data_range, variances=variances)
