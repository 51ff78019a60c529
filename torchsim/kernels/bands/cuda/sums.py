"""STSIM's sums over complex bands for CUDA. A thread takes one place of all the bands of an image."""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value

from torchsim.kernels.bands import ops as op
from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.toolkit import launch

_PIXELS = tl.constexpr(128)
_RUNS = 8  # Of so many pixels, which a program adds up in registers before it sums across its threads.
_POWER, _ACROSS, _DOWN, _SIZE, _PRODUCTS = map(tl.constexpr, (op.POWER, op.ACROSS, op.DOWN, op.SIZE, op.PRODUCTS))


@triton.jit
def _complex(at: Value, exists: Value) -> Any:
    return tl.load(at, exists, 0), tl.load(at + 1, exists, 0)


@triton.jit
def _sizes(at: Value, inside: Value, area: Value, pivots: Value, BANDS: tl.constexpr) -> Any:
    """Each band's magnitude less its pivot."""
    sizes = ()
    for band in tl.static_range(BANDS):
        real, imaginary = _complex(at + 2 * band * area, inside)
        sizes = sizes + (tl.where(inside, tl.sqrt(real * real + imaginary * imaginary) - tl.load(pivots + band), 0.0),)
    return sizes


@triton.jit
def _product(real: Value, imaginary: Value, at: Value, exists: Value) -> Any:
    other_real, other_imaginary = _complex(at, exists)
    return real * other_real + imaginary * other_imaginary, imaginary * other_real - real * other_imaginary


@launch.entry
def _band_sums(
    bands: Value,
    pivots: Value,
    out: Value,
    area: tl.int64,
    width: Value,
    parts: Value,
    runs: Value,
    BANDS: tl.constexpr,
    NEIGHBOURS: tl.constexpr,
) -> None:
    length: tl.constexpr = BANDS * (_PRODUCTS + BANDS)
    image = (tl.program_id(0) // parts).to(tl.int64)
    first = (tl.program_id(0) % parts).to(tl.int64) * runs * _PIXELS
    stop = tl.minimum(first + runs * _PIXELS, area)
    sums = ()
    for _ in tl.static_range(length):
        sums = sums + (tl.zeros((_PIXELS,), tl.float32),)
    while first < stop:
        pixel = first + tl.arange(0, _PIXELS)
        at = bands + 2 * (image * BANDS * area + pixel)
        inside = pixel < stop
        sizes = _sizes(at, inside, area, pivots + image * BANDS, BANDS)
        found = ()
        for band in tl.static_range(BANDS):
            here = at + 2 * band * area
            real, imaginary = _complex(here, inside)
            found = found + (real * real + imaginary * imaginary,)
            found = found + _product(real, imaginary, here + 2, inside & (pixel % width < width - 1) & NEIGHBOURS)
            found = found + _product(real, imaginary, here + 2 * width, (pixel + width < area) & NEIGHBOURS)
            found = found + (sizes[band],)
            for other in tl.static_range(BANDS):
                found = found + (sizes[band] * sizes[other],)
        kept = ()
        for index in tl.static_range(length):
            kept = kept + (sums[index] + found[index],)
        sums = kept
        first = first + _PIXELS
    for index in tl.static_range(length):
        tl.store(out + tl.program_id(0).to(tl.int64) * length + index, tl.sum(sums[index]))


@triton.jit
def _neighbours_backward(grad: Value, at: Value, step: Value, has_before: Value, has_after: Value) -> Any:
    """What a coefficient owes to its products with its two neighbours along one axis."""
    before, after = _complex(at - step, has_before), _complex(at + step, has_after)
    grad_real = tl.load(grad)
    grad_imaginary = tl.load(grad + 1)
    real = grad_real * (after[0] + before[0]) + grad_imaginary * (before[1] - after[1])
    return real, grad_real * (after[1] + before[1]) + grad_imaginary * (after[0] - before[0])


@launch.entry
def _sums_backward(
    bands: Value,
    pivots: Value,
    grad_output: Value,
    gradient: Value,
    area: tl.int64,
    width: Value,
    parts: Value,
    BANDS: tl.constexpr,
    NEIGHBOURS: tl.constexpr,
) -> None:
    length: tl.constexpr = _PRODUCTS + BANDS
    image = (tl.program_id(0) // parts).to(tl.int64)
    pixel = (tl.program_id(0) % parts).to(tl.int64) * _PIXELS + tl.arange(0, _PIXELS)
    place = 2 * (image * BANDS * area + pixel)
    inside = pixel < area
    column = pixel % width
    sizes = _sizes(bands + place, inside, area, pivots + image * BANDS, BANDS)
    grad_sums = grad_output + image * BANDS * length
    for band in tl.static_range(BANDS):
        at = bands + place + 2 * band * area
        grad = grad_sums + band * length
        grad_size = tl.zeros((_PIXELS,), tl.float32) + tl.load(grad + _SIZE)
        for other in tl.static_range(BANDS):
            both = tl.load(grad + _PRODUCTS + other) + tl.load(grad_sums + other * length + _PRODUCTS + band)
            grad_size += both * sizes[other]
        real, imaginary = _complex(at, inside)
        size = tl.sqrt(real * real + imaginary * imaginary)
        radial = 2 * tl.load(grad + _POWER) + tl.where(size == 0, 0.0, grad_size / tl.where(size == 0, 1.0, size))
        real, imaginary = real * radial, imaginary * radial
        if NEIGHBOURS:
            beside = _neighbours_backward(grad + _ACROSS, at, 2, inside & (column > 0), inside & (column < width - 1))
            upright = _neighbours_backward(grad + _DOWN, at, 2 * width, inside & (pixel >= width), pixel + width < area)
            real, imaginary = real + (beside[0] + upright[0]), imaginary + (beside[1] + upright[1])
        tl.store(gradient + place + 2 * band * area, real, inside)
        tl.store(gradient + place + 2 * band * area + 1, imaginary, inside)


def _common(bands: Tensor, pivots: Tensor, settings: op.Sums) -> dict[str, Any]:
    _, count, height, width, _ = bands.shape
    sizes = {"area": height * width, "width": width, "BANDS": count, "NEIGHBOURS": settings.neighbours}
    return {"bands": bands.contiguous(), "pivots": pivots.contiguous(), **sizes}


def sums(bands: Tensor, pivots: Tensor, settings: op.Sums) -> Tensor:
    """The CUDA implementation of `torchsim::band_sums`."""
    common = _common(bands, pivots, settings)
    batch, count = bands.shape[:2]
    parts = triton.cdiv(common["area"], _RUNS * _PIXELS.value)
    out = bands.new_empty((batch, parts, count, op.PRODUCTS + count))
    launch.launch(_band_sums, batch * parts, **common, out=out, parts=parts, runs=_RUNS)
    return out.sum(1)


def sums_backward(
    grad_output: Tensor, bands: Tensor, pivots: Tensor, needed: Sequence[bool], settings: op.Sums
) -> list[Tensor]:
    """The gradient of `sums`."""
    common = _common(bands, pivots, settings)
    gradient = bands.new_empty(bands.shape)
    parts = triton.cdiv(common["area"], _PIXELS.value)
    launch.launch(
        _sums_backward,
        len(bands) * parts,
        **common,
        grad_output=grad_output.contiguous(),
        gradient=gradient,
        parts=parts,
    )
    return only_needed([gradient, pivots.new_zeros(pivots.shape) if needed[1] else pivots], needed)
