"""The backward of SSIM: it scales the gradient that forward found, and adds that of the next scale of MS-SSIM."""

import numpy as np
from torch import Tensor

from torchsim.kernels.ssim import contract as op
from torchsim.kernels.ssim.cpu.halving import DROP_LAST, PAD_FIRST, REPEAT_LAST
from torchsim.kernels.ssim.cpu.images import ABSENT, RowPlace, StridedImages, describe, read_row
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import kernel, stage
from torchsim.kernels.toolkit.memory import with_huge_pages
from torchsim.kernels.toolkit.simd import Pointer, claim, lanes, load_first, pointer, start_of, store_first

_ROWS = 64  # In a job.
_LEAST_SHARED_PIXELS = 1 << 17


@stage
def _spread_row(
    coarse: StridedImages, at: RowPlace, sides: tuple[int, int], halving: int, spare: Pointer, out: Pointer
) -> None:
    """Write a row's share of the halves' gradient. `out` has room for one more at either end."""
    height, width = sides
    above, left = (height % 2, width % 2) if halving == PAD_FIRST else (0, 0)
    extra = 0 if halving == DROP_LAST else 1
    source = (at.row + above) // 2
    columns = (width + extra) // 2
    if source >= (height + extra) // 2:
        for column in range(width):
            out[column] = 0
        return
    is_repeated = halving == REPEAT_LAST and at.row == height - 1 and height % 2 == 1
    share = np.float32(0.5 if is_repeated else 0.25)
    halves = read_row(coarse, RowPlace(at.batch, at.channel, 0, source), 0, columns, spare)
    pairs = out + -left
    out[width - 1] = out[width] = 0
    for column in range(columns):
        pairs[2 * column] = pairs[2 * column + 1] = share * halves[column]
    out[width - 1] += out[width]


@kernel
def _backward(
    counter: np.ndarray,
    scratch: np.ndarray,
    gradient: StridedImages,
    scale: StridedImages,
    coarse: StridedImages,
    shape: tuple[int, int, int, int, int],
    halving: int,
    address: int,
) -> None:
    batch, channels, depth, height, width = shape
    strips = (height + _ROWS - 1) // _ROWS
    spare = start_of(scratch)
    spread = spare + (width + 1)
    while True:
        job = claim(counter)
        if job >= batch * channels * depth * strips:
            return
        sheet = job // strips
        first = job % strips * _ROWS
        image = sheet // depth // channels
        channel = sheet // depth % channels
        factor = read_row(scale, RowPlace(image, channel, 0, 0), 0, 1, spare)[0]
        for row in range(first, min(first + _ROWS, height)):
            at = RowPlace(image, channel, sheet % depth, row)
            if coarse.address:
                _spread_row(coarse, at, (height, width), halving, spare, spread)
            own = read_row(gradient, at, 0, width, spare)
            out = pointer(address, spare) + (sheet * height + row) * width
            for column in range(0, width, lanes(spare)):
                left = width - column
                store_first(
                    out + column, factor * load_first(own + column, left) + load_first(spread + column, left), left
                )


def backward(
    gradient: Tensor, grad_output: Tensor, weights: Tensor | None, coarse: Tensor | None, options: op.BackwardOptions
) -> Tensor:
    """The CPU implementation of `ssim_mean_backward`."""
    scale = op.plane_factors(gradient, grad_output, weights)
    jobs = gradient.numel() // _LEAST_SHARED_PIXELS + 1
    out = gradient if options.in_place else with_huge_pages(gradient.new_empty(gradient.shape))
    shape = tuple(gradient.shape) if gradient.ndim == 5 else (*gradient.shape[:2], 1, *gradient.shape[2:])
    scales = describe(scale.expand(*shape[:2], *[1] * (gradient.ndim - 2)))
    halves = ABSENT if coarse is None else describe(coarse)
    arguments = describe(gradient), scales, halves, shape, op.DOWNSAMPLINGS.index(options.downsample), out.data_ptr()
    threads.run(_backward, arguments, jobs=jobs, scratch=2 * shape[-1] + 2, dtype=gradient.dtype)
    return out
