"""The all-pairs kernels that sum, count and rank, for CUDA."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.pairs.cuda import fits, histogram
from torchsim.kernels.pairs.cuda.products import MEAN, Grid, Tile, chunk_of, of_image, products, program
from torchsim.kernels.toolkit import launch
from torchsim.kernels.toolkit.fits import Blocks, BlockSets, take_operands

_TILE = Tile(rows=128, columns=64, warps=8)
_TILE_FOR_LISTS = Tile(rows=64, columns=64, warps=4)
_REGISTERS = ((90, 128),)  # Two programs then share a multiprocessor, and one counts while the other multiplies.
_STAGES = tl.constexpr(3)
_WORST = tl.constexpr(2**31 - 1)


@launch.entry
def _pair_statistics(
    x: Value,
    y: Value,
    row_count: Value,
    column_count: Value,
    span: Value,
    own: Value,
    start: Value,
    model: Values,
    pivots: Value,
    low: Value,
    scale: Value,
    bins: Value,
    sums: Value,
    counts: Value,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
    WIDTH: tl.constexpr,
    FIT: tl.constexpr,
    SSIM: tl.constexpr,
    QUANTITY: tl.constexpr,
    BINS: tl.constexpr,
    IN_PTX: tl.constexpr,
) -> None:
    """The first range has the number `start`. The bin after the last takes what does not count."""
    image, _, top, first, last = program(row_count, column_count, span, ROWS, COLUMNS)
    ranges = of_image(x, image, row_count, WIDTH, 1)
    domains = of_image(y, image, column_count, WIDTH, 1)
    kept, down = chunk_of(ranges, top, 0, ROWS, DEPTH, WIDTH), fits.side(ranges, top, ROWS, 0)
    exists = top + tl.arange(0, ROWS) < row_count
    lowest, highest = tl.where(exists, 0.0, bins)[:, None], tl.where(exists, bins - 1.0, bins)[:, None]
    pivot, origin = tl.load(pivots + image), -low * scale
    total, squares = tl.zeros((ROWS,), tl.float32), tl.zeros((ROWS,), tl.float32)
    running, skipped = histogram.empty(BINS, IN_PTX), fits.exclusion(start + top, column_count, own)
    for left in tl.range(first, last, COLUMNS, num_stages=_STAGES):
        product = products(kept, ranges, top, domains, left, COLUMNS, WIDTH)
        across = fits.side(domains, left, COLUMNS, 1)
        if QUANTITY == "score":
            value = fits.score(model, product, down, across, FIT, SSIM)
        else:
            value = fits.fit(model, product, down, across, FIT, SSIM)[0]
            if QUANTITY == "beta":
                value = (down[MEAN] - value * across[MEAN]) * (0 if FIT == "identity" else 1)
        gap, index = value - pivot, tl.minimum(tl.maximum(value * scale + origin, lowest), highest).to(tl.int32)
        if fits.skips_any(skipped, left, ROWS, COLUMNS):
            counted = fits.counted(skipped, left, ROWS, COLUMNS)
            gap, index = tl.where(counted, gap, 0.0), tl.where(counted, index, bins)
        total, squares = total + tl.sum(gap, 1), squares + tl.sum(gap * gap, 1)
        running = histogram.add(running, index, BINS, IN_PTX)
    job = tl.program_id(0).to(tl.int64)
    tl.store(sums + 2 * job, tl.sum(tl.where(exists, total, 0.0)))
    tl.store(sums + 2 * job + 1, tl.sum(tl.where(exists, squares, 0.0)))
    tl.store(counts + job * BINS + tl.arange(0, BINS), histogram.read(running, BINS, IN_PTX))


@launch.entry
def _pair_best(
    x: Value,
    y: Value,
    row_count: Value,
    column_count: Value,
    span: Value,
    own: Value,
    model: Values,
    out: Value,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
    WIDTH: tl.constexpr,
    FIT: tl.constexpr,
    SSIM: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    """Write each range's SLOTS best domains, in no order, as a key in the upper half of an int64 and their number.

    With one slot, each entry of the tile keeps its best. With more, a row's best replaces its worst while it is better.
    """
    image, split, top, first, last = program(row_count, column_count, span, ROWS, COLUMNS)
    ranges = of_image(x, image, row_count, WIDTH, 1)
    domains = of_image(y, image, column_count, WIDTH, 1)
    kept, down = chunk_of(ranges, top, 0, ROWS, DEPTH, WIDTH), fits.side(ranges, top, ROWS, 0)
    places, slots = tl.arange(0, COLUMNS)[None], tl.arange(0, SLOTS)[None]
    best = tl.full((ROWS, COLUMNS if SLOTS == 1 else SLOTS), _WORST, tl.int32)
    numbers, skipped = tl.zeros_like(best), fits.exclusion(top, column_count, own)
    for left in tl.range(first, last, COLUMNS, num_stages=_STAGES):
        product = products(kept, ranges, top, domains, left, COLUMNS, WIDTH)
        across = fits.side(domains, left, COLUMNS, 1)
        energy, residual = fits.fit(model, product, down, across, FIT, SSIM)[2:]
        cost = fits.cost(model, energy, residual, fits.means(down[MEAN], across[MEAN]), None, FIT, SSIM)
        key = cost.to(tl.int32, bitcast=True) + 0x7FFFFF  # In the order of the costs, but NaN overflows and goes first.
        if fits.skips_any(skipped, left, ROWS, COLUMNS):
            key = tl.where(fits.counted(skipped, left, ROWS, COLUMNS), key, _WORST)
        if SLOTS == 1:
            best, numbers = tl.minimum(key, best), tl.where(key < best, left, numbers)
        else:
            while tl.max((tl.min(key, 1) < tl.max(best, 1)).to(tl.int32)) > 0:
                least, place = tl.min(key, 1, return_indices=True, keep_dims=True)
                worst, slot = tl.max(best, 1, return_indices=True, keep_dims=True)
                is_replaced = (least < worst) & (slots == slot)
                best, numbers = tl.where(is_replaced, least, best), tl.where(is_replaced, left + place, numbers)
                key = tl.where(places == place, _WORST, key)
    found = best.to(tl.int64) << 32
    found = tl.min(found + (numbers + places), 1, keep_dims=True) if SLOTS == 1 else found + numbers
    rows = top + tl.arange(0, ROWS)[:, None]
    tl.store(out + (split * row_count + rows) * SLOTS + slots, found, rows < row_count)


def statistics(*args: Any) -> tuple[Tensor, Tensor]:
    """The CUDA implementation of `torchsim::pair_statistics`."""
    (ranges, domains), (pivot, settings) = take_operands(args)
    operands = BlockSets(Blocks(*[part[:, settings.start : settings.stop] for part in ranges]), domains)
    grid = Grid(operands, _TILE)
    is_short = grid.length <= _TILE.depth  # Longer blocks take just 48 kB, and have fewer pairs.
    room = max(triton.next_power_of_2(settings.bins + 1), 32)
    sums = pivot.new_empty((grid.batch, grid.splits * grid.row_tiles, 2))
    counts = pivot.new_empty((*sums.shape[:2], room), dtype=torch.int32)
    grid.start(
        _pair_statistics,
        **fits.arguments(operands, settings.model, grid),
        own=settings.own,
        start=settings.start,
        pivots=pivot.contiguous(),
        low=float(settings.low),
        scale=settings.bins / (settings.high - settings.low),
        bins=settings.bins,
        sums=sums,
        counts=counts,
        QUANTITY=settings.quantity,
        BINS=room,
        IN_PTX=is_short and not triton.knobs.runtime.interpret,
        registers=_REGISTERS if is_short else (),
    )
    return sums.sum(1), counts[..., : settings.bins].sum(1)


def best(*args: Any) -> Tensor:
    """The CUDA implementation of `torchsim::pair_best`."""
    operands, (settings,) = take_operands(args)
    slots = triton.next_power_of_2(settings.k)
    grid = Grid(operands, _TILE if slots == 1 else _TILE_FOR_LISTS)
    found = operands.ranges.mean.new_empty((grid.batch, grid.splits, grid.rows, slots), dtype=torch.int64)
    grid.start(
        _pair_best,
        **fits.arguments(operands, settings.model, grid),
        own=settings.own,
        out=found,
        SLOTS=slots,
    )
    found = found.amin(1) if slots == 1 else found.transpose(1, 2).flatten(2).topk(settings.k, largest=False).values
    return found & 0xFFFFFFFF
