"""The fused texture kernels. Comparisons become bit masks that are counted at once; no map of indices is made.

A job is a strip of rows of one image, and has its own row of the result.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.texture.ops import BINS, DIAGONAL, MARGIN, ROUNDING, TIE, counts_by_index
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.compass import DIRECTIONS
from torchsim.kernels.toolkit.jit import inline, kernel
from torchsim.kernels.toolkit.simd import (
    Pointer,
    Vector,
    absolute,
    bits,
    claim,
    count_bits,
    get,
    lanes,
    load_first,
    put,
    recast,
    skip,
    splat,
    start_of,
    store_whole,
    total,
    where,
)

_STRIP = 64
_SCRATCH = 17 * 16  # As vectors: RI-LRI's indices, pairs and axis, or two rings and their codes.
_DOWN, _ACROSS = map(np.array, zip(*DIRECTIONS, strict=True))


@inline
def _strip(planes: np.ndarray, job: int, above: int, below: int) -> tuple[int, range]:
    """The image of a job, and its rows that have so many rows above and below them."""
    height = planes.shape[1]
    image, strip = divmod(job, -(-height // _STRIP))
    return image, range(max(strip * _STRIP, above), min((strip + 1) * _STRIP, height - below))


@kernel
def _lri(
    counter: np.ndarray, memory: np.ndarray, planes: np.ndarray, out: np.ndarray, limits: np.ndarray, adjacent: bool
) -> None:
    """Count the darker and brighter runs of at least each length, or else the first edges at each distance."""
    width, radius = planes.shape[2], out.shape[2]
    while True:
        job = claim(counter)
        if job >= len(out):
            return
        image, rows = _strip(planes, job, radius, radius)
        pixels = start_of(planes[image])
        up, down = splat(limits[image], pixels), splat(-limits[image], pixels)
        for row in rows:
            for direction in range(8):
                step = _DOWN[direction] * width + _ACROSS[direction]
                counts = start_of(out[job, direction])
                for x in range(radius, width - radius, lanes(pixels)):
                    at = pixels + (row * width + x)
                    left = width - radius - x
                    middle = load_first(at, left)
                    darker = brighter = smooth = -1
                    for distance in range(radius):
                        gap = load_first(at + (distance + 1) * step, left) - middle
                        if adjacent:
                            darker, brighter = darker & bits(gap <= down), brighter & bits(gap >= up)
                        else:
                            darker, brighter = smooth & bits(gap <= down), smooth & bits(gap >= up)
                            smooth &= ~(darker | brighter)
                        counts[2 * distance] += count_bits(darker)
                        counts[2 * distance + 1] += count_bits(brighter)


@inline
def _run_length(at: Pointer, count: int, step: int, radius: int, limit: Vector) -> Vector:
    """The index of LRI-A in the direction of `step`."""
    middle = load_first(at, count)
    index = splat(0, at)
    darker = brighter = splat(1, at)
    for distance in range(1, radius + 1):
        gap = load_first(at + distance * step, count) - middle
        darker = where(gap <= 0 - limit, darker, 0)
        brighter = where(gap >= limit, brighter, 0)
        index += brighter - darker
    return index


@inline
def _dominant_axis(down: Vector, across: Vector) -> Vector:
    """The closest of the first four directions or their opposites, or 4 for a sum of zero."""
    tall, wide = absolute(down), absolute(across)
    slope = 2**0.5 - 1  # The tangent of 22.5°.
    diagonal = where(down * across < 0, 1 + 0 * down, 3)
    axis = where(wide < slope * tall, 2, diagonal)
    axis = where(tall < slope * wide, 0, axis)
    return where(tall + wide == 0, 4, axis)


@kernel
def _ri_lri(
    counter: np.ndarray, memory: np.ndarray, planes: np.ndarray, out: np.ndarray, limits: np.ndarray, radius: int
) -> None:
    width = planes.shape[2]
    bins = 2 * radius + 1
    indices = start_of(memory)
    step = lanes(indices)
    codes = recast(skip(indices, 8), np.int32(0))
    axes = codes + 8 * step
    while True:
        job = claim(counter)
        if job >= len(out):
            return
        image, rows = _strip(planes, job, radius, radius)
        pixels, counts = start_of(planes[image]), start_of(out[job])
        limit = splat(limits[image], pixels)
        for row in rows:
            for x in range(radius, width - radius, step):
                at = pixels + (row * width + x)
                left = width - radius - x
                down = across = splat(0, pixels)
                for direction in range(8):
                    index = _run_length(at, left, _DOWN[direction] * width + _ACROSS[direction], radius, limit)
                    put(indices, direction, index + radius)
                    down, across = down + _DOWN[direction] * index, across + _ACROSS[direction] * index
                for direction in range(8):
                    pair = get(indices, direction) * bins + get(indices, (direction + 2) % 8)
                    store_whole(codes + direction * step, pair)
                store_whole(axes, _dominant_axis(down, across))
                for lane in range(min(left, step)):
                    if axes[lane] < 4:
                        counts[codes[axes[lane] * step + lane]] += 8
                        counts[codes[(axes[lane] + 4) * step + lane]] += 8
                    else:
                        for direction in range(8):
                            counts[codes[direction * step + lane]] += 2


@inline
def _code(ring: Pointer, others: Pointer, step: int, tie: float) -> Vector:
    """The number of samples that are no less than their others if those form one arc, and else 9."""
    ones = changes = splat(0, ring)
    previous = where(get(ring, 7) - get(others, 7 * step) >= -tie, splat(1, ring), 0)
    for point in range(8):
        bit = where(get(ring, point) - get(others, point * step) >= -tie, splat(1, ring), 0)
        ones = ones + bit
        changes = changes + absolute(bit - previous)
        previous = bit
    return where(changes <= 2, ones, 9)


@kernel
def _lbp(counter: np.ndarray, memory: np.ndarray, planes: np.ndarray, out: np.ndarray) -> None:
    width = planes.shape[2]
    ring = start_of(memory)
    while True:
        job = claim(counter)
        if job >= len(out):
            return
        image, rows = _strip(planes, job, 1, 1)
        pixels, counts = start_of(planes[image]), start_of(out[job])
        for row in rows:
            for x in range(1, width - 1, lanes(pixels)):
                at = pixels + (row * width + x)
                left = width - 1 - x
                for direction in range(8):
                    put(ring, direction, load_first(at + (_DOWN[direction] * width + _ACROSS[direction]), left))
                put(ring, 8, load_first(at, left))
                code = _code(ring, skip(ring, 8), 0, ROUNDING)
                inside = (1 << min(left, lanes(pixels))) - 1
                for value in range(10):
                    counts[value] += count_bits(bits(code == value) & inside)


@inline
def _between(near: Pointer, down: int, across: int, share: float, count: int) -> Vector:
    """The value `share` of the way to the diagonal neighbour."""
    first = load_first(near, count)
    second = load_first(near + down, count)
    first += (load_first(near + across, count) - first) * share
    second += (load_first(near + (down + across), count) - second) * share
    return first + (second - first) * share


@inline
def _ring(centre: Pointer, radius: int, width: int, count: int, out: Pointer) -> None:
    for point in range(8):
        down = _DOWN[point] * width
        across = _ACROSS[point]
        if point % 2 == 0:
            put(out, point, load_first(centre + radius * (down + across), count))
        else:
            near = centre + (radius - 1) * (down + across)
            put(out, point, _between(near, down, across, radius * DIAGONAL - (radius - 1), count))


@kernel
def _joint_patterns(
    counter: np.ndarray, memory: np.ndarray, planes: np.ndarray, out: np.ndarray, blurred: np.ndarray
) -> None:
    _, height, width = planes.shape
    inner = start_of(memory)
    outer, spare = skip(inner, 8), skip(inner, 16)
    codes = recast(spare, np.int32(0))
    while True:
        job = claim(counter)
        if job >= len(out):
            return
        image, rows = _strip(planes, job, MARGIN, MARGIN)
        counts = start_of(out[job])
        for row in rows:
            for column in range(MARGIN, width - MARGIN, lanes(inner)):
                at = (image * height + row) * width + column
                count = min(width - MARGIN - column, lanes(inner))
                _ring(start_of(planes) + at, 1, width, count, inner)
                _ring(start_of(blurred) + at, 2, width, count, outer)
                summed = splat(0, inner)
                for point in range(8):
                    summed += get(outer, point)
                put(spare, 0, summed / 8)
                is_bright = where(load_first(start_of(blurred) + at, count) > TIE, splat(100, inner), 0)
                store_whole(codes, is_bright + 10 * _code(outer, spare, 0, TIE) + _code(outer, inner, 1, TIE))
                for lane in range(count):
                    counts[codes[lane]] += 1


@kernel
def _differences(counter: np.ndarray, memory: np.ndarray, planes: np.ndarray, out: np.ndarray) -> None:
    """Sum each difference and its square."""
    width = planes.shape[2]
    while True:
        job = claim(counter)
        if job >= len(out):
            return
        for steps in range(1, out.shape[1] + 1):
            for direction in range(4):
                down, across = steps * _DOWN[direction], steps * _ACROSS[direction]
                image, rows = _strip(planes, job, -down, 0 * down)
                pixels = start_of(planes[image]) + max(-across, 0)
                count = width - abs(across)
                for row in rows:
                    sums = squares = splat(0, pixels)
                    for x in range(0, count, lanes(pixels)):
                        at = pixels + (row * width + x)
                        gap = load_first(at + (down * width + across), count - x) - load_first(at, count - x)
                        sums = sums + gap
                        squares = squares + gap * gap
                    out[job, steps - 1, direction, 0] += total(sums)
                    out[job, steps - 1, direction, 1] += total(squares)


def _summed(entry: Callable[..., None], planes: Tensor, shape: tuple[int, ...], dtype: type, *rest: Any) -> np.ndarray:
    strips = -(-planes.shape[1] // _STRIP)
    out: np.ndarray = np.zeros((len(planes) * strips, *shape), dtype)
    pixels = planes.detach().contiguous().numpy()
    threads.run(entry, (pixels, out, *rest), jobs=len(out), scratch=_SCRATCH, dtype=planes.dtype)
    return out.reshape(len(planes), strips, *shape).sum(1)


def lri_counts(planes: Tensor, limit: Tensor, radius: int, kind: str) -> Tensor:
    """The CPU implementation of `torchsim::lri_counts`."""
    counts = _summed(_lri, planes, (8, radius, 2), np.int64, limit.contiguous().numpy(), kind == "a")
    return counts_by_index(torch.from_numpy(counts), planes, kind)


def ri_lri_counts(planes: Tensor, limit: Tensor, radius: int) -> Tensor:
    """The CPU implementation of `torchsim::ri_lri_counts`."""
    pairs = (2 * radius + 1) ** 2
    return torch.from_numpy(_summed(_ri_lri, planes, (pairs,), np.int64, limit.contiguous().numpy(), radius))


def lbp_counts(planes: Tensor, ring: Any) -> Tensor:
    """The CPU implementation of `torchsim::lbp_counts`, for the one ring that it serves: the 8 nearest pixels."""
    return torch.from_numpy(_summed(_lbp, planes, (10,), np.int64))


def pattern_counts(planes: Tensor, blurred: Tensor) -> Tensor:
    """The CPU implementation of `torchsim::pattern_counts`."""
    smooth = blurred.detach().contiguous().numpy()
    return torch.from_numpy(_summed(_joint_patterns, planes, (BINS,), np.int64, smooth))


def difference_variances(planes: Tensor, radius: int) -> Tensor:
    """The CPU implementation of `torchsim::difference_variances`."""
    steps = np.arange(1, radius + 1)[:, None]
    pixels = (planes.shape[1] - steps * abs(_DOWN[:4])) * (planes.shape[2] - steps * abs(_ACROSS[:4]))
    mean, square = np.moveaxis(_summed(_differences, planes, (radius, 4, 2), np.float64), -1, 0) / pixels
    return torch.from_numpy(np.maximum(square - mean**2, 0)).to(planes.dtype)
