"""Complex wavelet SSIM (Sampat et al. 2009), which forgives small shifts."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchsim.core.checks import check_choice, check_integer, check_number
from torchsim.core.constants import Table
from torchsim.core.images import DataRange, Images, prepare_pair
from torchsim.core.numerics import compute_dtype, safe_sqrt
from torchsim.core.tiling import in_batches
from torchsim.transforms.pyramid import Spectrum, check_depth
from torchsim.transforms.windows import blur, gaussian_taps, uniform_taps


def _gaussian(rows: int, columns: int, band_height: int) -> np.ndarray:
    return np.outer(gaussian_taps(rows, band_height / 4), gaussian_taps(columns, band_height / 4))


_pooling = Table(_gaussian, shape=lambda rows, columns, _: (rows, columns))


def _deficit(x: Tensor, y: Tensor, window_size: int, constant: float) -> Tensor:
    """1 − the index of (P, orientations, h, w) complex bands, pooled under a Gaussian."""
    cross, energy = x * y.conj(), (x * x.conj() + y * y.conj()).real
    real, imaginary, energy = blur(torch.stack([cross.real, cross.imag, energy]), (uniform_taps(window_size),) * 2)
    deficit = (energy - 2 * safe_sqrt(real.square() + imaginary.square())).clamp_min(0) / (energy + constant)
    weights = _pooling(*deficit.shape[-2:], x.shape[-2], like=deficit)
    return (deficit * weights).sum((-2, -1)).mean(-1)


def cw_ssim(
    input: Tensor,
    target: Tensor,
    *,
    data_range: DataRange = None,
    scales: int = 4,
    orientations: int = 8,
    window_size: int = 7,
    bands: Literal["coarsest", "all"] = "coarsest",
    constant: float = 0,
) -> Tensor:
    """The mean of (2|Σ x·y*| + C) / (Σ|x|² + Σ|y|² + C) over windows of complex steerable bands, from 0 to 1.

    The defaults are those of the authors' code, and need 49×49 pixels. Windows are pooled under a Gaussian whose
    deviation is a quarter of the band's height, and then orientations and channels are averaged.

    Args:
        bands: Use the "coarsest" scale alone, or the mean of "all" (Zhai 2015).
        constant: C for each coefficient of a window, for images of range 1 and bands without decimation gain.

    The other arguments, and the shapes, are those of `ssim`.
    """
    pair = prepare_pair(input, target, data_range)
    check_choice("bands", bands, ("coarsest", "all"))
    check_integer("orientations", orientations, 2)
    check_depth(pair.input.shape[2:], scales, check_integer("window_size", window_size, 2), "input")
    floor = max(check_number("constant", constant, 0), 1e-14)  # About the square of a band's rounding.

    def deficits(both: Tensor) -> Tensor:
        spectrum, levels = Spectrum(both), range(0 if bands == "all" else scales - 1, scales)
        each = [(spectrum.bands(level, orientations, True) / spectrum.gain(level)).unbind(1) for level in levels]
        return torch.stack([_deficit(x, y, window_size, floor) for x, y in each]).mean(0)

    dtype = compute_dtype(pair.input, pair.target)
    planes = torch.stack([Images(batch, pair.low, pair.width, True).unit(dtype).flatten(0, 1) for batch in pair[:2]], 1)  # type: ignore[arg-type]
    return pair.shaped(1 - in_batches(deficits, planes, 8).view(pair.input.shape[:2]).mean(1))
