"""Multi-scale structural similarity (MS-SSIM).

Wang et al. (2003), "Multi-scale structural similarity for image quality assessment",
https://doi.org/10.1109/ACSSC.2003.1292216
"""

from typing import Any, Unpack

import torch
from torch import Tensor

from torchsim.core.checks import TooSmallError, check_integer, check_numbers, times
from torchsim.core.constants import constant
from torchsim.core.images import Ranges
from torchsim.core.tracing import replaced
from torchsim.kernels.ssim import ops
from torchsim.kernels.ssim.contract import SSIMOptions
from torchsim.structural.dispatch import Mean, evaluate, inputs_of_op, planned, reduced
from torchsim.structural.inputs import SSIMInputs, prepare_inputs
from torchsim.structural.options import Settings, WindowOptions
from torchsim.structural.presets import convention_of

_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


def _weights(scales: int | None, weights: tuple[float, ...] | None) -> tuple[float, ...]:
    scales = None if scales is None else check_integer("scales", scales)
    if weights is not None:
        return check_numbers("weights", weights, scales, exclusive=True)
    if scales is None or scales == len(_WEIGHTS):
        return _WEIGHTS
    if scales > len(_WEIGHTS):
        raise ValueError(f"scales is {scales}, but there are published weights for 5; pass weights, one for each scale")
    return tuple([weight / sum(_WEIGHTS[:scales]) for weight in _WEIGHTS[:scales]])


def _least_shape(inputs: SSIMInputs, scales: int) -> list[int]:
    settings = inputs.settings
    step = 2 ** (scales - 1)
    if settings.window is None:
        return [1] * inputs.axes
    if convention_of(settings.preset).halving == "floor":
        return [len(taps) * step for taps in settings.window]
    if settings.border != "valid":
        return [1] * inputs.axes
    return [(len(taps) - 1) * step + 1 for taps in settings.window]


def _check_size(inputs: SSIMInputs, scales: int) -> None:
    shape = inputs.pair.input.shape[2:]

    def fits(count: int) -> bool:
        return all(have >= need for have, need in zip(shape, _least_shape(inputs, count), strict=True))

    if not fits(scales):
        fewer = [count for count in range(1, scales) if fits(count)]
        if fewer:
            advice = f"pass scales={fewer[-1]} or a smaller window_size"
        else:
            advice = inputs.about_volumes() or "pass a smaller window_size"
        if convention_of(inputs.settings.preset).halving != "floor" and (fewer or inputs.axes == 2):
            advice += f', or a border such as "reflect", which keeps all {scales}'
        raise TooSmallError(
            f"input and target are {times(shape)}, but {scales} scales need at least "
            f"{times(_least_shape(inputs, scales))}; {advice}"
        )


def _structure_and_halves(inputs: SSIMInputs, halving: str, pads_all_axes: bool) -> tuple[Tensor, SSIMInputs]:
    """The (N, C) mean of 1 − S₂, and the next scale. The libraries differ in what they do with an odd side."""
    if pads_all_axes and any(side % 2 for side in inputs.pair.input.shape[2:]):
        return evaluate(inputs, "structure"), inputs.padded([(1, 0)] * inputs.axes, "replicate").averaged(2)
    if inputs.mask is None and inputs.axes == 2:
        deficits, x, y = evaluate(inputs, "structure", downsample=halving)
        return deficits, inputs.holding(x, y, None)
    return evaluate(inputs, "structure"), inputs.halved(halving)


def _terms(inputs: SSIMInputs, scales: int, halving: str, last: Settings, pads_all_axes: bool = False) -> Tensor:
    """The (N, C, scales) means of S₂, and at the coarsest scale, which has the settings `last`, of SSIM."""
    deficits = []
    for _ in range(scales - 1):
        found, inputs = _structure_and_halves(inputs, halving, pads_all_axes)
        deficits.append(found)
    deficits.append(evaluate(SSIMInputs(inputs.pair, inputs.mask, last), "ssim"))
    return 1 - torch.stack(deficits, -1)


def _product(terms: Tensor, powers: tuple[float, ...], stop_at_zero: bool) -> Tensor:
    """Π tⱼ^wⱼ along the last axis, or where a term is not positive Σ wⱼ·min(tⱼ, 0)."""
    exponents = constant(powers, terms)
    product = (terms.clamp_min(1e-30).log() * exponents).sum(-1).exp()
    shortfall = (terms.clamp_max(0) * exponents).sum(-1)
    if stop_at_zero:  # The gradient stays.
        shortfall = shortfall - shortfall.detach()
    return torch.where(terms.amin(-1) <= 0, shortfall, product)


def ms_ssim(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    scales: int | None = None,
    weights: tuple[float, ...] | None = None,
    **options: Unpack[WindowOptions],
) -> Tensor:
    """The product Π tⱼ^wⱼ over scales, where tⱼ is the mean of S₂, and at the coarsest scale the mean SSIM.

    Each scale averages 2×2 boxes of the one before, repeating an odd last row or column. A negative term has no such
    power; the score is then Σ wⱼ·min(tⱼ, 0), which joins the product at 0 and has a gradient that leads back to it.
    With a preset the score stops at 0, as other libraries' do, and keeps that gradient.

    Args:
        input, target, data_range, mask: As for `ssim`.
        scales: How many scales, 5 by default, which needs 161×161 pixels or a `border`. Fewer take the first of the
            published weights, scaled to sum to 1.
        weights: The power of each scale, finest first, in place of the published ones.
        **options: `preset`, `window`, `window_size`, `sigma`, `border`, `constants`, `covariance`, `downsample`, `luma`
            and `crop`; see `torchsim.structural.WindowOptions`.

    Returns:
        (N,) scores, or a scalar for one image: the mean over channels, which is at most 1, and 1 at a match.

    Examples:
        Brightness counts only at the coarsest scale, so a pair whose `ssim` is 0.8 scores higher:

        >>> dark, light = torch.full((64, 64), 0.25), torch.full((64, 64), 0.5)
        >>> round(float(ms_ssim(dark, light, scales=3)), 2)
        0.9
    """
    return 1 - ms_ssim_deficit(
        input, target, data_range=data_range, mask=mask, scales=scales, weights=weights, **options
    )


@planned
def ms_ssim_deficit(
    input: Tensor, target: Tensor, reduction: str, /, scales: int | None = None, weights: Any = None, **options: Any
) -> Tensor | Mean:
    """1 − `ms_ssim`."""
    powers = _weights(scales, weights)
    convention = convention_of(options.get("preset"))
    if "downsample" in convention.options:  # Only a library's single-scale code downsamples first.
        options = {"downsample": 1, **options}
    inputs = prepare_inputs(input, target, **options)
    _check_size(inputs, len(powers))
    is_usual = not (
        convention.pads_all_axes or convention.borders_last_scale_only or convention.averages_channels_first
    )
    if is_usual and inputs.mask is None and inputs.axes == 2:
        form = "multiscale_clamped" if convention.stops_at_zero else "multiscale"
        return Mean(inputs, form, powers, convention.halving)
    settings = inputs.settings
    if convention.borders_last_scale_only:
        settings = replaced(settings, border=options.get("border", "valid"))
    finest = SSIMInputs(inputs.pair, inputs.mask, settings)
    terms = _terms(finest, len(powers), convention.halving, inputs.settings, convention.pads_all_axes)
    if convention.averages_channels_first:
        scores = _product(inputs.mean_of_channels(terms), powers, convention.stops_at_zero)
    else:
        scores = inputs.mean_of_channels(_product(terms, powers, convention.stops_at_zero))
    return 1 - inputs.reduced(scores, reduction)


def _define_op(x: Tensor, y: Tensor, mask: None, spans: Tensor | None, options: SSIMOptions) -> Tensor:
    inputs = inputs_of_op(x, y, mask, spans, options)
    assert options.downsample is not None
    terms = _terms(inputs, len(options.weights), options.downsample, inputs.settings)
    return 1 - reduced(_product(terms, options.weights, options.form == "multiscale_clamped"), options.reduction)


ops.ms_ssim.define(_define_op)
