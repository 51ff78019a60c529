"""The fused SSIM kernel: one pass down each tile gives the values and their gradient."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.ssim import contract as op
from torchsim.kernels.ssim.cpu import halving
from torchsim.kernels.ssim.cpu.gradients import fold_rims, write_gradients
from torchsim.kernels.ssim.cpu.images import ABSENT, describe
from torchsim.kernels.ssim.cpu.moments import GROUP, PARTS, slot
from torchsim.kernels.ssim.cpu.plan import DIFFERENCES, FACTORS, VALUES, WEIGHTS, Formula, Memory, Plan, make_launch
from torchsim.kernels.ssim.cpu.tiles import (
    Scratch,
    TileJob,
    advance,
    begin_tile,
    rooms,
    score_row,
)
from torchsim.kernels.ssim.cpu.volumes import forward_volumes
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import kernel, stage
from torchsim.kernels.toolkit.memory import with_huge_pages
from torchsim.kernels.toolkit.simd import Pointer, claim, fill, pointer, start_of


@stage
def _image_tile(memory: Memory, plan: Plan, formula: Formula, tile: TileJob, room: Scratch, sums: Pointer) -> None:
    pitch = plan.pitch
    unread = tile.top
    layer = plan.layers.before  # This is 0, but for a literal Numba would compile every step again.
    for top in range(tile.top, tile.last, GROUP):
        if top < plan.rows.windows:
            unread = advance(memory, plan, formula, tile, room, layer, top, unread, sums, room.moments)
        for row in range(top, top + GROUP):
            if row < plan.rows.windows:
                moments = room.moments + (row - top) * PARTS * pitch
                score_row(memory, plan, formula, tile, layer, row, moments, sums, slot(room.factors, row))
            else:
                fill(slot(room.factors, row), FACTORS * pitch, 0.0)
        if memory.first and top >= tile.first:
            write_gradients(memory, plan, formula, tile, room, room.factors, layer, top)


@kernel
def forward_images(
    counter: np.ndarray, scratch: np.ndarray, memory: Memory, plan: Plan, formula: Formula, sums: np.ndarray
) -> None:
    """Take jobs until none is left."""
    room = rooms(start_of(scratch), plan)
    while True:
        job = claim(counter)
        if job >= plan.jobs:
            return
        _image_tile(memory, plan, formula, begin_tile(job, memory, plan, formula, room), room, start_of(sums))


@kernel
def _write_means(
    sums: np.ndarray, windows: int, l1: float, count: int, values: int, weights: int, like: np.ndarray
) -> None:
    """Add up each plane's sums in an order that is always the same, and average the planes into `count` values."""
    planes = len(sums) // count
    for number in range(count):
        total = 0.0
        for plane in range(number * planes, (number + 1) * planes):
            value = weight = 0.0
            for part in range(sums.shape[1]):
                value += sums[plane, part, VALUES] + l1 * sums[plane, part, DIFFERENCES]
                weight += sums[plane, part, WEIGHTS]
            if weights:
                pointer(weights, like)[plane] = weight
            else:
                weight = windows
            total += value / weight if weight else 0.0
        pointer(values, like)[number] = total / planes


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def forward(*args: Any) -> list[Tensor]:
    """The CPU implementation of `ssim_mean` and `ssim_maps`."""
    x, y, mask, spans, grad_output, options = op.arguments(args)
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
    launch = make_launch(x.shape, dtype, mask is not None, torch.get_num_threads(), options)
    found = op.empty_results(args, launch.result_shapes)
    results = found.present()
    plan = launch.plan
    if plan.jobs == 0:
        return [tensor.fill_(torch.nan) for tensor in results]  # As torch's mean of nothing.
    if launch.parallel_jobs > 1:
        results = [with_huge_pages(tensor) for tensor in results]
    spans = None if spans is None else spans.contiguous()
    maps = found.values if grad_output is None else grad_output.contiguous()
    planes = x.shape[0] * x.shape[1]
    gradients = sum(options.needs_grad)
    rim = planes * plan.layers.padded * plan.rows.padded * plan.columns.padded - x.numel()
    has_rims = gradients and rim and options.border != "zeros"
    rims = x.new_empty((gradients, rim), dtype=dtype) if has_rims else None
    memory = Memory(
        x=describe(x),
        y=describe(y),
        mask=ABSENT if mask is None else describe(mask),
        spans=_address(spans),
        maps=maps.data_ptr(),
        gap=maps.numel() // 2,
        first=_address(found.grad_x if options.needs_grad[0] else found.grad_y),
        second=_address(found.grad_y) if options.needs_grad[0] else 0,
        rims=_address(rims),
        rim=rim,
    )
    sums = np.zeros(launch.sums_shape)
    arguments = memory, plan, launch.formula, sums
    entry = forward_volumes if x.ndim == 5 else forward_images
    threads.run(entry, arguments, jobs=launch.parallel_jobs, scratch=launch.scratch, dtype=dtype)
    if rims is not None:
        threads.run(fold_rims, (memory, plan, planes), jobs=min(launch.parallel_jobs, planes), dtype=dtype)
    if not op.gives_maps(options):
        windows = plan.layers.windows * plan.rows.windows * plan.columns.windows
        _write_means(
            sums, windows, launch.formula.l1, maps.numel(), memory.maps, _address(found.weights), launch.arrays[0]
        )
    if options.downsample:
        halving.halve(x, found.half_x, options)
        halving.halve(y, found.half_y, options)
    return results
