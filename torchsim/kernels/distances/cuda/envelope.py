"""One axis of the distance transform, for CUDA.

A tile of values looks outwards along the axis until nothing nearer can come. That takes as many steps as the distances
are long, so a tile that is far from its sources searches by blocks instead. A line of n values has about √n blocks,
whose minima bound what each can give, and only those that could hold the nearest source are read.
"""

import math

import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value

from torchsim.kernels.distances.ops import Axis
from torchsim.kernels.toolkit import launch

_TILE = tl.constexpr(128)
_WARPS = 1  # So a tile agrees on when to stop without a barrier.
_UNROLL = tl.constexpr(8)
_NEAR = tl.constexpr(32)  # A tile keeps looking outwards if it is sure to be done in so many steps.
_INFINITY = tl.constexpr(math.inf)


@triton.jit
def _tile(length: Value, inner: Value, total: Value) -> tuple[Value, Value, Value, Value]:
    """This program's three indices into (A, length, inner) values, and which exist. The others repeat the last."""
    at = tl.program_id(0).to(tl.int64) * _TILE + tl.arange(0, _TILE)
    clamped = tl.minimum(at, total - 1)
    row = clamped // inner
    outer = row // length
    return outer, (row - outer * length).to(tl.int32), clamped - row * inner, at < total


@launch.entry
def _block_minima(
    squares: Value, minima: Value, length: Value, inner: tl.int64, blocks: Value, span: Value, total: tl.int64
) -> None:
    outer, block, column, inside = _tile(blocks, inner, total)
    line = squares + outer * length * inner + column
    least = tl.full((_TILE,), _INFINITY, tl.float32)
    offset = 0
    while offset < span:
        for k in tl.static_range(_UNROLL):
            source = tl.minimum(block * span + offset + k, length - 1)
            least = tl.minimum(least, tl.load(line + source.to(tl.int64) * inner))
        offset += _UNROLL
    tl.store(minima + (outer * blocks + block) * inner + column, least, inside)


@triton.jit
def _search_blocks(
    best: Value,
    line: Value,
    line_minima: Value,
    place: Value,
    length: Value,
    inner: Value,
    span: Value,
    weight: Value,
) -> Value:
    """Lower `best` to the envelope of the whole line."""
    here = place.to(tl.float32)
    half = (span - 1).to(tl.float32) * 0.5
    minimum = line_minima
    start = 0
    while start < length:  # A block gives at most what its minimum would from its far end.
        gap = tl.abs(here - start - half) + half
        best = tl.minimum(best, tl.load(minimum) + weight * (gap * gap))
        minimum += inner
        start += span
    minimum = line_minima
    start = 0
    while start < length:  # And at least what it would from its near end.
        gap = tl.maximum(tl.abs(here - start - half) - half, 0.0)
        if tl.max((tl.load(minimum) + weight * (gap * gap) < best).to(tl.int32)) > 0:
            first = start
            while first < tl.minimum(start + span, length):
                for k in tl.static_range(_UNROLL):
                    source = tl.minimum(first + k, length - 1)
                    apart = here - source
                    best = tl.minimum(best, tl.load(line + source.to(tl.int64) * inner) + weight * (apart * apart))
                first += _UNROLL
        minimum += inner
        start += span
    return best


@launch.entry
def _lower_envelope(
    squares: Value,
    minima: Value,
    out: Value,
    length: Value,
    inner: tl.int64,
    blocks: Value,
    span: Value,
    total: tl.int64,
    weight: Value,
) -> None:
    outer, place, column, inside = _tile(length, inner, total)
    line = outer * length * inner + column
    at = line + place.to(tl.int64) * inner
    best = tl.load(squares + at)
    worst = tl.max(best)
    offset = 1
    is_open = (offset < length) & (weight < worst)
    while is_open & ((offset == 1) | (worst <= weight * (_NEAR * _NEAR))):
        for k in tl.static_range(_UNROLL):
            far = offset + k
            stride = far.to(tl.int64) * inner
            before = tl.load(squares + at - stride, place >= far, _INFINITY)
            after = tl.load(squares + at + stride, place < length - far, _INFINITY)
            best = tl.minimum(best, tl.minimum(before, after) + weight * (far * far))
        offset += _UNROLL
        worst = tl.max(best)
        is_open = (offset < length) & (weight * (offset * offset) < worst)
    if is_open:
        line_minima = minima + outer * blocks * inner + column
        best = _search_blocks(best, squares + line, line_minima, place, length, inner, span, weight)
    tl.store(out + at, best, inside)


def lower_envelope(squares: Tensor, axis: Axis) -> Tensor:
    """The CUDA implementation of `torchsim::lower_envelope`."""
    outer, length, inner = squares.shape
    out = squares.new_empty(squares.shape)
    if out.numel() == 0:
        return out
    span = _UNROLL.value * triton.cdiv(math.isqrt(length), _UNROLL.value)
    blocks = triton.cdiv(length, span)
    minima = squares.new_empty((outer, blocks, inner))
    shared = {"squares": squares.contiguous(), "minima": minima, "warps": _WARPS}
    shared |= {"length": length, "inner": inner, "blocks": blocks, "span": span}
    total = minima.numel()
    launch.launch(_block_minima, triton.cdiv(total, _TILE.value), total=total, **shared)
    total = out.numel()
    weight = float(axis.step) ** 2
    launch.launch(_lower_envelope, triton.cdiv(total, _TILE.value), out=out, total=total, weight=weight, **shared)
    return out
