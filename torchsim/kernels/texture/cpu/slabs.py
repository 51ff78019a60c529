"""The slabs of an image's projected blocks, from a histogram that stays in the first-level cache.

A job projects one image on a few directions at a time. Projections keep the image's own width, so that a filter is a
list of offsets; the last columns of each row then stand for no block.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.texture.cpu.filters import GROUP, SLACK, correlate
from torchsim.kernels.texture.slabs import BINS, LEAST_WIDTH, Slabs
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import kernel, stage
from torchsim.kernels.toolkit.simd import (
    Pointer,
    add_pair,
    at_most,
    claim,
    lanes,
    load,
    load_first,
    recast,
    splat,
    start_of,
    store,
    store_whole,
    where,
)

_RUN = 256  # Values that are placed as vectors, and then counted one by one.
_JOBS = 16  # A small batch is cut into about so many. Each job of an image has its own copy of the gradient.


class _Plan(NamedTuple):
    """The blocks of a plane, and the `margin` of zeros before each plane of projections, which lie `pitch` apart."""

    rows: int
    columns: int
    width: int
    margin: int
    pitch: int


@stage
def _grid(row: Pointer, count: int, spare: Pointer) -> tuple[float, float]:
    """Where the first bin starts, and the width of a bin."""
    step = lanes(row)
    whole = count // step * step
    lows = highs = splat(row[0], row)
    for at in range(0, whole, step):
        values = load(row + at)
        lows = where(values < lows, values, lows)
        highs = where(values > highs, values, highs)
    store(spare, lows)
    store(spare + step, highs)
    least = most = row[0]
    for lane in range(step):
        least = min(least, spare[lane])
        most = max(most, spare[step + lane])
    for at in range(whole, count):
        least, most = min(least, row[at]), max(most, row[at])
    width = 2.0 ** np.ceil(math.log2(max((most - least) / (BINS - 2), LEAST_WIDTH)))
    return np.floor(least / width) * width, width


@stage
def _place(values: Pointer, count: int, start: float, width: float, places: Pointer, bins: Pointer) -> None:
    """Write where each value lies, in units of bins, and its bin. NaN goes to the first."""
    for at in range(0, count, lanes(values)):
        place = (load_first(values + at, count - at) - start) * (1 / width)
        store(places + at, place)
        store_whole(bins + at, at_most(where(place > 0, place, 0), BINS - 1))


@stage
def _survey(
    plan: _Plan, plane: Pointer, start: float, width: float, shares: np.ndarray, spare: Pointer, found: np.ndarray
) -> None:
    """For each share, find the best edge of a bin, and the integral up to the share in units of bins."""
    histogram = np.zeros((BINS, 2))
    bins = recast(spare + _RUN, np.int32(0))
    count = plan.rows * plan.columns
    for row in range(plan.rows):
        for first in range(0, plan.columns, _RUN):
            length = min(_RUN, plan.columns - first)
            cells = start_of(histogram)
            _place(plane + (row * plan.width + first), length, start, width, spare, bins)
            for at in range(length):
                add_pair(cells + 2 * bins[at], 1.0, spare[at])
    spoilt = 0 * histogram[:, 1].sum()
    index = 0
    below = 0.0
    total = 0.0
    for number, share in enumerate(shares):
        wanted = share * count
        while index < BINS - 1 and below + histogram[index, 0] < wanted:
            below = below + histogram[index, 0]
            total = total + histogram[index, 1]
            index = index + 1
        at_lower = total + index * (wanted - below)
        at_upper = total + histogram[index, 1] + (index + 1) * (wanted - below - histogram[index, 0])
        found[0, number] = index + (at_upper >= at_lower)
        found[1, number] = max(at_lower, at_upper) / count + spoilt


@stage
def _integrate(
    plan: _Plan, plane: Pointer, shares: np.ndarray, slabs: Pointer, work: Pointer, found: np.ndarray, backward: bool
) -> None:
    """Write a plane's integrals to `slabs`; or if `backward`, read their gradients there and leave its own in it."""
    slopes = work
    spare = work + BINS
    bins = recast(work + (BINS + _RUN), np.int32(0))
    for row in range(plan.rows):
        for column in range(plan.columns, plan.width):
            plane[row * plan.width + column] = plane[0]
    start, width = _grid(plane, plan.rows * plan.width, spare)
    _survey(plan, plane, start, width, shares, spare, found)
    if not backward:
        for slab in range(len(shares) - 1):
            slabs[slab] = width * (found[1, slab + 1] - found[1, slab]) + start * (shares[slab + 1] - shares[slab])
        return
    spoilt = 0 * found[1, 0]  # NaN or infinity spoils the gradient too.
    for index in range(BINS):
        slopes[index] = spoilt
    for slab in range(len(shares) - 1):
        for index in range(int(found[0, slab]), int(found[0, slab + 1])):
            slopes[index] = slabs[slab] / (plan.rows * plan.columns) + spoilt
    for row in range(plan.rows):
        for first in range(0, plan.columns, _RUN):
            length = min(_RUN, plan.columns - first)
            values = plane + (row * plan.width + first)
            _place(values, length, start, width, spare, bins)
            for at in range(length):
                values[at] = slopes[bins[at]]
        for column in range(plan.columns, plan.width):
            plane[row * plan.width + column] = 0


@kernel
def _forward_or_backward(
    counter: np.ndarray,
    memory: np.ndarray,
    plan: _Plan,
    images: np.ndarray,
    forward: tuple[np.ndarray, np.ndarray],
    adjoint: tuple[np.ndarray, np.ndarray],
    shares: np.ndarray,
    slabs: np.ndarray,
    grads: np.ndarray,
) -> None:
    """`forward` and `adjoint` are the offsets and the weights of `correlate`. Without `grads` this is forward."""
    batch, directions, _ = slabs.shape
    _, parts, channels, area = grads.shape
    work = start_of(memory)
    found = np.empty((2, len(shares)))
    backward = grads.size > 0
    planes = work + (BINS + 2 * _RUN + plan.margin)
    length = (plan.rows - 1) * plan.width + plan.columns
    while True:
        job = claim(counter)
        if job >= batch * parts:
            return
        image, part = divmod(job, parts)
        source = start_of(images) + image * channels * area
        for group in range(part, len(forward[1]), parts):
            count = min(GROUP, directions - group * GROUP)
            offsets = forward[0]
            weights = forward[1][group]
            correlate(
                source, start_of(offsets), start_of(weights), len(offsets), length, planes, plan.pitch, count, False
            )
            for index in range(count):
                own = start_of(slabs[image, group * GROUP + index])
                _integrate(plan, planes + index * plan.pitch, shares, own, work, found, backward)
            for first in range(0, channels if backward else 0, GROUP):
                offsets = adjoint[0]
                weights = adjoint[1][group, first // GROUP]
                taps = len(offsets) // GROUP * count
                out = start_of(grads[image, part, first])
                correlate(planes, start_of(offsets), start_of(weights), taps, area, out, area, channels - first, True)


def _run(images: Tensor, filters: Tensor, shares: Sequence[float], slabs: Tensor, grads: Tensor) -> None:
    batch, channels, height, width = images.shape
    directions, _, block, _ = filters.shape
    margin = (block - 1) * (width + 1)
    plan = _Plan(height - block + 1, width - block + 1, width, margin, pitch=height * width + margin + SLACK)
    within = (np.arange(block)[:, None] * width + np.arange(block)).ravel()
    padded = functional.pad(filters.detach().flatten(2), (0, 0, 0, -channels % GROUP, 0, -directions % GROUP))
    groups = padded.unflatten(0, (-1, GROUP))
    forward = (
        (np.arange(channels)[:, None] * height * width + within).ravel(),
        groups[:, :, :channels].permute(0, 2, 3, 1).contiguous().numpy(),
    )
    adjoint = (
        (np.arange(GROUP)[:, None] * plan.pitch - within).ravel(),
        groups.unflatten(2, (-1, GROUP)).permute(0, 2, 1, 4, 3).contiguous().numpy(),
    )
    source = functional.pad(images.detach().flatten(), (0, SLACK)).numpy()
    arguments = plan, source, forward, adjoint, np.array(shares), slabs.detach().contiguous().numpy(), grads.numpy()
    scratch = BINS + 2 * _RUN + margin + GROUP * plan.pitch
    threads.run(_forward_or_backward, arguments, jobs=batch * grads.shape[1], scratch=scratch, dtype=images.dtype)


def _parts(images: Tensor) -> int:
    return min(-(-_JOBS // max(len(images), 1)), 4)


def integrals(images: Tensor, filters: Tensor, settings: Slabs) -> Tensor:
    """The CPU implementation of `torchsim::projected_slabs`."""
    out = images.new_empty((len(images), len(filters), len(settings.shares) - 1))
    _run(images, filters, settings.shares, out, images.new_empty((0, _parts(images), *images.flatten(2).shape[1:])))
    return out


def integrals_backward(
    grad_output: Tensor, images: Tensor, filters: Tensor, needed: Sequence[bool], settings: Slabs
) -> list[Tensor]:
    """The gradient of `integrals`."""
    grads = images.new_zeros((len(images), _parts(images), *images.flatten(2).shape[1:]))
    _run(images, filters, settings.shares, grad_output, grads)
    return only_needed([grads.sum(1).view(images.shape), torch.zeros_like(filters)], needed)
