"""The structural texture similarities: STSIM, STSIM-2 and STSIM-M."""

import math
from functools import partial

import torch
from torch import Tensor

from torchsim.core.checks import times
from torchsim.core.colour import grey, grey_pair
from torchsim.core.images import DataRange, check_tensor
from torchsim.core.numerics import safe_divide, safe_sqrt
from torchsim.core.tiling import in_batches
from torchsim.texture.descriptors import Descriptor, score
from torchsim.texture.subbands import PER_BAND, Subbands, compare_between, compare_within, make_subbands


def _describe(
    between: bool, width: float, scales: int = 3, orientations: int = 4, window_size: None = None
) -> Descriptor:
    if window_size is not None:
        raise ValueError("sliding windows compare two images place by place, so they give no vector to search by")
    subbands = make_subbands(scales, orientations)
    length = subbands.size * PER_BAND

    def extract(planes: Tensor) -> Tensor:
        bands = subbands.bands(planes)
        return torch.cat(
            [part.flatten(1) for part in [*map(subbands.within, bands), *(subbands.between(bands) if between else [])]],
            1,
        )

    def compare(input: Tensor, target: Tensor) -> Tensor:
        within = compare_within(*[vectors[..., :length].unflatten(-1, (-1, PER_BAND)) for vectors in (input, target)])
        return torch.cat([within, compare_between(input[..., length:], target[..., length:])], -1).mean(-1)

    pairs = scales * math.comb(orientations, 2) + (scales - 1) * orientations
    return Descriptor(length + between * pairs, partial(in_batches, extract, depth=16), compare, True)


def stsim_vectors(planes: Tensor) -> Tensor:
    """The (N, 82) features of STSIM-M."""
    subbands = Subbands()

    def extract(part: Tensor) -> Tensor:
        bands, found = subbands.bands(part), []
        for band in bands:
            _, deviation, across, _, down, _ = subbands.within(band).flatten(1, 3).unbind(-1)
            found.append(torch.stack([band.abs().mean((2, 3)), deviation.square(), across, down], -1))
        return torch.cat([values.flatten(1) for values in (*found, *subbands.between(bands))], 1)

    return in_batches(extract, planes, 16)


def describe_stsim_m(width: float, variances: Tensor | None = None) -> Descriptor:
    def compare(input: Tensor, target: Tensor) -> Tensor:
        if variances is None:
            raise ValueError("stsim_m needs variances; fit them on a set of textures with texture.stsim_variances")
        return safe_sqrt(safe_divide((input - target).square(), variances.to(input)).sum(-1))

    if variances is not None and check_tensor("variances", variances).shape != (82,):
        raise ValueError(f"variances must hold 82 values, got {times(variances.shape)}")
    return Descriptor(82, stsim_vectors, compare)


describe_stsim, describe_stsim2 = partial(_describe, False), partial(_describe, True)


def _structural(
    between: bool,
    input: Tensor,
    target: Tensor,
    data_range: DataRange,
    scales: int,
    orientations: int,
    window_size: int | None,
) -> Tensor:
    if window_size is None:
        return score(partial(_describe, between), input, target, data_range, scales=scales, orientations=orientations)
    x, y = grey_pair(input, target, data_range)
    subbands = make_subbands(scales, orientations, window_size)

    def sliding(both: Tensor) -> Tensor:
        first, second = map(subbands.bands, both.unbind(1))
        maps = [compare_within(subbands.within(a), subbands.within(b)) for a, b in zip(first, second, strict=True)]
        if between:
            maps += map(compare_between, subbands.between(first), subbands.between(second))
        return torch.cat([values.mean((2, 3)) for values in maps], 1).mean(1)

    return x.shaped(in_batches(sliding, torch.stack([x.data, y.data], 1), 32))


def stsim(
    input: Tensor,
    target: Tensor,
    *,
    scales: int = 3,
    orientations: int = 4,
    window_size: int | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """The structural texture similarity of Zhao et al. (2008), from 0 to 1.

    It is the mean over complex steerable bands of the geometric mean of four terms, which compare the bands' means,
    variances, and correlations of horizontal and of vertical neighbours.

    Args:
        window_size: Compare sliding windows of this side in each band, for images of one size that are not a single
            texture. By default each band is one window.
    """
    return _structural(False, input, target, data_range, scales, orientations, window_size)


def stsim2(
    input: Tensor,
    target: Tensor,
    *,
    scales: int = 3,
    orientations: int = 4,
    window_size: int | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """`stsim`, with further terms for how the magnitudes of neighbouring bands correlate (Zujovic et al. 2013)."""
    return _structural(True, input, target, data_range, scales, orientations, window_size)


def stsim_features(image: Tensor, *, data_range: DataRange = None) -> Tensor:
    """The (N, 82) features of STSIM-M, for an image of range 1.

    Each of 14 bands gives its mean magnitude, its variance, and the real part of its two neighbour correlations. Then
    come the 26 correlations between bands.
    """
    images = grey(image, data_range)
    return images.shaped(stsim_vectors(images.data))


def stsim_variances(images: Tensor, *, data_range: DataRange = None) -> Tensor:
    """The (82,) variance of each of `stsim_features` over a batch of textures, for `stsim_m`."""
    features = stsim_vectors(grey(images, data_range, "images").data)
    if len(features) < 2:
        raise ValueError(f"images must be a batch of two or more, got {len(features)}")
    return features.var(0)


def stsim_m(input: Tensor, target: Tensor, *, variances: Tensor, data_range: DataRange = None) -> Tensor:
    """The distance between `stsim_features`, each divided by its deviation over a set. A variance of 0 drops one."""
    return score(describe_stsim_m, input, target, data_range, variances=variances)
