"""The kernels that reduce the two parts of complex bands, each on its own, within a region."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.bands.ops import Region
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import inline, kernel, stage
from torchsim.kernels.toolkit.memory import with_huge_pages
from torchsim.kernels.toolkit.simd import (
    Pointer,
    Vector,
    absolute,
    claim,
    keep_first,
    lanes,
    load_complex,
    load_first,
    splat,
    start_of,
    store_complex,
    store_first,
    total,
    where,
)

_STRIP = 16


@stage
def _sums_about(corner: Pointer, width: int, region: Region, real_pivot: float, imaginary_pivot: float) -> np.ndarray:
    """The (2, 2) sums of each part less its pivot, and of the squares of that."""
    sums = np.zeros((2, 2))
    for row in range(region.rows):
        reals = imaginaries = real_squares = imaginary_squares = splat(0, corner)
        for column in range(0, region.columns, lanes(corner)):
            left = region.columns - column
            real, imaginary = load_complex(corner + 2 * (row * width + column), left)
            real, imaginary = keep_first(real - real_pivot, left), keep_first(imaginary - imaginary_pivot, left)
            reals = reals + real
            real_squares = real_squares + real * real
            imaginaries = imaginaries + imaginary
            imaginary_squares = imaginary_squares + imaginary * imaginary
        for index, summed in enumerate((reals, imaginaries, real_squares, imaginary_squares)):
            sums[index // 2, index % 2] += total(summed)
    return sums


@stage
def _clear_outside(band: Pointer, height: int, width: int, top: int, bottom: int, region: Region) -> None:
    """Set to 0 what lies outside the region, from row `top` to row `bottom`."""
    for row in range(top, min(bottom, height)):
        is_inside = region.margin <= row < region.margin + region.rows
        for start, stop in ((0, region.margin), (region.margin + is_inside * region.columns, width)):
            for at in range(2 * start, 2 * stop, lanes(band)):
                store_first(band + (2 * row * width + at), splat(0, band), 2 * stop - at)


@kernel
def _moments(
    counter: np.ndarray,
    memory: np.ndarray,
    bands: np.ndarray,
    region: Region,
    moments: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Write the `moments` of each band; or if there is a `gradient` to write, read theirs and then them."""
    batch, count, height, width, _ = bands.shape
    area = region.rows * region.columns
    while True:
        job = claim(counter)
        if job >= batch * count:
            return
        place = 2 * ((job * height + region.margin) * width + region.margin)
        corner = start_of(bands) + place
        own = start_of(moments) + (8 if gradient.size else 4) * job
        if not gradient.size:
            rough = _sums_about(corner, width, region, 0.0, 0.0)
            real_mean, imaginary_mean = rough[0, 0] / area, rough[0, 1] / area
            real_part, imaginary_part = area * real_mean**2, area * imaginary_mean**2
            if 2 * real_part > rough[1, 0] or 2 * imaginary_part > rough[1, 1]:  # Taking them off would lose digits.
                rough = _sums_about(corner, width, region, real_mean, imaginary_mean)
                real_part = imaginary_part = 0.0
            own[0] = real_mean
            own[1] = imaginary_mean
            own[2] = rough[1, 0] - real_part
            own[3] = rough[1, 1] - imaginary_part
            continue
        _clear_outside(start_of(gradient) + 2 * job * height * width, height, width, 0, height, region)
        grad_real = 2 * own[2]
        grad_imaginary = 2 * own[3]
        real_base = own[0] / area
        imaginary_base = own[1] / area
        for row in range(region.rows):
            for column in range(0, region.columns, lanes(corner)):
                at = 2 * (row * width + column)
                left = region.columns - column
                real, imaginary = load_complex(corner + at, left)
                real = (real - own[4]) * grad_real + real_base
                imaginary = (imaginary - own[5]) * grad_imaginary + imaginary_base
                store_complex(start_of(gradient) + (place + at), real, imaginary, left)


@inline
def _larger(value: Vector, peak: Vector) -> Vector:
    """The larger of a peak and the size of a value. NaN in either stays."""
    return where(absolute(value) <= peak, peak, absolute(value) + 0 * peak)


@inline
def _at_peak(value: Vector, peak: Vector, amount: Vector) -> Vector:
    """`amount` with the sign of the value where that is the peak, and 0 elsewhere."""
    return where(value == peak, amount, 0) - where(value == 0 - peak, amount, 0)


@kernel
def _peaks(
    counter: np.ndarray, memory: np.ndarray, bands: np.ndarray, region: Region, peaks: np.ndarray, gradient: np.ndarray
) -> None:
    """Write the `peaks`; or if there is a `gradient` to write, read theirs, which bands that tie share."""
    batch, count, height, width, _ = bands.shape
    strips = -(-height // _STRIP)
    step = 2 * height * width
    area = region.rows * region.columns
    while True:
        job = claim(counter)
        if job >= batch * strips:
            return
        image = job // strips
        top = job % strips * _STRIP
        for band in range(count if gradient.size else 0):
            _clear_outside(start_of(gradient) + (image * count + band) * step, height, width, top, top + _STRIP, region)
        for row in range(max(top - region.margin, 0), min(top + _STRIP - region.margin, region.rows)):
            for column in range(0, region.columns, lanes(start_of(bands))):
                place = image * count * step + 2 * ((row + region.margin) * width + region.margin + column)
                at = start_of(bands) + place
                left = region.columns - column
                own = start_of(peaks) + (2 * image * area + row * region.columns + column)
                real_peak = imaginary_peak = real_ties = imaginary_ties = splat(0, at)
                for band in range(count):
                    real, imaginary = load_complex(at + band * step, left)
                    real_peak, imaginary_peak = _larger(real, real_peak), _larger(imaginary, imaginary_peak)
                if not gradient.size:
                    store_first(own, real_peak, left)
                    store_first(own + area, imaginary_peak, left)
                    continue
                for band in range(count):
                    real, imaginary = load_complex(at + band * step, left)
                    real_ties += where(absolute(real) == real_peak, splat(1, at), 0)
                    imaginary_ties += where(absolute(imaginary) == imaginary_peak, splat(1, at), 0)
                grad_real = load_first(own, left) / real_ties
                grad_imaginary = load_first(own + area, left) / imaginary_ties
                for band in range(count):
                    real, imaginary = load_complex(at + band * step, left)
                    real = _at_peak(real, real_peak, grad_real)
                    imaginary = _at_peak(imaginary, imaginary_peak, grad_imaginary)
                    store_complex(start_of(gradient) + (place + band * step), real, imaginary, left)


def _run(entry: Callable[..., None], bands: Tensor, region: Region, reduced: Tensor, backward: bool) -> Tensor:
    gradient = with_huge_pages(bands.new_empty(bands.shape if backward else (0,)))
    jobs = len(bands) * (bands.shape[1] if entry is _moments else -(-bands.shape[2] // _STRIP))
    flat = [tensor.detach().contiguous().view(-1).numpy() for tensor in (reduced, gradient)]
    threads.run(entry, (bands.detach().contiguous().numpy(), region, *flat), jobs=jobs, dtype=bands.dtype)
    return gradient if backward else reduced


def moments(bands: Tensor, region: Region) -> Tensor:
    """The CPU implementation of `torchsim::part_moments`."""
    return _run(_moments, bands, region, bands.new_empty((*bands.shape[:2], 2, 2)), backward=False)


def moments_backward(
    grad_output: Tensor, result: Tensor, bands: Tensor, needed: Sequence[bool], region: Region
) -> list[Tensor]:
    """The gradient of `moments`."""
    return [_run(_moments, bands, region, torch.cat([grad_output, result], 2), backward=True)]


def peaks(bands: Tensor, region: Region) -> Tensor:
    """The CPU implementation of `torchsim::part_peaks`."""
    return _run(_peaks, bands, region, bands.new_empty((len(bands), 2, region.rows, region.columns)), backward=False)


def peaks_backward(grad_output: Tensor, bands: Tensor, needed: Sequence[bool], region: Region) -> list[Tensor]:
    """The gradient of `peaks`."""
    return [_run(_peaks, bands, region, grad_output, backward=True)]
