"""The bilevel metrics that are means over windows.

APE is the adjusted percentage error, GH the gradient histogram, CC connected components, SmSIM the similarity in
smoothness, LBP local binary patterns and LRI the local radius index. D is the Kullback-Leibler divergence, in nats.

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis, section 2.2 and chapter 8

Zhai and Neuhoff (2014), "Objective similarity metrics for scenic bilevel images"
"""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeVar, Unpack

import torch
from torch import Tensor

from torchsim.bilevel import components, contours, counts
from torchsim.bilevel.measures import BilevelOptions, Measure, evaluate
from torchsim.bilevel.windows import Foreground, WindowedMasks
from torchsim.core.checks import check_choice, check_numbers

_F = TypeVar("_F", bound=Callable[..., Tensor])

_APE_SCALE, _GH_SCALE = 0.05, 1.0
"""The distances at which the two similarities of `ape_gh` have fallen to 1/e."""

MEASURES: dict[str, Measure] = {}
FUNCTIONS: dict[str, Callable[..., Tensor]] = {}


def _declared(measure: Measure) -> Callable[[_F], _F]:
    """Enter a metric in the tables from which `torchsim.metrics`, `window_map` and its loss follow."""

    def enter(function: _F) -> _F:
        MEASURES[function.__name__] = measure
        FUNCTIONS[function.__name__] = function
        return function

    return enter


def _ape_and_gh(masks: WindowedMasks, foreground: Foreground = "minority") -> Tensor:
    contour_gap = contours.gradient_histogram(masks)
    if masks.x.is_floating_point():
        # Contours count once a window is decided. Before that, matching them would fix stray pixels in place.
        certainty = masks.total((2 * masks.x - 1).square()) / masks.area()
        contour_gap = contour_gap * certainty**8
    return torch.stack([counts.ape(masks, foreground=foreground), contour_gap], 1)


def _join_similarities(ape: Tensor, gh: Tensor, exponents: tuple[float, float] = (0.2, 0.4)) -> Tensor:
    ape_power, gh_power = check_numbers("exponents", exponents, 2)
    return 0 - (-ape_power * ape / _APE_SCALE - gh_power * gh / _GH_SCALE).expm1()


def _product(*terms: Tensor) -> Tensor:
    return math.prod(terms[1:], start=terms[0])


def window_map(name: str, input: Tensor, target: Tensor, **options: Any) -> Tensor:
    """The value of a bilevel metric in each window.

    Args:
        name: The name of a metric that is a mean over windows, such as "ape".
        input, target: As for that metric.
        **options: That metric's own, and the `BilevelOptions`.

    Returns:
        (N, rows, columns) values, averaged over the channels, or (rows, columns) for one image. Volumes have a third
        axis of windows, before the rows.

    Examples:
        >>> target = torch.zeros(4, 4, dtype=torch.bool)
        >>> window_map("percentage_error", torch.eye(4), target, window_size=2)
        tensor([[0.5000, 0.0000],
                [0.0000, 0.5000]])
    """
    check_choice("the bilevel metric's name", name, MEASURES)
    return evaluate(MEASURES[name], input, target, pooled=False, **options)


@_declared(Measure(counts.percentage_error, volumes=True))
def percentage_error(
    input: Tensor, target: Tensor, *, softness: float | None = None, **options: Unpack[BilevelOptions]
) -> Tensor:
    """The share of pixels that differ, as a mean over windows.

    Args:
        input: Two-level (N, C, H, W), (C, H, W) or (H, W) images, or (N, C, D, H, W) volumes.
        target: The reference, of the same shape, or a batch of one. It may also hold labels.
        softness: Makes the score differentiable. Each pixel is then a sigmoid of this width, as a share of the range,
            about the threshold or the middle of the range.
        **options: See `BilevelOptions`.

    Returns:
        (N,) shares, or a scalar for one image, from 0 for a match to 1.

    Examples:
        >>> percentage_error(torch.tensor([[1, 1, 0, 0]]), torch.tensor([[1, 0, 0, 0]]))
        tensor(0.2500)
    """
    return evaluate(MEASURES["percentage_error"], input, target, softness=softness, **options)


@_declared(Measure(counts.overlap, best=1, volumes=True))
def overlap(
    input: Tensor,
    target: Tensor,
    *,
    index: str = "dice",
    foreground: Foreground = "minority",
    softness: float | None = None,
    **options: Unpack[BilevelOptions],
) -> Tensor:
    """The mean over windows of how the foregrounds overlap. For the scores of a segmentation, use `dice` and `iou`.

    Args:
        input, target, softness: As for `percentage_error`.
        index: "dice", "jaccard", "kulczynski_1", "kulczynski_2", "braun_blanquet", "ochiai", "sokal_michener",
            "simpson", "rogers_tanimoto", "sokal_sneath_1" or "sokal_sneath_2".
        foreground: The target's "minority" colour in each window, or always 0 or 1.
        **options: See `BilevelOptions`.

    Returns:
        (N,) scores, or a scalar for one image, from 0 to 1. A window without errors scores 1, even an empty one. The
        first Kulczynski index has no bound, and is infinite if any window has no errors.

    Examples:
        >>> overlap(torch.tensor([[1, 1, 0, 0]]), torch.tensor([[1, 0, 0, 0]]), window_size=None, foreground=1)
        tensor(0.6667)
    """
    return evaluate(
        MEASURES["overlap"], input, target, index=index, foreground=foreground, softness=softness, **options
    )


@_declared(Measure(counts.ape, volumes=True))
def ape(
    input: Tensor,
    target: Tensor,
    *,
    variant: Literal["plain", "dilated", "foreground"] = "plain",
    foreground: Foreground = "minority",
    softness: float | None = None,
    **options: Unpack[BilevelOptions],
) -> Tensor:
    """The adjusted percentage error: the mean of the error rates in the target's foreground and background.

    Args:
        input, target, softness: As for `percentage_error`.
        variant: "plain" is APE. "dilated" (APE′) first grows the foreground by a pixel. "foreground" (APE″) is all
            errors over the foreground's size, or over 1 where it is empty.
        foreground: The target's "minority" colour in each window, or always 0 or 1.
        **options: See `BilevelOptions`.

    Returns:
        (N,) distances, or a scalar for one image, from 0 for a match to 1. APE″ may exceed 1.

    Examples:
        Losing the only dot costs the whole foreground, though it is one pixel of four:

        >>> ape(torch.tensor([[0, 0, 0, 0]]), torch.tensor([[1, 0, 0, 0]]))
        tensor(0.5000)
    """
    return evaluate(
        MEASURES["ape"], input, target, variant=variant, foreground=foreground, softness=softness, **options
    )


@_declared(Measure(contours.gradient_histogram, contours=True))
def gradient_histogram(
    input: Tensor,
    target: Tensor,
    *,
    variant: Literal["product", "divergence", "weighted"] = "divergence",
    softness: float | None = None,
    **options: Unpack[BilevelOptions],
) -> Tensor:
    """How far the histograms of the contours' eight directions differ, with each count at least 1.

    Args:
        input, target, softness: As for `percentage_error`, but not volumes.
        variant: "product" is GH¹. "divergence" is GH², D(target ‖ input). "weighted" is GH³, which is GH² times the
            ratio of the larger total to the smaller.
        **options: See `BilevelOptions`.

    Returns:
        (N,) distances, or a scalar for one image, from 0 for a match. GH¹ is at most 1.

    Examples:
        An edge may move within a window, but not turn:

        >>> columns = torch.arange(16).expand(16, 16)
        >>> gradient_histogram(columns < 5, columns < 8)
        tensor(0.)
        >>> gradient_histogram(columns.T < 8, columns < 8).round(decimals=2)
        tensor(2.7500)
    """
    return evaluate(MEASURES["gradient_histogram"], input, target, variant=variant, softness=softness, **options)


@_declared(Measure(_ape_and_gh, join=_join_similarities, join_options=("exponents",), contours=True))
def ape_gh(
    input: Tensor,
    target: Tensor,
    *,
    exponents: tuple[float, float] = (0.2, 0.4),
    foreground: Foreground = "minority",
    softness: float | None = None,
    **options: Unpack[BilevelOptions],
) -> Tensor:
    """1 − S(APE)^0.2 · S(GH²)^0.4: bad if either the pixels or the contours are.

    Zhai (2015) makes each distance a similarity S by a logistic fit, which that thesis does not publish. Here they are
    e^(−APE / 0.05) and e^(−GH²), which no ratings have calibrated. With your own, `torchsim.evaluate.fit_product` makes
    that form.

    Args:
        input, target, softness: As for `percentage_error`, but not volumes.
        exponents: The powers of the two similarities.
        foreground: As for `ape`.
        **options: See `BilevelOptions`.

    Returns:
        (N,) distances, or a scalar for one image, from 0 for a match to 1.

    Examples:
        An edge that has moved by a pixel has an APE of 1/16 and a GH² of 0, which give 1 − e^(−1/4):

        >>> columns = torch.arange(16).expand(16, 16)
        >>> ape_gh(columns < 7, columns < 8)
        tensor(0.2212)
    """
    return evaluate(
        MEASURES["ape_gh"], input, target, exponents=exponents, foreground=foreground, softness=softness, **options
    )


@_declared(Measure(components.connected_components))
def connected_components(
    input: Tensor,
    target: Tensor,
    *,
    variant: Literal["count", "shape"] = "shape",
    dilate: bool = True,
    foreground: Foreground = "minority",
    **options: Unpack[BilevelOptions],
) -> Tensor:
    """How far the foregrounds' 8-connected components differ.

    Args:
        input, target: As for `percentage_error`, but not volumes.
        variant: "count" (CC¹) compares their numbers, in which one of under 10 pixels counts as a fraction. "shape"
            (CC²) is the share of pixels in error, with those of a component that is lost, split or merged counted
            several times.
        dilate: Whether to grow both foregrounds by a pixel first.
        foreground: As for `ape`.
        **options: See `BilevelOptions`.

    Returns:
        (N,) distances, or a scalar for one image, from 0 for a match. CC¹ is at most 1.

    Examples:
        One of two lines is lost:

        >>> columns = torch.arange(16).expand(16, 16)
        >>> connected_components(columns == 3, (columns == 3) | (columns == 12), variant="count")
        tensor(0.5000)
    """
    return evaluate(
        MEASURES["connected_components"],
        input,
        target,
        variant=variant,
        dilate=dilate,
        foreground=foreground,
        **options,
    )


@_declared(Measure(contours.smoothness_terms, best=1, join=_product))
def smsim(
    input: Tensor, target: Tensor, *, alpha: float = 1, beta: float = 1, **options: Unpack[BilevelOptions]
) -> Tensor:
    """The similarity in smoothness under a Markov field: a product of terms for pixels and for four directions.

    Args:
        input, target: As for `percentage_error`, but not volumes.
        alpha: The potential of a pixel that agrees with the target, from 0 to 10.
        beta: The potential of two equal neighbours, from 0 to 10.
        **options: See `BilevelOptions`.

    Returns:
        (N,) scores, or a scalar for one image, from 0 to 1 for a match.

    Examples:
        Of two images with 16 wrong pixels, the one that stays smooth scores higher:

        >>> rows, columns = torch.meshgrid(torch.arange(16), torch.arange(16), indexing="ij")
        >>> target = columns < 8
        >>> speckled = target ^ ((rows % 4 == 1) & (columns % 4 == 1))
        >>> bool(smsim(columns < 7, target) > smsim(speckled, target))
        True
    """
    return evaluate(MEASURES["smsim"], input, target, alpha=alpha, beta=beta, **options)


@_declared(Measure(contours.lbp))
def bilevel_lbp(input: Tensor, target: Tensor, **options: Unpack[BilevelOptions]) -> Tensor:
    """D(target ‖ input) between the windows' histograms of local binary patterns, over the 8 nearest pixels.

    Args:
        input, target: As for `percentage_error`, but not volumes.
        **options: See `BilevelOptions`.

    Returns:
        (N,) divergences, or a scalar for one image, from 0 for a match.

    Examples:
        The patterns do not see a quarter turn, but do see stripes in place of an edge:

        >>> columns = torch.arange(16).expand(16, 16)
        >>> bilevel_lbp(columns.T < 8, columns < 8)
        tensor(0.)
        >>> bool(bilevel_lbp(columns % 2 == 0, columns < 8) > 0.1)
        True
    """
    return evaluate(MEASURES["bilevel_lbp"], input, target, **options)


@_declared(Measure(contours.lri))
def bilevel_lri(input: Tensor, target: Tensor, *, radius: int = 4, **options: Unpack[BilevelOptions]) -> Tensor:
    """D(target ‖ input) between the windows' histograms of LRI-A, which measures the widths of runs in 8 directions.

    Args:
        input, target: As for `percentage_error`, but not volumes.
        radius: The longest run that is told from longer ones, in pixels.
        **options: See `BilevelOptions`.

    Returns:
        (N,) divergences, or a scalar for one image, from 0 for a match.

    Examples:
        Stripes that have moved are nearer than stripes of another width:

        >>> columns = torch.arange(32).expand(32, 32)
        >>> target = columns % 4 < 2
        >>> bool(bilevel_lri((columns + 1) % 4 < 2, target) < bilevel_lri(columns % 6 < 3, target))
        True
    """
    return evaluate(MEASURES["bilevel_lri"], input, target, radius=radius, **options)
