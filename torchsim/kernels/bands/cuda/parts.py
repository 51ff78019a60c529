"""The moments and the peaks of the two parts of complex bands within a region, for CUDA."""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.bands import ops as op
from torchsim.kernels.toolkit import launch

_PIXELS = tl.constexpr(1024)
_RUNS_AT_ONCE = tl.constexpr(128)


@triton.jit
def _pixels(runs: Value, columns: Value) -> Any:
    """This program's plane or image, and the rows and columns of its run of pixels, each beside its two parts."""
    pixel = (tl.program_id(0) % runs).to(tl.int64) * _PIXELS + tl.arange(0, _PIXELS)[:, None]
    return (tl.program_id(0) // runs).to(tl.int64), pixel // columns, pixel % columns, tl.arange(0, 2)[None, :]


@triton.jit
def _read(region: Value, strides: Values, plane: Value, row: Value, column: Value, part: Value, inside: Value) -> Any:
    return tl.load(region + plane * strides[0] + row * strides[1] + 2 * column + part, inside, 0)


@launch.entry
def _run_moments(region: Value, strides: Values, out: Value, rows: Value, columns: Value, runs: Value) -> None:
    """The mean of each part in a run of pixels, and the sum of the squares about it."""
    plane, row, column, part = _pixels(runs, columns)
    inside = row < rows
    values = _read(region, strides, plane, row, column, part, inside)
    mean = tl.sum(values, 0) / tl.sum(inside.to(tl.float32))
    gaps = tl.where(inside, values - mean[None, :], 0.0)
    at = out + 4 * tl.program_id(0).to(tl.int64) + tl.arange(0, 2)
    tl.store(at, mean)
    tl.store(at + 2, tl.sum(gaps * gaps, 0))


@triton.jit
def _some_runs(found: Value, first: Value, runs: Value, area: Value) -> Any:
    run = first + tl.arange(0, _RUNS_AT_ONCE)[:, None]
    at = found + 4 * run + tl.arange(0, 2)[None, :]
    count = tl.minimum(tl.maximum(area - run.to(tl.int64) * _PIXELS, 0), _PIXELS).to(tl.float32)
    return count, tl.load(at, run < runs, 0), tl.load(at + 2, run < runs, 0)


@launch.entry
def _join_moments(found: Value, out: Value, runs: Value, area: tl.int64) -> None:
    """The same for a whole plane, by the law of total variance."""
    plane = tl.program_id(0).to(tl.int64)
    found += 4 * plane * runs
    total = tl.zeros((_RUNS_AT_ONCE, 2), tl.float32)
    for first in range(0, runs, _RUNS_AT_ONCE):
        count, means, _ = _some_runs(found, first, runs, area)
        total += count * means
    mean = tl.sum(total, 0) / area.to(tl.float32)
    total = tl.zeros((_RUNS_AT_ONCE, 2), tl.float32)
    for first in range(0, runs, _RUNS_AT_ONCE):
        count, means, squares = _some_runs(found, first, runs, area)
        total += squares + count * (means - mean[None, :]) * (means - mean[None, :])
    tl.store(out + 4 * plane + tl.arange(0, 2), mean)
    tl.store(out + 4 * plane + 2 + tl.arange(0, 2), tl.sum(total, 0))


@launch.entry
def _moments_backward(
    region: Value,
    strides: Values,
    moments: Value,
    grad_output: Value,
    out: Value,
    height: Value,
    width: Value,
    margin: Value,
    rows: Value,
    columns: Value,
    runs: Value,
) -> None:
    plane, row, column, part = _pixels(runs, width)
    inside = (row >= margin) & (row < margin + rows) & (column >= margin) & (column < margin + columns)
    gaps = _read(region, strides, plane, row - margin, column - margin, part, inside) - tl.load(
        moments + 4 * plane + part
    )
    grad_mean = tl.load(grad_output + 4 * plane + part)
    grad_squares = tl.load(grad_output + 4 * plane + 2 + part)
    grads = grad_mean / (rows.to(tl.float32) * columns) + 2 * grad_squares * gaps
    tl.store(out + 2 * ((plane * height + row) * width + column) + part, tl.where(inside, grads, 0.0), row < height)


@triton.jit
def _peaks(
    region: Value, strides: Values, first: Value, count: Value, row: Value, column: Value, part: Value, inside: Value
) -> Any:
    """The largest size over `count` planes, and how many have it."""
    peak = tl.zeros((_PIXELS, 2), tl.float32)
    ties = tl.zeros((_PIXELS, 2), tl.float32)
    for band in range(count):
        size = tl.abs(_read(region, strides, first + band, row, column, part, inside))
        ties = tl.where(size > peak, 1.0, ties + (size == peak).to(tl.float32))
        peak = tl.maximum(peak, size, propagate_nan=tl.PropagateNan.ALL)
    return peak, ties


@launch.entry
def _part_peaks(
    region: Value, strides: Values, out: Value, count: Value, rows: Value, columns: Value, runs: Value
) -> None:
    image, row, column, part = _pixels(runs, columns)
    peak, _ = _peaks(region, strides, image * count, count, row, column, part, row < rows)
    tl.store(out + ((2 * image + part) * rows + row) * columns + column, peak, row < rows)


@launch.entry
def _peaks_backward(
    region: Value,
    strides: Values,
    grad_output: Value,
    grad_strides: Values,
    out: Value,
    count: Value,
    height: Value,
    width: Value,
    margin: Value,
    rows: Value,
    columns: Value,
    runs: Value,
) -> None:
    image, row, column, part = _pixels(runs, width)
    down, across = row - margin, column - margin
    inside = (down >= 0) & (down < rows) & (across >= 0) & (across < columns)
    peak, ties = _peaks(region, strides, image * count, count, down, across, part, inside)
    grad_output += image * grad_strides[0] + part * grad_strides[1]
    share = tl.load(grad_output + down * grad_strides[2] + across * grad_strides[3], inside, 0) / ties
    for band in range(count):
        value = _read(region, strides, image * count + band, down, across, part, inside)
        slope = tl.where((tl.abs(value) == peak) & (peak > 0), tl.where(value < 0, -share, share), 0.0)
        tl.store(out + 2 * (((image * count + band) * height + row) * width + column) + part, slope, row < height)


def _reading(bands: Tensor, region: op.Region) -> dict[str, Any]:
    margin, rows, columns = region
    inner = bands.contiguous().flatten(0, 1)[:, margin : margin + rows, margin : margin + columns]
    return {"region": inner, "strides": inner.stride()[:2], "rows": rows, "columns": columns}


def _backward(kernel: Any, planes: int, bands: Tensor, region: op.Region, **own: Any) -> list[Tensor]:
    """Run a kernel that writes the whole of the gradient, with a program for each run of so many `planes`."""
    height, width = bands.shape[2:4]
    out = bands.new_empty(bands.shape)
    runs = triton.cdiv(height * width, _PIXELS.value)
    sizes = {"height": height, "width": width, "margin": region.margin, "runs": runs}
    launch.launch(kernel, planes * runs, warps=8, **_reading(bands, region), **sizes, **own, out=out)
    return [out]


def moments(bands: Tensor, region: op.Region) -> Tensor:
    """The CUDA implementation of `torchsim::part_moments`."""
    planes = bands.shape[:2].numel()
    area = region.rows * region.columns
    runs = triton.cdiv(area, _PIXELS.value)
    found = bands.new_empty((planes, runs, 4))
    out = bands.new_empty((*bands.shape[:2], 2, 2))
    launch.launch(_run_moments, planes * runs, **_reading(bands, region), out=found, runs=runs)
    launch.launch(_join_moments, planes, found=found, out=out, runs=runs, area=area)
    return out


def moments_backward(
    grad_output: Tensor, result: Tensor, bands: Tensor, needed: Sequence[bool], region: op.Region
) -> list[Tensor]:
    """The gradient of `moments`."""
    found = result.contiguous()
    return _backward(
        _moments_backward, bands.shape[:2].numel(), bands, region, moments=found, grad_output=grad_output.contiguous()
    )


def peaks(bands: Tensor, region: op.Region) -> Tensor:
    """The CUDA implementation of `torchsim::part_peaks`."""
    out = bands.new_empty((len(bands), 2, region.rows, region.columns))
    runs = triton.cdiv(region.rows * region.columns, _PIXELS.value)
    launch.launch(
        _part_peaks, len(bands) * runs, warps=8, **_reading(bands, region), out=out, count=bands.shape[1], runs=runs
    )
    return out


def peaks_backward(grad_output: Tensor, bands: Tensor, needed: Sequence[bool], region: op.Region) -> list[Tensor]:
    """The gradient of `peaks`."""
    given = {"grad_output": grad_output, "grad_strides": grad_output.stride(), "count": bands.shape[1]}
    return _backward(_peaks_backward, len(bands), bands, region, **given)
