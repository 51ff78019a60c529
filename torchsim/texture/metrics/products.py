"""LRI⁺ and RI-LRI⁺: products of a divergence of edges, one of patterns, and the agreement of subbands.

Those are the local radius index (LRI), local binary patterns (LBP) and the subband contrast distribution (SCD). RI
stands for rotation-invariant, and IP for the intensity penalty.

Zhai et al. (2013), "Local radius index - a new texture similarity feature"
Zhai and Neuhoff (2014), "Rotation-invariant local radius index - a compact texture similarity feature for
classification"
Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchsim.core.checks import check_choice, check_numbers
from torchsim.core.colour import grey_pair
from torchsim.core.images import DataRange
from torchsim.core.internals import transforms_active
from torchsim.kernels.formulas.ops import formula
from torchsim.texture import contrast
from torchsim.texture.counting import crossed_divergence, divergence, plane_variances
from torchsim.texture.descriptors import Descriptor, score
from torchsim.texture.lbp import make_circle
from torchsim.texture.lri import LRIOperator, Threshold, make_operator
from torchsim.transforms.rfs import SUPPORT

_JUST_NOTICEABLE = 10 / 255


class _Factors(NamedTuple):
    """The two divergences, the logarithm of the subbands' agreement, and the two images' means."""

    lri: Tensor
    lbp: Tensor
    log_scd: Tensor
    mean_x: Tensor
    mean_y: Tensor


def _penalty(mean_x: Tensor, mean_y: Tensor) -> Tensor:
    """The intensity penalty, from two means of range 1."""
    return (mean_x - mean_y).abs().clamp_min(_JUST_NOTICEABLE).square()


def _log(value: Tensor) -> Tensor:
    """The logarithm, which is −∞ with a zero gradient at 0."""
    if not value.requires_grad and not transforms_active():
        return value.log()
    return torch.where(value <= 0, -math.inf, torch.where(value <= 0, 1, value).log())


def _log_tangent(log_scd: Tensor) -> Tensor:
    """log tan(π/2 · (1 − SCD)), as a ratio of two sines that keeps its digits at both ends."""
    floored = log_scd.clamp_min(-30)  # From there down, the sine of the complement is its angle.
    sine = (-math.pi / 2 * log_scd.expm1()).sin()
    cosine = (math.pi / 2 * floored.exp()).sin()
    return _log(sine / cosine) + (floored - log_scd)


def _factors(input: Tensor, target: Tensor, constant: float, *, lengths: Sequence[int], crossed: bool) -> _Factors:
    edges_x, patterns_x, bands_x, mean_x = input.split(lengths, -1)
    edges_y, patterns_y, bands_y, mean_y = target.split(lengths, -1)
    diverge = crossed_divergence if crossed else divergence
    agree = contrast.crossed_log_agreement if crossed else contrast.log_agreement
    return _Factors(
        lri=diverge(edges_x, edges_y),
        lbp=diverge(patterns_x, patterns_y),
        log_scd=agree(bands_x, bands_y, constant),
        mean_x=mean_x[..., 0],
        mean_y=mean_y if crossed else mean_y[..., 0],
    )


@formula(axes=1)
def _loss(
    input: Tensor,
    target: Tensor,
    lri_power: float,
    lbp_power: float,
    scd_power: float,
    mean_power: float,
    constant: float,
    *,
    lengths: tuple[int, ...],
) -> Tensor:
    """Each factor is quadratic near a match, so its root pulls evenly, whatever has become of the others."""
    lri, lbp, log_scd, mean_x, mean_y = _factors(input, target, constant, lengths=lengths, crossed=False)
    terms = (lri_power, lri), (lbp_power, lbp), (scd_power, -log_scd / 10), (mean_power, (mean_x - mean_y).square())
    return torch.stack([power * term / ((term + 1e-8).sqrt() + 1e-4) for power, term in terms]).sum(0)


def _product(
    operator: LRIOperator, deviations: Callable[[Tensor], Tensor] | None, bands: int, exponents: Any, log: bool
) -> Descriptor:
    """LRI⁺, or without `deviations` RI-LRI⁺, which takes those of the RFS responses.

    The vector is the LRI histogram, that of LBP, the deviations and the mean.
    """
    rotation_invariant = deviations is None
    lri_power, lbp_power, scd_power = check_numbers("exponents", exponents, 3, exclusive=True)
    circle = make_circle(softness=operator.softness)
    indices = 2 * operator.radius + 1
    lengths = (indices**2 if rotation_invariant else 8 * indices, 10, bands, 1)
    edge_histogram = operator.ri_histogram if rotation_invariant else operator.histogram
    constant = contrast.RI_SCD_CONSTANT if rotation_invariant else contrast.SCD_CONSTANT

    def extract(planes: Tensor) -> Tensor:
        planes = planes.detach() if operator.softness is None else planes
        variance = plane_variances(planes)
        edges = edge_histogram(planes, variance).flatten(1)
        patterns = circle.histogram(planes, variance)
        contrasts = contrast.rfs_deviations(planes, variance) if deviations is None else deviations(planes)
        return torch.cat([edges, patterns, contrasts, planes.mean((1, 2))[:, None]], 1)

    def compare(input: Tensor, target: Tensor, crossed: bool = False) -> Tensor:
        lri, lbp, log_scd, mean_x, mean_y = _factors(input, target, constant, lengths=lengths, crossed=crossed)
        total = lri_power * _log(lri) + lbp_power * _log(lbp)
        if rotation_invariant:
            total = total + scd_power * _log(-log_scd.expm1())
        else:
            total = total + scd_power * _log_tangent(log_scd) + _penalty(mean_x, mean_y).log()
        return total / math.log(10) if log else total.clamp_max(80).exp()

    def loss(input: Tensor, target: Tensor) -> Tensor:
        return _loss(
            input, target, lri_power, lbp_power, scd_power, 0 if rotation_invariant else 1, constant, lengths=lengths
        )

    margin = max(operator.radius, SUPPORT // 2 if rotation_invariant else 0)
    return Descriptor(sum(lengths), extract, compare, loss=loss, margin=margin, crossed=partial(compare, crossed=True))


def describe_lri_plus(
    span: float, variant: str = "a", exponents: Sequence[float] = (1, 1.1, 1.2), log: bool = False, **edges: Any
) -> Descriptor:
    check_choice("variant", variant, ("a", "b", "c"))
    operator = make_operator(span, "d" if variant == "c" else "a", **edges)
    if variant == "b":
        deviations = partial(contrast.difference_deviations, radius=operator.radius)
        return _product(operator, deviations, bands=4 * operator.radius, exponents=exponents, log=log)
    return _product(operator, contrast.pyramid_deviations, bands=12, exponents=exponents, log=log)


def describe_ri_lri_plus(
    span: float, exponents: Sequence[float] = (0.7, 0.4, 1.3), log: bool = False, **edges: Any
) -> Descriptor:
    operator = make_operator(span, "a", **edges)
    product = _product(operator, deviations=None, bands=48, exponents=exponents, log=log)
    if operator.softness is None or isinstance(operator.threshold, Tensor):
        return product
    return product._replace(depth=contrast.RFS_DEPTH)  # Backward then need not find the filters' responses again.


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
    """The texture distance LRI^p₁ · LBP^p₂ · tan(π/2 · (1 − SCD))^p₃ · IP of Zhai (2015).

    Args:
        input, target: Images of one shape, as for `ssim`, but not volumes. Colour becomes luma.
        variant: "a" has LRI-A and SCD; "b" has LRI-A and the much faster estimated SCD; "c" has LRI-D and SCD.
        radius, threshold, edge_share, softness, data_range: As for `torchsim.texture.lri_histogram`.
        exponents: (p₁, p₂, p₃), all positive.
        log: Give the base-10 logarithm, which neither underflows nor overflows, and is −∞ at a match.

    Returns:
        (N,) distances, or a scalar for one image: 0 for equal textures, and about 1e-6 for close ones. One factor of 0
        is enough to give 0, as that of LBP is for an exact quarter turn.

    Examples:
        >>> noise, other = torch.rand(2, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(lri_plus(other, noise) < lri_plus(other.sort().values, noise))
        True
    """
    edges = {"radius": radius, "threshold": threshold, "edge_share": edge_share, "softness": softness}
    return score(describe_lri_plus, input, target, data_range, variant=variant, exponents=exponents, log=log, **edges)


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
    """RI-LRI^p₁ · LBP^p₂ · (1 − RI-SCD)^p₃, which ignores rotation, brightness and contrast.

    Args:
        input, target: As for `lri_plus`, and at least 50×50.
        radius, threshold, edge_share, exponents, log, softness, data_range: As for `lri_plus`.

    Returns:
        (N,) distances, or a scalar for one image, from 0 for equal textures.

    Examples:
        Other noise at half the contrast is far nearer than ramps are:

        >>> noise, other = torch.rand(2, 64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(10 * ri_lri_plus(other / 2, noise) < ri_lri_plus(other.sort().values, noise))
        True
    """
    edges = {"radius": radius, "threshold": threshold, "edge_share": edge_share, "softness": softness}
    return score(describe_ri_lri_plus, input, target, data_range, exponents=exponents, log=log, **edges)


def intensity_penalty(input: Tensor, target: Tensor, *, data_range: DataRange = None) -> Tensor:
    """max(10/255, |μx − μy|)², with the images' means as shares of the range: the last factor of LRI⁺.

    Args:
        input, target, data_range: As for `lri_plus`.

    Returns:
        (N,) penalties, or a scalar for one image, from (10/255)² at a match to 1.

    Examples:
        >>> intensity_penalty(torch.full((4, 4), 0.25), torch.full((4, 4), 0.75))
        tensor(0.2500)
    """
    x, y = grey_pair(input, target, data_range)
    return x.shaped(_penalty(x.data.mean((1, 2)), y.data.mean((1, 2))))
