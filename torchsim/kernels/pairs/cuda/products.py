"""The product of blocks that all the all-pairs kernels share: on tensor cores, and as exact as float32.

`pack` divides each block by its deviation, so that its size does not matter, and splits its values into two float16: a
whole `high`, and a `low` of at most ½. A block's norm is then at most 2¹¹, so sums of high · high are exact, though
tensor cores round towards zero. Two more products give the rest. A GPU without those cores keeps plain float32.

A program takes one tile of rows through one split of the columns. An image's packed blocks are followed by
their moments. In a kernel they are (values, moments, the step from one moment to the next).
"""

import math
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.toolkit import launch
from torchsim.kernels.toolkit.fits import Blocks, BlockSets

_VALUES, _MOMENTS, _STEP = map(tl.constexpr, range(3))
DEVIATION, INVERSE, MEAN = map(tl.constexpr, range(3))  # A block's moments. Further channels' means follow.
_PADDING = tl.constexpr(128)  # The last block is repeated up to a multiple of this, which every tile's sides divide.
_PACKED_AT_ONCE = tl.constexpr(16)
_LARGEST_WEIGHT = tl.constexpr(2.0**14)
_LEAST_PROGRAMS = 512  # Several for each multiprocessor. It is fixed, so that a result does not depend on the GPU.
_MOST_COLUMNS = 1 << 20  # For one program, whose counts are int32.


class Tile(NamedTuple):
    """The pairs that a program takes at once, and how many values of a block."""

    rows: int
    columns: int
    warps: int
    depth: int = 64


_WITHOUT_TENSOR_CORES = Tile(rows=32, columns=32, warps=8, depth=16)


@launch.entry
def _pack_blocks(
    centred: Value,
    mean: Value,
    variance: Value,
    packed: Value,
    count: Value,
    length: Value,
    channels: Value,
    scale: Value,
    flat: Value,
    negligible: Value,
    DEPTH: tl.constexpr,
) -> None:
    runs, chunks = tl.cdiv(count, _PADDING) * (_PADDING // _PACKED_AT_ONCE), tl.cdiv(length, DEPTH)
    image = (tl.program_id(0) // runs).to(tl.int64)
    place = (tl.program_id(0) % runs).to(tl.int64) * _PACKED_AT_ONCE + tl.arange(0, _PACKED_AT_ONCE)[:, None]
    values, moments, step = of_image(packed, image, count, chunks * DEPTH, channels)
    block = image * count + tl.minimum(place, count - 1)
    squared = tl.load(variance + block)
    deviation = tl.sqrt_rn(squared)
    divisor = tl.where(deviation == 0, 1.0, deviation)
    tl.store(moments + DEVIATION * step + place, deviation)
    tl.store(moments + INVERSE * step + place, tl.where(squared <= flat, 0.0, 1 / divisor))
    for channel in range(channels):
        tl.store(moments + (MEAN + channel) * step + place, tl.load(mean + block * channels + channel))
    parts: tl.constexpr = 32 // values.dtype.element_ty.primitive_bitwidth
    along = tl.arange(0, DEPTH)[None]
    for chunk in range(chunks):
        given = tl.load(centred + block * length + chunk * DEPTH + along, chunk * DEPTH + along < length, 0)
        scaled = tl.where(squared <= negligible, 0.0, tl.div_rn(given * scale, divisor))
        at = values + (place * chunks + chunk) * parts * DEPTH + along
        if parts == 2:
            high = tl.floor(scaled + 0.5).to(tl.float16)
            tl.store(at + DEPTH, (scaled - high).to(tl.float16))
            tl.store(at, high)
        else:
            tl.store(at, scaled)


@triton.jit
def program(row_count: Value, column_count: Value, span: Value, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> Any:
    """This program's image, its split's number in the whole batch, its first row, and the ends of its columns."""
    tiles, splits = tl.cdiv(row_count, ROWS), tl.cdiv(column_count, span * COLUMNS)
    split = tl.program_id(0) // tiles
    first = split % splits * span * COLUMNS
    last = tl.minimum(first + span * COLUMNS, column_count)
    return (split // splits).to(tl.int64), split.to(tl.int64), tl.program_id(0) % tiles * ROWS, first, last


@triton.jit
def of_image(packed: Value, image: Value, count: Value, width: Value, channels: Value) -> Any:
    """One image's packed blocks, which have `width` values."""
    padded = tl.cdiv(count, _PADDING) * _PADDING
    start = packed.to(tl.pointer_type(tl.float32)) + image * padded * (width + MEAN + channels)
    return start.to(packed.dtype), start + padded.to(tl.int64) * width, padded


@triton.jit
def moment(blocks: Values, which: Value, first: Value, COUNT: tl.constexpr, AXIS: tl.constexpr) -> Any:
    """One moment of COUNT blocks, along an axis of the tile."""
    start = tl.multiple_of(blocks[_MOMENTS] + (which * blocks[_STEP] + first), 16)
    return tl.expand_dims(tl.load(start + tl.arange(0, COUNT)), 1 - AXIS)


@triton.jit
def chunk_of(
    blocks: Values, first: Value, chunk: Value, COUNT: tl.constexpr, DEPTH: tl.constexpr, WIDTH: tl.constexpr
) -> Any:
    """(COUNT, DEPTH) values, as (high, low) or as (float32,)."""
    parts: tl.constexpr = 32 // blocks[_VALUES].dtype.element_ty.primitive_bitwidth
    start = tl.multiple_of(blocks[_VALUES] + (tl.cast(first, tl.int64) * WIDTH + chunk * DEPTH) * parts, 16)
    at = start + (tl.arange(0, COUNT)[:, None] * (parts * WIDTH) + tl.arange(0, DEPTH)[None])
    return (tl.load(at), tl.load(at + DEPTH)) if parts == 2 else (tl.load(at),)


@triton.jit
def _crossed(left: Values, right: Values, total: Value) -> Any:
    """Add all of the product but high · high."""
    return tl.dot(left[0] + left[1], tl.trans(right[1]), tl.dot(left[1], tl.trans(right[0]), total))


@triton.jit
def products(
    kept: Values,
    rows: Values,
    top: Value,
    columns: Values,
    left: Value,
    COLUMNS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> Any:
    """The tile of products of packed blocks. `kept` is the rows' first chunk, which serves if it is their only one."""
    ROWS: tl.constexpr = kept[0].shape[0]
    DEPTH: tl.constexpr = kept[0].shape[1]
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    if len(kept) == 2 and WIDTH == DEPTH:
        passing = chunk_of(columns, left, 0, COLUMNS, DEPTH, WIDTH)
        total = tl.dot(kept[0], tl.trans(passing[0]), _crossed(kept, passing, total))
    else:
        rest = total  # Apart, or each of its small terms would be cut to the last bit of the total.
        # The compiler cannot tell that `program_id(1)` is 0. It would unroll the loop, and then spill.
        for chunk in tl.range(tl.program_id(1), WIDTH // DEPTH, num_stages=2):
            down = chunk_of(rows, top, chunk, ROWS, DEPTH, WIDTH)
            across = chunk_of(columns, left, chunk, COLUMNS, DEPTH, WIDTH)
            total = tl.dot(down[0], tl.trans(across[0]), total, input_precision="ieee")
            if len(kept) == 2:
                rest = _crossed(down, across, rest)
        total += rest
    return total


@triton.jit
def no_sums(ROWS: tl.constexpr, DEPTH: tl.constexpr, WIDTH: tl.constexpr) -> Any:
    """Room for each row's weighted sum of blocks, chunk by chunk."""
    sums = ()
    for _ in tl.static_range(WIDTH // DEPTH):
        sums = sums + (tl.zeros((ROWS, DEPTH), tl.float32),)
    return sums


@triton.jit
def add_weighted(sums: Values, shrink: Value, weights: Value, blocks: Values, left: Value) -> Any:
    """Add `weights` times the blocks from `left`. Each tile is summed afresh, so that no rounding to zero builds up."""
    COLUMNS: tl.constexpr = weights.shape[1]
    DEPTH: tl.constexpr = sums[0].shape[1]
    weights *= moment(blocks, DEVIATION, left, COLUMNS, 1)
    unit = tl.maximum(tl.max(tl.abs(weights), 1, keep_dims=True), 1e-33) * (1 / _LARGEST_WEIGHT)
    weights *= 1 / unit
    high = weights.to(tl.float16)
    low = (weights - high).to(tl.float16)
    added = ()
    for chunk in tl.static_range(len(sums)):
        passing = chunk_of(blocks, left, chunk, COLUMNS, DEPTH, len(sums) * DEPTH)
        if len(passing) == 2:
            part = tl.dot(high, passing[0], tl.dot(high, passing[1], tl.dot(low, passing[0])))
        else:
            part = tl.dot(weights, passing[0], input_precision="ieee")
        added = added + (sums[chunk] * shrink + part * unit,)
    return added


@triton.jit
def write_sums(
    out: Value, rows: Value, row_count: Value, sums: Values, scale: Value, length: Value, extras: Values
) -> None:
    """Each row gets its `length` sums times `scale`, and then the two `extras`."""
    out += rows.to(tl.int64) * (length + 2)
    for chunk in tl.static_range(len(sums)):
        along = chunk * sums[0].shape[1] + tl.arange(0, sums[0].shape[1])[None]
        tl.store(out + along, sums[chunk] * scale, (rows < row_count) & (along < length))
    for index in tl.static_range(2):
        tl.store(out + length + index, extras[index], rows < row_count)


def packed_width(length: int, tile: Tile) -> int:
    """The values of a block with the zeros that fill its last chunk."""
    return triton.cdiv(length, tile.depth) * tile.depth


def packed_scale(length: int) -> float:
    """The deviation of a packed block: a power of two."""
    return 2.0 ** math.floor(11 - math.log2(length) / 2)


def pack(blocks: Blocks, tile: Tile, flat: float = 0, negligible: float = 0) -> Tensor:
    """Up to the variance `flat` a block's inverse deviation is 0, and up to `negligible` its values are."""
    (batch, count, length), channels = blocks.centred.shape, blocks.mean.shape[2]
    padded = triton.cdiv(count, _PADDING.value) * _PADDING.value
    dtype = torch.float16 if launch.has_tensor_cores(blocks.mean.device) else torch.float32
    packed = blocks.mean.new_empty((batch, padded * (packed_width(length, tile) + MEAN.value + channels))).view(dtype)
    launch.launch(
        _pack_blocks,
        batch * padded // _PACKED_AT_ONCE.value,
        **{field: tensor.contiguous() for field, tensor in blocks._asdict().items()},
        packed=packed,
        count=count,
        length=length,
        channels=channels,
        scale=packed_scale(length),
        flat=float(flat),
        negligible=float(negligible),
        DEPTH=tile.depth,
    )
    return packed


class Grid:
    """How programs share the matrices. Each takes `span` tiles of columns, which are one of its image's `splits`."""

    def __init__(self, operands: BlockSets, tile: Tile) -> None:
        self.batch, self.rows, self.length = operands.ranges.centred.shape
        self.columns = operands.domains.centred.shape[1]
        self.tile = tile if launch.has_tensor_cores(operands.ranges.centred.device) else _WITHOUT_TENSOR_CORES
        self.row_tiles = triton.cdiv(self.rows, self.tile.rows)
        wanted = triton.cdiv(_LEAST_PROGRAMS, max(self.batch * self.row_tiles, 1))
        columns = min(triton.cdiv(self.columns, wanted), _MOST_COLUMNS)
        self.span = max(triton.cdiv(columns, self.tile.columns), 2)  # So the check on first use runs the loop too.
        self.splits = triton.cdiv(self.columns, self.span * self.tile.columns)

    def start(self, kernel: launch.Entry, **arguments: Any) -> None:
        """Run a kernel on all of them."""
        launch.launch(
            kernel,
            self.batch * self.splits * self.row_tiles,
            row_count=self.rows,
            column_count=self.columns,
            span=self.span,
            ROWS=self.tile.rows,
            COLUMNS=self.tile.columns,
            DEPTH=self.tile.depth,
            WIDTH=packed_width(self.length, self.tile),
            warps=self.tile.warps,
            **arguments,
        )
