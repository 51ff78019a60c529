"""Reading rows of an image batch inside a kernel, whatever its strides and element type.

The element type is a run-time value, so one compiled kernel serves bytes, 16-bit integers and floats.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.cpu.jit import stage
from torchsim.kernels.cpu.simd import Pointer, pointer

_FLOAT, _UINT8, _UINT16 = range(3)


class Images(NamedTuple):
    """Where the pixels of an (N, C, H, W) tensor lie. The caller keeps the tensor alive."""

    address: int
    kind: int
    batch_stride: int
    channel_stride: int
    row_stride: int
    column_stride: int


def describe(tensor: Tensor, dtype: torch.dtype) -> Images:
    """Describe a tensor of uint8, uint16 or `dtype`, the float type that the kernel computes in."""
    kind = {dtype: _FLOAT, torch.uint8: _UINT8, torch.uint16: _UINT16}[tensor.dtype]
    return Images(tensor.data_ptr(), kind, *tensor.stride())


@stage
def _convert(source: Pointer, stride: int, count: int, out: Pointer) -> None:
    if stride == 1:
        for i in range(count):
            out[i] = source[i]
    else:
        for i in range(count):
            out[i] = source[i * stride]


@stage
def read_row(images: Images, batch: int, channel: int, row: int, column: int, count: int, spare: Pointer) -> Pointer:
    """Point at `count` adjacent floats that start at the given pixel: in the image itself, or copied to `spare`."""
    start = batch * images.batch_stride + channel * images.channel_stride
    start += row * images.row_stride + column * images.column_stride
    if images.kind == _UINT8:
        _convert(pointer(images.address, np.uint8(0)) + start, images.column_stride, count, spare)
    elif images.kind == _UINT16:
        _convert(pointer(images.address, np.uint16(0)) + start, images.column_stride, count, spare)
    elif images.column_stride == 1:
        return pointer(images.address, spare) + start
    else:
        _convert(pointer(images.address, spare) + start, images.column_stride, count, spare)
    return spare
