"""The all-pairs kernels that count and rank. A job is one panel of ranges against the panels of domains."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.pairs.cpu.panels import covariances, many_sides, one_side, pack, panel_width
from torchsim.kernels.pairs.ops import QUANTITIES
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.fits import BlockSets, take_operands
from torchsim.kernels.toolkit.jit import kernel, stage
from torchsim.kernels.toolkit.simd import (
    Pointer,
    at_most,
    bits,
    claim,
    fill,
    lanes,
    load,
    recast,
    splat,
    sqrt,
    start_of,
    store,
    store_whole,
    total,
    where,
)
from torchsim.kernels.toolkit.simd_fits import AFFINE, IDENTITY, FitNumbers, best_alpha, cost, make_model

_COST, _SCORE, _ALPHA, _BETA = range(-1, 3)  # From 0, these are the `QUANTITIES`.
_COPIES = 4  # Of the histogram, so that neighbours in one bin do not wait for each other.


class _Matrix(NamedTuple):
    rows: int
    columns: int
    values: int
    own: int
    first_panel: int
    panels: int
    jobs: int


@stage
def _mark(matrix: _Matrix, top: int, left: int, was_whole: bool, counted: Pointer) -> bool:
    """Set `counted` to 1 for the pairs of a square that count, and to 0 for the rest. Returns whether all count."""
    width = 3 * lanes(counted)
    if not was_whole:
        fill(counted, width * width, 1.0)
    whole = top + width <= matrix.rows and left + width <= matrix.columns
    if matrix.own:
        whole = whole and width <= (left - top) % matrix.own <= matrix.own - width
    if not whole:
        for row in range(width):
            for column in range(max(matrix.columns - left, 0) if top + row < matrix.rows else 0, width):
                counted[row * width + column] = 0
            if matrix.own:
                for column in range((top + row - left) % matrix.own, width, matrix.own):
                    counted[row * width + column] = 0
    return whole


@stage
def _evaluate(
    model: FitNumbers, quantity: int, swap: bool, x: Pointer, y: Pointer, products: Pointer, out: Pointer
) -> None:
    """A quantity for each pair of a square. With `swap`, the columns are fitted by the rows."""
    width = 3 * lanes(out)
    for column in range(0, width, lanes(out)):
        across = many_sides(y + column, width)
        for row in range(width):
            down = one_side(x + row, width)
            covariance = load(products + (row * width + column))
            fitted, by = (across, down) if swap else (down, across)
            if quantity <= _SCORE:
                value = cost(model, covariance, fitted, by)
                if quantity == _SCORE:
                    value = 1 - value if model.ssim else sqrt(value)
            else:
                value = best_alpha(model, covariance, fitted, by) if model.fit == AFFINE else splat(1, out)
                if quantity == _BETA:
                    value = (fitted.mean - value * by.mean) * (0 if model.fit == IDENTITY else 1)
            store(out + (row * width + column), value)


@stage
def _add_to_histogram(
    values: Pointer, counted: Pointer, pivot: float, low: float, scale: float, bins: int, weight: int, counts: Pointer
) -> tuple[float, float]:
    """Add a square to the histogram, whose extra last bin takes what does not count. `values` is overwritten."""
    size = 9 * lanes(values) ** 2
    index = recast(values, np.int32(0))
    sums = squares = splat(0, values)
    for at in range(0, size, lanes(values)):
        value = load(values + at)
        counts_here = load(counted + at) > 0
        deviation = where(counts_here, value - pivot, 0)
        sums = sums + deviation
        squares = squares + deviation * deviation
        position = (value - low) * scale
        store_whole(index + at, where(counts_here, at_most(where(position > 0, position, 0), bins - 1), bins))
    for at in range(0, size, _COPIES):
        for copy in range(_COPIES):
            counts[_COPIES * index[at + copy] + copy] += weight
    return weight * total(sums), weight * total(squares)


@kernel
def _statistics(
    counter: np.ndarray,
    memory: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    matrix: _Matrix,
    model: FitNumbers,
    mirrored: bool,
    quantity: int,
    pivots: np.ndarray,
    low: float,
    scale: float,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    products = start_of(memory)
    bins = counts.shape[1] - 1
    width = 3 * lanes(products)
    values = products + width * width
    counted = products + 2 * width * width
    sides = matrix.values * width
    symmetric = model.fit != AFFINE and quantity == _SCORE
    while True:
        job = claim(counter)
        if job >= matrix.jobs:
            return
        image = job // matrix.panels
        panel = matrix.first_panel + job % matrix.panels
        ranges = start_of(x[image, panel])
        histogram = start_of(counts[job])
        whole = False
        for other in range(panel if mirrored else 0, y.shape[1]):
            domains = start_of(y[image, other])
            twice = mirrored and other != panel
            covariances(ranges, domains, matrix.values, products)
            whole = _mark(matrix, panel * width, other * width, whole, counted)
            for turn in range(2 if twice and not symmetric else 1):
                _evaluate(model, quantity, turn == 1, ranges + sides, domains + sides, products, values)
                weight = 2 if twice and symmetric else 1
                first, second = _add_to_histogram(values, counted, pivots[image], low, scale, bins, weight, histogram)
                sums[job, 0] += first
                sums[job, 1] += second


@stage
def _insert(costs: Pointer, counted: Pointer, left: int, k: int, least: Pointer, index: Pointer) -> None:
    """Merge a row of a square into a sorted list. NaN goes first."""
    for start in range(0, 3 * lanes(costs), lanes(costs)):
        if bits(where(load(costs + start) >= least[k - 1], 0, load(counted + start)) > 0):
            for column in range(start, start + lanes(costs)):
                value = -np.inf if np.isnan(costs[column]) else costs[column]
                place = k - 1
                if counted[column] > 0 and value < least[place]:
                    while place > 0 and value < least[place - 1]:
                        least[place], index[place] = least[place - 1], index[place - 1]
                        place -= 1
                    least[place] = value
                    index[place] = left + column


@kernel
def _best(
    counter: np.ndarray,
    memory: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    matrix: _Matrix,
    model: FitNumbers,
    out: np.ndarray,
) -> None:
    products = start_of(memory)
    k = out.shape[2]
    width = 3 * lanes(products)
    costs = products + width * width
    counted = products + 2 * width * width
    least = products + 3 * width * width
    sides = matrix.values * width
    while True:
        job = claim(counter)
        if job >= matrix.jobs:
            return
        image = job // matrix.panels
        panel = job % matrix.panels
        ranges = start_of(x[image, panel])
        index = start_of(out[image]) + panel * width * k
        whole = False
        fill(least, width * k, np.inf)
        for other in range(y.shape[1]):
            domains = start_of(y[image, other])
            covariances(ranges, domains, matrix.values, products)
            whole = _mark(matrix, panel * width, other * width, whole, counted)
            _evaluate(model, _COST, False, ranges + sides, domains + sides, products, costs)
            for row in range(min(width, matrix.rows - panel * width)):
                _insert(costs + row * width, counted + row * width, other * width, k, least + row * k, index + row * k)


def _matrix(operands: BlockSets, own: int, start: int, stop: int) -> _Matrix:
    """The sizes, for the ranges from `start` to `stop`."""
    batch, rows, values = operands.ranges.centred.shape
    width = panel_width(operands.ranges.centred)
    panels = -(-(stop - start) // width)
    columns = operands.domains.centred.shape[1]
    return _Matrix(rows, columns, values, own=own, first_panel=start // width, panels=panels, jobs=batch * panels)


def statistics(*args: Any) -> tuple[Tensor, Tensor]:
    """The CPU implementation of `torchsim::pair_statistics`."""
    operands, (pivot, settings) = take_operands(args)
    model = make_model(settings.model)
    x = pack(operands.ranges, model.flat)
    y = x if settings.mirrored else pack(operands.domains, model.flat)
    matrix = _matrix(operands, settings.own, settings.start, settings.stop)
    sums = np.zeros((matrix.jobs, 2))
    counts = np.zeros((matrix.jobs, settings.bins + 1, _COPIES), np.int64)
    quantity = QUANTITIES.index(settings.quantity)
    pivots = pivot.contiguous().numpy()
    low = float(settings.low)
    scale = settings.bins / (settings.high - settings.low)
    arguments = x, y, matrix, model, settings.mirrored, quantity, pivots, low, scale, sums, counts
    threads.run(_statistics, arguments, jobs=matrix.jobs, scratch=3 * x.shape[-1] ** 2, dtype=pivot.dtype)

    sums = sums.reshape(len(pivot), matrix.panels, 2).sum(1)
    counts = counts.reshape(len(pivot), matrix.panels, settings.bins + 1, _COPIES)[:, :, : settings.bins].sum((1, 3))
    return torch.from_numpy(sums).to(pivot.dtype), torch.from_numpy(counts)


def best(*args: Any) -> Tensor:
    """The CPU implementation of `torchsim::pair_best`."""
    operands, (settings,) = take_operands(args)
    model = make_model(settings.model)
    x, y = pack(operands.ranges, model.flat), pack(operands.domains, model.flat)
    batch, rows = operands.ranges.variance.shape
    matrix = _matrix(operands, settings.own, start=0, stop=rows)
    out = torch.zeros(batch, rows, settings.k, dtype=torch.int64, device="cpu")
    width = x.shape[-1]
    scratch = width * (3 * width + settings.k)
    dtype = operands.ranges.centred.dtype
    threads.run(_best, (x, y, matrix, model, out.numpy()), jobs=matrix.jobs, scratch=scratch, dtype=dtype)
    return out
