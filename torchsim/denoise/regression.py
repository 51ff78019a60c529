"""Non-local (NL) denoising by fitting each patch with an affine combination of its nearest patches.

The first pass is that of NL-Ridge (2022). The later ones take their coefficients from the pass before, and some leave
part of the noise for the next, as in LIChI (2024).

Herbreteau and Kervrann (2022), "Towards a unified view of unsupervised non-local methods for image denoising: the
NL-Ridge approach", https://doi.org/10.1109/ICIP46576.2022.9897992
Herbreteau and Kervrann (2024), "Linear combinations of patches are unreasonably effective for single-image denoising",
https://doi.org/10.1109/TIP.2024.3436651
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchsim.core.checks import check_choice, times
from torchsim.core.images import DataRange, prepare
from torchsim.core.tracing import fix_sides, is_known_empty
from torchsim.denoise.absent import absent_values, filled, find_gaps
from torchsim.denoise.blind import model_for, model_of
from torchsim.denoise.groups import Muted, find_groups, fitted_to, muted_by, regress
from torchsim.denoise.layer import DenoiserLayer
from torchsim.denoise.noise_model import NoiseModel, photons_of
from torchsim.denoise.opponent import copies_of_grey, from_opponent, to_opponent
from torchsim.denoise.photons import Photons
from torchsim.denoise.strength import JUMP, Level, as_plane, local_mean, white_levels
from torchsim.kernels.regression.ops import Grouping, Stacking

Effort = Literal["low", "medium", "high"]


class _Pass(NamedTuple):
    """One pass over the image.

    Attributes:
        grouping: How to search, or None to keep the groups of the pass before.
        gain: A factor on the variance of the noise.
        kept: The share of the noise's deviation to leave for the next pass.
        thickness: The slices that a patch of a volume spans.
    """

    grouping: Grouping | None
    gain: float
    kept: float = 0.0
    thickness: int = 1


# The gains and shares were fitted by gradient descent, on crops of the photographs in scikit-image and PyWavelets.
_PASSES = {
    "low": (
        _Pass(Grouping(patch=9, stride=4, search=31, members=16), gain=1.4),
        _Pass(Grouping(patch=8, stride=4, search=47, members=48), gain=0.7),
    ),
    "medium": (
        _Pass(Grouping(patch=11, stride=4, search=47, members=16), gain=1.35),
        _Pass(Grouping(patch=8, stride=4, search=47, members=48), gain=0.6, kept=0.5),
        _Pass(None, gain=1.35),
    ),
    "high": (
        _Pass(Grouping(patch=11, stride=3, search=63, members=16), gain=1.25),
        _Pass(Grouping(patch=8, stride=4, search=63, members=64), gain=0.67, kept=0.58),
        _Pass(None, gain=0.78, kept=0.47),
        _Pass(Grouping(patch=6, stride=3, search=63, members=64), gain=1.15, kept=0.34),
        _Pass(None, gain=1.5, kept=0.1),
        _Pass(Grouping(patch=6, stride=3, search=63, members=64), gain=1.35),
    ),
}
_SPARSE = Stacking(slice_stride=2, slice_reach=2)
_DENSE = Stacking(slice_stride=1, slice_reach=3)
_PASSES_IN_DEPTH = {
    "low": (
        _Pass(Grouping(patch=6, stride=4, search=17, members=16, stacking=_SPARSE), gain=1.4, thickness=3),
        _Pass(Grouping(patch=5, stride=4, search=17, members=48, stacking=_SPARSE), gain=0.8, thickness=2),
    ),
    "medium": (
        _Pass(Grouping(patch=7, stride=4, search=19, members=16, stacking=_DENSE), gain=1.35, thickness=3),
        _Pass(Grouping(patch=5, stride=3, search=19, members=48, stacking=_DENSE), gain=0.6, kept=0.5, thickness=2),
        _Pass(None, gain=1.35),
    ),
    "high": (
        _Pass(Grouping(patch=7, stride=3, search=23, members=16, stacking=_DENSE), gain=1.25, thickness=3),
        _Pass(Grouping(patch=5, stride=3, search=23, members=64, stacking=_DENSE), gain=0.67, kept=0.58, thickness=3),
        _Pass(None, gain=0.78, kept=0.47),
        _Pass(Grouping(patch=5, stride=3, search=23, members=64, stacking=_DENSE), gain=1.15, kept=0.34, thickness=2),
        _Pass(None, gain=1.5, kept=0.1),
        _Pass(Grouping(patch=5, stride=3, search=23, members=64, stacking=_DENSE), gain=1.35, thickness=2),
    ),
}
DEPTH_MARGIN = 3
"""The slices of context that a run of a volume's slices needs on each side, to be denoised nearly as in the whole."""
_FIRST_DAMPING = 0.2  # The noisy image is its own pilot, and its noise already acts as a ridge.
_MOST_REMOVED = 1.5  # From a slice, in variances of its noise.
_NO_LIMIT = 1e12
_NOISE_IN_GUIDE = 0.3  # After two passes, patches match better with some of what was removed.


class _Noise(NamedTuple):
    """An (N, C) `balance` as in `NoiseModel`, and the variances of grey and of colour, by image or by pixel."""

    balance: Tensor
    grey: Tensor
    colour: Tensor


def _from_model(model: NoiseModel, photons: Photons, unit: Tensor) -> _Noise:
    """Where there are photons, the noise that is left once they are stabilised to the model's level of grey."""
    by_image = (-1, *[1] * (unit.ndim - 1))
    factor = torch.where(photons.found.view(by_image), 1, model.factor_at(local_mean(unit.mean(1, keepdim=True), 9)))
    grey, colour = [(level.view(by_image) * factor).square() for level in (model.grey, model.colour)]
    copies = torch.where(photons.found, copies_of_grey(unit), 1).view(by_image)
    return _Noise(torch.where(photons.found[:, None], 1, model.balance), copies * grey, colour)


def _from_levels(sigma: Level, unit: Tensor, span: float) -> _Noise:
    is_by_channel = isinstance(sigma, Tensor) and sigma.ndim == unit.ndim and sigma.shape[1] == unit.shape[1] > 1
    if isinstance(sigma, Tensor) and is_by_channel:
        variances = (torch.cat([as_plane("sigma", channel, unit) for channel in sigma.split(1, 1)], 1) / span).square()
        means = variances.flatten(2).mean(2)
        means = means + 1e-6 * means.mean(1, keepdim=True) + 1e-20
        balance, variance = (means / means.mean(1, keepdim=True)).sqrt(), variances.mean(1, keepdim=True)
    else:
        balance, variance = unit.new_ones(1, unit.shape[1]), (as_plane("sigma", sigma, unit) / span).square()
    return _Noise(balance, copies_of_grey(unit).view(-1, *[1] * (unit.ndim - 1)) * variance, variance)


class _Part(NamedTuple):
    """Planes that share their coefficients, between two passes.

    Attributes:
        partial: The planes with some of their noise removed.
        left: The share of the noise's deviation that `partial` still has, by pixel.
    """

    noisy: Tensor
    variance: Tensor
    estimate: Tensor
    partial: Tensor
    left: Tensor | float = 1.0


def _mean_square(planes: Tensor) -> Tensor:
    return planes.square() if planes.shape[1] == 1 else planes.square().mean(1, keepdim=True)


def _advance(
    part: _Part, step: _Pass, corners: Tensor, grouping: Grouping, damping: float, muted: Muted | None
) -> _Part:
    variance = part.variance * (step.gain * part.left**2)
    estimate = regress(part.partial, part.estimate, variance, corners, grouping, damping, muted)
    if not step.kept:
        return part._replace(estimate=estimate)
    partial = estimate.lerp(part.partial, step.kept / part.left)
    # Less is removed at edges than in flat areas, so what is left is measured.
    removed = local_mean(_mean_square(part.noisy - partial), 9) / (part.variance + 1e-14)
    left = (1 - (removed + 1e-6).sqrt()).clamp_min(step.kept / 2 + 0.05)
    return part._replace(estimate=estimate, partial=partial, left=left)


def _joined(planes: list[Tensor]) -> Tensor:
    return planes[0] if len(planes) == 1 else torch.cat(planes, 1)


def _guide(parts: list[_Part], number: int) -> Tensor:
    if number == 0:  # The colour differences are still mostly noise.
        return parts[0].noisy
    if number == 1:
        return _joined([part.estimate for part in parts])
    return _joined([part.estimate.lerp(part.partial, _NOISE_IN_GUIDE) for part in parts])


def _grouping_for(grouping: Grouping, thickness: int, planes: Tensor) -> Grouping:
    if planes.ndim == 4:
        return fitted_to(grouping, *planes.shape[2:])
    depth, height, width = planes.shape[2:]
    thickness = min(thickness, (depth + 1) // 2)
    stacking = grouping.stacking._replace(slice_stride=min(grouping.stacking.slice_stride, thickness))
    return fitted_to(grouping._replace(stacking=stacking), height, width, slices=depth - thickness + 1)


def _denoise(planes: Tensor, noise: _Noise, gain: Tensor, passes: tuple[_Pass, ...]) -> Tensor:
    """The noise in a plane of grey and planes of colour. All share their groups, and colours their fits in twos."""
    grey = planes[:, :1]
    colours = [planes[:, first : first + 2] for first in range(1, planes.shape[1], 2)]
    parts = [_Part(grey, gain * noise.grey, estimate=grey, partial=grey)]
    parts += [_Part(colour, gain * noise.colour, estimate=colour, partial=colour) for colour in colours]
    blank = (gain == 0).flatten(3).all(3)[:, 0] if planes.ndim == 5 else None
    for number, step in enumerate(passes):
        if step.grouping:
            grouping = _grouping_for(step.grouping, step.thickness, planes)
            corners = find_groups(_guide(parts, number), grouping)
            muted = None if blank is None else muted_by(blank, corners, grouping, planes)
        damping = _FIRST_DAMPING if number == 0 else 1.0
        parts = [_advance(part, step, corners, grouping, damping, muted) for part in parts]
    return planes - _joined([part.estimate for part in parts])


def _noise_in(unit: Tensor, noise: _Noise, gain: Tensor, effort: Effort) -> Tensor:
    """Only the noise is turned back to the channels, so that where none was found they stay to the last bit."""
    if len(unit) == 0:
        return unit
    passes = _PASSES[effort] if unit.ndim == 4 or unit.shape[2] == 1 else _PASSES_IN_DEPTH[effort]
    found = _denoise(to_opponent(unit, noise.balance), noise, gain, passes)
    return from_opponent(found, noise.balance)


def _by_slice(noise: _Noise, volumes: Tensor, present: Tensor) -> tuple[_Noise, Tensor]:
    """In the volumes whose level changes, each slice's own noise and the most variance that it may lose.

    `present` is the `volumes` with their gaps filled.
    """
    slices, shape = volumes.transpose(1, 2).flatten(0, 1), (len(volumes), volumes.shape[2])
    model = model_of(slices)
    levels = white_levels(slices.detach(), model).view(shape)
    is_blank = absent_values(slices).flatten(1).all(1).view(shape)
    changes = (levels.amax(1) > JUMP * levels.masked_fill(is_blank, torch.inf).amin(1)).view(-1, 1, 1, 1, 1)
    factor = model.factor_at(local_mean(present.mean(1).flatten(0, 1)[:, None], 9))
    grey, colour = [
        (level.view(-1, 1, 1, 1) * factor).square().view_as(noise.grey) for level in (model.grey, model.colour)
    ]
    own = _Noise(noise.balance, torch.where(changes, grey, noise.grey), torch.where(changes, colour, noise.colour))
    most = _MOST_REMOVED * model.sigma.square().mean(1) * factor.square().mean((1, 2, 3))
    return own, torch.where(changes, most.view(shape)[:, None, :, None, None], _NO_LIMIT)


def _noise_by_model(unit: Tensor, model: NoiseModel, gain: Tensor, effort: Effort, absent: Tensor | None) -> Tensor:
    """Given what was `absent` from volumes, their slices may depart from the model."""
    photons = photons_of(model)
    has_none = is_known_empty(photons.found)
    even = unit if has_none else photons.stabilised(unit, model.grey)
    levels = _from_model(model, photons, unit)
    if absent is None:
        noise = _noise_in(even, levels, gain, effort)
    else:
        levels, most = _by_slice(levels, even.masked_fill(absent, torch.nan), even)
        noise = _noise_in(even, levels, gain, effort)
        taken = noise.square().mean((1, 3, 4), keepdim=True)  # A clean slice joins the groups of its noisy neighbours.
        noise = noise * ((most * gain.clamp_min(1) + 1e-14) / (taken + 1e-10)).clamp_max(1).sqrt()
    if has_none:
        return noise
    has_photons = photons.found.view(-1, *[1] * (unit.ndim - 1))
    return torch.where(has_photons, unit - photons.restored(even - noise, model.grey, unit), noise)


def nl_regression(
    image: Tensor,
    *,
    sigma: Level | NoiseModel | None = None,
    effort: Effort = "medium",
    strength: Level = 1,
    data_range: DataRange = None,
) -> Tensor:
    """Denoise by fitting each patch with an affine combination of the patches most like it.

    Gradients reach the image, `sigma` and `strength`. The choice of neighbours counts as constant.

    Args:
        image: (N, C, H, W), (C, H, W) or (H, W), of any type, size and number of channels. Or (N, C, D, H, W) volumes
            or clips, whose patches span a few slices, and find their like in the slices nearby.
        sigma: The deviation of white noise, in the image's units: a number, an (N,) tensor, one value for each pixel,
            or (N, C, 1, 1) for each channel. It may also be a `NoiseModel`, which by default is estimated.
        effort: "low", "medium" or "high" take two, three or six passes.
        strength: A factor on the deviation of the noise, given or not. Above 1 it smooths more.
        data_range: As for `ssim`.

    Returns:
        Floats of the image's shape and range, not clipped. NaN, infinity and flat areas stay as they are.

    Examples:
        >>> noisy = 0.5 + 0.1 * torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(nl_regression(noisy).std() < 0.02)
        True
    """
    check_choice("effort", effort, _PASSES)
    images = prepare(image, data_range, volumes=True)
    if images.data.shape[1:].numel() >= 2**31:  # The places of its patches are int32.
        raise ValueError(f"image is {times(image.shape)}, and one may have under 2³¹ values; denoise it in pieces")
    unit = images.unit()
    fix_sides(unit)
    gain = as_plane("strength", strength, unit).square()
    gaps = find_gaps(unit)
    absent = gaps.holes | gaps.flat
    mirrored = filled(unit, absent)
    # What is absent is made smooth, and so given no noise.
    present = unit if is_known_empty(absent) else torch.where(absent, local_mean(mirrored, 5), unit)
    gain = gain * ~absent.all(1, keepdim=True)
    if sigma is None or isinstance(sigma, NoiseModel):
        may_change = sigma is None and unit.ndim == 5 and unit.shape[2] > 1 and len(unit) > 0
        model = model_for(sigma, images, unit, known=(gaps, mirrored))
        noise = _noise_by_model(present, model, gain, effort, absent if may_change else None)
    else:
        noise = _noise_in(present, _from_levels(sigma, present, images.span), gain, effort)
    return images.data.to(unit.dtype).sub(torch.where(absent, 0, noise), alpha=images.span).reshape(image.shape)


class NLRegression(DenoiserLayer):
    """`nl_regression` as a layer. Its parameter, `log_strength`, is the logarithm of a factor on `strength`, from 0.

    Args:
        sigma, effort, strength, data_range: As for `nl_regression`. They can also go to the call. An `nn.Parameter` is
            trained.
    """

    _function = staticmethod(nl_regression)

    def __init__(
        self,
        *,
        sigma: Level | None = None,
        effort: Effort = "medium",
        strength: Level = 1,
        data_range: DataRange = None,
    ) -> None:
        super().__init__(sigma=sigma, effort=effort, strength=strength, data_range=data_range)
