"""The kernel of STSIM's sums over complex bands. A job is a strip of rows of all the bands of one image."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.bands.ops import ACROSS, DOWN, POWER, PRODUCTS, SIZE, Sums
from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import inline, kernel, stage
from torchsim.kernels.toolkit.memory import with_huge_pages
from torchsim.kernels.toolkit.simd import (
    REGISTER_BYTES,
    Pointer,
    Vector,
    add,
    claim,
    fill,
    get,
    keep_first,
    lanes,
    load_complex,
    load_complex_after,
    put,
    skip,
    splat,
    sqrt,
    start_of,
    store_complex,
    total,
    where,
)

_STRIP = 16


@inline
def _add_product(sums: Pointer, real: Vector, imaginary: Vector, other: tuple[Vector, Vector]) -> None:
    add(sums, 0, real * other[0] + imaginary * other[1])
    add(sums, 1, imaginary * other[0] - real * other[1])


@stage
def _add_row(
    row: Pointer, shape: tuple[int, int, int], below: int, across: bool, pivots: Pointer, work: Pointer
) -> None:
    """Add one row of every band to the sums, which follow one vector for each band in `work`."""
    count, height, width = shape
    for column in range(0, width, lanes(row)):
        left = width - column
        for band in range(count):
            at = row + 2 * (band * height * width + column)
            sums = skip(work, count + band * (PRODUCTS + count))
            real, imaginary = load_complex(at, left)
            power = real * real + imaginary * imaginary
            size = keep_first(sqrt(power) - pivots[band], left)
            put(work, band, size)
            add(sums, POWER, power)
            add(sums, SIZE, size)
            for other in range(band + 1):
                add(sums, PRODUCTS + other, size * get(work, other))
            if across:
                _add_product(skip(sums, ACROSS), real, imaginary, load_complex(at + 2, left - 1))
                _add_product(skip(sums, DOWN), real, imaginary, load_complex(at + 2 * width, left * below))


@inline
def _neighbours_backward(
    grad: Pointer, before: tuple[Vector, Vector], after: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    """What a coefficient owes to its products with its two neighbours along one axis."""
    real = grad[0] * (after[0] + before[0]) + grad[1] * (before[1] - after[1])
    return real, grad[0] * (after[1] + before[1]) + grad[1] * (after[0] - before[0])


@stage
def _row_backward(
    row: Pointer,
    shape: tuple[int, int, int],
    above: int,
    below: int,
    across: bool,
    pivots: Pointer,
    grad_sums: Pointer,
    work: Pointer,
    out: Pointer,
) -> None:
    """Write the gradient of one row of every band. `grad_sums` holds each pair of bands' two gradients, summed."""
    count, height, width = shape
    for column in range(0, width, lanes(row)):
        left = width - column
        for band in range(count):
            real, imaginary = load_complex(row + 2 * (band * height * width + column), left)
            put(work, band, sqrt(real * real + imaginary * imaginary))
        for band in range(count):
            place = 2 * (band * height * width + column)
            grad = grad_sums + band * (PRODUCTS + count)
            at = row + place
            grad_size = splat(grad[SIZE], row)
            for other in range(count):
                grad_size += grad[PRODUCTS + other] * (get(work, other) - pivots[other])
            radial = 2 * grad[POWER] + where(get(work, band) == 0, 0, grad_size / get(work, band))
            real, imaginary = load_complex(at, left)
            real, imaginary = real * radial, imaginary * radial
            if across:
                west = load_complex(at + -2, left) if column else load_complex_after(at, left)
                beside = _neighbours_backward(grad + ACROSS, west, load_complex(at + 2, left - 1))
                north = load_complex(at + -2 * width, left * above)
                upright = _neighbours_backward(grad + DOWN, north, load_complex(at + 2 * width, left * below))
                real, imaginary = real + (beside[0] + upright[0]), imaginary + (beside[1] + upright[1])
            store_complex(out + place, real, imaginary, left)


@kernel
def _forward_or_backward(
    counter: np.ndarray,
    memory: np.ndarray,
    bands: np.ndarray,
    pivots: np.ndarray,
    neighbours: bool,
    sums: np.ndarray,
    grad_sums: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Write each job's `sums`; or if there are `grad_sums`, the `gradient`."""
    batch, count, height, width, _ = bands.shape
    strips = -(-height // _STRIP)
    work = start_of(memory)
    shape = count, height, width
    length = sums.shape[1]
    while True:
        job = claim(counter)
        if job >= batch * strips:
            return
        image, strip = divmod(job, strips)
        own_pivots = start_of(pivots) + image * count
        fill(work, (count + length) * lanes(work), 0.0)
        for row in range(strip * _STRIP, min((strip + 1) * _STRIP, height)):
            place = 2 * (image * count * height + row) * width
            above = int(row > 0)
            below = int(row < height - 1)
            at = start_of(bands) + place
            out = start_of(gradient) + place
            if grad_sums.size:
                _row_backward(at, shape, above, below, neighbours, own_pivots, start_of(grad_sums[image]), work, out)
            else:
                _add_row(at, shape, below, neighbours, own_pivots, work)
        for index in range(length):
            sums[job, index] = total(get(work, count + index))


def _run(bands: Tensor, pivots: Tensor, settings: Sums, length: int, grad_sums: Tensor, gradient: Tensor) -> np.ndarray:
    batch, count, height = bands.shape[:3]
    strips = -(-height // _STRIP)
    scratch = (count + length) * REGISTER_BYTES // bands.element_size()
    out = np.empty((batch * strips, length))
    source, centres, grad_output = [tensor.detach().contiguous().numpy() for tensor in (bands, pivots, grad_sums)]
    arguments = source, centres, settings.neighbours, out, grad_output, gradient.view(-1).numpy()
    threads.run(_forward_or_backward, arguments, jobs=len(out), scratch=scratch, dtype=bands.dtype)
    return out.reshape(batch, strips, length).sum(1)


def sums(bands: Tensor, pivots: Tensor, settings: Sums) -> Tensor:
    """The CPU implementation of `torchsim::band_sums`."""
    batch, count = bands.shape[:2]
    none = bands.new_empty((0, 0, 0))
    flat = _run(bands, pivots, settings, length=count * (PRODUCTS + count), grad_sums=none, gradient=none)
    found = flat.reshape(batch, count, PRODUCTS + count)
    found[..., PRODUCTS:] += np.tril(found[..., PRODUCTS:], -1).swapaxes(1, 2)
    return torch.from_numpy(found).to(bands.dtype)


def sums_backward(
    grad_output: Tensor, bands: Tensor, pivots: Tensor, needed: Sequence[bool], settings: Sums
) -> list[Tensor]:
    """The gradient of `sums`."""
    grad_sums = torch.cat(
        [grad_output[..., :PRODUCTS], grad_output[..., PRODUCTS:] + grad_output[..., PRODUCTS:].mT], -1
    )
    gradient = with_huge_pages(bands.new_empty(bands.shape))
    _run(bands, pivots, settings, length=0, grad_sums=grad_sums, gradient=gradient)
    return only_needed([gradient, pivots.new_zeros(pivots.shape)], needed)
