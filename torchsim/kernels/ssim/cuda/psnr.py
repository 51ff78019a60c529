"""The mean squared error and its gradient for CUDA, read straight from integers or floats of any width.

Bytes are summed as whole numbers and the rest in float64, so the way that an image is shared out hardly shows.
"""

import math
from functools import lru_cache
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.ssim import psnr as op
from torchsim.kernels.toolkit import launch
from torchsim.kernels.toolkit.launch import Launch, Pointer

_ALIGNMENT = tl.constexpr(16)  # The bytes of the widest load.
_WIDE = tl.constexpr(2048)  # Each of 128 threads takes 16 values, so that even bytes fill that load.
_NARROW = tl.constexpr(512)
_ROWS = tl.constexpr(8)
_COLUMNS = tl.constexpr(128)
_IMAGES = tl.constexpr(8)
_PARTS = tl.constexpr(128)
_DECIBELS = tl.constexpr(op.DECIBELS)
_LOSS_GAIN = tl.constexpr(op.LOSS_GAIN)
_PROGRAMS_A_PROCESSOR = 8
_REGISTERS = tuple((target, 64) for target in (75, 80, 86, 89, 90, 100, 120))  # So that those all fit at once.
_MOST_TURNS = 1 << 14  # An int32 holds the squares of twice so many bytes.
_FLOATS = Pointer(torch.float32)
_SUMS = Pointer(torch.float64)


@triton.jit
def _take(
    totals: Value, x: Value, y: Value, grad: Value, inside: Value, scale: Value, slope: Value, BACKWARD: tl.constexpr
) -> Any:
    """Add a block's squares to `totals`, or store its gradient."""
    u = tl.load(x, inside, 0)
    v = tl.load(y, inside, 0)
    if BACKWARD:
        tl.store(grad, (u.to(tl.float32) - v.to(tl.float32)) * scale * slope, inside)
    elif totals.dtype == tl.int32:
        steps = u.to(tl.int32) - v.to(tl.int32)
        totals += steps * steps
    else:
        errors = (u.to(tl.float32) - v.to(tl.float32)) * scale
        totals += (errors * errors).to(tl.float64)
    return totals


@triton.jit
def _walk(
    x: Value,
    y: Value,
    grad: Value,
    x_strides: Values,
    y_strides: Values,
    shape: Values,
    parts: Value,
    scale: Value,
    slope: Value,
    FLAT: tl.constexpr,
    TOTALS: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> Any:
    """`_take` this program's blocks of its image, and give the sum. Flat images are aligned but for their two ends."""
    image = tl.program_id(0) // parts
    part = (tl.program_id(0) % parts).to(tl.int64)
    count = shape[0] * shape[1] * shape[2]
    x += image * x_strides[0]
    y += image * y_strides[0]
    grad += image * count
    if FLAT:
        head = -(x.to(tl.int64) // (x.dtype.element_ty.primitive_bitwidth // 8)) & (_ALIGNMENT - 1)
        addresses = (y + head).to(tl.int64)
        if BACKWARD:
            addresses |= (grad + head).to(tl.int64)
        is_aligned = ((addresses & (_ALIGNMENT - 1)) == 0) & (head <= count)
        body = tl.where(is_aligned, (count - head) // _ALIGNMENT, 0) * _ALIGNMENT
        WIDE: tl.constexpr = _WIDE // 2 if TOTALS == tl.float64 else _WIDE  # Those take twice the registers.
        wide = tl.zeros((WIDE,), TOTALS)
        for start in range(part * WIDE, body, parts * WIDE):
            lane = tl.arange(0, WIDE)
            at = head + start + lane
            left = tl.multiple_of(tl.minimum(body - start, WIDE).to(tl.int32), _ALIGNMENT)
            from_x, from_y = tl.multiple_of(x + at, _ALIGNMENT), tl.multiple_of(y + at, _ALIGNMENT)
            to_grad = tl.multiple_of(grad + at, _ALIGNMENT)
            wide = _take(wide, from_x, from_y, to_grad, lane < left, scale, slope, BACKWARD)
        narrow = tl.zeros((_NARROW,), TOTALS)
        for first in range(part * _NARROW, count - body, parts * _NARROW):
            rest = first + tl.arange(0, _NARROW)
            place = tl.where(rest < head, rest, rest + body)
            narrow = _take(narrow, x + place, y + place, grad + place, place < count, scale, slope, BACKWARD)
        total = tl.sum(wide.to(tl.float64)) + tl.sum(narrow.to(tl.float64))
    else:
        strips = tl.cdiv(shape[1], _ROWS).to(tl.int32)
        bands = tl.cdiv(shape[2], _COLUMNS).to(tl.int32)
        tiles = tl.zeros((_ROWS, _COLUMNS), TOTALS)
        for tile in range(part.to(tl.int32), shape[0].to(tl.int32) * strips * bands, parts):
            channel = tile // (strips * bands)
            row = tile // bands % strips * _ROWS + tl.arange(0, _ROWS)[:, None]
            column = tile % bands * _COLUMNS + tl.arange(0, _COLUMNS)[None, :]
            from_x = x + channel * x_strides[1] + row * x_strides[2] + column * x_strides[3]
            from_y = y + channel * y_strides[1] + row * y_strides[2] + column * y_strides[3]
            to_grad = grad + (channel * shape[1] + row) * shape[2] + column
            inside = (row < shape[1]) & (column < shape[2])
            tiles = _take(tiles, from_x, from_y, to_grad, inside, scale, slope, BACKWARD)
        total = tl.sum(tiles.to(tl.float64))
    return total


@launch.entry
def _sum_squares(
    x: Value,
    y: Value,
    sums: Value,
    x_strides: Values,
    y_strides: Values,
    shape: Values,
    parts: Value,
    scale: Value,
    FLAT: tl.constexpr,
    BYTES: tl.constexpr,
) -> None:
    if BYTES:
        total = _walk(x, y, sums, x_strides, y_strides, shape, parts, scale, scale, FLAT, tl.int32, False)
        total = total * scale * scale
    else:
        total = _walk(x, y, sums, x_strides, y_strides, shape, parts, scale, scale, FLAT, tl.float64, False)
    tl.store(sums + tl.program_id(0), total)


@triton.jit
def _from_means(means: Value, FORM: tl.constexpr) -> Any:
    if FORM == "psnr":
        result = tl.where(means == 0, float("inf"), -_DECIBELS * tl.log(tl.where(means == 0, 1.0, means)))
    elif FORM == "loss":
        gained = _LOSS_GAIN * means
        rounded = 1 + gained
        result = _DECIBELS * (tl.log(rounded) + tl.where(gained < 1, (gained - (rounded - 1)) / rounded, 0.0))  # log1p
    else:
        result = means
    return result


@launch.entry
def _psnr_from_sums(
    sums: Value,
    means: Value,
    result: Value,
    batch: Value,
    parts: Value,
    count: tl.int64,
    FORM: tl.constexpr,
    MEAN: tl.constexpr,
) -> None:
    """One program takes the whole batch for its `MEAN`, and else each takes a few images."""
    begin = tl.program_id(0) * _IMAGES
    share = 1 / tl.cast(count, tl.float64)
    results = tl.zeros((_IMAGES,), tl.float64)
    for first in range(begin, batch if MEAN else begin + 1, _IMAGES):
        image = first + tl.arange(0, _IMAGES)
        totals = tl.zeros((_IMAGES, _PARTS), tl.float64)
        for start in range(0, parts, _PARTS):
            part = start + tl.arange(0, _PARTS)[None, :]
            totals += tl.load(sums + image[:, None] * parts + part, (image[:, None] < batch) & (part < parts), 0)
        mean = (tl.sum(totals, 1) * share).to(tl.float32)
        tl.store(means + image, mean, image < batch)
        if MEAN:
            results += tl.where(image < batch, _from_means(mean, FORM), 0.0).to(tl.float64)
        else:
            tl.store(result + image, _from_means(mean, FORM), image < batch)
    if MEAN:
        tl.store(result, (tl.sum(results) / batch).to(tl.float32))


@launch.entry
def _psnr_backward(
    grad_output: Value,
    means: Value,
    x: Value,
    y: Value,
    grad: Value,
    x_strides: Values,
    y_strides: Values,
    shape: Values,
    parts: Value,
    scale: Value,
    factor: Value,
    output_stride: tl.int64,
    FLAT: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    image = tl.program_id(0) // parts
    mean = tl.load(means + image)
    slope = tl.load(grad_output + image * output_stride) * factor
    if FORM == "psnr":
        slope = tl.where(mean == 0, 0.0, -_DECIBELS * slope / tl.where(mean == 0, 1.0, mean))
    elif FORM == "loss":
        slope = _DECIBELS * slope / (mean + 1 / _LOSS_GAIN)
    _walk(x, y, grad, x_strides, y_strides, shape, parts, scale, slope, FLAT, tl.int32, True)


def _layout(x: Tensor, y: Tensor) -> tuple[Any, ...]:
    """All that a plan needs of the images."""
    return x.device, x.shape, x.dtype, y.dtype, x.stride(), y.stride(), op.is_flat(x, y)


def _walking(layout: tuple[Any, ...], scale: float) -> dict[str, Any]:
    """The arguments of a launch that goes through the images: with no more programs than one wave, if it can."""
    device, (batch, *shape), x_dtype, y_dtype, x_strides, y_strides, is_flat = layout
    tiles = shape[0] * triton.cdiv(shape[1], _ROWS.value) * triton.cdiv(shape[2], _COLUMNS.value)
    blocks = triton.cdiv(math.prod(shape), _WIDE.value) if is_flat else tiles
    most_turns = triton.cdiv(math.prod(shape), _NARROW.value) if is_flat else tiles
    processors = torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 108
    parts = max(min(_PROGRAMS_A_PROCESSOR * processors // max(batch, 1), blocks), triton.cdiv(most_turns, _MOST_TURNS))
    return {
        "programs": batch * parts,
        "device": device,
        "registers": _REGISTERS if is_flat else (),
        "x": Pointer(x_dtype),
        "y": Pointer(y_dtype),
        "x_strides": x_strides,
        "y_strides": y_strides,
        "shape": tuple(shape),
        "parts": parts,
        "scale": float(scale),
        "FLAT": is_flat,
    }


@lru_cache(256)
def _plan_forward(layout: tuple[Any, ...], options: op.MSEOptions) -> tuple[Launch, Launch]:
    device, shape, x_dtype, y_dtype = layout[:4]
    walking, is_mean = _walking(layout, options.scale), options.reduction == "mean"
    reduction = Launch(
        _psnr_from_sums,
        1 if is_mean else triton.cdiv(shape[0], _IMAGES.value),
        device=device,
        sums=_SUMS,
        means=_FLOATS,
        result=_FLOATS,
        batch=shape[0],
        parts=walking["parts"],
        count=math.prod(shape[1:]),
        FORM=options.form,
        MEAN=is_mean,
    )
    return Launch(_sum_squares, **walking, sums=_SUMS, BYTES=x_dtype == y_dtype == torch.uint8), reduction


@lru_cache(256)
def _plan_backward(layout: tuple[Any, ...], dtype: torch.dtype, output_stride: int, options: op.MSEOptions) -> Launch:
    return Launch(
        _psnr_backward,
        **_walking(layout, options.scale),
        grad_output=_FLOATS,
        means=_FLOATS,
        grad=Pointer(dtype),
        factor=op.gradient_factor(layout[1], options),
        output_stride=output_stride,
        FORM=options.form,
    )


def squared_error(x: Tensor, y: Tensor, options: op.MSEOptions) -> tuple[Tensor, Tensor]:
    """The CUDA implementation of `kernels.ssim.psnr.squared_error`."""
    summing, reduction = _plan_forward(_layout(x, y), options)
    sums = x.new_empty((summing.programs,), dtype=torch.float64)
    summing.start({"x": x, "y": y, "sums": sums})
    means = x.new_empty((x.shape[0],), dtype=torch.float32)
    result = means.new_empty(means.shape if options.reduction == "none" else ())
    reduction.start({"sums": sums, "means": means, "result": result})
    return result, means


def squared_error_backward(grad_output: Tensor, means: Tensor, x: Tensor, y: Tensor, options: op.MSEOptions) -> Tensor:
    """The CUDA implementation of `kernels.ssim.psnr.squared_error_backward`."""
    dtype = op.gradient_dtype(x, y)
    grad = torch.empty_like(x, dtype=dtype, memory_format=torch.contiguous_format)
    plan = _plan_backward(_layout(x, y), dtype, grad_output.stride(0) if grad_output.ndim else 0, options)
    plan.start({"grad_output": grad_output, "means": means.contiguous(), "x": x, "y": y, "grad": grad})
    return grad
