"""The means of 2×2 boxes between the scales of MS-SSIM."""

import numpy as np
from torch import Tensor

from torchsim.kernels.ssim import contract as op
from torchsim.kernels.ssim.cpu.images import RowPlace, StridedImages, describe, read_row
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import kernel
from torchsim.kernels.toolkit.simd import claim, lanes, load_first, pointer, splat, start_of, store_first

_ROWS = 64  # In a job.
REPEAT_LAST, DROP_LAST, PAD_FIRST = map(op.DOWNSAMPLINGS.index, ("ceil", "floor", "pad"))
_LEAST_SHARED_PIXELS = 1 << 17


@kernel
def _halve(
    counter: np.ndarray,
    scratch: np.ndarray,
    images: StridedImages,
    shape: tuple[int, int, int, int],
    half_sides: tuple[int, int],
    halving: int,
    low: float,
    address: int,
) -> None:
    batch, channels, height, width = shape
    rows, columns = half_sides
    strips = (rows + _ROWS - 1) // _ROWS
    spare = start_of(scratch)
    sums = spare + 2 * width  # Each column's sum over two rows, with room for one more at either end.
    above, left = (height % 2, width % 2) if halving == PAD_FIRST else (0, 0)
    quarter = scratch.dtype.type(0.25)
    while True:
        job = claim(counter)
        if job >= batch * channels * strips:
            return
        plane = job // strips
        first = job % strips * _ROWS
        image = plane // channels
        channel = plane % channels
        for row in range(first, min(first + _ROWS, rows)):
            top = 2 * row - above
            upper = read_row(images, RowPlace(image, channel, 0, max(top, 0)), 0, width, spare)
            lower = read_row(images, RowPlace(image, channel, 0, min(top + 1, height - 1)), 0, width, spare + width)
            for column in range(0, width, lanes(spare)):
                count = width - column
                padded_upper = splat(low, spare) if top < 0 else load_first(upper + column, count)
                store_first(sums + (column + 1), padded_upper + load_first(lower + column, count), count)
            sums[0], sums[width + 1] = 2 * low, sums[width]
            pairs = sums + (1 - left)
            out = pointer(address, spare) + (plane * rows + row) * columns
            for column in range(columns):
                out[column] = (pairs[2 * column] + pairs[2 * column + 1]) * quarter


def halve(images: Tensor, out: Tensor, options: op.SSIMOptions) -> None:
    """Write the halves of (N, C, H, W) images."""
    shape = tuple(images.shape)
    half_sides = tuple(out.shape[2:])
    arguments = (
        describe(images),
        shape,
        half_sides,
        op.DOWNSAMPLINGS.index(options.downsample),
        float(options.low),
        out.data_ptr(),
    )
    jobs = images.numel() // _LEAST_SHARED_PIXELS + 1
    threads.run(_halve, arguments, jobs=jobs, scratch=3 * images.shape[3] + 2, dtype=out.dtype)
