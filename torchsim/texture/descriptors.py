"""Each texture metric as a vector for each image and a comparison of vectors, so that a search extracts only once."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.core.checks import check_choice, check_numbers, times
from torchsim.core.images import Images, check_tensor
from torchsim.core.numerics import safe_divide, safe_sqrt
from torchsim.core.tiling import in_batches
from torchsim.texture import contrast, lebc
from torchsim.texture.counting import check_softness, divergence
from torchsim.texture.lbp import make_circle
from torchsim.texture.lri import Operator, Threshold, make_operator
from torchsim.texture.subbands import PER_BAND, Subbands, compare_between, compare_within, make_subbands

Comparison = Callable[[Tensor, Tensor], Tensor]

_JUST_NOTICEABLE = 10 / 255


class Descriptor(NamedTuple):
    """`extract` takes (N, H, W) planes of range 1 to (N, `length`). `compare(input, target)` broadcasts.

    `pull` is a comparison to descend, where the score itself would make a poor loss.
    """

    length: int
    extract: Callable[[Tensor], Tensor]
    compare: Comparison
    higher_is_better: bool = False
    pull: Comparison | None = None


def penalty(mean_x: Tensor, mean_y: Tensor) -> Tensor:
    """The intensity penalty, from two means of range 1."""
    return (mean_x - mean_y).abs().clamp_min(_JUST_NOTICEABLE).square()


def _log(value: Tensor) -> Tensor:
    """The logarithm, which is −∞ with a zero gradient at 0."""
    return torch.where(value <= 0, -math.inf, torch.where(value <= 0, 1, value).log())


def _log_tangent(log_scd: Tensor) -> Tensor:
    """log tan(π/2 · (1 − SCD)), as a ratio of two sines that keeps its digits at both ends."""
    return _log((-math.pi / 2 * log_scd.expm1()).sin()) - log_scd - (math.pi / 2 * (log_scd.exp() / 2).sinc()).log()


def _product(
    operator: Operator,
    turned: bool,
    deviations: Callable[[Tensor], Tensor],
    bands: int,
    exponents: Sequence[float],
    log: bool,
) -> Descriptor:
    """LRI⁺, or RI-LRI⁺ if `turned`. The vector is the LRI histogram, that of LBP, the deviations and the mean."""
    powers, circle = check_numbers("exponents", exponents, 3, exclusive=True), make_circle(softness=operator.softness)
    bins = (2 * operator.radius + 1) * (2 * operator.radius + 1 if turned else 8)

    def extract(planes: Tensor) -> Tensor:
        planes = planes.detach() if operator.softness is None else planes
        shares = (operator.turned_histogram if turned else operator.histogram)(planes).flatten(1)
        return torch.cat([shares, circle.histogram(planes), deviations(planes), planes.mean((1, 2))[:, None]], 1)

    def factors(input: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        x, y = [vectors.split([bins, 10, vectors.shape[-1] - bins - 11, 1], -1) for vectors in (input, target)]
        log_scd = contrast.log_agreement(x[2], y[2], contrast.RI_SCD_CONSTANT if turned else contrast.SCD_CONSTANT)
        return divergence(x[0], y[0]), divergence(x[1], y[1]), log_scd, x[3][..., 0], y[3][..., 0]

    def compare(input: Tensor, target: Tensor) -> Tensor:
        lri, lbp, log_scd, *means = factors(input, target)
        third = _log(-log_scd.expm1()) if turned else _log_tangent(log_scd)
        total = (
            powers[0] * _log(lri) + powers[1] * _log(lbp) + powers[2] * third + (0 if turned else penalty(*means).log())
        )
        return total / math.log(10) if log else total.clamp_max(80).exp()

    def pull(input: Tensor, target: Tensor) -> Tensor:
        # Each factor is quadratic near a match, so its root pulls evenly, whatever has become of the others.
        lri, lbp, log_scd, mean_x, mean_y = factors(input, target)
        terms = zip((*powers, 0 if turned else 1), (lri, lbp, -log_scd / 10, (mean_x - mean_y).square()), strict=True)
        return torch.stack([power * term / ((term + 1e-8).sqrt() + 1e-4) for power, term in terms]).sum(0)

    return Descriptor(bins + 10 + bands + 1, extract, compare, pull=pull)


def _lri_plus(
    width: float,
    variant: str = "a",
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    exponents: Sequence[float] = (1, 1.1, 1.2),
    log: bool = False,
    softness: float | None = None,
) -> Descriptor:
    check_choice("variant", variant, ("a", "b", "c"))
    operator = make_operator(width, "d" if variant == "c" else "a", radius, threshold, edge_share, softness)
    deviations = (
        partial(contrast.difference_deviations, radius=radius) if variant == "b" else contrast.pyramid_deviations
    )
    return _product(operator, False, deviations, 4 * radius if variant == "b" else 12, exponents, log)


def _ri_lri_plus(
    width: float,
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    exponents: Sequence[float] = (0.7, 0.4, 1.3),
    log: bool = False,
    softness: float | None = None,
) -> Descriptor:
    operator = make_operator(width, "a", radius, threshold, edge_share, softness)
    return _product(operator, True, contrast.rfs_deviations, 48, exponents, log)


def _lri_distance(width: float, **options: Any) -> Descriptor:
    operator = make_operator(width, **options)
    return Descriptor(8 * (2 * operator.radius + 1), lambda planes: operator.histogram(planes).flatten(1), divergence)


def _ri_lri_distance(width: float, **options: Any) -> Descriptor:
    operator = make_operator(width, "a", **options)
    return Descriptor(
        (2 * operator.radius + 1) ** 2, lambda planes: operator.turned_histogram(planes).flatten(1), divergence
    )


def _lbp_distance(width: float, **options: Any) -> Descriptor:
    circle = make_circle(**options)
    return Descriptor(circle.points + 2, circle.histogram, divergence)


def _lebc_distance(width: float, orientation: str = "pixel", softness: float | None = None) -> Descriptor:
    check_choice("orientation", orientation, ("pixel", "image"))
    extract = partial(lebc.lebc_shares, orientation=orientation, softness=check_softness(softness))
    return Descriptor(lebc.BINS, extract, lebc.chi_square)


def _agreement(bands: int, extract: Callable[[Tensor], Tensor], constant: float) -> Descriptor:
    logarithm = partial(contrast.log_agreement, constant=constant)
    return Descriptor(bands, extract, lambda x, y: logarithm(x, y).exp(), True, lambda x, y: 0 - logarithm(x, y))


def _scd(width: float, estimated: bool = False) -> Descriptor:
    extract = partial(contrast.difference_deviations, radius=4) if estimated else contrast.pyramid_deviations
    return _agreement(16 if estimated else 12, extract, contrast.SCD_CONSTANT)


def _ri_scd(width: float) -> Descriptor:
    return _agreement(48, contrast.rfs_deviations, contrast.RI_SCD_CONSTANT)


def _structural(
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


def _stsim_m(width: float, variances: Tensor | None = None) -> Descriptor:
    def compare(input: Tensor, target: Tensor) -> Tensor:
        if variances is None:
            raise ValueError("stsim_m needs variances; fit them on a set of textures with texture.stsim_variances")
        return safe_sqrt(safe_divide((input - target).square(), variances.to(input)).sum(-1))

    if variances is not None and check_tensor("variances", variances).shape != (82,):
        raise ValueError(f"variances must hold 82 values, got {times(variances.shape)}")
    return Descriptor(82, stsim_vectors, compare)


_BUILDERS: dict[str, Callable[..., Descriptor]] = {
    "lri_plus": _lri_plus,
    "ri_lri_plus": _ri_lri_plus,
    "lri_distance": _lri_distance,
    "ri_lri_distance": _ri_lri_distance,
    "lbp_distance": _lbp_distance,
    "lebc_distance": _lebc_distance,
    "scd": _scd,
    "ri_scd": _ri_scd,
    "stsim": partial(_structural, False),
    "stsim2": partial(_structural, True),
    "stsim_m": _stsim_m,
}
NAMES = tuple(_BUILDERS)


def describe(name: str, width: float, options: dict[str, Any]) -> Descriptor:
    """The descriptor of a metric with its `options`, for images whose own range was `width`."""
    check_choice("the texture metric's name", name, NAMES)
    return _BUILDERS[name](width, **options)


def describe_pair(name: str, first: Images, second: Images, options: dict[str, Any]) -> Descriptor:
    """The descriptor for two sets of images."""
    if first.width != second.width and not isinstance(options.get("threshold"), (str, type(None))):
        raise ValueError("the images have different ranges, so threshold has no one unit; convert them to one type")
    return describe(name, first.width, options)
