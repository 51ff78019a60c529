"""The all-pairs kernels that give each block sums over all the blocks on the other side, for CUDA."""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.pairs.cuda import fits
from torchsim.kernels.pairs.cuda.products import (
    MEAN,
    Grid,
    Tile,
    add_weighted,
    chunk_of,
    moment,
    no_sums,
    of_image,
    pack,
    packed_scale,
    packed_width,
    products,
    program,
    write_sums,
)
from torchsim.kernels.pairs.ops import PairOptions, deviation_arguments, deviation_gradients
from torchsim.kernels.toolkit import launch
from torchsim.kernels.toolkit.fits import Blocks, BlockSets, take_operands

_TILE = Tile(rows=64, columns=32, warps=4)
_TILE_FOR_LONG_SUMS = Tile(rows=32, columns=32, warps=4)
_STAGES = tl.constexpr(2)
_LOG2_E = tl.constexpr(math.log2(math.e))
_FINER = 16  # Carried values need no exact products, so they can take all the range of float16.


@launch.entry
def _pair_average(
    x: Value,
    y: Value,
    carried: Value,
    row_count: Value,
    column_count: Value,
    span: Value,
    model: Values,
    sharpnesses: Value,
    slacks: Value,
    out: Value,
    out_length: Value,
    out_scale: Value,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
    WIDTH: tl.constexpr,
    FIT: tl.constexpr,
    SSIM: tl.constexpr,
    CHANNELS: tl.constexpr,
    OUT_WIDTH: tl.constexpr,
) -> None:
    """Write Σ wα · carried, Σ w and the least cost. Weights are taken about that, and the sums shrink when it falls."""
    image, split, top, first, last = program(row_count, column_count, span, ROWS, COLUMNS)
    ranges = of_image(x, image, row_count, WIDTH, CHANNELS)
    domains = of_image(y, image, column_count, WIDTH, CHANNELS)
    values = of_image(carried, image, column_count, OUT_WIDTH, CHANNELS)
    kept, down = chunk_of(ranges, top, 0, ROWS, DEPTH, WIDTH), fits.side(ranges, top, ROWS, 0)
    rows = top + tl.arange(0, ROWS)[:, None]
    sharpness = tl.load(sharpnesses + image * row_count + rows, rows < row_count, 0) * _LOG2_E
    slack = tl.load(slacks + image * row_count + rows, rows < row_count, 0)
    least, total = tl.zeros((ROWS, 1), tl.float32), tl.zeros((ROWS, 1), tl.float32)
    sums = no_sums(ROWS, DEPTH, OUT_WIDTH)
    for left in tl.range(first, last, COLUMNS, num_stages=_STAGES):
        product = products(kept, ranges, top, domains, left, COLUMNS, WIDTH)
        alpha, _, energy, residual = fits.fit(model, product, down, fits.side(domains, left, COLUMNS, 1), FIT, SSIM)
        gap, level = tl.zeros_like(product), tl.zeros_like(product)
        for channel in tl.static_range(MEAN, MEAN + CHANNELS if FIT == "identity" else 0):
            means = fits.means(moment(ranges, channel, top, ROWS, 0), moment(domains, channel, left, COLUMNS, 1))
            gap, level = gap + means[0] * (1 / CHANNELS), level + means[1] * (1 / CHANNELS)
        cost = fits.cost(model, energy, fits.above_noise(model, energy, residual), (gap, level), slack, FIT, SSIM)
        lowest = tl.min(cost, 1, keep_dims=True)
        before = tl.where(left == first, lowest, least)
        least = tl.minimum(before, lowest)
        shrink = tl.exp2((least - before) * sharpness)
        weight = tl.where(left + tl.arange(0, COLUMNS)[None] < column_count, tl.exp2((least - cost) * sharpness), 0.0)
        total = total * shrink + tl.sum(weight, 1, keep_dims=True)
        sums = add_weighted(sums, shrink, weight * alpha, values, left)
    write_sums(out + split * row_count * (out_length + 2), rows, row_count, sums, out_scale, out_length, (total, least))


@triton.jit
def _tile_of_pairs(
    kept: Values,
    rows: Values,
    top: Value,
    columns: Values,
    left: Value,
    COLUMNS: tl.constexpr,
    WIDTH: tl.constexpr,
    SWAP: tl.constexpr,
) -> Any:
    """The products, and the sides of the ranges and of the domains."""
    down, across = fits.side(rows, top, kept[0].shape[0], 0), fits.side(columns, left, COLUMNS, 1)
    if SWAP:
        down, across = across, down
    return products(kept, rows, top, columns, left, COLUMNS, WIDTH), down, across


@launch.entry
def _pair_deviations(
    x: Value,
    y: Value,
    other_x: Value,
    other_y: Value,
    row_count: Value,
    column_count: Value,
    span: Value,
    own: Value,
    model: Values,
    coefficients: Value,
    out: Value,
    out_length: Value,
    out_scale: Value,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
    WIDTH: tl.constexpr,
    FIT: tl.constexpr,
    SSIM: tl.constexpr,
    OTHERS: tl.constexpr,
    BACKWARD: tl.constexpr,
    SWAP: tl.constexpr,
) -> None:
    """For each block of x, write the two sums, or going `BACKWARD` its gradients. With `SWAP`, for each of y."""
    if SWAP:
        x, y, other_x, other_y = y, x, other_y, other_x
    image, split, top, first, last = program(row_count, column_count, span, ROWS, COLUMNS)
    rows = of_image(x, image, row_count, WIDTH, 1)
    columns = of_image(y, image, column_count, WIDTH, 1)
    other_rows = of_image(other_x, image, row_count, WIDTH, 1)
    other_columns = of_image(other_y, image, column_count, WIDTH, 1)
    kept, other_kept = chunk_of(rows, top, 0, ROWS, DEPTH, WIDTH), chunk_of(other_rows, top, 0, ROWS, DEPTH, WIDTH)
    offset, gain = tl.load(coefficients + 2 * image), tl.load(coefficients + 2 * image + 1)
    totals = tl.zeros((ROWS, 1), tl.float32), tl.zeros((ROWS, 1), tl.float32)
    sums, skipped = no_sums(ROWS, DEPTH, WIDTH if BACKWARD else 0), fits.exclusion(top, column_count, own)
    for left in tl.range(first, last, COLUMNS, num_stages=_STAGES):
        other = 0.0
        if OTHERS:
            pairs = _tile_of_pairs(other_kept, other_rows, top, other_columns, left, COLUMNS, WIDTH, SWAP)
            other = fits.score(model, pairs[0], pairs[1], pairs[2], FIT, SSIM)
        product, ranges, domains = _tile_of_pairs(kept, rows, top, columns, left, COLUMNS, WIDTH, SWAP)
        value = fits.score(model, product, ranges, domains, FIT, SSIM)
        gap = offset + gain * (value - other)
        if fits.skips_any(skipped, left, ROWS, COLUMNS):
            gap = tl.where(fits.counted(skipped, left, ROWS, COLUMNS), gap, 0.0)
        terms = gap, gap * gap
        if BACKWARD:
            grads = fits.score_backward(model, product, ranges, domains, value, gap, FIT, SSIM)
            sums, terms = add_weighted(sums, 1.0, grads[0], columns, left), grads[2 if SWAP else 1]
        totals = totals[0] + tl.sum(terms[0], 1, keep_dims=True), totals[1] + tl.sum(terms[1], 1, keep_dims=True)
    out += split * row_count * (out_length + 2)
    write_sums(out, top + tl.arange(0, ROWS)[:, None], row_count, sums, out_scale, out_length, totals)


def _tile_for(sums: int) -> Tile:
    return _TILE if sums <= _TILE.depth else _TILE_FOR_LONG_SUMS


def average(*args: Any) -> Tensor:
    """The CUDA implementation of `torchsim::pair_average`."""
    operands, (carried, sharpness, slack, settings) = take_operands(args)
    length = carried.shape[2]
    grid = Grid(operands, _tile_for(length))
    out = carried.new_empty((grid.batch, grid.splits, grid.rows, length + 2))
    grid.start(
        _pair_average,
        **fits.arguments(operands, settings.model, grid),
        carried=pack(Blocks(carried, operands.domains.mean, carried.square().mean(2) / _FINER**2), grid.tile),
        sharpnesses=sharpness.contiguous(),
        slacks=slack.contiguous(),
        out=out,
        out_length=length,
        out_scale=1 / packed_scale(length),
        CHANNELS=operands.ranges.mean.shape[2],
        OUT_WIDTH=packed_width(length, grid.tile),
    )
    sums, least = out[..., :-1], out[..., -1:]
    sums = (sums * ((least.amin(1, keepdim=True) - least) * sharpness[:, None, :, None]).exp()).sum(1)
    return sums[..., :-1] / sums[..., -1:]


def _row_sums(
    settings: PairOptions, operands: BlockSets, others: BlockSets, coefficients: Tensor, swap: bool, *, backward: bool
) -> Tensor:
    """What `_pair_deviations` writes, as (B, splits, blocks, ·)."""
    length = operands.ranges.centred.shape[2]
    grid = Grid(operands.swapped() if swap else operands, _tile_for(length * backward))
    own = fits.arguments(operands, settings.model, grid)
    has_others = others.ranges.centred.shape[1] > 0
    other_x, other_y = fits.packed(others, settings.model, grid.tile) if has_others else (own["x"], own["y"])
    out = coefficients.new_empty((grid.batch, grid.splits, grid.rows, length * backward + 2))
    grid.start(
        _pair_deviations,
        **own,
        other_x=other_x,
        other_y=other_y,
        own=settings.own,
        coefficients=coefficients,
        out=out,
        out_length=length * backward,
        out_scale=1 / (length * packed_scale(length)),
        OTHERS=has_others,
        BACKWARD=backward,
        SWAP=swap,
    )
    return out


def deviations(*args: Any) -> Tensor:
    """The CUDA implementation of `torchsim::pair_deviations`."""
    operands, others, pivot, settings = deviation_arguments(args)
    coefficients = torch.stack([-pivot, torch.ones_like(pivot)], 1)
    return _row_sums(settings, operands, others, coefficients, swap=False, backward=False).sum((1, 2))


def _gradients(*args: Any) -> list[Tensor]:
    out = _row_sums(*args, backward=True)
    return [part.sum(1) for part in (out[..., :-2], out[..., -2:-1], out[..., -1])]


def deviations_backward(grad_output: Tensor, *args: Any) -> list[Tensor]:
    """The gradients of `deviations`."""
    return deviation_gradients(_gradients, grad_output, args)
