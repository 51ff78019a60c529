"""The backward of a mean on CUDA. Forward has found the gradient, so this only scales it."""

import math
from functools import lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value

from torchsim.kernels.ssim import contract as op
from torchsim.kernels.ssim.cuda.forms import quotient
from torchsim.kernels.toolkit import launch
from torchsim.kernels.toolkit.launch import Launch, Pointer

_BLOCK = tl.constexpr(2048)
_PROGRAMS = 1024  # Enough to keep memory busy, and few enough to leave at once.


@triton.jit
def _in_half(place: Value, side: Value, DOWNSAMPLE: tl.constexpr) -> tuple[Value, Value, Value]:
    """Along one axis: the box that a pixel went into, its share in that box, and the number of boxes."""
    boxes = side // 2 if DOWNSAMPLE == "floor" else (side + 1) // 2
    box = (place + side % 2 if DOWNSAMPLE == "pad" else place) // 2
    is_repeated = (2 * box + 1 == side) & (DOWNSAMPLE == "ceil")
    return box, tl.where(is_repeated, 1.0, 0.5), boxes


@launch.entry
def scale(
    gradient: Value,
    grad_output: Value,
    weights: Value,
    coarse: Value,
    result: Value,
    area: tl.int64,
    height: Value,
    width: Value,
    shares: Value,
    channels: Value,
    image_stride: tl.int64,
    channel_stride: tl.int64,
    in_place: Value,
    WEIGHTED: tl.constexpr,
    DOWNSAMPLE: tl.constexpr,
) -> None:
    """`shares` programs take each plane. A factor of 1, as a loss in a sum gets, leaves memory untouched."""
    plane = tl.program_id(0) // shares
    factor = tl.load(grad_output + plane // channels * image_stride + plane % channels * channel_stride)
    if WEIGHTED:
        factor = quotient(factor, tl.load(weights + plane))
    start = (tl.program_id(0) % shares).to(tl.int64) * _BLOCK
    stop = area if DOWNSAMPLE is not None else tl.where((factor == 1) & (in_place != 0), 0, area)
    while start < stop:
        place = start + tl.arange(0, _BLOCK)
        scaled = factor * tl.load(gradient + plane * area + place, place < area)
        if DOWNSAMPLE is not None:
            row, row_share, rows = _in_half(place.to(tl.int32) // width, height, DOWNSAMPLE)
            column, column_share, columns = _in_half(place.to(tl.int32) % width, width, DOWNSAMPLE)
            at = coarse + (plane.to(tl.int64) * rows + row) * columns + column
            scaled += row_share * column_share * tl.load(at, (place < area) & (row < rows) & (column < columns), 0.0)
        tl.store(result + plane * area + place, scaled, place < area)
        start += shares * _BLOCK


@lru_cache(maxsize=256)
def plan(
    device: torch.device,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    is_weighted: bool,
    options: op.BackwardOptions,
) -> Launch:
    """The launch for a gradient of this shape, and a `grad_output` of these strides."""
    planes = shape[0] * shape[1] if strides or is_weighted or options.downsample else 1
    area = math.prod(shape) // max(planes, 1)
    shares = min(triton.cdiv(area, _BLOCK.value), triton.cdiv(_PROGRAMS, max(planes, 1)))
    image_stride, channel_stride = (*strides, 0, 0)[:2]
    return Launch(
        scale,
        programs=planes * shares,
        device=device,
        warps=8,
        **dict.fromkeys(("gradient", "grad_output", "weights", "coarse", "result"), Pointer(torch.float32)),  # type: ignore[arg-type]
        area=area,
        height=shape[-2],
        width=shape[-1],
        shares=shares,
        channels=shape[1],
        image_stride=image_stride,
        channel_stride=channel_stride,
        in_place=int(options.in_place),
        WEIGHTED=is_weighted,
        DOWNSAMPLE=options.downsample,
    )


def backward(
    gradient: Tensor, grad_output: Tensor, weights: Tensor | None, coarse: Tensor | None, options: op.BackwardOptions
) -> Tensor:
    """The CUDA implementation of `ssim_mean_backward`."""
    gradient = gradient.contiguous()
    result = gradient if options.in_place else torch.empty_like(gradient)
    tensors = {
        "gradient": gradient,
        "grad_output": grad_output,
        "weights": grad_output if weights is None else weights.contiguous(),
        "coarse": grad_output if coarse is None else coarse.contiguous(),
        "result": result,
    }
    plan(gradient.device, gradient.shape, grad_output.stride(), weights is not None, options).start(tensors)
    return result
