"""Complex wavelet structural similarity (CW-SSIM), which forgives small shifts.

Sampat et al. (2009), "Complex wavelet structural similarity: a new image similarity index",
https://doi.org/10.1109/TIP.2009.2025923
Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis
"""

from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from torchsim.core.checks import check_choice, check_integer, check_number
from torchsim.core.constants import BuiltConstant
from torchsim.core.images import Ranges, prepare_pair
from torchsim.core.numerics import compute_dtype, safe_sqrt
from torchsim.core.tiling import scores_in_batches, tile_length, tiled
from torchsim.core.tracing import fixed
from torchsim.kernels.bands import ops as kernel
from torchsim.kernels.bands.ops import Masking, Windowing
from torchsim.structural.preprocess import Luma, check_luma_and_crop, preprocessed
from torchsim.transforms.pyramid import (
    check_depth,
    kept_frequencies,
    level_size,
    masked_inverse,
    plain_masks,
    unit_spectrum,
)
from torchsim.transforms.windows import blur, gaussian_taps, uniform_taps

Bands = Literal["coarsest", "all", "complete"]

_PHASE = 0.2  # The share of a change in phase that counts in "complete". With none, descent stops in false minima.
_LOW_WEIGHT = 4  # Brightness and colour rest on this one term.


def _gaussian(length: int, band_height: int) -> np.ndarray:
    return np.array(gaussian_taps(length, band_height / 4))


def _even(length: int) -> np.ndarray:
    return np.full(length, 1 / length)


_even_pooling = BuiltConstant(_even, shape=lambda length: (length,))
_pooling = BuiltConstant(_gaussian, shape=lambda length, _: (length,))


def _define(x: Tensor, y: Tensor, down: Tensor, across: Tensor, windows: Windowing) -> Tensor:
    (a, b), (c, d) = x.unbind(-1), y.unbind(-1)
    power_x = a * a + b * b
    power_y = c * c + d * d
    window = (uniform_taps(windows.side),) * 2
    if windows.by_energy:
        real, power_x, power_y = blur(torch.stack([a * c + b * d, power_x, power_y]), window)
        energy = power_x + power_y
        agreement = safe_sqrt(power_x * power_y)
    else:
        real, imaginary, energy = blur(torch.stack([a * c + b * d, b * c - a * d, power_x + power_y]), window)
        agreement = safe_sqrt(real.square() + imaginary.square())
    if windows.phase:
        agreement = agreement + windows.phase * (real - agreement)
    deficits = (energy - 2 * agreement).clamp_min(0) / (energy + windows.constant)
    return (deficits * (down[:, None] * across).detach()).sum((2, 3))


kernel.window_deficits.define(_define)


class _Settings(NamedTuple):
    scales: int
    orientations: int
    bands: Bands
    windows: Windowing

    def _weights(self, spectra: Tensor) -> list[Tensor]:
        """The weight of each row and of each column of windows: the authors' Gaussian, or even if "complete"."""
        height, width = spectra.shape[1:3]
        lengths = height - self.windows.side + 1, width - self.windows.side + 1
        if self.bands == "complete":
            return [_even_pooling(length, like=spectra) for length in lengths]
        return [_pooling(length, height, like=spectra) for length in lengths]

    def _of_level(self, size: tuple[int, int], level: int, orientations: int, kept: list[Tensor]) -> Tensor:
        """The mean deficit of the bands of one level, or with no `orientations` of the highest frequencies.

        `kept` has that level's frequencies of two batches of planes of some `size`.
        """
        windows = self.windows._replace(by_energy=orientations == 0)
        count = max(orientations, 1)
        weights = self._weights(kept[0])
        step = tile_length(kept[0], kept[0][0].numel() // 4)

        def some_bands(first: int, *pair: Tensor) -> Tensor:
            some = Masking(first, bands=min(step, count - first))
            bands = [masked_inverse(part, plain_masks(*size, level, orientations, like=part), some) for part in pair]
            return kernel.window_deficits(*bands, *weights, windows).sum(1)

        def all_bands(*pair: Tensor) -> Tensor:
            if step >= count:
                return some_bands(0, *pair)
            return tiled(some_bands, count, step, shared=pair, summed=True, separate=True)

        return scores_in_batches(all_bands, *kept, depth=2 * count) / count

    def _of_lowest(self, planes: tuple[Tensor, Tensor], kept: list[Tensor]) -> Tensor:
        """How far the lowest frequencies differ in value."""
        values = []
        for plane, spectra in zip(planes, kept, strict=True):
            masks = plain_masks(plane.shape[1], plane.shape[2], self.scales, 0, like=spectra)
            mean = plane[:, :1, :1].detach() + spectra[:, :1, :1, 0]
            values.append(masked_inverse(spectra, masks)[:, 0, ..., 0] + mean)
        x, y = values
        return ((x - y).square() / (x.square() + y.square() + 1e-4)).mean((1, 2))

    def deficits(self, x: Tensor, y: Tensor) -> Tensor:
        """1 − the index of each pair of (N, H, W) planes."""
        size = x.shape[1], x.shape[2]
        kept = spectra = [unit_spectrum(x), unit_spectrum(y)]
        found = []
        for level in range(self.scales - 1 if self.bands == "coarsest" else 0, self.scales):
            kept = [kept_frequencies(part, level_size(size, level)) for part in kept]
            found.append(self._of_level(size, level, self.orientations, kept))
        if self.bands == "complete":
            found.append(self._of_level(size, level=0, orientations=0, kept=spectra))
            found.append(_LOW_WEIGHT * self._of_lowest((x, y), kept))
        return torch.stack(found).mean(0)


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
    luma: Luma = False,
    crop: int = 0,
) -> Tensor:
    """The mean of (2|Σ x·y*| + C) / (Σ|x|² + Σ|y|² + C) over windows of complex steerable bands.

    The defaults are those of the authors' code, and need 49×49 pixels. Windows are pooled under a Gaussian whose
    deviation is a quarter of the band's height, and then orientations and channels are averaged.

    Args:
        input, target: As for `ssim`, but not volumes.
        data_range, luma, crop: As for `ssim`.
        scales: How many scales the pyramid has, each half the size of the last.
        orientations: How many bands each scale has, at least 2.
        window_size: The side of a uniform window, in a band's coefficients.
        bands: Use the "coarsest" scale alone, or the mean of "all" (Zhai 2015). "complete" is for training: it adds the
            pyramid's two residuals, so that every frequency counts, weighs all windows alike, and forgives only four
            fifths of a change in phase.
        constant: C for each coefficient of a window, for images of range 1 and bands without decimation gain.

    Returns:
        (N,) scores, or a scalar for one image, from 0 to 1 at a match. With "complete" they can fall below 0.

    Examples:
        A shift by one pixel, which takes the `ssim` of noise to about 0:

        >>> noise = torch.rand(64, 64, generator=torch.Generator().manual_seed(0))
        >>> bool(cw_ssim(noise.roll(1, 1), noise) > 0.95)
        True
    """
    pair, _ = preprocessed(prepare_pair(input, target, data_range), None, *check_luma_and_crop(luma, crop))
    check_choice("bands", bands, get_args(Bands))
    scales = check_integer("scales", scales)
    orientations = check_integer("orientations", orientations, 2)
    window_size = check_integer("window_size", window_size, 2)
    floor = max(check_number("constant", constant, 0), 1e-14)  # About the square of a band's rounding.
    check_depth(pair.input.shape[2:], scales, window_size, "input")
    phase = fixed(_PHASE) if bands == "complete" else 0.0
    windows = Windowing(side=fixed(window_size), constant=float(fixed(floor)), phase=phase)
    settings = _Settings(scales, orientations, bands, windows)
    dtype = compute_dtype(pair.input, pair.target)
    batches = [batch.to(dtype) for batch in (pair.input, pair.target)]
    needs_copy = torch.compiler.is_compiling() or any(batch.is_inference() for batch in batches)  # To be saved.
    if needs_copy or isinstance(pair.span, Tensor) or (pair.low, pair.span) != (0, 1):
        batches = [(batch - pair.low) / pair.span for batch in batches]
    planes = [batch.flatten(0, 1) for batch in batches]
    deficits = scores_in_batches(settings.deficits, *planes, depth=4, keep_little=True)
    return pair.shaped(1 - deficits.view(pair.input.shape[:2]).mean(1))
