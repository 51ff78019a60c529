"""The SSIM kernel for CUDA. A thread walks down one column, with the last window's height of rows in its registers.

As on the CPU, each variance is summed about a value of its own window. Backward runs the same sweep to write three or
four derivative planes, which a second kernel blurs back. `kernels/cpu/ssim_forms.py` derives the formulas.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value

from torchsim.kernels import ssim as op
from torchsim.kernels.cuda import launch

_ROWS, _COLUMNS = 64, 128
_MAPS, _SSIM, _STRUCTURE = tl.constexpr(op.MAPS), tl.constexpr(op.SSIM), tl.constexpr(op.STRUCTURE)
_DISTANCE_1, _DISTANCE_2 = tl.constexpr(op.DISTANCE_1), tl.constexpr(op.DISTANCE_2)
_NOISE = tl.constexpr((8 * torch.finfo(torch.float32).eps) ** 2)


@triton.jit
def _place(height: Value, width: Value, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> Any:
    """The plane, the first row and the columns of this program."""
    strips, bands, job = tl.cdiv(height, ROWS), tl.cdiv(width, COLUMNS), tl.program_id(0)
    return (
        (job // (strips * bands)).to(tl.int64),
        job // bands % strips * ROWS,
        job % bands * COLUMNS + tl.arange(0, COLUMNS),
    )


@triton.jit
def _level(first: Value, second: Value) -> Any:
    """The value nearest 0 between two samples, or 0 if that is not finite."""
    level = tl.minimum(tl.maximum(tl.minimum(first, second), 0.0), tl.maximum(first, second))
    return tl.where(tl.abs(level) < 1e38, level, 0.0)


@triton.jit
def _levels(x: Value, y: Value, x_end: Value, y_end: Value) -> Any:
    """Levels to take off (x + y) / 2 and x − y, from the first and last pixels of a plane."""
    u0, v0 = tl.load(x).to(tl.float32), tl.load(y).to(tl.float32)
    u1, v1 = tl.load(x_end).to(tl.float32), tl.load(y_end).to(tl.float32)
    return _level(u0 + v0, u1 + v1) / 2, _level(u0 - v0, u1 - v1)


@triton.jit
def _signals(x: Value, y: Value, inside: Value, pedestal: Value, scale: Value) -> Any:
    u, v = tl.load(x, inside, 0).to(tl.float32), tl.load(y, inside, 0).to(tl.float32)
    return ((u - pedestal) + (v - pedestal)) * scale, (u - v) * scale


@triton.jit
def _join(means: Value, variances: Value, taps: Value, SIZE: tl.constexpr) -> Any:
    """The mean and variance of a window from those of its rows."""
    centre = means[SIZE // 2]
    mean, square = tl.zeros_like(centre), tl.zeros_like(centre)
    for k in tl.static_range(SIZE):
        gap, tap = means[k] - centre, taps[k]
        mean += tap * gap
        square += tap * (gap * gap + variances[k])
    variance = square - mean * mean
    return centre + mean, tl.where(variance < 0, 0.0, variance)


@triton.jit
def _root_slope(value: Value, noise: Value) -> Any:
    return tl.where(value <= noise, 0.0, 0.5 / tl.sqrt(tl.where(value <= noise, 1.0, value)))


@triton.jit
def _value(a: Value, b: Value, w1: Value, w2: Value, FORM: tl.constexpr) -> Any:
    if FORM == _SSIM:
        value = a + b - a * b
    elif FORM == _STRUCTURE:
        value = b
    elif FORM == _DISTANCE_2:
        value = tl.sqrt(w1 * a + w2 * b)
    elif FORM == _DISTANCE_1:
        value = w1 * tl.sqrt(a) + w2 * tl.sqrt(b)
    else:
        value = tl.sqrt(tl.where(w1 * w1 * a > w2 * w2 * b, w1 * w1 * a, w2 * w2 * b))
    return value


@triton.jit
def _slopes(a: Value, b: Value, w1: Value, w2: Value, FORM: tl.constexpr) -> Any:
    if FORM == _SSIM:
        by_a, by_b = 1 - b, 1 - a
    elif FORM == _STRUCTURE:
        by_a, by_b = tl.zeros_like(a), tl.zeros_like(a) + 1
    elif FORM == _DISTANCE_2:
        slope = _root_slope(w1 * a + w2 * b, (w1 + w2) * _NOISE)
        by_a, by_b = w1 * slope, w2 * slope
    else:
        by_a, by_b = w1 * _root_slope(a, _NOISE), w2 * _root_slope(b, _NOISE)
        if FORM != _DISTANCE_1:
            a_leads = w1 * w1 * a > w2 * w2 * b
            by_a, by_b = tl.where(a_leads, by_a, 0.0), tl.where(a_leads, 0.0, by_b)
    return by_a, by_b


@launch.entry
def _sweep(
    x: Value, y: Value, vertical: Value, horizontal: Value, upstream: Value, out: Value, channels: Value, height: Value,
    width: Value, gap: tl.int64, x_batch: tl.int64, x_channel: tl.int64, x_row: Value, x_column: Value,
    y_batch: tl.int64, y_channel: tl.int64, y_row: Value, y_column: Value, low: Value, scale: Value, c1: Value,
    c2: Value, w1: Value, w2: Value, share: Value, sign: Value, TALL: tl.constexpr, WIDE: tl.constexpr,
    FORM: tl.constexpr, PLANES: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DENSE: tl.constexpr,
) -> None:  # fmt: skip
    """Write each program's share of the mean, or two maps, or `PLANES` derivative planes. Planes are `gap` apart."""
    if DENSE:
        x_column, y_column = 1, 1
    rows, columns = height - TALL + 1, width - WIDE + 1
    plane, top, column = _place(rows, columns, ROWS, COLUMNS)
    inside, wide = column < columns, column.to(tl.int64)
    x += plane // channels * x_batch + plane % channels * x_channel
    y += plane // channels * y_batch + plane % channels * y_channel
    last_row, last_column = plane * 0 + height - 1, plane * 0 + width - 1
    pedestal, shift = _levels(
        x, y, x + last_row * x_row + last_column * x_column, y + last_row * y_row + last_column * y_column
    )
    x += top.to(tl.int64) * x_row + wide * x_column
    y += top.to(tl.int64) * y_row + wide * y_column
    zero = tl.zeros((COLUMNS,), tl.float32)
    total, means_s, vars_s, means_d, vars_d = zero, (zero,) * TALL, (zero,) * TALL, (zero,) * TALL, (zero,) * TALL
    row, stop = top - TALL + 1, tl.minimum(top + ROWS, rows)
    while row < stop:
        centre_s, centre_d = _signals(x + WIDE // 2 * x_column, y + WIDE // 2 * y_column, inside, pedestal, scale)
        sum_s, square_s, sum_d, square_d = zero, zero, zero, zero
        for k in tl.static_range(WIDE):
            s, d = _signals(x + k * x_column, y + k * y_column, inside, pedestal, scale)
            s, d, tap = s - centre_s, d - centre_d, horizontal[k]
            sum_s, square_s, sum_d, square_d = (
                sum_s + tap * s,
                square_s + tap * s * s,
                sum_d + tap * d,
                square_d + tap * d * d,
            )
        means_s, vars_s = (means_s + (centre_s + sum_s,))[1:], (vars_s + (square_s - sum_s * sum_s,))[1:]
        means_d, vars_d = (means_d + (centre_d + sum_d,))[1:], (vars_d + (square_d - sum_d * sum_d,))[1:]
        if row >= top:
            mean_s, var_s = _join(means_s, vars_s, vertical, TALL)
            mean_d, var_d = _join(means_d, vars_d, vertical, TALL)
            level = mean_s + 2 * (pedestal - low) * scale
            by_means, by_variances = 1 / (level * level + mean_d * mean_d + 2 * c1), 1 / (var_s + var_d + 2 * c2)
            a, b = 2 * mean_d * mean_d * by_means, 2 * var_d * by_variances
            at = (plane * rows + row) * columns + column
            if PLANES > 0:
                if FORM == _MAPS:
                    by_a, by_b = tl.load(upstream + at, inside, 0), tl.load(upstream + gap + at, inside, 0)
                else:
                    by_a, by_b = _slopes(a, b, w1, w2, FORM)
                    by_a, by_b = by_a * (tl.load(upstream + plane) * share), by_b * (tl.load(upstream + plane) * share)
                by_a, by_b = 2 * by_a * by_means, 2 * by_b * by_variances
                factor_s, factor_d = -by_b * b, by_b * (2 - b)
                constant_s = -by_a * a * level - factor_s * mean_s
                constant_d = sign * (by_a * (2 - a) * mean_d - factor_d * (mean_d - shift * scale))
                tl.store(out + at, factor_s, inside)
                tl.store(out + gap + at, factor_d, inside)
                tl.store(out + gap + gap + at, constant_s + constant_d, inside)
                if PLANES == 4:
                    tl.store(out + gap + gap + gap + at, constant_s - constant_d, inside)
            elif FORM == _MAPS:
                tl.store(out + at, a, inside)
                tl.store(out + gap + at, b, inside)
            else:
                total += tl.where(inside, _value(a, b, w1, w2, FORM), 0.0)
        x, y, row = x + x_row, y + y_row, row + 1
    if PLANES == 0 and FORM != _MAPS:
        tl.store(out + tl.program_id(0), tl.sum(total) * share)


@triton.jit
def _along(plane: Value, taps: Value, column: Value, columns: Value, there: Value, SIZE: tl.constexpr) -> Any:
    total = tl.zeros(column.shape, tl.float32)
    for k in tl.static_range(SIZE):
        total += taps[k] * tl.load(plane - k, there & (column >= k) & (column - k < columns), 0)
    return total


@triton.jit
def _down(rows: Value, taps: Value, SIZE: tl.constexpr) -> Any:
    total = tl.zeros_like(rows[0])
    for k in tl.static_range(SIZE):
        total += taps[k] * rows[k]
    return total


@launch.entry
def _blur_back(
    x: Value, y: Value, vertical: Value, horizontal: Value, planes: Value, first: Value, second: Value, channels: Value,
    height: Value, width: Value, gap: tl.int64, x_batch: tl.int64, x_channel: tl.int64, x_row: Value, x_column: Value,
    y_batch: tl.int64, y_channel: tl.int64, y_row: Value, y_column: Value, scale: Value, sign: Value,
    TALL: tl.constexpr, WIDE: tl.constexpr, PLANES: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
    DENSE: tl.constexpr,
) -> None:  # fmt: skip
    if DENSE:
        x_column, y_column = 1, 1
    rows, columns = height - TALL + 1, width - WIDE + 1
    plane, top, column = _place(height, width, ROWS, COLUMNS)
    inside, wide = column < width, column.to(tl.int64)
    x += plane // channels * x_batch + plane % channels * x_channel
    y += plane // channels * y_batch + plane % channels * y_channel
    last_row, last_column = plane * 0 + height - 1, plane * 0 + width - 1
    pedestal, shift = _levels(
        x, y, x + last_row * x_row + last_column * x_column, y + last_row * y_row + last_column * y_column
    )
    zero = tl.zeros((COLUMNS,), tl.float32)
    factors_s, factors_d, constants, others = (zero,) * TALL, (zero,) * TALL, (zero,) * TALL, (zero,) * TALL
    row, stop = top - TALL + 1, tl.minimum(top + ROWS, height)
    while row < stop:
        at, there = planes + (plane * rows + row) * columns + column, (row >= 0) & (row < rows)
        factors_s = (factors_s + (_along(at, horizontal, column, columns, there, WIDE),))[1:]
        factors_d = (factors_d + (_along(at + gap, horizontal, column, columns, there, WIDE),))[1:]
        constants = (constants + (_along(at + gap + gap, horizontal, column, columns, there, WIDE),))[1:]
        if PLANES == 4:
            others = (others + (_along(at + gap + gap + gap, horizontal, column, columns, there, WIDE),))[1:]
        if row >= top:
            deep = row.to(tl.int64)
            s, d = _signals(
                x + deep * x_row + wide * x_column, y + deep * y_row + wide * y_column, inside, pedestal, scale
            )
            from_s = _down(factors_s, vertical, TALL) * s
            from_d = sign * _down(factors_d, vertical, TALL) * (d - shift * scale)
            pixel = (plane * height + row) * width + column
            tl.store(first + pixel, (_down(constants, vertical, TALL) + from_s + from_d) * scale, inside)
            if PLANES == 4:
                tl.store(second + pixel, (_down(others, vertical, TALL) + from_s - from_d) * scale, inside)
        row += 1


def _tiles(rows: int, columns: int) -> int:
    return triton.cdiv(rows, _ROWS) * triton.cdiv(columns, _COLUMNS)


def _shared(x: Tensor, y: Tensor, vertical: Sequence[float], horizontal: Sequence[float]) -> tuple[Any, ...]:
    """The windows' rows and columns, and the kernels' common arguments: tensors, then sizes, strides and constants."""
    (batch, channels, height, width), tall, wide = x.shape, len(vertical), len(horizontal)
    rows, columns = height - tall + 1, width - wide + 1
    tensors = x, y, tuple(vertical), tuple(horizontal)  # Taps go by value, so that an op keeps no memory.
    sizes = channels, height, width, batch * channels * rows * columns, *x.stride(), *y.stride()
    constants = {"TALL": tall, "WIDE": wide, "ROWS": _ROWS, "COLUMNS": _COLUMNS, "DENSE": op.has_dense_rows(x, y)}
    return rows, columns, tensors, sizes, constants


def forward(
    x: Tensor, y: Tensor, vertical: Sequence[float], horizontal: Sequence[float], numbers: Sequence[float], form: int
) -> Tensor:
    """The CUDA implementation of `torchsim::ssim`."""
    out = op.empty_result(x, y, vertical, horizontal, numbers, form)
    rows, columns, tensors, sizes, shape = _shared(x, y, vertical, horizontal)
    out = out if form == op.MAPS else out.new_empty((*x.shape[:2], _tiles(rows, columns)))
    rest = out, out, *sizes, *numbers, 1 / (rows * columns), 1.0
    launch.launch(
        _sweep, x.shape[0] * x.shape[1] * _tiles(rows, columns), *tensors, *rest, FORM=form, PLANES=0, **shape
    )
    return out if form == op.MAPS else out.sum(-1)


def backward(upstream: Tensor, x: Tensor, y: Tensor, *options: Any) -> list[Tensor]:
    """The CUDA implementation of `torchsim::ssim_backward`."""
    vertical, horizontal, numbers, form, needed = options
    grads = [upstream.new_empty(x.shape) for need in needed if need]
    rows, columns, tensors, sizes, shape = _shared(x, y, vertical, horizontal)
    planes, count, sign = (
        upstream.new_empty((2 + len(grads), sizes[3])),
        x.shape[0] * x.shape[1],
        1.0 if needed[0] else -1.0,
    )
    rest = upstream.contiguous(), planes, *sizes, *numbers, 1 / (rows * columns), sign
    launch.launch(_sweep, count * _tiles(rows, columns), *tensors, *rest, FORM=form, PLANES=len(planes), **shape)
    rest = planes, grads[0], grads[-1], *sizes, numbers[1], sign
    launch.launch(_blur_back, count * _tiles(*x.shape[2:]), *tensors, *rest, PLANES=len(planes), **shape)
    return grads
