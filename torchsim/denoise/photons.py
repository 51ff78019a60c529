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

from torchsim.denoise.spectra import CORNER, HIGH, MIDDLE, Survey, without_texture

_TINY = 1e-20
_ROUNDS = 5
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


def _mean(values: Tensor, weights: Tensor, dims: tuple[int, ...] = (1, 2)) -> Tensor:
    return (values * weights).sum(dims, keepdim=True) / (weights.sum(dims, keepdim=True) + _TINY)


def _means(weights: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
    """The `_mean` of each of the values, in one set of launches."""
    return _mean(torch.stack(values), weights, dims=(-2, -1)).unbind()


def _line(brightness: Tensor, energies: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By least squares: the mean brightness, the energy there, and the slope."""
    centre, level = _means(weights, brightness, energies)
    away = brightness - centre
    together, spread = _means(weights, away * (energies - level), away.square())
    return centre, level, together / (spread + _TINY)


def _trust(misfit: Tensor, flatness: Tensor) -> Tensor:
    return flatness / (1 + (misfit / _OUTLIER) ** 4)


def _usual(energies: Tensor, is_spoilt: Tensor) -> Tensor:
    """The mean of each channel's blocks, in which a hot pixel counts for little."""
    typical = _mean((energies + _TINY).log(), ~is_spoilt, dims=(2,)).exp()
    return torch.minimum(energies, 100 * typical).mean(2, keepdim=True) + _TINY


def find_photons(survey: Survey) -> Photons:
    """Fit the line to the high band of every block. Noise has the variance of a block's mean, even across an edge."""
    brightness = survey.brightness
    bands = survey.bands
    scale = _usual(bands[..., HIGH], survey.is_spoilt)
    energies, middle, corner = [bands[..., band] / scale + 1e-6 for band in (HIGH, MIDDLE, CORNER)]
    is_usable = (energies > 1e-4) & ~survey.is_spoilt
    flatness = is_usable / (1 + (middle / energies - 1).relu().square())

    # By turns: the line, which blocks lie on it, and each channel's share of the gain.
    line = energies
    shares = torch.ones_like(energies[..., :1])
    trust = flatness
    for _ in range(_ROUNDS):
        weights = trust / line.clamp_min(0.02).square()
        centre, level, slope = _line(brightness, energies / shares, weights)
        line = torch.addcmul(level, slope, brightness - centre).clamp_min(1e-3)
        trust = _trust((energies / (shares * line)).log(), flatness)
        shares = _mean(energies / line, trust, dims=(2,)) + 1e-6
        shares = shares / shares.mean(1, keepdim=True)

    expected, logarithm = shares * line, line.log()
    of_square, of_line, in_the_middle, whiteness = _means(
        trust, logarithm.square(), logarithm, middle / expected, corner / expected
    )
    spread = (of_square - of_line.square()).clamp_min(0).sqrt()
    texture = (in_the_middle - 1).clamp(0, 1)  # It too can follow the brightness.
    rises = (slope > 0) & (4 * spread > math.log(_LEAST_RISE) + texture)
    _, corner_level, corner_slope = _line(brightness, corner / shares, weights)
    # The corner of a bright texture's spectrum rises less than the rest.
    rises = rises & (corner_slope * level > _LEAST_IN_THE_CORNER * slope * corner_level)
    # Texture only adds, so the blocks under the line show whether it is one.
    shortfall = (energies / expected).log().clamp(-1, 0)
    is_straight = _mean(shortfall.square(), flatness).sqrt() < _MOST_SHORTFALL
    found = rises & is_straight & (whiteness > _LEAST_WHITENESS) & (trust.mean((1, 2), keepdim=True) > _LEAST_SUPPORT)
    found = found & (_mean(survey.coherence, trust) < _MOST_COHERENCE)
    slope = torch.where(found, slope, 1)
    gain = scale * slope * shares * without_texture(torch.ones_like(whiteness), whiteness)
    return Photons(found=found[:, 0, 0], gain=gain[..., 0], offset=(centre - level / slope)[:, 0, 0])
