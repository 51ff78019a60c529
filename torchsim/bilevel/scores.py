"""The bilevel metrics of Zhai (2015, 2.2 and chapter 8): each is a mean over windows. Shapes are as for `ssim`.

Those that take `softness` become differentiable with it: each pixel is then a sigmoid of that width, as a share of the
range, about the threshold or the middle of the range.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from torchsim.bilevel import components, contours, counts
from torchsim.bilevel.inputs import BilevelOptions, Foreground, Sheets, measure
from torchsim.core.checks import check_choice, check_numbers
from torchsim.core.numerics import safe_power


def _both(sheets: Sheets, foreground: Foreground = "minority") -> Tensor:
    return torch.stack([counts.ape(sheets, foreground=foreground), contours.gradient_histogram(sheets)], 1)


_FORMULAS: dict[str, Callable[..., Tensor]] = {
    "percentage_error": counts.percentage_error,
    "overlap": counts.overlap,
    "ape": counts.ape,
    "gradient_histogram": contours.gradient_histogram,
    "connected_components": components.connected_components,
    "smsim": contours.smoothness_terms,
    "ape_gh": _both,
    "bilevel_lbp": contours.lbp,
    "bilevel_lri": contours.lri,
}


def evaluate(
    name: str, input: Tensor, target: Tensor, pooled: bool, probabilities: bool = False, **options: Any
) -> Tensor:
    """The metric `name`, or unless `pooled` its map. Floats may be taken as `probabilities`."""
    check_choice("the bilevel metric's name", name, _FORMULAS)
    shared: Any = {key: options.pop(key) for key in BilevelOptions.__annotations__ if key in options}
    softness, powers = (
        options.pop("softness", None),
        check_numbers("exponents", options.pop("exponents", (0.2, 0.4)), 2),
    )
    values = measure(partial(_FORMULAS[name], **options), input, target, shared, softness, probabilities)
    values = values.mean((-2, -1), keepdim=True) if pooled else values
    if name == "smsim":
        values = values.prod(-3)
    elif name == "ape_gh":
        values = safe_power(values.select(-3, 0), powers[0]) * safe_power(values.select(-3, 1), powers[1])
    return values[..., 0, 0] if pooled else values


def window_map(name: str, input: Tensor, target: Tensor, **options: Any) -> Tensor:
    """The (N, rows, columns) value of the bilevel metric `name` in each window. `options` are the metric's."""
    return evaluate(name, input, target, False, **options)


def percentage_error(
    input: Tensor, target: Tensor, *, softness: float | None = None, **options: Unpack[BilevelOptions]
) -> Tensor:
    """The share of pixels that differ, from 0 to 1."""
    return evaluate("percentage_error", input, target, True, softness=softness, **options)


def overlap(
    input: Tensor,
    target: Tensor,
    *,
    index: str = "dice",
    foreground: Foreground = "minority",
    softness: float | None = None,
    **options: Unpack[BilevelOptions],
) -> Tensor:
    """An index of how the foregrounds overlap: 1 for a window without errors, even an empty one.

    Args:
        index: "dice", "jaccard", "kulczynski_1", "kulczynski_2", "braun_blanquet", "ochiai", "sokal_michener",
            "simpson", "rogers_tanimoto", "sokal_sneath_1" or "sokal_sneath_2". The first Kulczynski index has no
            bound, and is infinite if any window has no errors.
        foreground: The target's "minority" colour in each window, or always 0 or 1.

    Example:
        >>> overlap(torch.tensor([[1, 1, 0, 0]]), torch.tensor([[1, 0, 0, 0]]), window_size=None, foreground=1)
        tensor(0.6667)
    """
    return evaluate("overlap", input, target, True, index=index, foreground=foreground, softness=softness, **options)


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

    The variant "dilated" (APE′) first grows the foreground by a pixel. "foreground" (APE″) is all errors over the
    foreground's size.
    """
    return evaluate("ape", input, target, True, variant=variant, foreground=foreground, softness=softness, **options)


def gradient_histogram(
    input: Tensor,
    target: Tensor,
    *,
    variant: Literal["product", "divergence", "weighted"] = "divergence",
    softness: float | None = None,
    **options: Unpack[BilevelOptions],
) -> Tensor:
    """How far the histograms of the contours' eight directions differ, with each count at least 1.

    "product" is GH¹. "divergence" is GH², D(target ‖ input) in nats. "weighted" is GH³, which is GH² times the ratio of
    the larger total to the smaller.
    """
    return evaluate("gradient_histogram", input, target, True, variant=variant, softness=softness, **options)


def ape_gh(
    input: Tensor,
    target: Tensor,
    *,
    exponents: tuple[float, float] = (0.2, 0.4),
    foreground: Foreground = "minority",
    softness: float | None = None,
    **options: Unpack[BilevelOptions],
) -> Tensor:
    """APE^0.2 · GH²^0.4, uncalibrated: the thesis first maps each through a logistic fit that it does not publish.

    With ratings of your own, `torchsim.evaluate.fit_product` makes the calibrated form.
    """
    return evaluate(
        "ape_gh", input, target, True, exponents=exponents, foreground=foreground, softness=softness, **options
    )


def connected_components(
    input: Tensor,
    target: Tensor,
    *,
    variant: Literal["count", "shape"] = "shape",
    dilate: bool = True,
    foreground: Foreground = "minority",
    **options: Unpack[BilevelOptions],
) -> Tensor:
    """How far the foregrounds' 8-connected components differ, after one step of dilation unless `dilate` is False.

    "count" (CC¹) compares their numbers. "shape" (CC²) is the share of pixels in error, with those of a component that
    is lost, split or merged counted several times.
    """
    return evaluate(
        "connected_components", input, target, True, variant=variant, dilate=dilate, foreground=foreground, **options
    )


def smsim(
    input: Tensor, target: Tensor, *, alpha: float = 1, beta: float = 1, **options: Unpack[BilevelOptions]
) -> Tensor:
    """The similarity in smoothness under a Markov field, from 0 to 1.

    `alpha` is the potential of a pixel that agrees with the target, and `beta` that of two equal neighbours.
    """
    return evaluate("smsim", input, target, True, alpha=alpha, beta=beta, **options)


def bilevel_lbp(input: Tensor, target: Tensor, **options: Unpack[BilevelOptions]) -> Tensor:
    """D(target ‖ input) between the windows' histograms of local binary patterns."""
    return evaluate("bilevel_lbp", input, target, True, **options)


def bilevel_lri(input: Tensor, target: Tensor, *, radius: int = 4, **options: Unpack[BilevelOptions]) -> Tensor:
    """D(target ‖ input) between the windows' histograms of LRI-A."""
    return evaluate("bilevel_lri", input, target, True, radius=radius, **options)
