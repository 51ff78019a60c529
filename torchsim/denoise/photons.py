"""Photon noise, whose variance is a straight line in the brightness: finding that line, and making the noise even.

The transform is Anscombe's, generalised to added read noise (Murtagh et al. 1995). Its inverse is the closed form of
Mäkitalo and Foi (2013), which has no bias even at a few photons.

Anscombe (1948), "The transformation of Poisson, binomial and negative-binomial data",
https://doi.org/10.1093/biomet/35.3-4.246
Murtagh et al. (1995), "Image restoration with noise suppression using a multiresolution support",
https://ui.adsabs.harvard.edu/abs/1995A%26AS..112..179M
Mäkitalo and Foi (2013), "Optimal inversion of the generalized Anscombe transformation for Poisson-Gaussian noise",
https://doi.org/10.1109/TIP.2012.2202675
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.denoise.spectra import CORNER, HIGH, MIDDLE, BlockStatistics, without_texture
from torchsim.kernels.formulas.ops import formula

_TINY = 1e-20
_ROUNDS = 5
_LEAST_TRUST = 1e-12  # So that no mean is without weights.
_OUTLIER = 0.4  # The logarithm of a block's energy over the line's at which it counts half. Noise alone gives 0.13.
_LEAST_RISE = 1.8  # Of the variance, from the dark blocks to the bright. With less, the noise is taken to be even.
_LEAST_IN_THE_CORNER = 0.8  # Of that rise.
_MOST_SHORTFALL = 0.22
_LEAST_WHITENESS = 0.7  # The corner of the spectrum over its whole high band.
_MOST_COHERENCE = 0.5  # Each channel counts its own photons, where texture is alike in all.
_LEAST_SUPPORT = 0.03  # The share of the blocks that are nearly all noise, and lie on the line.
_DEEPEST = 4  # In gains below the offset. Read noise of any size takes under one value in 30,000 further.
_DARKEST = math.sqrt(1.5)  # What no light is transformed to.


class Photons(NamedTuple):
    """The variance at a value v is `gain` · (v − `offset`), with (N, C) gains, in the (N,) images where `found`.

    The (N,) `offset` lies below the black level by the read noise's variance over the gain.
    """

    found: Tensor
    gain: Tensor
    offset: Tensor

    def _along(self, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        spatial = [1] * (images.ndim - 2)
        found = self.found.view(-1, 1, *spatial)
        gain = torch.where(found, self.gain.view(*self.gain.shape, *spatial), 1)
        return found, gain, torch.where(found, self.offset.view(-1, 1, *spatial), 0)

    def stabilised(self, images: Tensor, deviation: Tensor) -> Tensor:
        """The images, with noise of an (N,) `deviation` everywhere where photons were found."""
        found, gain, offset = self._along(images)
        scale = 2 * deviation.view(found.shape) / gain.sqrt()
        return torch.where(found, scale * (images - (offset - 3 / 8 * gain)).clamp_min(_TINY).sqrt(), images)

    def restored(self, estimates: Tensor, deviation: Tensor, images: Tensor) -> Tensor:
        """Where photons were found, the values whose noisy copies have these means once they are `stabilised`.

        Pixels of the `images` that are darker than no light, such as padding, stay as they are.
        """
        found, gain, offset = self._along(estimates)
        level = (estimates / torch.where(found, deviation.view(found.shape), 1)).clamp_min(_DARKEST)
        # gain · (level² / 4 − 1 / 8 + a / level − b / level² + c / level³), with the factors on the small tensors.
        series = torch.addcdiv(gain * (-11 / 8), gain * (5 / 8 * _DARKEST), level)
        series = torch.addcdiv(gain * (_DARKEST / 4), series, level)
        series = torch.addcdiv(offset - gain / 8, series, level)
        return torch.where(images < offset - _DEEPEST * gain, images, torch.addcmul(series, gain / 4, level.square()))


def _means(weights: Tensor, *values: Tensor) -> Tensor:
    """The weighted mean of each of some (N, C, blocks) values, as (values, N, 1, 1)."""
    return (torch.stack(values) * weights).sum((2, 3), keepdim=True) / weights.sum((1, 2), keepdim=True)


def _line(brightness: Tensor, energies: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By least squares: the mean brightness, the energy there, and the slope."""
    points = torch.stack([brightness, energies])
    shares = weights / weights.sum((1, 2), keepdim=True)
    means = (points * shares).sum((2, 3), keepdim=True)
    away = points - means
    spread, together = (away * (away[0] * shares)).sum((2, 3), keepdim=True)
    return means[0], means[1], together / (spread + _TINY)


def _usual(energies: Tensor, is_clear: Tensor) -> Tensor:
    """The mean of each channel's blocks, in which a hot pixel counts for little."""
    logarithm = ((energies + _TINY).log() * is_clear).sum(2, keepdim=True) / is_clear.sum(2, keepdim=True).clamp_min(1)
    return torch.minimum(energies, 100 * logarithm.exp()).mean(2, keepdim=True) + _TINY


def find_photons(blocks: BlockStatistics) -> Photons:
    """Fit the line to the high band of every block. Noise has the variance of a block's mean, even across an edge."""
    brightness, is_clear = blocks.brightness, ~blocks.is_spoilt
    scale = _usual(blocks.bands[..., HIGH], is_clear)
    middle, energies, corner = (blocks.bands.movedim(-1, 0)[MIDDLE : CORNER + 1] / scale + 1e-6).contiguous()
    flatness = ((energies > 1e-4) & is_clear) / (1 + (middle / energies - 1).relu().square()) + _LEAST_TRUST

    # By turns: the line, which blocks lie on it, and each channel's share of the gain.
    line, trust = energies, flatness
    shares = torch.ones_like(scale)
    for _ in range(_ROUNDS):
        weights = trust / line.clamp_min(0.02).square()
        centre, level, slope = _line(brightness, energies / shares, weights)
        line = torch.addcmul(level, slope, brightness - centre).clamp_min(1e-3)
        ratios = energies / line
        trust = flatness / (1 + ((ratios / shares).log() / _OUTLIER) ** 4)
        if shares.shape[1] > 1:
            shares = (ratios * trust).sum(2, keepdim=True) / trust.sum(2, keepdim=True)
            shares = shares / shares.mean(1, keepdim=True)

    expected, logarithm = shares * line, line.log()
    coherence = blocks.coherence.expand_as(line)
    means = _means(trust, logarithm.square(), logarithm, middle / expected, corner / expected, coherence)
    # Texture only adds, so the blocks under the line show whether it is one.
    shortfall = _means(flatness, (energies / expected).log().clamp(-1, 0).square())[0]
    support = trust.mean((1, 2), keepdim=True)
    corner_line = _line(brightness, corner / shares, weights)[1:]
    found, gain, offset = _judge(scale * shares, centre, level, slope, *corner_line, shortfall, support, *means)
    return Photons(found=found[:, 0, 0] > 0, gain=gain[..., 0], offset=offset[:, 0, 0])


@formula(axes=2)
def _judge(scale: Tensor, centre: Tensor, level: Tensor, slope: Tensor, *evidence: Tensor) -> tuple[Tensor, ...]:
    """1 where the line is that of photons, and then their gain and offset."""
    corner_level, corner_slope, shortfall, support, of_square, of_line, in_the_middle, whiteness, coherence = evidence
    spread = (of_square - of_line.square()).clamp_min(0).sqrt()
    texture = (in_the_middle - 1).clamp(0, 1)  # It too can follow the brightness.
    rises = (slope > 0) & (4 * spread > math.log(_LEAST_RISE) + texture)
    # The corner of a bright texture's spectrum rises less than the rest.
    rises = rises & (corner_slope * level > _LEAST_IN_THE_CORNER * slope * corner_level)
    is_straight = (shortfall < _MOST_SHORTFALL**2) & (support > _LEAST_SUPPORT)
    found = rises & is_straight & (whiteness > _LEAST_WHITENESS) & (coherence < _MOST_COHERENCE)
    slope = torch.where(found, slope, 1)
    gain = scale * slope * without_texture(torch.ones_like(whiteness), whiteness)
    return found.to(gain.dtype), gain, centre - level / slope
