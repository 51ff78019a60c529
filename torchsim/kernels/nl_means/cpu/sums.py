"""The fused non-local means kernel: each tile meets every offset in turn, through a few small scratch planes.

A tile adds to pixels beyond its own edges. So tiles run in phases, far enough apart within one phase that no two
touch, and the result does not depend on the threads.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.nl_means.cpu.planes import (
    Place,
    Planes,
    add_products,
    grown,
    moved,
    planes_at,
    some,
    spread_boxes,
    sum_boxes,
    sum_squared_gaps,
    sum_squared_gaps_backward,
)
from torchsim.kernels.nl_means.cpu.weights import Endpoint, Weighting, weigh, weigh_backward
from torchsim.kernels.nl_means.ops import SLACK, VARIANCE, Inputs, NLMeansOptions, empty_result
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import inline, kernel, stage
from torchsim.kernels.toolkit.simd import Pointer, claim, fill, start_of
from torchsim.kernels.toolkit.simd_fits import make_model

_TILE_HEIGHT = 32
_TILE_WIDTH = 256
_DISTANCES, _GAPS, _SPARE, _NEAR, _FAR = range(5)


class _Plan(NamedTuple):
    """Sizes. A scratch plane is `room` elements long, with `patch` rows of zeros at its top."""

    height: int
    width: int
    patch: int
    reach_down: int
    reach_across: int
    spread: bool
    tile_width: int
    pitch: int
    room: int


class _Tensors(NamedTuple):
    """The five inputs, or their gradients, at one place."""

    values: Planes
    guide: Planes
    means: Planes
    guide_means: Planes
    sides: Planes


@stage
def _at(arrays: tuple[np.ndarray, ...], place: Place) -> _Tensors:
    return _Tensors(
        planes_at(arrays[0], place),
        planes_at(arrays[1], place),
        planes_at(arrays[2], place),
        planes_at(arrays[3], place),
        planes_at(arrays[4], place),
    )


@inline
def _scratch(memory: Pointer, plan: _Plan, index: int, place: Place) -> Planes:
    return Planes(memory + (index * plan.room + plan.patch * plan.pitch), plan.pitch, 0, 1, *place[3:])


@inline
def _offsets(plan: _Plan, weighting: Weighting) -> range:
    """The offsets in reading order. The second half mirrors the first."""
    count = (2 * plan.reach_down + 1) * (2 * plan.reach_across + 1)
    return range(count // 2 if weighting.mirrored else count)


@stage
def _overlap(plan: _Plan, image: int, top: int, left: int, offset: int) -> tuple[Place, Place]:
    """The part of a tile that the offset of this number keeps in the image, and where it takes that part."""
    down = offset // (2 * plan.reach_across + 1) - plan.reach_down
    across = offset % (2 * plan.reach_across + 1) - plan.reach_across
    row, column = max(top, -down), max(left, -across)
    rows = min(top + _TILE_HEIGHT, plan.height, plan.height - down) - row if down or across else 0
    columns = min(left + plan.tile_width, plan.width, plan.width - across) - column
    return (image, row, column, rows, columns), (image, row + down, column + across, rows, columns)


@stage
def _add_weighted(plan: _Plan, spare: Pointer, scaled: Planes, source: Planes, count: int, out: Planes) -> None:
    """out += source · the weights, which lie at the centres of their patches or are spread over them, in place."""
    if plan.spread and count:
        add_products(spread_boxes(scaled, plan.patch, spare), source, count, out)
    else:
        add_products(scaled, moved(source, plan.patch // 2), count, moved(out, plan.patch // 2))


@stage
def _weight_gradient(plan: _Plan, spare: Pointer, grad_output: Planes, source: _Tensors, scaled: Planes) -> None:
    """The gradient of the weights that `source` was summed with."""
    count = source.values.channels
    inset, extra = (0, plan.patch - 1) if plan.spread and count else (plan.patch // 2, 0)
    fill(scaled.corner, (scaled.rows + extra) * plan.pitch, 0.0)
    add_products(grown(moved(grad_output, inset), extra), moved(source.values, inset), count, scaled)
    if extra:
        sum_boxes(scaled, plan.patch, spare, 0)
    add_products(some(grad_output, count + 1, 1), source.means, source.means.channels, scaled)


@kernel
def _sum_tiles(
    counter: np.ndarray,
    memory: np.ndarray,
    tiles: np.ndarray,
    plan: _Plan,
    weighting: Weighting,
    inputs: tuple[np.ndarray, ...],
    sums: np.ndarray,
    grads: tuple[np.ndarray, ...],
    backward: bool,
) -> None:
    """Add to `sums`; or going `backward`, take `sums` as their own gradient and add to `grads`."""
    start = start_of(memory)
    count = inputs[0].shape[1]
    while True:
        job = claim(counter)
        if job >= len(tiles):
            return
        for offset in _offsets(plan, weighting):
            place, far_place = _overlap(plan, tiles[job, 0], tiles[job, 1], tiles[job, 2], offset)
            distances, gaps = _scratch(start, plan, _DISTANCES, place), _scratch(start, plan, _GAPS, place)
            if distances.rows <= 0 or distances.columns <= 0:
                continue
            spare = _scratch(start, plan, _SPARE, place).corner
            own, other = _at(inputs, place), _at(inputs, far_place)
            grad_own, grad_other = _at(grads, place), _at(grads, far_place)
            here, there = planes_at(sums, place), planes_at(sums, far_place)
            near = Endpoint(own.sides, grad_own.sides, some(here, count, 1), _scratch(start, plan, _NEAR, place))
            far = Endpoint(other.sides, grad_other.sides, some(there, count, 1), _scratch(start, plan, _FAR, place))
            sum_squared_gaps(grown(own.guide, plan.patch - 1), other.guide, distances)
            sum_boxes(distances, plan.patch, spare, 0)
            sum_squared_gaps(own.guide_means, other.guide_means, gaps)
            if not backward:
                weigh(weighting, distances, gaps, near, far)
                for turn in range(1 + weighting.mirrored):
                    scaled, source, out = (far.scaled, own, there) if turn else (near.scaled, other, here)
                    add_products(scaled, source.means, source.means.channels, some(out, count + 1, 1))
                    _add_weighted(plan, spare, scaled, source.values, count, out)
                continue
            _weight_gradient(plan, spare, here, other, near.scaled)
            if weighting.mirrored:
                _weight_gradient(plan, spare, there, own, far.scaled)
            weigh_backward(weighting, distances, gaps, near, far)
            for turn in range(1 + weighting.mirrored):
                scaled, grad_output, grad = (far.scaled, there, grad_own) if turn else (near.scaled, here, grad_other)
                add_products(scaled, some(grad_output, count + 1, 1), grad.means.channels, grad.means)
                _add_weighted(plan, spare, scaled, grad_output, grad.values.channels, grad.values)
            sum_squared_gaps_backward(
                gaps, own.guide_means, other.guide_means, grad_own.guide_means, grad_other.guide_means
            )
            if grad_own.guide.channels:
                grad_squares = spread_boxes(distances, plan.patch, spare)
                sum_squared_gaps_backward(grad_squares, own.guide, other.guide, grad_own.guide, grad_other.guide)


def _ceil(value: int, step: int) -> int:
    return -(-value // step)


def _make_plan(height: int, width: int, settings: NLMeansOptions) -> _Plan:
    tile_width = _ceil(width, _ceil(width, _TILE_WIDTH) * 16) * 16
    pitch = tile_width + _ceil(settings.patch - 1, 16) * 16
    return _Plan(
        height=height,
        width=width,
        patch=settings.patch,
        reach_down=min(settings.search // 2, height - 1),
        reach_across=min(settings.search // 2, width - 1),
        spread=settings.spread,
        tile_width=tile_width,
        pitch=pitch,
        room=(_TILE_HEIGHT + 2 * settings.patch + 2) * pitch + 64,
    )


def _make_weighting(inputs: Inputs, plan: _Plan, settings: NLMeansOptions) -> Weighting:
    strengths = inputs.sides.detach().numpy()[:, : SLACK + 1]
    is_symmetric = settings.model.fit != "affine" and bool((strengths == strengths[..., :1, :1]).all())
    # Serving both ends makes tiles write further, and a wide search would leave one tile to a phase.
    is_narrow = plan.reach_down <= 2 * _TILE_HEIGHT
    guides = inputs.guide.shape[1]
    return Weighting(
        make_model(settings.model),
        mirrored=is_symmetric and is_narrow,
        per_distance=1 / (guides * settings.patch**2),
        per_gap=1 / guides,
        eps=torch.finfo(inputs.sides.dtype).eps,
    )


def _phases(batch: int, plan: _Plan, *, overhang: int, down: int, across: int) -> Iterator[np.ndarray]:
    """The (image, top, left) of each phase's tiles. A tile writes `overhang` plus `down` or `across` further."""
    tops = np.arange(0, plan.height, _TILE_HEIGHT)
    lefts = np.arange(0, plan.width, plan.tile_width)
    apart_down = min(1 + _ceil(overhang + down, _TILE_HEIGHT), len(tops))
    apart_across = min(1 + _ceil(overhang + across, plan.tile_width), len(lefts))
    for first, second in itertools.product(range(apart_down), range(apart_across)):
        corners = np.meshgrid(np.arange(batch), tops[first::apart_down], lefts[second::apart_across], indexing="ij")
        yield np.stack(corners, -1).reshape(-1, 3)


def _launch(inputs: Inputs, settings: NLMeansOptions, sums: Tensor, grads: Sequence[Tensor] | None) -> None:
    batch, _, height, width = inputs.sides.shape
    plan = _make_plan(height, width, settings)
    weighting = _make_weighting(inputs, plan, settings)
    backward = grads is not None
    if weighting.mirrored or backward:  # The far end of each pair is written too. Mirrored offsets only lead upwards.
        down = plan.reach_down if weighting.mirrored else 2 * plan.reach_down
        phases = _phases(batch, plan, overhang=plan.patch - 1, down=down, across=2 * plan.reach_across)
    else:
        writes_patches = plan.spread and inputs.values.shape[1] > 0
        phases = _phases(batch, plan, overhang=plan.patch - 1 if writes_patches else 0, down=0, across=0)

    sources = tuple(tensor.detach().contiguous().numpy() for tensor in inputs)
    outputs = sources if grads is None else tuple(grad.numpy() for grad in grads)
    totals = sums.detach().contiguous().numpy()
    for tiles in phases:
        arguments = tiles, plan, weighting, sources, totals, outputs, backward
        threads.run(_sum_tiles, arguments, jobs=len(tiles), scratch=(_FAR + 1) * plan.room, dtype=inputs.sides.dtype)


def nl_sums(*args: Any) -> Tensor:
    """The CPU implementation of `torchsim::nl_sums`."""
    *tensors, settings = args
    out = empty_result(*tensors).zero_()
    _launch(Inputs(*tensors), settings, sums=out, grads=None)
    return out


def nl_sums_backward(grad_output: Tensor, *args: Any) -> list[Tensor]:
    """The CPU implementation of `torchsim::nl_sums_backward`."""
    *tensors, needed, settings = args
    inputs = Inputs(*tensors)
    # A gradient that is not wanted has no channels. The kernel always writes those of the variance and the level.
    *kept, needs_sides = needed
    kept.append(needs_sides or inputs.sides.shape[1] > VARIANCE)
    grads = [
        tensor.new_zeros(len(tensor), tensor.shape[1] * keep, *tensor.shape[2:])
        for tensor, keep in zip(tensors, kept, strict=True)
    ]
    _launch(inputs, settings, sums=grad_output, grads=grads)
    return only_needed(grads, needed)
