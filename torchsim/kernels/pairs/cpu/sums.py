"""The all-pairs kernels that give each block a weighted sum of all the blocks on the other side.

A job keeps one panel of blocks in the lanes, and lets the others pass, one to a row of the square. So a block's sums
never cross lanes. After its side, a panel has each block's number modulo `own`, or for the average its squared mean,
its means, its sharpness and its slack.
"""

import operator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsim.kernels.pairs.cpu.panels import SIDE_ROWS, covariances, many_sides, one_side, pack, panel_width, product
from torchsim.kernels.pairs.ops import PairOptions, deviation_arguments, deviation_gradients
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.fits import BlockSets, take_operands
from torchsim.kernels.toolkit.jit import inline, kernel, stage
from torchsim.kernels.toolkit.simd import (
    Pointer,
    Vector,
    add,
    claim,
    decay,
    fill,
    lanes,
    load,
    splat,
    start_of,
    store,
    where,
)
from torchsim.kernels.toolkit.simd_fits import IDENTITY, FitNumbers, excess, make_model, score, score_slopes

_ROW_SUMS = 4  # The rows of a job's result before the weighted sum.
_SUMS, _OF_RANGES, _OF_DOMAINS = range(3)


class _Square(NamedTuple):
    """The sides of the blocks that are kept and of the `rows` that pass, and their covariances."""

    kept: Pointer
    passing: Pointer
    covariances: Pointer
    rows: int


@inline
def _multiplied(kept: np.ndarray, passing: np.ndarray, values: int, rows: int, out: Pointer) -> _Square:
    sides = values * kept.shape[1]
    covariances(start_of(passing), start_of(kept), values, out)
    return _Square(start_of(kept) + sides, start_of(passing) + sides, out, min(rows, kept.shape[1]))


@stage
def _weigh(model: FitNumbers, square: _Square, channels: int, alphas: Pointer, out: Pointer, height: int) -> None:
    """Replace the covariances by wα. The first rows of `out` are the least cost so far, and Σ w about it."""
    width = 3 * lanes(out)
    for column in range(0, width, lanes(out)):
        x = many_sides(square.kept + column, width)
        more = square.kept + (SIDE_ROWS * width + column)
        sharpness = load(more + (channels + 1) * width)
        slack = load(more + (channels + 2) * width)
        least = before = load(out + column)
        for row in range(square.rows):
            at = row * width + column
            far = square.passing + (SIDE_ROWS * width + row)
            gap = splat(0, out)
            for channel in range(1, channels + 1 if model.fit == IDENTITY else 0):
                step = load(more + channel * width) - far[channel * width]
                gap += step * step * (1 / channels)
            y = one_side(square.passing + row, width)
            covariance = load(square.covariances + at)
            alpha, cost = excess(model, covariance, x, y, gap, load(more) + far[0], slack)
            store(alphas + at, alpha)
            store(square.covariances + at, cost)
            least = where(cost < least, cost, least)
        store(out + column, least)
        shrink = where(before == np.inf, 0, decay((before - least) * sharpness))
        for row in range(1, height):
            store(out + (row * width + column), load(out + (row * width + column)) * shrink)
        total = splat(0, out)
        for row in range(square.rows):
            at = row * width + column
            weight = decay((load(square.covariances + at) - least) * sharpness)
            store(square.covariances + at, weight * load(alphas + at))
            total += weight
        add(out + (width + column), 0, total)


@kernel
def _average(
    counter: np.ndarray,
    memory: np.ndarray,
    model: FitNumbers,
    kept: np.ndarray,
    passing: np.ndarray,
    values: int,
    channels: int,
    carried: np.ndarray,
    out: np.ndarray,
) -> None:
    batch, panels, height, width = out.shape
    _, count, length = carried.shape
    work = start_of(memory)
    while True:
        job = claim(counter)
        if job >= batch * panels:
            return
        image, panel = divmod(job, panels)
        sums = start_of(out[image, panel])
        fill(sums, width, np.inf)
        for other in range(passing.shape[1]):
            square = _multiplied(kept[image, panel], passing[image, other], values, count - other * width, work)
            _weigh(model, square, channels, work + width * width, sums, height)
            source = start_of(carried[image, other * width])
            product(source, length, length, work, square.rows, 1.0, sums + _ROW_SUMS * width, True)


@inline
def _score(model: FitNumbers, square: _Square, row: int, column: int, swap: bool) -> Vector:
    width = 3 * lanes(square.kept)
    across = many_sides(square.kept + column, width)
    down = one_side(square.passing + row, width)
    x, y = (down, across) if swap else (across, down)
    return score(model, load(square.covariances + (row * width + column)), x, y)


@stage
def _compare(
    model: FitNumbers, square: _Square, other: _Square, task: int, offset: float, gain: float, out: Pointer
) -> None:
    """Add the two sums to `out`; or add the gradients of mean and variance, and replace the covariances by theirs."""
    width = 3 * lanes(out)
    swap = task == _OF_DOMAINS
    for column in range(0, width, lanes(out)):
        across = many_sides(square.kept + column, width)
        numbers = load(square.kept + (SIDE_ROWS * width + column))
        first = second = splat(0, out)
        for row in range(square.rows):
            value = _score(model, square, row, column, swap)
            gap = value - _score(model, other, row, column, swap) if other.rows else value
            gap = where(numbers == square.passing[SIDE_ROWS * width + row], 0, offset + gain * gap)
            if task == _SUMS:
                first, second = first + gap, second + gap * gap
                continue
            at = square.covariances + (row * width + column)
            down = one_side(square.passing + row, width)
            x, y = (down, across) if swap else (across, down)
            grads = score_slopes(model, load(at), x, y, value, gap)
            grad_mean, grad_variance = grads[3:] if swap else grads[1:3]
            first, second = first + grad_mean, second + grad_variance
            store(at, grads[0])
        add(out + column, 0, first)
        add(out + (width + column), 0, second)


@kernel
def _deviations(
    counter: np.ndarray,
    memory: np.ndarray,
    model: FitNumbers,
    task: int,
    own: tuple[np.ndarray, np.ndarray],
    others: tuple[np.ndarray, np.ndarray],
    values: int,
    coefficients: np.ndarray,
    carried: np.ndarray,
    out: np.ndarray,
) -> None:
    """`own` and `others` are the panels that are kept and those that pass."""
    batch, panels, _, width = out.shape
    _, count, length = carried.shape
    work = start_of(memory)
    while True:
        job = claim(counter)
        if job >= batch * panels:
            return
        image, panel = divmod(job, panels)
        sums = start_of(out[image, panel])
        for index in range(own[1].shape[1]):
            rows = count - index * width
            other = _Square(work, work, work, 0)
            square = _multiplied(own[0][image, panel], own[1][image, index], values, rows, work)
            if others[0].size:
                other = _multiplied(others[0][image, panel], others[1][image, index], values, rows, work + width**2)
            _compare(model, square, other, task, coefficients[image, 0], coefficients[image, 1], sums)
            source = start_of(carried) + (image * count + index * width) * length
            product(source, length, length, work, square.rows, 1 / values, sums + _ROW_SUMS * width, True)


def _run(entry: Any, kept: Tensor, carried: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    """For each of the blocks that are `kept`, its (B, count, ·) plain sums, and its weighted sum of those `carried`."""
    width = panel_width(kept)
    length = carried.shape[2]
    source = functional.pad(carried.detach(), (0, -length % 4)).contiguous()
    out = kept.new_zeros((len(kept), -(-kept.shape[1] // width), _ROW_SUMS + source.shape[2], width))
    jobs = out.shape[:2].numel()
    threads.run(entry, (*arguments, source.numpy(), out.numpy()), jobs=jobs, scratch=2 * width**2, dtype=kept.dtype)
    rows = out.mT.flatten(1, 2)[:, : kept.shape[1]]
    return rows[..., :_ROW_SUMS], rows[..., _ROW_SUMS : _ROW_SUMS + length]


def average(*args: Any) -> Tensor:
    """The CPU implementation of `torchsim::pair_average`."""
    (ranges, domains), (carried, *strengths, settings) = take_operands(args)
    model = make_model(settings.model)
    mean_x, mean_y, sharpness, slack = [tensor.detach().numpy() for tensor in (ranges.mean, domains.mean, *strengths)]
    kept = pack(ranges, model.flat, np.square(mean_x).mean(2), mean_x, sharpness, slack)
    is_one_set = all(map(operator.is_, ranges, domains))
    passing = kept if is_one_set else pack(domains, model.flat, np.square(mean_y).mean(2), mean_y)
    values, channels = ranges.centred.shape[2], ranges.mean.shape[2]
    sums, weighted = _run(_average, ranges.centred, carried, model, kept, passing, values, channels)
    return (weighted / sums[..., 1:2]).contiguous()


def _numbered(operands: BlockSets, own: int, flat: float) -> tuple[np.ndarray, ...]:
    """The panels of the ranges and of the domains. Two blocks with one number are not compared."""
    panels = []
    for side, unmatched in ((operands.ranges, -1), (operands.domains, -2)):
        numbers = np.arange(side.variance.shape[1]) % own if own else unmatched
        panels.append(pack(side, flat, np.full(side.variance.shape, numbers)))
    return tuple(panels)


def _row_sums(
    settings: PairOptions, operands: BlockSets, others: BlockSets, coefficients: Tensor, task: int
) -> tuple[Tensor, Tensor]:
    model = make_model(settings.model)
    if task == _OF_DOMAINS:  # The side whose sums are wanted stays in the lanes.
        operands, others = operands.swapped(), others.swapped()
    own, other = [_numbered(part, settings.own, model.flat) for part in (operands, others)]
    kept = operands.ranges.centred
    passing = operands.domains.centred
    carried = passing[..., :0] if task == _SUMS else passing
    return _run(_deviations, kept, carried, model, task, own, other, kept.shape[2], coefficients.detach().numpy())


def deviations(*args: Any) -> Tensor:
    """The CPU implementation of `torchsim::pair_deviations`."""
    operands, others, pivot, settings = deviation_arguments(args)
    sums, _ = _row_sums(settings, operands, others, torch.stack([-pivot, torch.ones_like(pivot)], 1), _SUMS)
    return sums[..., :2].sum(1)


def _side_backward(
    settings: PairOptions, operands: BlockSets, others: BlockSets, coefficients: Tensor, of_domains: bool
) -> list[Tensor]:
    sums, grad_values = _row_sums(settings, operands, others, coefficients, _OF_DOMAINS if of_domains else _OF_RANGES)
    return [part.clone(memory_format=torch.contiguous_format) for part in (grad_values, sums[..., :1], sums[..., 1])]


def deviations_backward(grad_output: Tensor, *args: Any) -> list[Tensor]:
    """The gradients of `deviations`."""
    return deviation_gradients(_side_backward, grad_output, args)
