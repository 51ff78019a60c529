"""The spectra of an image's flattest blocks, at several brightnesses.

A block that was chosen for having little energy has less noise than the rest, by luck. So each block's cosine
coefficients are split like a chessboard: one colour chooses, and the other is measured.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.core.constants import BuiltConstant
from torchsim.core.numerics import matmul
from torchsim.denoise.absent import any_in_boxes, any_within, constant_boxes, filled, flat_areas
from torchsim.transforms.blocks import extract_blocks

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
_BLOCKS_A_CLASS = 250
_MOST_CLASSES = 8
_SLACK = 1.08  # For sampling.
_LEFT_IN_THE_CORNER = 0.35
_FLATTEST_SHARE = 0.04
_NEXT_RANK = 0.18


class Survey(NamedTuple):
    """Of every block, as (N, C, blocks, ...): its mean, its `densities`, and whether it is clipped or padding.

    `coherence` is (N, 1, blocks): the correlation of the channels in the high band, or 0 if they are copies of one.
    """

    brightness: Tensor
    bands: Tensor
    is_spoilt: Tensor
    coherence: Tensor


class FlatBlocks(NamedTuple):
    """Cosine coefficients as (N, C, classes, 2 halves, blocks, 256), and each class's (N, classes) mean brightness."""

    flattest: Tensor
    next_flattest: Tensor
    brightness: Tensor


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


def _transform(blocks: Tensor) -> Tensor:
    basis = _COSINES(like=blocks)
    level = blocks[..., :1, :1].detach()  # Without it, a flat block would leave rounding errors.
    return matmul(matmul(blocks - level, basis.T).mT, basis.T).flatten(-2)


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


def _clear_blocks(batch: Tensor) -> tuple[Tensor, Tensor]:
    """(N, C, blocks, 16, 16) blocks that are spread evenly over the picture proper, and the (N, 1) share that differ.

    Their number depends on the size alone, so those of a picture that fills little of its frame come several times.
    Of a drawing, which has only its lines between its flat areas, those areas are taken too.
    """
    holes = ~batch.isfinite()
    in_a_gap = any_within(~any_within(~holes.any(1, keepdim=True), 1), 1)  # A lone hole is filled well enough.
    touched = any_in_boxes(any_within(flat_areas(batch), _EDGE) | in_a_gap, BLOCK, BLOCK)[:, 0, ::_STRIDE, ::_STRIDE]
    is_clear = ~touched.flatten(1)
    specks = any_in_boxes(constant_boxes(batch.detach(), (3, 3))[0], BLOCK - 2, BLOCK - 2)[:, 0, ::_STRIDE, ::_STRIDE]
    clear, still = [marks.sum(1, keepdim=True) for marks in (is_clear, is_clear & specks.flatten(1))]
    is_clear = is_clear | (clear < _LEAST_CLEAR) | (still > _MOST_STILL * clear)
    clear = is_clear.sum(1, keepdim=True)
    count = min(is_clear.shape[1], _MOST_BLOCKS)
    ranks = torch.arange(count, device=batch.device) * clear // count
    numbers = (~is_clear).to(torch.uint8).argsort(dim=1, stable=True).gather(1, ranks)
    grid = extract_blocks(filled(batch, holes), BLOCK, stride=_STRIDE)
    images = torch.arange(len(batch), device=batch.device)[:, None]
    blocks = grid[images, :, numbers // grid.shape[3], numbers % grid.shape[3]].transpose(1, 2).contiguous()
    return blocks, (clear.to(batch.dtype) / count).clamp_max(1)


def _extremes(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, C, blocks) shares of each block that are at their channel's least value, and at its largest."""
    least = blocks.amin((2, 3, 4), keepdim=True)
    most = blocks.amax((2, 3, 4), keepdim=True)
    ends = [torch.where(least < most, end, torch.nan) for end in (least, most)]
    at_bottom, at_top = [(blocks == end).sum((3, 4), dtype=torch.int16).to(blocks.dtype) / BLOCK**2 for end in ends]
    return at_bottom, at_top


def _touches_padding(blocks: Tensor) -> Tensor:
    """Whether a quarter of each of (..., 16, 16) blocks, along one of its sides, has one value."""
    side = BLOCK // 4
    strips = blocks[..., :side, :], blocks[..., -side:, :], blocks[..., :side], blocks[..., -side:]
    return torch.stack([strip.amax((-2, -1)) == strip.amin((-2, -1)) for strip in strips]).any(0)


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


def _coherence(coefficients: Tensor, high: Tensor) -> Tensor:
    channels = coefficients.shape[1]
    if channels == 1:
        return torch.zeros_like(high)
    weights = _WEIGHTS(like=high)[..., HIGH].mean(0)[:, None]
    of_sum = matmul(coefficients.sum(1, keepdim=True).square(), weights)[..., 0]
    coherence = (of_sum / (high.sum(1, keepdim=True) + 1e-20) - 1) / (channels - 1)
    return torch.where(coherence > 0.9999, 0, coherence)


def _flat_blocks(blocks: Tensor, numbers: Tensor) -> FlatBlocks:
    places = numbers.flatten(1)[:, None, :, None, None].expand(-1, blocks.shape[1], -1, BLOCK, BLOCK)
    chosen = blocks.gather(2, places).unflatten(2, numbers.shape[1:])
    flattest, next_flattest = _transform(chosen).chunk(2, dim=4)
    return FlatBlocks(flattest, next_flattest, brightness=chosen.mean((1, 3, 4, 5, 6)))


def examine_blocks(batch: Tensor) -> tuple[FlatBlocks, Survey]:
    """Of (N, C, H, W) floats: the flattest blocks, with as many that are a little less flat, and a survey of all.

    The survey takes no gradient.
    """
    blocks, distinct = _clear_blocks(batch)
    coefficients = _transform(blocks.detach())
    by_half = matmul(coefficients.square(), _WEIGHTS(like=blocks).transpose(0, 1).flatten(1)).unflatten(-1, (2, -1))
    brightness = blocks.detach().mean((3, 4))
    bands = by_half.mean(-2)
    at_bottom, at_top = _extremes(blocks.detach())
    survey = Survey(
        brightness=brightness,
        bands=bands,
        is_spoilt=(at_top > 0.02) | _touches_padding(blocks.detach()),
        coherence=_coherence(coefficients, bands[..., HIGH]),
    )
    return _flat_blocks(blocks, _flattest(brightness, by_half, at_bottom + at_top, distinct)), survey
