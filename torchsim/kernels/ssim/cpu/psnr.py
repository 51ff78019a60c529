"""The mean squared error, read straight from bytes, 16-bit integers or floats."""

import numpy as np
from torch import Tensor

from torchsim.core.numerics import compute_dtype
from torchsim.kernels.ssim import psnr as op
from torchsim.kernels.ssim.cpu.images import RowPlace, StridedImages, describe, read_row
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import kernel
from torchsim.kernels.toolkit.simd import claim, lanes, load_first, splat, start_of, total

_JOB_PIXELS = 1 << 16
_SPAN = 512  # So few squares are summed in the images' own precision, and their sums in float64.


@kernel
def _sum_squares(
    counter: np.ndarray,
    scratch: np.ndarray,
    x: StridedImages,
    y: StridedImages,
    shape: tuple[int, int, int, int],
    job_rows: int,
    scale: float,
    sums: np.ndarray,
) -> None:
    _, channels, height, width = shape
    parts = sums.shape[1]
    spare = start_of(scratch)
    while True:
        job = claim(counter)
        if job >= sums.size:
            return
        image = job // parts
        first = job % parts * job_rows
        summed = 0.0
        for number in range(first, min(first + job_rows, channels * height)):
            at = RowPlace(image, number // height, 0, number % height)
            for start in range(0, width, _SPAN):
                count = min(_SPAN, width - start)
                squares = splat(0, spare)
                u = read_row(x, at, start, count, spare)
                v = read_row(y, at, start, count, spare + _SPAN)
                for column in range(0, count, lanes(spare)):
                    error = (load_first(u + column, count - column) - load_first(v + column, count - column)) * scale
                    squares += error * error
                summed += total(squares)
        sums[image, job % parts] = summed


def squared_error(x: Tensor, y: Tensor, options: op.MSEOptions) -> tuple[Tensor, Tensor]:
    """The CPU implementation of `kernels.ssim.psnr.squared_error`."""
    means = x.new_empty((x.shape[0],), dtype=compute_dtype(x, y))
    batch, channels, height, width = x.shape
    job_rows = max(_JOB_PIXELS // width, 1)
    sums = np.zeros((batch, -(-channels * height // job_rows)))
    arguments = describe(x), describe(y), tuple(x.shape), job_rows, float(options.scale), sums
    threads.run(_sum_squares, arguments, jobs=x.numel() // (4 * _JOB_PIXELS), scratch=2 * _SPAN, dtype=means.dtype)
    means.numpy()[:] = sums.sum(1) / (channels * height * width)
    return op.from_means(means, options), means
