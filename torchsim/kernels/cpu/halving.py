"""The means of 2×2 boxes between the scales of MS-SSIM, and the last pass of backward, which holds their adjoint."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels import ssim as op
from torchsim.kernels.cpu import threads
from torchsim.kernels.cpu.images import Images, Row, describe, read_row
from torchsim.kernels.cpu.jit import kernel
from torchsim.kernels.cpu.memory import with_huge_pages
from torchsim.kernels.cpu.simd import claim, pointer, start_of
from torchsim.kernels.ssim import PAD_FIRST, REPEAT_LAST

_ROWS = 64  # In a job.
_LEAST_SHARED_PIXELS = 1 << 17


@kernel
def _halve(
    counter: np.ndarray,
    scratch: np.ndarray,
    images: Images,
    shape: tuple[int, int, int, int],
    half_sides: tuple[int, int],
    halving: int,
    low: float,
    address: int,
) -> None:
    (batch, channels, height, width), (rows, columns) = shape, half_sides
    strips, spare = (rows + _ROWS - 1) // _ROWS, start_of(scratch)
    sums = spare + width  # Each column's sum over two rows, with room for one more at either end.
    above, left = (height % 2, width % 2) if halving == PAD_FIRST else (0, 0)
    quarter = scratch.dtype.type(0.25)
    while True:
        job = claim(counter)
        if job >= batch * channels * strips:
            return
        plane, first = job // strips, job % strips * _ROWS
        for row in range(first, min(first + _ROWS, rows)):
            for column in range(width + 2):
                sums[column] = low if 2 * row < above else 0
            for source in range(max(2 * row - above, 0), 2 * row - above + 2):
                at = Row(plane // channels, plane % channels, 0, min(source, height - 1))
                pixels = read_row(images, at, 0, width, spare)
                for column in range(width):
                    sums[column + 1] += pixels[column]
            sums[0], sums[width + 1] = 2 * low, sums[width]
            pairs, out = sums + (1 - left), pointer(address, spare) + (plane * rows + row) * columns
            for column in range(columns):
                out[column] = (pairs[2 * column] + pairs[2 * column + 1]) * quarter


def _jobs(shape: tuple[int, ...]) -> int:
    return math.prod(shape) // _LEAST_SHARED_PIXELS + 1


def halve(images: Tensor, out: Tensor, settings: op.Sweep) -> None:
    """Write the halves of (N, C, H, W) images."""
    arguments = describe(images), tuple(images.shape), tuple(out.shape[2:]), settings.halving, float(settings.low)
    threads.run(_halve, _jobs(images.shape), 2 * images.shape[3] + 2, out.dtype, *arguments, out.data_ptr())


@kernel
def _finish(
    counter: np.ndarray,
    scratch: np.ndarray,
    gradient: Images,
    scale: Images,
    coarse: Images,
    shape: tuple[int, int, int, int],
    half_sides: tuple[int, int],
    halving: int,
    address: int,
) -> None:
    (batch, channels, height, width), (rows, columns) = shape, half_sides
    strips, spare = (height + _ROWS - 1) // _ROWS, start_of(scratch)
    spread = spare + width  # Each column's share of a coarse row, with room for one more at either end.
    above, left = (height % 2, width % 2) if halving == PAD_FIRST else (0, 0)
    real = scratch.dtype.type
    while True:
        job = claim(counter)
        if job >= batch * channels * strips:
            return
        plane, first = job // strips, job % strips * _ROWS
        image, channel = plane // channels, plane % channels
        factor = read_row(scale, Row(image, channel, 0, 0), 0, 1, spare)[0]
        for row in range(first, min(first + _ROWS, height)):
            source = (row + above) // 2
            is_repeated = halving == REPEAT_LAST and row == height - 1 and height % 2 == 1
            share = real(0.5 if is_repeated else 0.25)
            for column in range(width + 2):
                spread[column] = 0
            if source < rows:
                halves, pairs = read_row(coarse, Row(image, channel, 0, source), 0, columns, spare), spread + (1 - left)
                for column in range(columns):
                    pairs[2 * column] = pairs[2 * column + 1] = share * halves[column]
                spread[width] += spread[width + 1]
            own = read_row(gradient, Row(image, channel, 0, row), 0, width, spare)
            out = pointer(address, spare) + (plane * height + row) * width
            for column in range(width):
                out[column] = factor * own[column] + spread[column + 1]


def finish(gradient: Tensor, scale: Tensor, coarse: Tensor | None, settings: op.Halving) -> Tensor:
    """The CPU implementation of `kernels.ssim.finish`."""
    out = with_huge_pages(gradient.new_empty(gradient.shape))
    if coarse is None or out.numel() == 0:
        return torch.mul(gradient, scale, out=out)
    sources = describe(gradient), describe(scale.expand(*gradient.shape[:2], 1, 1)), describe(coarse)
    sizes = tuple(gradient.shape), tuple(coarse.shape[2:])
    jobs, scratch = _jobs(gradient.shape), 2 * gradient.shape[3] + 2
    threads.run(_finish, jobs, scratch, gradient.dtype, *sources, *sizes, settings.halving, out.data_ptr())
    return out
