"""The mean squared error for CUDA, read straight from integers or floats of any width."""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value

from torchsim.kernels.ssim import psnr as op
from torchsim.kernels.ssim.cuda.sweep import add_up
from torchsim.kernels.toolkit import launch

_ROWS, _COLUMNS = tl.constexpr(16), tl.constexpr(128)
_AXES = "batch", "channel", "row", "column"


@launch.entry
def _sum_squares(
    x: Value, y: Value, sums: Value, x_batch: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_column: tl.int64,
    y_batch: tl.int64, y_channel: tl.int64, y_row: tl.int64, y_column: tl.int64, channels: Value, height: Value,
    width: Value, scale: Value,
) -> None:  # fmt: skip
    strips, bands, job = tl.cdiv(height, _ROWS), tl.cdiv(width, _COLUMNS), tl.program_id(0)
    image, channel = job // (strips * bands) // channels, job // (strips * bands) % channels
    row = job // bands % strips * _ROWS + tl.arange(0, _ROWS)[:, None]
    column = job % bands * _COLUMNS + tl.arange(0, _COLUMNS)[None, :]
    inside = (row < height) & (column < width)
    u = tl.load(x + image * x_batch + channel * x_channel + row * x_row + column * x_column, inside, 0)
    v = tl.load(y + image * y_batch + channel * y_channel + row * y_row + column * y_column, inside, 0)
    errors = (u.to(tl.float32) - v.to(tl.float32)) * scale
    tl.store(sums + job, tl.sum(errors * errors))


def squared_error(x: Tensor, y: Tensor, settings: op.Scaling) -> Tensor:
    """The CUDA implementation of `kernels.ssim.psnr.squared_error`."""
    out = op.empty_result(x, y, settings)
    batch, channels, height, width = x.shape
    parts = channels * triton.cdiv(height, _ROWS.value) * triton.cdiv(width, _COLUMNS.value)
    sums = x.new_empty((batch, parts), dtype=torch.float32)
    images = launch.strided("x", x, axes=_AXES) | launch.strided("y", y, axes=_AXES)
    sizes = {"channels": channels, "height": height, "width": width}
    launch.launch(_sum_squares, programs=batch * parts, **images, **sizes, sums=sums, scale=float(settings.scale))
    count = channels * height * width
    launch.launch(
        add_up, programs=batch, sums=sums, means=out, weights=out, parts=parts, gap=0, count=count, MASKED=False
    )
    return out
