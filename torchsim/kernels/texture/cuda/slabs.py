"""The sliced Wasserstein distance's histograms for CUDA. `texture.slabs.slab_integrals` gives the method.

A bin is one integer: the count in its upper bits, and below that the sum of its values' offsets, in fixed point. Atomic
sums of integers do not depend on their order, so results repeat exactly.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn import functional
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.texture import slabs as op
from torchsim.kernels.toolkit import launch

_BINS = tl.constexpr(op.BINS)
_LEAST_WIDTH = tl.constexpr(op.LEAST_WIDTH)
_PIXELS = tl.constexpr(128)
_VALUES = tl.constexpr(1024)
_DIRECTIONS, _CHANNELS = map(tl.constexpr, (16, 3))  # How many of each a program takes at once.
_MOST_PROJECTIONS = 1 << 26  # At once, unless one image has more.
_FINEST_FRACTION = 24


@triton.jit
def _add_products(totals: Values, values: Value, weights: Value) -> Any:
    """Add the values to each total, times its own weight."""
    added = ()
    for index in tl.static_range(len(totals)):
        added = added + (totals[index] + values * tl.load(weights + index),)
    return added


@launch.entry
def _project(
    images: Value,
    filters: Value,
    out: Value,
    channels: Value,
    height: Value,
    width: Value,
    directions: Value,
    side: Value,
    parts: Value,
) -> None:
    groups = tl.cdiv(directions, _DIRECTIONS)
    columns = width - side + 1
    count = (height - side + 1) * columns
    image = (tl.program_id(0) // (groups * parts)).to(tl.int64)
    first = tl.program_id(0) % groups * _DIRECTIONS
    block = tl.program_id(0) // groups % parts * _PIXELS + tl.arange(0, _PIXELS)
    read = tl.minimum(block, count - 1)
    at = images + image * channels * height * width + (read // columns * width + read % columns)
    filters += first
    totals = ()
    for _ in tl.static_range(_DIRECTIONS):
        totals = totals + (tl.zeros((_PIXELS,), tl.float32),)
    for _channel in range(channels):
        for _row in range(side):
            for column in range(side):
                totals = _add_products(totals, tl.load(at + column), filters)
                filters += groups * _DIRECTIONS
            at += width
        at += (height - side) * width
    out += (image * directions + first) * count + block
    for index in tl.static_range(_DIRECTIONS):
        tl.store(out, totals[index], (first + index < directions) & (block < count))
        out += count


@triton.jit
def _grid(least: Value, most: Value, row: Value) -> Any:
    """Where the first bin of a row of projections starts, and the width of the bins, which is a power of two."""
    low = tl.load(least + row)
    needed = tl.maximum((tl.load(most + row) - low) * (1 / (_BINS - 2)), _LEAST_WIDTH)
    width = ((needed.to(tl.int32, bitcast=True) + 0x7FFFFF) & 0x7F800000).to(tl.float32, bitcast=True)
    return tl.floor(tl.div_rn(low, width)) * width, width


@triton.jit
def _places(projections: Value, least: Value, most: Value, count: Value, rows: Value) -> Any:
    """Of this program's values: the row, the pointers, which exist, the bins, and the offsets within those.

    Programs that run together take different rows, so that their atomic sums seldom meet.
    """
    row = (tl.program_id(0) % rows).to(tl.int64)
    index = tl.program_id(0) // rows * _VALUES + tl.arange(0, _VALUES)
    at = projections + row * count + index
    inside = index < count
    start, width = _grid(least, most, row)
    place = (tl.load(at, inside, 0) - start) * tl.div_rn(1.0, width)
    place = tl.minimum(tl.where(place > 0, place, 0.0), _BINS)
    bins = tl.minimum(place.to(tl.int32), _BINS - 1)
    return row, at, inside, bins, place - bins


@launch.entry
def _tally(
    projections: Value,
    least: Value,
    most: Value,
    tallies: Value,
    count: Value,
    rows: Value,
    one_value: tl.int64,
    one_bin: Value,
) -> None:
    row, _, inside, bins, offsets = _places(projections, least, most, count, rows)
    tl.atomic_add(
        tallies + row * _BINS + bins, one_value + (offsets * one_bin + 0.5).to(tl.int32), inside, sem="relaxed"
    )


@triton.jit
def _share(shares: Values, number: Value) -> Any:
    found = shares[0]
    for index in tl.static_range(1, len(shares)):
        found = tl.where(number == index, shares[index], found)
    return found


@launch.entry
def _integrate(
    tallies: Value,
    least: Value,
    most: Value,
    slabs: Value,
    slopes: Value,
    shares: Values,
    count: Value,
    one_value: tl.int64,
    one_bin: Value,
    BACKWARD: tl.constexpr,
) -> None:
    """Write a row's integrals to `slabs`; or if `BACKWARD`, read their gradients there and write each bin's."""
    row = tl.program_id(0).to(tl.int64)
    bins = tl.arange(0, _BINS)
    tally = tl.load(tallies + row * _BINS + bins)
    counts = (tally // one_value).to(tl.int32)
    offsets = (tally & (one_value - 1)).to(tl.float32) / one_bin
    through = tl.cumsum(counts, 0)
    before = (through - counts).to(tl.float32)
    through = through.to(tl.float32)
    whole = count.to(tl.float32)
    start, width = _grid(least, most, row)
    slabs += row * (len(shares) - 1) - 1
    slope = tl.zeros((_BINS,), tl.float32)
    last_gains = tl.zeros((_BINS,), tl.float32)
    was_taken = bins < 0
    for number in range(len(shares)):
        wanted = _share(shares, number) * whole
        gains = offsets + (wanted - through)  # What the integral gains when the edge moves past each bin.
        is_taken = (through < wanted) | (((before < wanted) | (bins == 0)) & (gains >= 0))
        gains = tl.where(is_taken, gains, 0.0)
        if BACKWARD:
            slope = tl.where(is_taken & ~was_taken, tl.load(slabs + number, number > 0, 0) / whole, slope)
        else:
            thickness = _share(shares, number) - _share(shares, number - 1)
            tl.store(slabs + number, width * tl.sum(gains - last_gains) / whole + start * thickness, number > 0)
        last_gains = gains
        was_taken = is_taken
    if BACKWARD:
        tl.store(slopes + row * _BINS + bins, slope + 0 * start)  # NaN or infinity spoils the gradient too.


@launch.entry
def _look_up(projections: Value, least: Value, most: Value, slopes: Value, count: Value, rows: Value) -> None:
    """Replace each projection with its gradient."""
    row, at, inside, bins, _ = _places(projections, least, most, count, rows)
    tl.store(at, tl.load(slopes + row * _BINS + bins), inside)


@launch.entry
def _project_back(
    slopes: Value,
    filters: Value,
    out: Value,
    channels: Value,
    height: Value,
    width: Value,
    directions: Value,
    side: Value,
    parts: Value,
) -> None:
    groups = tl.cdiv(channels, _CHANNELS)
    rows, columns = height - side + 1, width - side + 1
    image = (tl.program_id(0) // (groups * parts)).to(tl.int64)
    first = tl.program_id(0) % groups * _CHANNELS
    pixel = tl.program_id(0) // groups % parts * _PIXELS + tl.arange(0, _PIXELS)
    filters += first
    totals = ()
    for _ in tl.static_range(_CHANNELS):
        totals = totals + (tl.zeros((_PIXELS,), tl.float32),)
    for tap in range(side * side):
        row, column = pixel // width - tap // side, pixel % width - tap % side
        exists = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        at = slopes + image * directions * rows * columns + (row * columns + column)
        for _direction in range(directions):
            totals = _add_products(totals, tl.load(at, exists, 0), filters)
            at += rows * columns
            filters += groups * _CHANNELS
    out += (image * channels + first) * height * width + pixel
    for index in tl.static_range(_CHANNELS):
        tl.store(out, totals[index], (first + index < channels) & (pixel < height * width))
        out += height * width


def _in_groups(weights: Tensor, size: int) -> Tensor:
    """Contiguous, with zeros to fill the last group of the last axis."""
    spare = -weights.shape[-1] % size
    return (functional.pad(weights, (0, spare)) if spare else weights).contiguous()


def _forward_or_backward(
    images: Tensor, filters: Tensor, shares: tuple[float, ...], slabs: Tensor, gradient: Tensor | None
) -> None:
    """Write the `slabs` of contiguous images, or from the gradient of those the images' `gradient`."""
    batch, channels, height, width = images.shape
    directions, _, side, _ = filters.shape
    rows = batch * directions
    count = (height - side + 1) * (width - side + 1)
    sizes: dict[str, Any] = {
        "warps": 1,
        "channels": channels,
        "height": height,
        "width": width,
        "directions": directions,
        "side": side,
    }
    projections = images.new_empty((rows, count))
    parts = triton.cdiv(count, _PIXELS.value)
    programs = batch * parts * triton.cdiv(directions, _DIRECTIONS.value)
    by_tap = _in_groups(filters.permute(1, 2, 3, 0), _DIRECTIONS.value)
    launch.launch(_project, programs, images=images, filters=by_tap, out=projections, parts=parts, **sizes)

    least, most = projections.aminmax(dim=1)
    span: dict[str, Any] = {"least": least, "most": most, "count": count}
    fraction = min(_FINEST_FRACTION, 63 - 2 * count.bit_length())
    tallies = images.new_zeros((rows, op.BINS), dtype=torch.int64)
    packing: dict[str, Any] = {
        "tallies": tallies,
        "one_value": 1 << (fraction + count.bit_length()),
        "one_bin": 2.0**fraction,
    }
    parts = triton.cdiv(count, _VALUES.value)
    launch.launch(_tally, rows * parts, projections=projections, rows=rows, **span, **packing)
    slopes = slabs if gradient is None else images.new_empty((rows, op.BINS))
    launch.launch(
        _integrate, rows, slabs=slabs, slopes=slopes, shares=shares, **span, **packing, BACKWARD=gradient is not None
    )
    if gradient is None:
        return

    launch.launch(_look_up, rows * parts, projections=projections, slopes=slopes, rows=rows, **span)
    parts = triton.cdiv(height * width, _PIXELS.value)
    programs = batch * parts * triton.cdiv(channels, _CHANNELS.value)
    by_tap = _in_groups(filters.permute(2, 3, 0, 1), _CHANNELS.value)
    launch.launch(_project_back, programs, slopes=projections, filters=by_tap, out=gradient, parts=parts, **sizes)


def _in_turns(images: Tensor, filters: Tensor, settings: op.Slabs, slabs: Tensor, gradient: Tensor | None) -> None:
    images = images.contiguous()
    shares = tuple(map(float, settings.shares))
    step = max(_MOST_PROJECTIONS // (len(filters) * images.shape[2:].numel()), 1)
    for start in range(0, len(images), step):
        some = slice(start, start + step)
        _forward_or_backward(images[some], filters, shares, slabs[some], None if gradient is None else gradient[some])


def integrals(images: Tensor, filters: Tensor, settings: op.Slabs) -> Tensor:
    """The CUDA implementation of `torchsim::projected_slabs`."""
    slabs = images.new_empty((len(images), len(filters), len(settings.shares) - 1))
    _in_turns(images, filters, settings, slabs, gradient=None)
    return slabs


def integrals_backward(
    grad_output: Tensor, images: Tensor, filters: Tensor, needed: Sequence[bool], settings: op.Slabs
) -> list[Tensor]:
    """The gradient of `integrals`."""
    gradient = images.new_empty(images.shape)
    _in_turns(images, filters, settings, grad_output.contiguous(), gradient)
    return only_needed([gradient, torch.zeros_like(filters) if needed[1] else filters], needed)
