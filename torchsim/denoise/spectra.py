"""The spectra of an image's flattest blocks, at several brightnesses.

A block that was chosen for having little energy has less noise than the rest, by luck. So each block's cosine
coefficients are split like a chessboard: one colour chooses, and the other is measured.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.constants import BuiltConstant
from torchsim.core.numerics import matmul
from torchsim.core.tracing import holds_values, is_known_empty
from torchsim.denoise.absent import Gaps, any_in_boxes, any_within, rough_cells

BLOCK = 16
LOW, MIDDLE, HIGH, CORNER, STEEP_MIDDLE, STEEP_HIGH, WHOLE, NEIGHBOURS = range(8)
"""The last axis of `densities`: four bands; the halves of two of them that are nearer to one axis; then the variance
of a pixel, and its covariance with the next."""

_RADII = (2, 4.5), (4.5, 9), (11, 24), (16, 24)  # Of the four bands, where 16 is half a cycle a pixel.
_LEAST_BLOCKS = 36
_LEAST_CLEAR = 16
_MOST_STILL = 0.9  # The share of clear blocks with a speck of one colour, which noise would not leave.
_STRIDE = 5  # Odd, so that the blocks do not follow a JPEG's grid or a sensor's mosaic.
_EDGE = 3  # Resampling and codecs blur a flat area so far into the picture.
_MOST_BLOCKS = 10_000
_BLOCKS_IN_CACHE = 1000
_BLOCKS_A_CLASS = 250
_MOST_CLASSES = 8
_SLACK = 1.08  # For sampling.
_LEFT_IN_THE_CORNER = 0.35
_FLATTEST_SHARE = 0.04
_NEXT_RANK = 0.18


class BlockStatistics(NamedTuple):
    """Of every block, as (N, C, blocks, ...): its mean, its `densities`, and whether it is clipped or padding.

    `coherence` is (N, 1, blocks): the correlation of the channels in the high band, or 0 if they are copies of one.
    """

    brightness: Tensor
    bands: Tensor
    is_spoilt: Tensor
    coherence: Tensor


def _cosines() -> np.ndarray:
    frequency, place = np.mgrid[:BLOCK, :BLOCK]
    basis = np.cos(np.pi * frequency * (place + 0.5) / BLOCK)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def _band_weights() -> np.ndarray:
    """(2 halves, 256, 8) weights that turn squared coefficients into densities."""
    down, across = np.mgrid[:BLOCK, :BLOCK].reshape(2, -1)
    radius = np.hypot(down, across)
    parity = (down + across) % 2
    is_free = (radius > 0) & ~((down * across == 0) & (parity == 1))  # The others hold the block's mean and slope.
    halves = []
    for half in (0, 1):
        usable = is_free & (parity == half)
        bands = [usable & (radius >= inner) & (radius < outer) for inner, outer in _RADII]
        bands += [bands[band] & (down > across) for band in (MIDDLE, HIGH)]
        means = [band / band.sum() for band in (*bands, usable)]
        turn = (np.cos(np.pi * down / BLOCK) + np.cos(np.pi * across / BLOCK)) / 2
        halves.append(np.stack([*means, means[-1] * (turn - means[-1] @ turn)], -1))
    return np.stack(halves)


_COSINES = BuiltConstant(_cosines, lambda: (BLOCK, BLOCK))
_WEIGHTS = BuiltConstant(_band_weights, lambda: (2, BLOCK**2, 8))


def densities(coefficients: Tensor) -> Tensor:
    """(..., 2 halves, blocks, 256) to (..., 8). In each band, white noise has its variance."""
    return matmul(coefficients.square().mean(-2, keepdim=True), _WEIGHTS(like=coefficients)).mean((-3, -2))


def without_texture(high: Tensor, corner: Tensor) -> Tensor:
    """The variance of white noise, from the densities of the high band and its corner.

    The spectrum of a texture is still falling there. What the band has over its corner tells how much is left in that.
    """
    corner = torch.minimum(_SLACK * corner, high)
    return torch.maximum(corner - _LEFT_IN_THE_CORNER * (high - corner), corner / 16)


def has_enough_blocks(height: int, width: int) -> bool:
    """Whether `examine_blocks` can serve an image of this size."""
    rows, columns = [max((side - BLOCK) // _STRIDE + 1, 0) for side in (height, width)]
    return rows * columns >= _LEAST_BLOCKS


def _by_block(reduce: Callable[..., Tensor], planes: Tensor, tall: int, wide: int) -> Tensor:
    """A reduction of the box at each block's corner, as (N, C, blocks), one axis after the other."""
    return reduce(reduce(planes.unfold(2, tall, _STRIDE), -1).unfold(3, wide, _STRIDE), -1).flatten(2)


def _of_blocks(values: Tensor, numbers: Tensor) -> Tensor:
    """From (N, C, all) values, those with these (N, some) numbers."""
    return values.gather(2, numbers[:, None].expand(-1, values.shape[1], -1))


def _touches(marks: Tensor, reach: int) -> Tensor:
    """Whether one of the (N, 1, H, W) marks is within `reach` of each block, as (N, blocks)."""
    return _by_block(torch.amax, functional.pad(marks, (reach,) * 4), BLOCK + 2 * reach, BLOCK + 2 * reach)[:, 0]


def _clear_blocks(gaps: Gaps, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The (N, blocks) numbers of blocks spread evenly over the picture proper, and the (N, 1) share that differ.

    Their number depends on the size alone, so those of a picture that fills little of its frame come several times.
    Of a drawing, which has only its lines between its flat areas, those areas are taken too.
    """
    is_clear = ~_touches(gaps.flat, _EDGE)
    if not is_known_empty(gaps.holes):
        amid_holes = ~any_within(~gaps.holes.any(1, keepdim=True), 1)  # A lone hole is filled well enough.
        is_clear = is_clear & ~_touches(amid_holes, 1)
    specks = _by_block(torch.amax, ~any_in_boxes(gaps.rough, 2, 2), BLOCK - 2, BLOCK - 2)[:, 0]
    clear, still = [marks.sum(1, keepdim=True) for marks in (is_clear, is_clear & specks)]
    is_clear = is_clear | (clear < _LEAST_CLEAR) | (still > _MOST_STILL * clear)
    clear = is_clear.sum(1, keepdim=True)
    count = min(is_clear.shape[1], _MOST_BLOCKS)
    ranks = torch.arange(count, device=clear.device) * clear // count
    numbers = (~is_clear).to(torch.uint8).argsort(dim=1, stable=True).gather(1, ranks)
    return numbers, (clear.to(dtype) / count).clamp_max(1)


def _copy_blocks(batch: Tensor, numbers: Tensor) -> Tensor:
    """The (N, C, 256, blocks) pixels, column by column, of the blocks with these (N, blocks) numbers."""
    width = batch.shape[3]
    columns = (width - BLOCK) // _STRIDE + 1
    corners = _STRIDE * (numbers // columns * width + numbers % columns)
    steps = torch.arange(BLOCK, device=batch.device)
    places = corners[:, None] + (steps[:, None] + width * steps).view(-1, 1)
    return _of_blocks(batch.flatten(2), places.flatten(1)).unflatten(2, (BLOCK**2, -1))


def _transform(batch: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, C, 256, blocks) coefficients of the blocks with these (N, blocks) numbers, and their means.

    With the blocks along the last axis, there are a few large products instead of one for each block.
    """
    blocks = _copy_blocks(batch, numbers)
    level = blocks[:, :, 0].detach().clone()  # Without it, a flat block would leave rounding errors.
    blocks = blocks.sub_(level[:, :, None])
    basis = _COSINES(like=batch)
    for shape in (-1, BLOCK, BLOCK * numbers.shape[1]), (-1, BLOCK, numbers.shape[1]):
        blocks = blocks.reshape(shape)
        blocks = matmul(basis.expand(len(blocks), -1, -1), blocks)
    coefficients = blocks.reshape(*batch.shape[:2], BLOCK**2, -1)
    return coefficients, torch.add(level, coefficients[:, :, 0], alpha=1 / BLOCK)


def _extremes(batch: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, C, blocks) shares of each block at the least value of its channel's blocks, and at the largest."""
    least, most = [
        reduce(_of_blocks(_by_block(reduce, batch, BLOCK, BLOCK), numbers), 2)[..., None, None]
        for reduce in (torch.amin, torch.amax)
    ]
    marks = [batch == torch.where(least < most, end, torch.nan) for end in (least, most)]
    counts = [_by_block(partial(torch.sum, dtype=torch.int16), at_end, BLOCK, BLOCK) for at_end in marks]
    at_bottom, at_top = [_of_blocks(count, numbers).to(batch.dtype) / BLOCK**2 for count in counts]
    return at_bottom, at_top


def _touches_padding(batch: Tensor) -> Tensor:
    """Whether a quarter of each block, along one of its sides, has one value, as (N, C, blocks)."""
    rough = rough_cells(batch[:, :, 1:] != batch[:, :, :-1], batch[..., 1:] != batch[..., :-1])
    long, short = BLOCK - 1, BLOCK // 4 - 1
    rest = long - short
    top, bottom = [_by_block(torch.amax, part, short, long) for part in (rough[:, :, :-rest], rough[:, :, rest:])]
    left, right = [_by_block(torch.amax, part, long, short) for part in (rough[..., :-rest], rough[..., rest:])]
    return ~(top & bottom & left & right)


def _flattest(brightness: Tensor, by_half: Tensor, clipped: Tensor, distinct: Tensor) -> Tensor:
    """The (N, classes, 2 halves, 2 · blocks) numbers of the flattest blocks, then of the next, from dark to bright.

    Clipped blocks are left out, unless there are hardly any others. Few blocks make few classes, which then repeat.
    """
    count = brightness.shape[2]
    is_kept = clipped.amax(1) < 1 / 8
    is_kept = is_kept | (is_kept.sum(1, keepdim=True) <= count // 20)
    kept = is_kept.sum(1, keepdim=True)
    most_classes = min(max(count // _BLOCKS_A_CLASS, 1), _MOST_CLASSES)
    classes = (count * distinct / _BLOCKS_A_CLASS).long().clamp(1, most_classes)
    ranks = torch.where(is_kept, brightness.mean(1), torch.inf).argsort(dim=1, stable=True).argsort(dim=1)
    labels = (ranks * classes // kept)[:, None].expand(-1, 2, -1)

    energies = (by_half[..., LOW] + 2 * by_half[..., MIDDLE] + 2 * by_half[..., HIGH]).sum(1).flip(-1).mT
    order = energies.argsort(dim=2, stable=True)
    order = order.gather(2, labels.gather(2, order).argsort(dim=2, stable=True))

    shown = torch.arange(most_classes, device=order.device) * classes // most_classes
    starts = (shown * kept + classes - 1) // classes
    members = kept // classes
    taken = torch.maximum(_FLATTEST_SHARE * members, 8 / distinct).minimum(members / 2)
    slots = max(round(_FLATTEST_SHARE * count / most_classes), 8)
    within = (torch.arange(slots, device=order.device) + 0.5) * taken / slots
    within = torch.cat([within, within + torch.maximum(_NEXT_RANK * members, taken)], 1).long()
    places = (starts[..., None] + within[:, None]).flatten(1)[:, None].expand(-1, 2, -1)
    return order.gather(2, places).unflatten(2, (most_classes, -1)).transpose(1, 2)


def _measure(batch: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each block's mean, the (N, C, 2 halves · 8, blocks) densities, and that of the channels' sum in the high band."""
    coefficients, means = _transform(batch, numbers)
    weights = _WEIGHTS(like=batch).mT
    if batch.shape[1] == 1:
        of_sum = torch.zeros_like(means)
    else:
        of_sum = matmul(weights[:, HIGH].mean(0).expand(len(batch), 1, -1), coefficients.sum(1).square())
    by_half = matmul(weights.flatten(0, 1).expand(*batch.shape[:2], -1, -1), coefficients.mul_(coefficients))
    return means, by_half, of_sum


def _coherence(of_sum: Tensor, high: Tensor) -> Tensor:
    """From the density in the high band of the channels' sum, and that of each."""
    channels = high.shape[1]
    if channels == 1:
        return torch.zeros_like(high)
    coherence = (of_sum / (high.sum(1, keepdim=True) + 1e-20) - 1) / (channels - 1)
    return torch.where(coherence > 0.9999, 0, coherence)


def examine_blocks(batch: Tensor, gaps: Gaps) -> tuple[Tensor, Tensor, BlockStatistics]:
    """Of (N, C, H, W) floats with their holes filled: the flattest blocks, their classes' brightness, and all blocks.

    The first are cosine coefficients, as (N, C, classes, 2 ranks, 2 halves, blocks, 256). The blocks of the second rank
    are a little less flat. The statistics, of every block, take no gradient.
    """
    values = batch.detach()
    numbers, distinct = _clear_blocks(gaps, batch.dtype)
    is_in_pieces = values.is_cpu and holds_values(values)
    pieces = numbers.split(max(_BLOCKS_IN_CACHE // (len(batch) * batch.shape[1]), 64), 1) if is_in_pieces else [numbers]
    measures = zip(*[_measure(values, piece) for piece in pieces], strict=True)
    brightness, by_half, of_sum = [torch.cat(parts, -1) if is_in_pieces else parts[0] for parts in measures]
    by_half = by_half.mT.unflatten(-1, (2, -1))
    bands = (by_half[..., 0, :] + by_half[..., 1, :]) / 2
    at_bottom, at_top = _extremes(values, numbers)
    statistics = BlockStatistics(
        brightness=brightness,
        bands=bands,
        is_spoilt=(at_top > 0.02) | _of_blocks(_touches_padding(values), numbers),
        coherence=_coherence(of_sum, bands[..., HIGH]),
    )
    chosen = _flattest(brightness, by_half, at_bottom + at_top, distinct)
    coefficients, means = _transform(batch, numbers.gather(1, chosen.flatten(1)))
    coefficients = coefficients.mT.unflatten(2, (chosen.shape[1], 2, 2, -1)).transpose(3, 4)
    return coefficients, means.unflatten(2, (chosen.shape[1], -1)).mean((1, 3)), statistics
