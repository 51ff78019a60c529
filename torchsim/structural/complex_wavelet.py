"""Complex wavelet SSIM (Sampat et al. 2009), which forgives small shifts."""

from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchsim.core.checks import check_choice, check_integer, check_number
from torchsim.core.constants import Table
from torchsim.core.images import Ranges, prepare_pair
from torchsim.core.numerics import compute_dtype, safe_sqrt
from torchsim.core.tiling import in_batches
from torchsim.transforms.pyramid import Spectrum, check_depth
from torchsim.transforms.windows import blur, gaussian_taps, uniform_taps

Bands = Literal["coarsest", "all", "complete"]

_PHASE = 0.2  # The share of a change in phase that counts in "complete". With none, descent stops in false minima.
_LOW_WEIGHT = 4  # Brightness and colour rest on this one term.


def _gaussian(rows: int, columns: int, band_height: int) -> np.ndarray:
    return np.outer(gaussian_taps(rows, band_height / 4), gaussian_taps(columns, band_height / 4))


_pooling = Table(_gaussian, shape=lambda rows, columns, _: (rows, columns))


def _deficits(bands: Tensor, window_size: int, constant: float, phase: float = 0) -> Tensor:
    """1 − the index of each window of (P, 2, orientations, h, w) bands. `phase` is the share not forgiven."""
    x, y = bands.unbind(1)
    cross, energy = x * y.conj(), (x * x.conj() + y * y.conj()).real
    real, imaginary, energy = blur(torch.stack([cross.real, cross.imag, energy]), (uniform_taps(window_size),) * 2)
    agreement = safe_sqrt(real.square() + imaginary.square())
    if phase:
        agreement = agreement + phase * (real - agreement)
    return (energy - 2 * agreement).clamp_min(0) / (energy + constant)


def _residual_deficits(spectrum: Spectrum, scales: int, window_size: int, constant: float) -> list[Tensor]:
    """For pairs, how far the highest frequencies differ in energy, and the lowest in value."""
    x, y = spectrum.highpass().unbind(1)
    power_x, power_y, power_gap = blur(torch.stack([x, y, x - y]).square(), (uniform_taps(window_size),) * 2)
    contrast_gap = (safe_sqrt(power_x) - safe_sqrt(power_y)).square()
    high = (contrast_gap + _PHASE * (power_gap - contrast_gap)) / (power_x + power_y + constant)
    x, y = (spectrum.lowpass(scales) / spectrum.gain(scales)).unbind(1)
    low = (x - y).square() / (x.square() + y.square() + 1e-4)
    return [high.mean((1, 2)), _LOW_WEIGHT * low.mean((1, 2))]


def _pooled(deficits: Tensor, band_height: int) -> Tensor:
    """The mean under the authors' Gaussian."""
    weights = _pooling(*deficits.shape[-2:], band_height, like=deficits)
    return (deficits * weights).sum((-2, -1)).mean(-1)


def cw_ssim(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    scales: int = 4,
    orientations: int = 8,
    window_size: int = 7,
    bands: Bands = "coarsest",
    constant: float = 0,
) -> Tensor:
    """The mean of (2|Σ x·y*| + C) / (Σ|x|² + Σ|y|² + C) over windows of complex steerable bands, from 0 to 1.

    The defaults are those of the authors' code, and need 49×49 pixels. Windows are pooled under a Gaussian whose
    deviation is a quarter of the band's height, and then orientations and channels are averaged.

    Args:
        bands: Use the "coarsest" scale alone, or the mean of "all" (Zhai 2015). "complete" is for training: it adds the
            pyramid's two residuals, so that every frequency counts, weighs all windows alike, and
            forgives only four fifths of a change in phase.
        constant: C for each coefficient of a window, for images of range 1 and bands without decimation gain.

    The other arguments, and the shapes, are those of `ssim`.
    """
    pair = prepare_pair(input, target, data_range)
    check_choice("bands", bands, get_args(Bands))
    check_integer("orientations", orientations, 2)
    floor = max(check_number("constant", constant, 0), 1e-14)  # About the square of a band's rounding.
    check_depth(pair.input.shape[2:], scales, check_integer("window_size", window_size, 2), "input")

    def deficits(both: Tensor) -> Tensor:
        spectrum, levels = Spectrum(both), range(scales - 1 if bands == "coarsest" else 0, scales)
        each = [spectrum.bands(level, orientations, True) / spectrum.gain(level) for level in levels]
        if bands != "complete":
            found = [_pooled(_deficits(band, window_size, floor), band.shape[-2]) for band in each]
            return torch.stack(found).mean(0)
        found = [_deficits(band, window_size, floor, _PHASE).mean((1, 2, 3)) for band in each]
        return torch.stack([*found, *_residual_deficits(spectrum, scales, window_size, floor)]).mean(0)

    dtype = compute_dtype(pair.input, pair.target)
    units = [(batch.to(dtype) - pair.low) / pair.width for batch in (pair.input, pair.target)]
    planes = torch.stack([unit.flatten(0, 1) for unit in units], 1)
    return pair.shaped(1 - in_batches(deficits, planes, 8).view(pair.input.shape[:2]).mean(1))
