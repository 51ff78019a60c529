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
    PlaneCursor,
    add_products,
    moved,
    planes_at,
    some,
    spread_boxes,
    sum_boxes,
    sum_squared_gaps,
    sum_squared_gaps_backward,
)
from torchsim.kernels.nl_means.cpu.weights import Endpoint, Weighting, weigh, weigh_backward
from torchsim.kernels.nl_means.ops import SHARPNESS, SLACK, VARIANCE, Inputs, NLMeansOptions, empty_result
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import inline, kernel, stage
from torchsim.kernels.toolkit.simd import Pointer, claim, fill, start_of
from torchsim.kernels.toolkit.simd_fits import make_model

_TILE_HEIGHT = 32
_TILE_WIDTH = 256
_DISTANCES, _GAPS, _SPARE, _WIDE, _NEAR, _FAR = range(6)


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
    """The five inputs, or their gradients, at one pixel."""

    values: PlaneCursor
    guide: PlaneCursor
    means: PlaneCursor
    guide_means: PlaneCursor
    sides: PlaneCursor


@stage
def _at(arrays: tuple[np.ndarray, ...], image: int, row: int, column: int) -> _Tensors:
    return _Tensors(
        planes_at(arrays[0], image, row, column),
        planes_at(arrays[1], image, row, column),
        planes_at(arrays[2], image, row, column),
        planes_at(arrays[3], image, row, column),
        planes_at(arrays[4], image, row, column),
    )


@inline
def _scratch(memory: Pointer, plan: _Plan, index: int) -> PlaneCursor:
    return PlaneCursor(memory + (index * plan.room + plan.patch * plan.pitch), plan.pitch, 0, 1)


@inline
def _offsets(plan: _Plan, weighting: Weighting) -> range:
    """The offsets in reading order. The second half mirrors the first."""
    count = (2 * plan.reach_down + 1) * (2 * plan.reach_across + 1)
    return range(count // 2 if weighting.mirrored else count)


@stage
def _overlap(plan: _Plan, top: int, left: int, offset: int) -> tuple[int, int, int, int, int, int]:
    """An offset by its number, and the corner and size of the part of a tile that it keeps in the image."""
    down = offset // (2 * plan.reach_across + 1) - plan.reach_down
    across = offset % (2 * plan.reach_across + 1) - plan.reach_across
    row, column = max(top, -down), max(left, -across)
    rows = min(top + _TILE_HEIGHT, plan.height, plan.height - down) - row
    columns = min(left + plan.tile_width, plan.width, plan.width - across) - column
    return down, across, row, column, rows if down or across else 0, columns


@stage
def _compare(
    own: _Tensors,
    other: _Tensors,
    rows: int,
    columns: int,
    patch: int,
    distances: PlaneCursor,
    gaps: PlaneCursor,
    spare: PlaneCursor,
) -> None:
    sum_squared_gaps(own.guide, other.guide, rows + patch - 1, columns + patch - 1, distances)
    sum_boxes(distances, rows, patch, spare, distances)
    sum_squared_gaps(own.guide_means, other.guide_means, rows, columns, gaps)


@stage
def _add_weighted(
    plan: _Plan,
    memory: Pointer,
    scaled: PlaneCursor,
    source: PlaneCursor,
    count: int,
    rows: int,
    columns: int,
    out: PlaneCursor,
) -> None:
    """out += source · the weights, which lie at the centres of their patches or are spread over them."""
    reach = plan.patch - 1
    spare = _scratch(memory, plan, _SPARE)
    wide = _scratch(memory, plan, _WIDE)
    if plan.spread and count:
        spread_boxes(scaled, rows, columns, plan.patch, spare, wide)
        add_products(wide, source, count, rows + reach, columns + reach, out)
    else:
        half = reach // 2
        add_products(scaled, moved(source, half, half), count, rows, columns, moved(out, half, half))


@stage
def _weight_gradient(
    plan: _Plan,
    memory: Pointer,
    grad_output: PlaneCursor,
    source: _Tensors,
    rows: int,
    columns: int,
    scaled: PlaneCursor,
) -> None:
    """The gradient of the weights that `source` was summed with."""
    count = source.values.channels
    inset, extra = (0, plan.patch - 1) if plan.spread and count else (plan.patch // 2, 0)
    fill(scaled.corner, (rows + extra) * plan.pitch, 0.0)
    add_products(
        moved(grad_output, inset, inset),
        moved(source.values, inset, inset),
        count,
        rows + extra,
        columns + extra,
        scaled,
    )
    if extra:
        sum_boxes(scaled, rows, plan.patch, _scratch(memory, plan, _SPARE), scaled)
    add_products(some(grad_output, count + 1, 1), source.means, source.means.channels, rows, columns, scaled)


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
    reach = plan.patch - 1
    count = inputs[0].shape[1]
    distances, gaps = _scratch(start, plan, _DISTANCES), _scratch(start, plan, _GAPS)
    spare, wide = _scratch(start, plan, _SPARE), _scratch(start, plan, _WIDE)
    while True:
        job = claim(counter)
        if job >= len(tiles):
            return
        image = tiles[job, 0]
        for offset in _offsets(plan, weighting):
            down, across, row, column, rows, columns = _overlap(plan, tiles[job, 1], tiles[job, 2], offset)
            if rows <= 0 or columns <= 0:
                continue
            own = _at(inputs, image, row, column)
            other = _at(inputs, image, row + down, column + across)
            here = planes_at(sums, image, row, column)
            there = planes_at(sums, image, row + down, column + across)
            near = Endpoint(own.sides, some(here, count, 1), _scratch(start, plan, _NEAR))
            far = Endpoint(other.sides, some(there, count, 1), _scratch(start, plan, _FAR))
            _compare(own, other, rows, columns, plan.patch, distances, gaps, spare)
            if not backward:
                weigh(weighting, distances, gaps, near, far, rows, columns)
                for turn in range(1 + weighting.mirrored):
                    scaled, source, out = (far.scaled, own, there) if turn else (near.scaled, other, here)
                    add_products(scaled, source.means, source.means.channels, rows, columns, some(out, count + 1, 1))
                    _add_weighted(plan, start, scaled, source.values, count, rows, columns, out)
                continue
            grad_own = _at(grads, image, row, column)
            grad_other = _at(grads, image, row + down, column + across)
            _weight_gradient(plan, start, here, other, rows, columns, near.scaled)
            if weighting.mirrored:
                _weight_gradient(plan, start, there, own, rows, columns, far.scaled)
            weigh_backward(weighting, distances, gaps, near, far, rows, columns, grad_own.sides, grad_other.sides)
            for turn in range(1 + weighting.mirrored):
                scaled, grad_output, grad_input = (
                    (far.scaled, there, grad_own) if turn else (near.scaled, here, grad_other)
                )
                add_products(
                    scaled, some(grad_output, count + 1, 1), grad_input.means.channels, rows, columns, grad_input.means
                )
                _add_weighted(
                    plan, start, scaled, grad_output, grad_input.values.channels, rows, columns, grad_input.values
                )
            if grad_own.guide_means.channels:
                sum_squared_gaps_backward(
                    own.guide_means,
                    other.guide_means,
                    gaps,
                    rows,
                    columns,
                    grad_own.guide_means,
                    grad_other.guide_means,
                )
            if grad_own.guide.channels:
                spread_boxes(distances, rows, columns, plan.patch, spare, wide)
                sum_squared_gaps_backward(
                    own.guide, other.guide, wide, rows + reach, columns + reach, grad_own.guide, grad_other.guide
                )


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
    strengths = inputs.sides.detach().numpy()[:, [SHARPNESS, SLACK]]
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
        flat=float(settings.model.flat),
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
