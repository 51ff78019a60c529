"""Estimating a camera's noise, which differs by channel and by brightness, and is correlated between pixels.

Correlated noise hides in the finest details, and shows at the coarser scales where texture does too. Two things tell
them apart. Noise lies everywhere, so the next flattest blocks have as much as the flattest. And its spectrum levels
off towards low frequencies, where that of texture keeps rising.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.core.images import DataRange, prepare
from torchsim.core.numerics import safe_sqrt
from torchsim.core.tracing import fix_sides
from torchsim.denoise.noise import estimate_noise
from torchsim.denoise.opponent import reflect_channels
from torchsim.denoise.spectra import (
    CORNER,
    HIGH,
    LOW,
    MIDDLE,
    NEIGHBOURS,
    WHOLE,
    densities,
    flat_blocks,
    has_enough_blocks,
)

_TINY = 1e-14  # A variance far below any file's rounding, which keeps ratios finite.
_HARMLESS = 0.012  # Taking so much texture for noise, as a share of the range, hardly shows.
_GREY_GAIN = 1.7  # From the measured bands to the lower frequencies, where most of the noise lies.


class NoiseModel(NamedTuple):
    """The noise of N images, in their own units. The batch axis is kept for a single image too.

    Attributes:
        sigma: (N, C). The deviation of a pixel in each channel, where `factor` is 1.
        correlation: (N,). That of the noise in two neighbouring pixels, which is 0 for white noise.
        brightness, factor: (N, K). The factor on the deviations at some rising means of the channels.
        balance: (N, C). The channels' noise relative to each other, with a mean square of 1.
        grey, colour: (N,). The deviation of the white noise that takes as much smoothing as this noise does, along
            the direction of grey and across it, once the channels are divided by `balance`.
    """

    sigma: Tensor
    correlation: Tensor
    brightness: Tensor
    factor: Tensor
    balance: Tensor
    grey: Tensor
    colour: Tensor

    def factor_at(self, brightness: Tensor) -> Tensor:
        """`factor` at (N, 1, H, W) brightnesses, by linear interpolation."""
        knots, values = self.brightness[..., None, None], self.factor[..., None, None]
        result = values[:, :1].expand_as(brightness)
        for knot in range(1, knots.shape[1]):
            start, end = knots[:, knot - 1 : knot], knots[:, knot : knot + 1]
            passed = ((brightness - start) / (end - start).clamp_min(1e-12)).clamp(0, 1)
            result = result + passed * (values[:, knot : knot + 1] - values[:, knot - 1 : knot])
        return result

    def rescaled(self, scale: float, shift: float) -> "NoiseModel":
        """The model of scale · image + shift."""
        return self._replace(
            sigma=scale * self.sigma,
            brightness=scale * self.brightness + shift,
            grey=scale * self.grey,
            colour=scale * self.colour,
        )


def _ramp(value: Tensor, zero_at: float, one_at: float) -> Tensor:
    return ((value - zero_at) / (one_at - zero_at)).clamp(0, 1)


def _between(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    return first * (second / first) ** share


def _near_one_is_one(ratio: Tensor, slack: float) -> Tensor:
    """Ratios within the `slack` of 1, which is what sampling leaves, become 1. Those twice as far stay as they are."""
    logarithm = ratio.log()
    return (logarithm * _ramp(logarithm.abs(), slack, 2 * slack)).exp()


def _typical(by_class: Tensor) -> Tensor:
    """Of (N, planes, classes, bands), a low value over the classes: some have no flat block, and a few little noise."""
    return by_class.sort(dim=2).values[:, :, by_class.shape[2] // 3]


def _amplitudes(coefficients: Tensor, balance: Tensor) -> Tensor:
    """The root of each band's density, as (N, planes, classes, 4): for grey, and with several channels for colour."""
    planes = reflect_channels(coefficients / balance[:, :, None, None, None, None], balance)
    bands = densities(planes)[..., :WHOLE]
    if bands.shape[1] > 1:
        bands = torch.cat([bands[:, :1], bands[:, 1:].mean(1, keepdim=True)], 1)
    return (bands + _TINY).sqrt()


def _balance(by_channel: Tensor) -> Tensor:
    """From each channel's (N, C) variance in the high band."""
    variances = by_channel + 1e-4 * by_channel.mean(1, keepdim=True) + _TINY
    ratios = _near_one_is_one((variances / variances.mean(1, keepdim=True)).sqrt(), slack=0.08)
    return ratios / ratios.square().mean(1, keepdim=True).sqrt()


def _levels_off(amplitudes: Tensor) -> Tensor:
    """1 for a spectrum that bends as that of noise does, down to 0 for a power law, like that of texture."""
    coarse_slope = amplitudes[..., LOW] / amplitudes[..., MIDDLE]
    fine_slope = amplitudes[..., MIDDLE] / amplitudes[..., HIGH]
    return _ramp(coarse_slope, zero_at=2.4, one_at=2.0) * _ramp(fine_slope / coarse_slope, zero_at=1.15, one_at=1.5)


def _factors(by_class: Tensor, typical: Tensor, correlated: Tensor, trust: Tensor) -> Tensor:
    """From the (N, classes, 4) amplitudes of grey. A class counts as noisier only if its spectrum is that of noise."""
    ratios = by_class / typical[:, None]
    ratio = _between(ratios[..., HIGH], ratios[..., MIDDLE], correlated / 2)
    is_white = _ramp(by_class[..., MIDDLE] / by_class[..., HIGH], zero_at=1.4, one_at=1.15)
    keeps_its_shape = _ramp(ratios[..., LOW] / ratio, zero_at=1.8, one_at=1.3)
    is_noise = torch.lerp(is_white, trust * keeps_its_shape * _levels_off(by_class), correlated)
    return _near_one_is_one(torch.lerp(ratio.clamp_max(1), ratio, is_noise), slack=0.05).clamp_max(4)


def _white_model(unit: Tensor) -> NoiseModel:
    """For images too small to show more than one level."""
    sigma = estimate_noise(unit) if min(unit.shape[2:]) > 1 and len(unit) else 0 * unit.sum((1, 2, 3))
    ones = unit.new_ones(unit.shape[:2])
    return NoiseModel(
        sigma=sigma[:, None] * ones,
        correlation=0 * sigma,
        brightness=ones[:, :1] / 2,
        factor=ones[:, :1],
        balance=ones,
        grey=sigma,
        colour=sigma,
    )


def model_of(unit: Tensor) -> NoiseModel:
    """The model of (N, C, H, W) floats of range 1."""
    fix_sides(unit)
    if len(unit) == 0 or not has_enough_blocks(*unit.shape[2:]):
        return _white_model(unit)
    blocks = flat_blocks(unit)
    by_channel = _typical(densities(blocks.flattest))
    balance = _balance(by_channel[..., HIGH])
    by_class = _amplitudes(blocks.flattest, balance)
    typical, following = _typical(by_class), _typical(_amplitudes(blocks.next_flattest, balance))
    low, middle, high = typical[..., LOW], typical[..., MIDDLE], typical[..., HIGH]

    still_falling = (1.05 * typical[..., CORNER] / high).clamp_max(1)  # Then part of the high band is texture.
    white = high * still_falling**3
    correlated = _ramp(middle / high, zero_at=1.3, one_at=1.8)
    lies_everywhere = _ramp(following[:, :1, MIDDLE] / middle[:, :1], zero_at=2.2, one_at=1.5)
    trust = lies_everywhere * _levels_off(typical[:, :1])

    for_grey = _GREY_GAIN * (low[:, :1] * middle[:, :1]).sqrt()
    for_colour = (low * (low / middle).clamp(1.5, 3.5))[:, 1:]  # Cameras leave it in blotches, coarser than any band.
    claimed = torch.cat([for_grey, torch.minimum(for_colour, 3 * for_grey)], 1)
    believed = _between(claimed.clamp_max(_HARMLESS * unit.shape[1] ** 0.5), claimed, trust)
    levels = torch.lerp(white, torch.maximum(believed, white), correlated)

    share = ((levels - white) / (claimed - white).clamp_min(1e-7))[:, :1].clamp_max(1)
    nans = 0 * unit.detach().sum((1, 2, 3))  # Sorting would hide them.
    return NoiseModel(
        sigma=torch.lerp(white[:, :1] * balance, safe_sqrt(by_channel[..., WHOLE]), share) + nans[:, None],
        correlation=share[:, 0] * by_channel[..., NEIGHBOURS].sum(1) / (by_channel[..., WHOLE].sum(1) + _TINY),
        brightness=blocks.brightness,
        factor=_factors(by_class[:, 0], typical[:, 0], correlated[:, :1], trust),
        balance=balance,
        grey=levels[:, 0] + nans,
        colour=levels[:, -1] + nans,
    )


def estimate_noise_model(image: Tensor, *, data_range: DataRange = None) -> NoiseModel:
    """Estimate each image's noise by channel and by brightness, and its correlation, from its flattest blocks.

    Padding and clipped areas are left out. Below about 41×41 pixels the noise is taken to be white and even.

    Examples:
        >>> model = estimate_noise_model(0.5 + torch.tensor([0.1, 0.02])[:, None, None] * torch.randn(2, 256, 256))
        >>> [round(sigma, 2) for sigma in model.sigma[0].tolist()]
        [0.1, 0.02]
    """
    images = prepare(image, data_range)
    return model_of(images.unit()).rescaled(images.width, images.low)
