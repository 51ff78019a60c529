"""Multi-scale SSIM (Wang, Simoncelli and Bovik 2003)."""

from typing import Unpack

import torch
from torch import Tensor

from torchsim.core.checks import TooSmallError, check_integer, check_numbers, times
from torchsim.core.constants import constant
from torchsim.core.images import DataRange
from torchsim.core.numerics import safe_power
from torchsim.kernels.ssim import SSIM, STRUCTURE
from torchsim.structural.deficits import mean_deficit
from torchsim.structural.options import WindowOptions
from torchsim.structural.scene import Scene, prepare_scene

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


def _least_shape(scene: Scene, scales: int) -> list[int]:
    settings, step = scene.settings, 2 ** (scales - 1)
    if settings.preset == "torchmetrics":
        return [size * step for size in settings.sizes]
    if settings.border != "valid" or settings.window == "whole":
        return [1] * scene.axes
    return [(size - 1) * step + 1 for size in settings.sizes]


def _check_size(scene: Scene, scales: int) -> None:
    shape = scene.pair.input.shape[2:]

    def fits(count: int) -> bool:
        return all(have >= need for have, need in zip(shape, _least_shape(scene, count), strict=True))

    if not fits(scales):
        fewer = [count for count in range(1, scales) if fits(count)]
        advice = f"pass scales={fewer[-1]} or a smaller window_size" if fewer else "pass a smaller window_size"
        raise TooSmallError(
            f"input and target are {times(shape)}, but {scales} scales need at least "
            f"{times(_least_shape(scene, scales))}; {advice if fewer else scene.about_volumes() or advice}"
        )


def _halve(scene: Scene) -> Scene:
    """Average 2×2 boxes. The libraries differ in what they do with an odd side."""
    if scene.settings.preset == "torchmetrics":
        return scene.averaged(2)
    if scene.settings.preset == "pytorch-msssim":
        return scene.padded([(size % 2, 0) for size in scene.pair.input.shape[2:]], "zeros").averaged(2)
    return scene.downsampled(2)


def ms_ssim(
    input: Tensor,
    target: Tensor,
    *,
    data_range: DataRange = None,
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
        scales: How many scales, 5 by default, which needs 161×161 pixels. Fewer take the first of the published
            weights, scaled to sum to 1.
        weights: The power of each scale, finest first, in place of the published ones.

    The other arguments, and the shapes, are those of `ssim`.

    Example:
        >>> image = torch.rand(3, 64, 64)
        >>> ms_ssim(image, image, scales=3)
        tensor(1.)
    """
    powers = _weights(scales, weights)
    if options.get("preset") == "matlab":  # Only the authors' single-scale code downsamples first.
        options = {"downsample": 1, **options}
    scene = prepare_scene(input, target, data_range, mask, options)
    _check_size(scene, len(powers))
    pair, settings = scene.pair, scene.settings
    # torchmetrics drops the border of all scales but the last, and averages the channels before taking powers.
    finer = settings._replace(border=options.get("border", "valid")) if settings.preset == "torchmetrics" else settings
    deficits = []
    for _ in powers[1:]:
        deficits.append(mean_deficit(Scene(scene.pair, scene.mask, finer), STRUCTURE))
        scene = _halve(scene)
    terms = 1 - torch.stack([*deficits, mean_deficit(scene, SSIM)], -1)
    if settings.preset == "torchmetrics":
        terms = terms.mean(1, keepdim=True)
    exponents = constant(powers, terms)
    first, *factors = safe_power(terms, exponents).unbind(-1)
    for factor in factors:  # The gradient of `prod` reads values back from the device.
        first = first * factor
    shortfall = (terms.clamp_max(0) * exponents).sum(-1)
    return pair.shaped((first + (shortfall - shortfall.detach() if settings.preset else shortfall)).mean(1))
