"""The distances between one kind of histogram.

The kinds are the local radius index (LRI), its rotation-invariant form (RI-LRI), local binary patterns (LBP) and
locally enhanced binary coding (LEBC).

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis
Ojala et al. (2002), "Multiresolution gray-scale and rotation invariant texture classification with local binary
patterns", https://doi.org/10.1109/TPAMI.2002.1017623
Song et al. (2013), "Robust texture representation by using binary code ensemble"
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from torch import Tensor

from torchsim.core.checks import check_choice
from torchsim.core.images import DataRange
from torchsim.texture import lebc
from torchsim.texture.contrast import RFS_DEPTH
from torchsim.texture.counting import check_softness, crossed_divergence, divergence
from torchsim.texture.descriptors import Descriptor, score
from torchsim.texture.lbp import make_circle
from torchsim.texture.lri import Threshold, make_operator


def _by_divergence(length: int, histogram: Callable[[Tensor], Tensor], margin: int) -> Descriptor:
    return Descriptor(
        length, lambda planes: histogram(planes).flatten(1), divergence, margin=margin, crossed=crossed_divergence
    )


def describe_lri_distance(span: float, **options: Any) -> Descriptor:
    operator = make_operator(span, **options)
    return _by_divergence(8 * (2 * operator.radius + 1), operator.histogram, operator.radius)


def describe_ri_lri_distance(span: float, **options: Any) -> Descriptor:
    operator = make_operator(span, "a", **options)
    return _by_divergence((2 * operator.radius + 1) ** 2, operator.ri_histogram, operator.radius)


def describe_lbp_distance(span: float, **options: Any) -> Descriptor:
    circle = make_circle(**options)
    return _by_divergence(circle.points + 2, circle.histogram, circle.reach)


def describe_lebc_distance(span: float, orientation: str = "pixel", softness: float | None = None) -> Descriptor:
    check_choice("orientation", orientation, ("pixel", "image"))
    extract = partial(lebc.lebc_shares, orientation=orientation, softness=check_softness(softness))
    return Descriptor(lebc.BINS, extract, lebc.chi_square, margin=1, depth=RFS_DEPTH)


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
    """The Kullback-Leibler divergence D(target ‖ input) between the images' `lri_histogram`.

    Args:
        input, target: Images of one shape, as for `ssim`, but not volumes. Colour becomes luma.
        kind, radius, threshold, edge_share, softness, data_range: As for `lri_histogram`.

    Returns:
        (N,) divergences in nats, or a scalar for one image, from 0 at a match.

    Examples:
        A shift hardly counts, and a turn does:

        >>> import torch
        >>> stripes = (torch.arange(64) // 4 % 2).float().expand(64, 64)
        >>> [round(float(lri_distance(moved, stripes)), 1) for moved in (stripes.roll(2, 1), stripes.rot90())]
        [0.0, 0.4]
    """
    edges = {"radius": radius, "threshold": threshold, "edge_share": edge_share, "softness": softness}
    return score(describe_lri_distance, input, target, data_range, kind=kind, **edges)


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
    """The Kullback-Leibler divergence D(target ‖ input) between the images' `ri_lri_histogram`.

    Args:
        input, target, radius, threshold, edge_share, softness, data_range: As for `lri_distance`.

    Returns:
        (N,) divergences in nats, or a scalar for one image, from 0 at a match.

    Examples:
        >>> import torch
        >>> stripes = (torch.arange(64) // 4 % 2).float().expand(64, 64)
        >>> round(float(ri_lri_distance(stripes.rot90(), stripes)), 3)
        0.0
    """
    edges = {"radius": radius, "threshold": threshold, "edge_share": edge_share, "softness": softness}
    return score(describe_ri_lri_distance, input, target, data_range, **edges)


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
    """The Kullback-Leibler divergence D(target ‖ input) between the images' `lbp_histogram`.

    Args:
        input, target: Images of one shape, as for `ssim`, but not volumes. Colour becomes luma.
        points, radius, interpolate, softness, data_range: As for `lbp_histogram`.

    Returns:
        (N,) divergences in nats, or a scalar for one image, from 0 at a match.

    Examples:
        Only the order of the grey levels counts, so another gamma changes nothing:

        >>> import torch
        >>> ramp = torch.linspace(0, 1, 16).expand(16, 16)
        >>> round(float(lbp_distance(ramp**2, ramp)), 3), bool(lbp_distance(ramp.round(), ramp) > 1)
        (0.0, True)
    """
    circle = {"points": points, "radius": radius, "interpolate": interpolate, "softness": softness}
    return score(describe_lbp_distance, input, target, data_range, **circle)


def lebc_distance(
    input: Tensor,
    target: Tensor,
    *,
    orientation: Literal["pixel", "image"] = "pixel",
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """The chi-square distance between joint histograms of LBP and seven bits, from the pixel and six filters.

    Args:
        input, target: Images of one shape, as for `ssim`, but not volumes. Colour becomes luma.
        orientation: Take each filter's largest response at each "pixel", which ignores rotation. "image" keeps the one
            orientation that varies most over the image, as Zhai (2015) words it, and does not.
        softness, data_range: As for `lri_histogram`.

    Returns:
        (N,) distances, or a scalar for one image, from 0 at a match to 2.

    Examples:
        >>> import torch
        >>> noise = torch.rand(64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(lebc_distance(noise.rot90(), noise) < 0.05), bool(lebc_distance(noise.sort().values, noise) > 0.5)
        (True, True)
    """
    return score(describe_lebc_distance, input, target, data_range, orientation=orientation, softness=softness)
