"""The kernel that cuts spectra into bands. A job is a strip of rows of all the bands of one image."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.bands.ops import Masking
from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import kernel, stage
from torchsim.kernels.toolkit.memory import with_huge_pages
from torchsim.kernels.toolkit.simd import (
    Pointer,
    claim,
    lanes,
    load_complex,
    load_first,
    splat,
    start_of,
    store_complex,
)

_STRIP = 16


@stage
def _cut(spectrum: Pointer, masks: Pointer, bands: Pointer, length: int, count: int, area: int) -> None:
    for band in range(count):
        for at in range(0, length, lanes(masks)):
            real, imaginary = load_complex(spectrum + 2 * at, length - at)
            mask = load_first(masks + (band * area + at), length - at)
            store_complex(bands + 2 * (band * area + at), real * mask, imaginary * mask, length - at)


@stage
def _join(spectrum: Pointer, masks: Pointer, bands: Pointer, length: int, count: int, area: int) -> None:
    for at in range(0, length, lanes(masks)):
        reals = imaginaries = splat(0, masks)
        for band in range(count):
            real, imaginary = load_complex(bands + 2 * (band * area + at), length - at)
            mask = load_first(masks + (band * area + at), length - at)
            reals = reals + real * mask
            imaginaries = imaginaries + imaginary * mask
        store_complex(spectrum + 2 * at, reals, imaginaries, length - at)


@kernel
def _forward_or_backward(
    counter: np.ndarray, memory: np.ndarray, spectra: np.ndarray, masks: np.ndarray, bands: np.ndarray, backward: bool
) -> None:
    batch, tall, wide, _ = spectra.shape
    count, height, width = masks.shape
    strips = -(-height // _STRIP)
    area = height * width
    positive = (width + 1) // 2
    while True:
        job = claim(counter)
        if job >= batch * strips:
            return
        image, strip = divmod(job, strips)
        for row in range(strip * _STRIP, min((strip + 1) * _STRIP, height)):
            source = row if row < (height + 1) // 2 else row + tall - height
            for column, dropped, length in ((0, 0, positive), (positive, wide - width, width - positive)):
                spectrum = start_of(spectra) + 2 * ((image * tall + source) * wide + column + dropped)
                at = row * width + column
                own = start_of(bands) + 2 * (image * count * area + at)
                if backward:
                    _join(spectrum, start_of(masks) + at, own, length, count, area)
                else:
                    _cut(spectrum, start_of(masks) + at, own, length, count, area)


def _run(spectra: Tensor, masks: Tensor, bands: Tensor, some: Masking, backward: bool) -> None:
    chosen = masks[some.first : some.first + some.bands]
    arrays = [tensor.detach().contiguous().numpy() for tensor in (spectra, chosen, bands)]
    threads.run(
        _forward_or_backward, (*arrays, backward), jobs=len(spectra) * -(-masks.shape[1] // _STRIP), dtype=spectra.dtype
    )


def masked(spectra: Tensor, masks: Tensor, some: Masking) -> Tensor:
    """The CPU implementation of `torchsim::masked`."""
    bands = with_huge_pages(spectra.new_empty((len(spectra), some.bands, *masks.shape[1:], 2)))
    _run(spectra, masks, bands, some, backward=False)
    return bands


def masked_backward(
    grad_output: Tensor, spectra: Tensor, masks: Tensor, needed: Sequence[bool], some: Masking
) -> list[Tensor]:
    """The gradient of `masked`."""
    is_whole = spectra.shape[1:3] == masks.shape[1:]
    gradient = spectra.new_empty(spectra.shape) if is_whole else spectra.new_zeros(spectra.shape)
    _run(gradient, masks, grad_output, some, backward=True)
    return only_needed([gradient, torch.zeros_like(masks) if needed[1] else masks], needed)
