"""The integrals of each row's quantile function, from a histogram that stays in the first-level cache."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchsim.kernels.cpu import threads
from torchsim.kernels.cpu.jit import inline, kernel, stage
from torchsim.kernels.cpu.memory import with_huge_pages
from torchsim.kernels.cpu.simd import Pointer, claim, lanes, load, splat, start_of, store, where
from torchsim.kernels.slabs import BINS, LEAST_WIDTH, Slabs


@stage
def _grid(row: Pointer, count: int, spare: Pointer) -> tuple[float, float]:
    """Where the first bin starts, and the width of a bin."""
    step = lanes(row)
    whole = count // step * step
    lows = highs = splat(row[0], row)
    for at in range(0, whole, step):
        values = load(row + at)
        lows, highs = where(values < lows, values, lows), where(values > highs, values, highs)
    store(spare, lows)
    store(spare + step, highs)
    least = most = row[0]
    for lane in range(step):
        least, most = min(least, spare[lane]), max(most, spare[step + lane])
    for at in range(whole, count):
        least, most = min(least, row[at]), max(most, row[at])
    width = 2.0 ** np.ceil(math.log2(max((most - least) / (BINS - 2), LEAST_WIDTH)))
    return np.floor(least / width) * width, width


@inline
def _bin(place: float) -> int:
    return min(int(place), BINS - 1) if place > 0 else 0  # NaN goes to the first.


@stage
def _survey(row: Pointer, count: int, start: float, width: float, shares: np.ndarray, found: np.ndarray) -> None:
    """For each share, find the best edge of a bin, and the integral up to the share in units of bins."""
    histogram, scale = np.zeros((BINS, 2)), 1 / width
    for at in range(count):
        place = (row[at] - start) * scale
        index = _bin(place)
        histogram[index, 0] += 1
        histogram[index, 1] += place
    spoilt = 0 * histogram[:, 1].sum()
    index, below, total = 0, 0.0, 0.0
    for number, share in enumerate(shares):
        wanted = share * count
        while index < BINS - 1 and below + histogram[index, 0] < wanted:
            below, total, index = below + histogram[index, 0], total + histogram[index, 1], index + 1
        at_lower = total + index * (wanted - below)
        at_upper = total + histogram[index, 1] + (index + 1) * (wanted - below - histogram[index, 0])
        found[number, 0] = index + (at_upper > at_lower)
        found[number, 1] = max(at_lower, at_upper) / count + spoilt


@kernel
def _sweep(
    counter: np.ndarray,
    memory: np.ndarray,
    values: np.ndarray,
    shares: np.ndarray,
    slabs: np.ndarray,
    grads: np.ndarray,
    backward: bool,
) -> None:
    """Write the integrals to `slabs`; or if `backward`, read their gradients there and write `grads`."""
    (rows, count), found = values.shape, np.empty((len(shares), 2))
    while True:
        job = claim(counter)
        if job >= rows:
            return
        row = start_of(values) + job * count
        start, width = _grid(row, count, start_of(memory))
        _survey(row, count, start, width, shares, found)
        if not backward:
            for slab in range(len(shares) - 1):
                mass = shares[slab + 1] - shares[slab]
                slabs[job, slab] = width * (found[slab + 1, 1] - found[slab, 1]) + start * mass
            continue
        memory[:BINS] = 0
        for slab in range(len(shares) - 1):
            memory[int(found[slab, 0]) : int(found[slab + 1, 0])] = slabs[job, slab] / count
        out, scale = start_of(grads) + job * count, 1 / width
        for at in range(count):
            out[at] = memory[_bin((row[at] - start) * scale)]


def _launch(values: Tensor, shares: Sequence[float], slabs: Tensor, grads: Tensor, backward: bool) -> None:
    arrays = [tensor.detach().contiguous().numpy() for tensor in (values, slabs, grads)]
    threads.run(_sweep, len(values), BINS, values.dtype, arrays[0], np.array(shares), arrays[1], arrays[2], backward)


def integrals(values: Tensor, settings: Slabs) -> Tensor:
    """The CPU implementation of `torchsim::slab_integrals`."""
    out = values.new_empty((len(values), len(settings.shares) - 1))
    _launch(values, settings.shares, slabs=out, grads=out, backward=False)
    return out


def integrals_backward(upstream: Tensor, values: Tensor, needed: Sequence[bool], settings: Slabs) -> list[Tensor]:
    """The CPU implementation of `torchsim::slab_integrals_backward`."""
    grads = with_huge_pages(values.new_empty(values.shape))
    _launch(values, settings.shares, slabs=upstream, grads=grads, backward=True)
    return [grads]
