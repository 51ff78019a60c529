"""The texture metrics. They compare the luma of whole images by its statistics, not place by place.

Arguments and shapes are as for `ssim`.
"""

from typing import Any, Literal

import torch
from torch import Tensor

from torchsim.core.colour import grey, grey_pair
from torchsim.core.images import DataRange
from torchsim.core.tiling import in_batches
from torchsim.texture.descriptors import describe_pair, penalty, stsim_vectors
from torchsim.texture.lri import Threshold
from torchsim.texture.subbands import compare_between, compare_within, make_subbands


def score(
    name: str, input: Tensor, target: Tensor, data_range: DataRange, pull: bool = False, **options: Any
) -> Tensor:
    """The metric `name`, or with `pull` its loss."""
    x, y = grey_pair(input, target, data_range, expand=False)
    _, extract, compare, higher_is_better, loss = describe_pair(name, x, y, options)
    vectors = extract(x.data), extract(y.data)
    if pull and loss:
        return x.shaped(loss(*vectors))
    return x.shaped(1 - compare(*vectors) if pull and higher_is_better else compare(*vectors))


def lri_plus(
    input: Tensor,
    target: Tensor,
    *,
    variant: Literal["a", "b", "c"] = "a",
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    exponents: tuple[float, float, float] = (1, 1.1, 1.2),
    log: bool = False,
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """LRI^p₁ · LBP^p₂ · tan(π/2 · (1 − SCD))^p₃ · IP (Zhai 2015): 0 for equal textures, and about 1e-6 for close ones.

    Args:
        variant: "a" has LRI-A and SCD; "b" has LRI-A and the much faster estimated SCD; "c" has LRI-D and SCD.
        log: Give the base-10 logarithm, which neither underflows nor overflows, and is −∞ at a match.

    See `texture.lri_indices` and `texture.lri_histogram` for the rest.

    Example:
        >>> noise = torch.rand(2, 1, 64, 64)
        >>> bool(lri_plus(noise[0], noise[1]) < lri_plus(noise[0].sort().values, noise[1]))
        True
    """
    edges = {"radius": radius, "threshold": threshold, "edge_share": edge_share, "softness": softness}
    return score("lri_plus", input, target, data_range, False, variant=variant, exponents=exponents, log=log, **edges)


def ri_lri_plus(
    input: Tensor,
    target: Tensor,
    *,
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    exponents: tuple[float, float, float] = (0.7, 0.4, 1.3),
    log: bool = False,
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """RI-LRI^p₁ · LBP^p₂ · (1 − RI-SCD)^p₃, which ignores rotation, brightness and contrast. It needs 50×50 pixels."""
    edges = {"radius": radius, "threshold": threshold, "edge_share": edge_share, "softness": softness}
    return score("ri_lri_plus", input, target, data_range, False, exponents=exponents, log=log, **edges)


def lri_distance(
    input: Tensor,
    target: Tensor,
    *,
    kind: Literal["a", "d"] = "a",
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """The Kullback-Leibler divergence D(target ‖ input) between the images' `lri_histogram`, in nats."""
    edges = {"radius": radius, "threshold": threshold, "edge_share": edge_share, "softness": softness}
    return score("lri_distance", input, target, data_range, False, kind=kind, **edges)


def ri_lri_distance(
    input: Tensor,
    target: Tensor,
    *,
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """D(target ‖ input) between the images' `ri_lri_histogram`."""
    edges = {"radius": radius, "threshold": threshold, "edge_share": edge_share, "softness": softness}
    return score("ri_lri_distance", input, target, data_range, False, **edges)


def lbp_distance(
    input: Tensor,
    target: Tensor,
    *,
    points: int = 8,
    radius: float = 1,
    interpolate: bool = False,
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """D(target ‖ input) between the images' `lbp_histogram`."""
    return score(
        "lbp_distance",
        input,
        target,
        data_range,
        points=points,
        radius=radius,
        interpolate=interpolate,
        softness=softness,
    )


def lebc_distance(
    input: Tensor,
    target: Tensor,
    *,
    orientation: Literal["pixel", "image"] = "pixel",
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """The chi-square distance, from 0 to 2, between joint histograms of LBP and seven thresholded filter responses.

    Args:
        orientation: Take each filter's largest response at each "pixel", which ignores rotation. "image" keeps the one
            orientation that varies most over the image, as Zhai (2015) words it, and does not.
    """
    return score("lebc_distance", input, target, data_range, orientation=orientation, softness=softness)


def scd(input: Tensor, target: Tensor, *, estimated: bool = False, data_range: DataRange = None) -> Tensor:
    """The product of SSIM's contrast term over 12 steerable bands, or if `estimated` over 16 pixel differences."""
    return score("scd", input, target, data_range, estimated=estimated)


def ri_scd(input: Tensor, target: Tensor, *, data_range: DataRange = None) -> Tensor:
    """The product of SSIM's contrast term over 48 RFS bands, sorted within each scale. It needs 50×50 pixels."""
    return score("ri_scd", input, target, data_range)


def intensity_penalty(input: Tensor, target: Tensor, *, data_range: DataRange = None) -> Tensor:
    """max(10/255, |μx − μy|)², for images of range 1: the last factor of LRI⁺."""
    x, y = grey_pair(input, target, data_range)
    return x.shaped(penalty(x.data.mean((1, 2)), y.data.mean((1, 2))))


def _structural(
    name: str,
    input: Tensor,
    target: Tensor,
    data_range: DataRange,
    scales: int,
    orientations: int,
    window_size: int | None,
) -> Tensor:
    if window_size is None:
        return score(name, input, target, data_range, scales=scales, orientations=orientations)
    x, y = grey_pair(input, target, data_range)
    subbands = make_subbands(scales, orientations, window_size)

    def sliding(both: Tensor) -> Tensor:
        first, second = map(subbands.bands, both.unbind(1))
        maps = [compare_within(subbands.within(a), subbands.within(b)) for a, b in zip(first, second, strict=True)]
        if name == "stsim2":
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
    return _structural("stsim", input, target, data_range, scales, orientations, window_size)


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
    return _structural("stsim2", input, target, data_range, scales, orientations, window_size)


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
    return score("stsim_m", input, target, data_range, variances=variances)
