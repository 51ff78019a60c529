"""The structural similarity index (SSIM): its score, its definition, its map and its terms.

Wang et al. (2004), "Image quality assessment: from error visibility to structural similarity",
https://doi.org/10.1109/TIP.2003.819861
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torchsim.core.checks import check_numbers
from torchsim.core.images import Ranges
from torchsim.core.numerics import safe_sqrt, signed_power, weighted_mean
from torchsim.kernels.ssim.contract import SSIMOptions
from torchsim.kernels.ssim.ops import ssim_maps, ssim_mean
from torchsim.structural.dispatch import Mean, evaluate, inputs_of_op, planned, reduced
from torchsim.structural.inputs import SSIMInputs, prepare_inputs
from torchsim.structural.moments import deviations, sum_and_difference
from torchsim.structural.options import WindowOptions

PLAIN = (1, 1, 1)


def ssim(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    exponents: tuple[float, float, float] = (1, 1, 1),
    **options: Unpack[WindowOptions],
) -> Tensor:
    """The structural similarity index of Wang et al. (2004): the mean over windows and channels of S₁ · S₂.

        S₁ = (2μxμy + c₁) / (μx² + μy² + c₁)        c₁ = (0.01 · range)²
        S₂ = (2σxy + c₂) / (σx² + σy² + c₂)         c₂ = (0.03 · range)²

    μ, σ² and σxy are the means, the variances and the covariance in a window, by default an 11×11 Gaussian of σ = 1.5.

    Args:
        input: (N, C, H, W), (C, H, W) or (H, W) images, or (N, C, D, H, W) volumes.
        target: The reference, of the same shape, or a batch of one.
        data_range: A width, or (low, high). By default 255 for uint8, 65535 for uint16, and 1 for floats. Each
            may be a tensor, of one value or of one for each image, which is never read back from its device.
        mask: True, or a weight that is not negative, for the pixels that count. Each window is renormalised over
            those, and counts in the mean by the weight left in it. Other pixels may hold NaN, and get no gradient.
        exponents: The powers of luminance, contrast and structure. A negative term keeps its sign.
        **options: `preset`, `window`, `window_size`, `sigma`, `border`, `constants`, `covariance`, `downsample`,
            `luma` and `crop`; see `torchsim.structural.WindowOptions`.

    Returns:
        (N,) scores, or a scalar for one image, from −1 to 1. Equal images give exactly 1.

    Examples:
        >>> ssim(torch.full((16, 16), 0.25), torch.full((16, 16), 0.5))
        tensor(0.8001)

        The formula itself, for one window of equal weights:

        >>> x, y = torch.rand(2, 7, 7, dtype=torch.float64)
        >>> covariance = ((x - x.mean()) * (y - y.mean())).mean()
        >>> s1 = (2 * x.mean() * y.mean() + 0.01**2) / (x.mean() ** 2 + y.mean() ** 2 + 0.01**2)
        >>> s2 = (2 * covariance + 0.03**2) / (x.var(correction=0) + y.var(correction=0) + 0.03**2)
        >>> torch.allclose(ssim(x, y, window="uniform", window_size=7), s1 * s2)
        True
    """
    # `_deficits`, just below, is that formula and the specification. A kernel only gets the same numbers faster.
    return 1 - ssim_deficit(input, target, data_range=data_range, mask=mask, exponents=exponents, **options)


def _deficits(inputs: SSIMInputs) -> tuple[Tensor, Tensor]:
    """The maps of a = 1 − S₁ and b = 1 − S₂, from the moments of s = x + y and d = x − y.

    As 2μxμy = μx² + μy² − μd² and 2(μx² + μy²) = μs² + μd², a is 2μd² / (μs² + μd² + 2c₁), and b likewise.
    Written so, equal windows give exactly 0, no index exceeds 1, and a small deficit keeps its digits.
    """
    c1, c2 = inputs.stabilisers()
    s, d = sum_and_difference(inputs)
    luminance_deficit = 2 * d.mean.square() / (s.mean.square() + d.mean.square() + 2 * c1)
    structure_deficit = 2 * d.variance / (s.variance + d.variance + 2 * c2)
    return luminance_deficit, structure_deficit


def _combine(a: Tensor, b: Tensor, form: str, weights: Sequence[float]) -> Tensor:
    """1 − SSIM, 1 − S₂, or one of the distances of Brunet et al. (2011), on metrics."""
    if form == "ssim":
        return a + b - a * b  # 1 − (1 − a)(1 − b)
    if form == "structure":
        return b
    if form == "distance_2":
        return safe_sqrt(weights[0] * a + weights[1] * b)
    first, second = weights[0] * safe_sqrt(a), weights[1] * safe_sqrt(b)
    return first + second if form == "distance_1" else torch.maximum(first, second)


def _contrast(inputs: SSIMInputs) -> tuple[Tensor, Tensor]:
    """The maps of the contrast term, and of the structure term that a correlation of −1 would give."""
    _, c2 = inputs.stabilisers()
    std_x, std_y = deviations(inputs)
    spread = (std_x - std_y).square()
    product = 2 * std_x * std_y + c2
    return product / (spread + product), 1 - 4 * std_x * std_y / product


@planned
def ssim_deficit(
    input: Tensor, target: Tensor, reduction: str, /, exponents: tuple[float, ...] = PLAIN, **options: Any
) -> Tensor | Mean:
    """1 − `ssim`, which keeps its digits when it is small."""
    powers = PLAIN if exponents == PLAIN else check_numbers("exponents", exponents, 3)
    inputs = prepare_inputs(input, target, **options)
    if powers == PLAIN:
        return Mean(inputs, "ssim")
    return inputs.reduced(inputs.mean_of_channels(inputs.pool(1 - _map(inputs, powers))), reduction)


def ssim_map(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    exponents: tuple[float, float, float] = (1, 1, 1),
    **options: Unpack[WindowOptions],
) -> Tensor:
    """The index of each window and channel.

    Args:
        input, target, data_range, mask, exponents: As for `ssim`.
        **options: `preset`, `window`, `window_size`, `sigma`, `border`, `constants`, `covariance`, `downsample`, `luma`
            and `crop`; see `torchsim.structural.WindowOptions`.

    Returns:
        A map from −1 to 1 with the input's axes. With the border "valid", each side is `window_size` − 1 shorter than
        the image's. A window that the mask empties gives 1.

    Examples:
        Of three windows, only the last holds the changed column:

        >>> grey, marked = torch.full((2, 3, 5), 0.5)
        >>> marked[:, 4] = 1
        >>> ssim_map(marked, grey, window_size=3).round(decimals=1)
        tensor([[1., 1., 0.]])
    """
    powers = check_numbers("exponents", exponents, 3)
    inputs = prepare_inputs(input, target, data_range, mask, **options)
    return inputs.pair.shaped_map(_map(inputs, powers))


class SSIMTerms(NamedTuple):
    """The factors of the SSIM map: luminance · contrast · structure = luminance · contrast_structure.

    Attributes:
        luminance: S₁ = (2μxμy + c₁) / (μx² + μy² + c₁).
        contrast: (2σxσy + c₂) / (σx² + σy² + c₂).
        structure: (σxy + c₂/2) / (σxσy + c₂/2).
        contrast_structure: S₂ = (2σxy + c₂) / (σx² + σy² + c₂), the second factor of the two-term form.
    """

    luminance: Tensor
    contrast: Tensor
    structure: Tensor
    contrast_structure: Tensor


def ssim_terms(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    **options: Unpack[WindowOptions],
) -> SSIMTerms:
    """The maps of luminance, contrast and structure, and of the two-term form.

    Args:
        input, target, data_range, mask: As for `ssim`.
        **options: `preset`, `window`, `window_size`, `sigma`, `border`, `constants`, `covariance`, `downsample`, `luma`
            and `crop`; see `torchsim.structural.WindowOptions`.

    Returns:
        `.luminance`, `.contrast`, `.structure` and `.contrast_structure`, each shaped as `ssim_map` and 1 at a match.
        Contrast is from 0 to 1, and the others from −1 to 1.

    Examples:
        >>> terms = ssim_terms(torch.full((11, 11), 0.25), torch.full((11, 11), 0.5))
        >>> terms.luminance, terms.contrast_structure
        (tensor([[0.8001]]), tensor([[1.]]))
    """
    inputs = prepare_inputs(input, target, data_range, mask, **options)
    return SSIMTerms(*[inputs.pair.shaped_map(term) for term in _terms(inputs)])


def _terms(inputs: SSIMInputs) -> SSIMTerms:
    maps = define if inputs.settings.window is None else evaluate
    luminance, contrast_structure = 1 - maps(inputs, "deficits", (1.0, 1.0))
    contrast, least_structure = maps(inputs, "contrast", (1.0, 1.0))
    quotient = contrast_structure / contrast
    # The bounds hold in any case. Where an image is flat they meet, and make the term exactly 1, with no gradient.
    # Whether `clamp` passes a gradient at its bound depends on the version of torch.
    floored = torch.where(quotient <= least_structure, least_structure, quotient)
    structure = torch.where(floored >= 1, 1, floored)
    return SSIMTerms(luminance, contrast, structure, contrast_structure)


def _map(inputs: SSIMInputs, exponents: tuple[float, ...]) -> Tensor:
    luminance, contrast, structure = exponents
    if contrast == structure:
        a, b = evaluate(inputs, "deficits")
        return signed_power(1 - a, luminance) * signed_power(1 - b, structure)
    terms = _terms(inputs)
    product = signed_power(terms.luminance, luminance) * signed_power(terms.contrast, contrast)
    return product * signed_power(terms.structure, structure)


def mean_difference(inputs: SSIMInputs) -> Tensor:
    """The (N, C) mean of |x − y| over the pixels, by their weights, as a share of the range."""
    inputs = inputs.in_floats()
    x, y, _, span, _ = inputs.pair
    return (weighted_mean((x - y).abs(), inputs.mask, axes=inputs.axes, keepdim=True) / span).flatten(1)


def define(inputs: SSIMInputs, form: str, weights: Sequence[float]) -> Tensor:
    """A form of `kernels.ssim.contract` in torch: two maps, or (N, C) means. A window with no weight is a match."""
    if form == "l1_ssim":
        return weights[0] * define(inputs, "ssim", weights) + weights[1] * mean_difference(inputs)
    inputs = inputs.in_floats().bordered()
    if form == "contrast":
        return torch.stack(_contrast(inputs))
    a, b = _deficits(inputs)
    if form != "deficits":
        return inputs.pool(_combine(a, b, form, weights))
    coverage = inputs.coverage()
    if coverage is not None:
        a = a * (coverage != 0)
    return torch.stack([a, b])


def _define_op(x: Tensor, y: Tensor, mask: Tensor | None, spans: Tensor | None, options: SSIMOptions) -> Any:
    inputs = inputs_of_op(x, y, mask, spans, options)
    values = reduced(define(inputs, options.form, options.weights), options.reduction)
    if options.downsample is None:
        return values
    halves = inputs.halved(options.downsample).pair
    return values, halves.input, halves.target


ssim_mean.define(_define_op)
ssim_maps.define(_define_op)
