"""The kernel that sums over rings of neighbours. A job is a strip of rows of one image, taken a vector at a time.

Backward adds to the rows about its strip too, so it takes the even strips first and then the odd ones.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.rings import ops as op
from torchsim.kernels.rings.cpu import soft_lbp, soft_lri
from torchsim.kernels.rings.ops import BITS, LBP, LEBC, LRI_D, RI_LRI, ROUGHNESS, VOTE_SHARPNESS, Ring
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.denormals import flush_denormals, restore_denormals
from torchsim.kernels.toolkit.jit import inline, kernel, stage
from torchsim.kernels.toolkit.simd import (
    REGISTER_BYTES,
    Pointer,
    Vector,
    add,
    add_first,
    claim,
    fill,
    get,
    keep_first,
    lanes,
    load_first,
    put,
    skip,
    splat,
    start_of,
    store_first,
    total,
)

_STRIP_ROWS = 16


class _Plan(NamedTuple):
    """The ring, and the strips."""

    form: int
    reach: int
    softness: float
    gaps: int
    sums: int
    strip: int
    strips: int


class _Taps(NamedTuple):
    """The pixels that gaps are taken from. The kernel turns the arrays into pointers, which cost nothing to pass.

    Attributes:
        firsts: Where each gap's taps start among the `offsets` and `weights`, and at the end how many there are.
        single: Whether each gap is just one pixel.
    """

    firsts: Pointer
    offsets: Pointer
    weights: Pointer
    single: bool


class _Work(NamedTuple):
    """A thread's rows of vectors."""

    gaps: Pointer
    grad_gaps: Pointer
    logits: Pointer
    sums: Pointer
    rays: soft_lri.Rays
    patterns: soft_lbp.Patterns


@inline
def _lay_out(room: Pointer, plan: _Plan) -> _Work:
    logits = skip(room, 2 * plan.gaps)
    rest = skip(logits, BITS + plan.sums)
    rays = soft_lri.make_rays(rest, plan.reach, plan.form != LRI_D)
    return _Work(room, skip(room, plan.gaps), logits, skip(logits, BITS), rays, soft_lbp.make_patterns(rest, plan.gaps))


@inline
def _read_gaps(plan: _Plan, taps: _Taps, at: Pointer, count: int, gaps: Pointer) -> None:
    middle = load_first(at, count)
    if taps.single:
        for gap in range(plan.gaps):
            put(gaps, gap, load_first(at + taps.offsets[gap], count) - middle)
        return
    for gap in range(plan.gaps):
        value = splat(0, at)
        for tap in range(taps.firsts[gap], taps.firsts[gap + 1]):
            value += taps.weights[tap] * (load_first(at + taps.offsets[tap], count) - middle)
        put(gaps, gap, value)


@inline
def _second_differences(gaps: Pointer, limit: float, scale: float) -> tuple[Vector, Vector, Vector]:
    """Along the row, along the column, and across both."""
    across, down = get(gaps, 0) + get(gaps, 4) - 2 * limit, get(gaps, 2) + get(gaps, 6) - 2 * limit
    corners = (get(gaps, 1) + get(gaps, 5)) + (get(gaps, 3) + get(gaps, 7)) - 4 * limit
    return across * (scale / 4), down * (scale / 4), (corners - 2 * (across + down)) * (scale / 16)


@inline
def _add_roughness(work: _Work, limit: float, scale: float, live: Vector) -> None:
    across, down, checks = _second_differences(work.gaps, limit, scale)
    across, down = across * across * live, down * down * live
    checks = checks * checks * live
    add(work.sums, 0, across + down)
    add(work.sums, 1, across * across + down * down)
    add(work.sums, 2, checks)
    add(work.sums, 3, checks * checks)


@inline
def _roughness_backward(work: _Work, limit: float, scale: float, grad_output: Pointer) -> Vector:
    across, down, checks = _second_differences(work.gaps, limit, scale)
    corner = checks * (grad_output[2] + 2 * grad_output[3] * (checks * checks)) * 0.125
    beside = across * (grad_output[0] + 2 * grad_output[1] * (across * across)) * 0.5 - 2 * corner
    above = down * (grad_output[0] + 2 * grad_output[1] * (down * down)) * 0.5 - 2 * corner
    for half in range(0, 8, 4):
        put(work.grad_gaps, half, beside)
        put(work.grad_gaps, half + 1, corner)
        put(work.grad_gaps, half + 2, above)
        put(work.grad_gaps, half + 3, corner)
    return -2 * (beside + above + 2 * corner)


@stage
def _find_chances(plan: _Plan, work: _Work, limit: float, scale: float, live: Vector) -> None:
    if plan.form <= RI_LRI:
        soft_lri.find_chances(work.rays, work.gaps, limit, scale)
        if plan.form == RI_LRI:
            soft_lri.find_votes(work.rays, VOTE_SHARPNESS / plan.softness)
    elif plan.form != ROUGHNESS:
        soft_lbp.find_codes(work.patterns, work.gaps, limit, scale)
        if plan.form == LEBC:
            soft_lbp.find_joint(work.patterns, work.logits, live)


@inline
def _add_sums(plan: _Plan, work: _Work, limit: float, scale: float, live: Vector) -> None:
    if plan.form == RI_LRI:
        soft_lri.add_pairs(work.rays, live, work.sums)
    elif plan.form == LEBC:
        soft_lbp.add_joint(work.patterns, work.sums)
    elif plan.form == ROUGHNESS:
        _add_roughness(work, limit, scale, live)
    else:
        chances = work.patterns.chances if plan.form == LBP else work.rays.chances
        for index in range(plan.sums):
            add(work.sums, index, get(chances, index) * live)


@inline
def _sums_backward(plan: _Plan, work: _Work, limit: float, scale: float, grad_output: Pointer) -> Vector:
    """Write the gradient of each z, and return the gradient of the limit over the ramp."""
    if plan.form == ROUGHNESS:
        return _roughness_backward(work, limit, scale, grad_output)
    if plan.form == RI_LRI:
        soft_lri.pairs_backward(work.rays, grad_output, VOTE_SHARPNESS / plan.softness)
    elif plan.form == LEBC:
        soft_lbp.joint_backward(work.patterns, grad_output, work.logits)
    else:
        grad_chances = work.patterns.grad_chances if plan.form == LBP else work.rays.grad_chances
        for index in range(plan.sums):
            put(grad_chances, index, splat(grad_output[index], grad_chances))
    if plan.form <= RI_LRI:
        return soft_lri.chances_backward(work.rays, work.grad_gaps)
    return soft_lbp.codes_backward(work.patterns, work.grad_gaps)


@inline
def _scatter(plan: _Plan, taps: _Taps, work: _Work, scale: float, gradient: Pointer, count: int) -> Vector:
    """Add the grad_gaps to the pixels of their gaps. Returns the sum of each grad_gap times its gap."""
    middle = moment = splat(0, gradient)
    for gap in range(plan.gaps):
        grad_gap = get(work.grad_gaps, gap) * scale
        moment += grad_gap * get(work.gaps, gap)
        if taps.single:
            add_first(gradient + taps.offsets[gap], grad_gap, count)
        else:
            for tap in range(taps.firsts[gap], taps.firsts[gap + 1]):
                add_first(gradient + taps.offsets[tap], taps.weights[tap] * grad_gap, count)
        middle = middle - grad_gap
    add_first(gradient, middle, count)
    return moment


@kernel
def _forward_or_backward(
    counter: np.ndarray,
    memory: np.ndarray,
    plan: _Plan,
    tables: _Taps,
    jobs: np.ndarray,
    planes: np.ndarray,
    limits: np.ndarray,
    ramps: np.ndarray,
    margins: np.ndarray,
    grad_output: np.ndarray,
    grad_planes: np.ndarray,
    grad_margins: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each job's sums; or with `grad_output`, add to the gradients and write those of the limit and ramp."""
    work = _lay_out(start_of(memory), plan)
    mode = flush_denormals()
    taps = _Taps(start_of(tables.firsts), start_of(tables.offsets), start_of(tables.weights), tables.single)
    _, height, width = planes.shape
    reach = plan.reach
    backward = grad_output.size > 0
    rows, columns = height - 2 * reach, width - 2 * reach
    sharpness = 1 / plan.softness
    while True:
        turn = claim(counter)
        if turn >= len(jobs):
            break
        image, strip = divmod(jobs[turn], plan.strips)
        limit = np.float64(limits[image])
        scale = 1 / np.float64(ramps[image])
        fill(work.sums, plan.sums * lanes(work.sums), 0.0)
        for row in range(strip * plan.strip, min((strip + 1) * plan.strip, rows)):
            for column in range(0, columns, lanes(work.sums)):
                count = columns - column
                at = (image * height + row + reach) * width + column + reach
                live = keep_first(splat(1, work.sums), count)
                first_bit = (image * BITS * rows + row) * columns + column
                _read_gaps(plan, taps, start_of(planes) + at, count, work.gaps)
                for bit in range(BITS if plan.form == LEBC else 0):
                    margin = load_first(start_of(margins) + (first_bit + bit * rows * columns), count)
                    put(work.logits, bit, margin * sharpness)
                _find_chances(plan, work, limit, scale, live)
                if not backward:
                    _add_sums(plan, work, limit, scale, live)
                    continue
                grad_limit = _sums_backward(plan, work, limit, scale, start_of(grad_output) + image * plan.sums) * scale
                moment = _scatter(plan, taps, work, scale, start_of(grad_planes) + at, count)
                add(work.sums, 0, grad_limit * live)
                # Scaling the gaps, the limit and the ramp alike changes nothing.
                add(work.sums, 1, (moment + grad_limit * limit) * live * -scale)
                for bit in range(BITS if plan.form == LEBC else 0):
                    grad_bit = start_of(grad_margins) + (first_bit + bit * rows * columns)
                    store_first(grad_bit, get(work.logits, bit) * sharpness, count)
        for index in range(out.shape[2]):
            out[image, strip, index] = total(get(work.sums, index))
    restore_denormals(mode)


@lru_cache(maxsize=64)
def _taps(ring: Ring, width: int) -> _Taps:
    samples = op.samples_of(ring)
    return _Taps(
        firsts=np.cumsum([0, *map(len, samples)]),
        offsets=np.array([down * width + across for taps in samples for down, across, _ in taps]),
        weights=np.array([weight for taps in samples for _, _, weight in taps], np.float64),
        single=all(len(taps) == 1 for taps in samples),
    )


def _run(ring: Ring, planes: Tensor, *rest: Tensor, backward: bool) -> np.ndarray:
    """Give `_forward_or_backward` its tensors, from `planes` to `grad_margins`, and return its `out`."""
    taps = _taps(ring, planes.shape[2])
    reach = op.reach_of(ring)
    strip = max(_STRIP_ROWS, 2 * reach)
    plan = _Plan(
        form=ring.form,
        reach=reach,
        softness=float(ring.softness),
        gaps=len(taps.firsts) - 1,
        sums=op.sum_count(ring),
        strip=strip,
        strips=-(-(planes.shape[1] - 2 * reach) // strip),
    )
    own = soft_lri.room_for_rays(reach) if ring.form <= RI_LRI else soft_lbp.room_for_patterns(plan.gaps)
    scratch = (2 * plan.gaps + BITS + plan.sums + own) * REGISTER_BYTES // planes.element_size()
    pixels = planes.detach().contiguous().numpy()
    flat = [tensor.detach().contiguous().numpy().reshape(-1) for tensor in rest]
    out = np.empty((len(planes), plan.strips, 2 if backward else plan.sums))
    jobs = np.arange(len(planes) * plan.strips).reshape(-1, plan.strips)
    for phase in (jobs[:, ::2], jobs[:, 1::2]) if backward else (jobs,):
        arguments = plan, taps, phase.flatten(), pixels, *flat, out
        threads.run(_forward_or_backward, arguments, jobs=phase.size, scratch=scratch, dtype=planes.dtype)
    return out


def sums(planes: Tensor, limit: Tensor, ramp: Tensor, margins: Tensor, ring: Ring) -> Tensor:
    """The CPU implementation of the ops in `kernels.rings.ops`."""
    none = planes.new_empty((0,))
    out = _run(ring, planes, limit, ramp, margins, none, none, none, backward=False)
    return torch.from_numpy(out.sum(1)).to(planes.dtype)


def sums_backward(
    grad_output: Tensor,
    planes: Tensor,
    limit: Tensor,
    ramp: Tensor,
    margins: Tensor,
    needed: Sequence[bool],
    ring: Ring,
) -> list[Tensor]:
    """The gradients of `sums`."""
    grad_planes = planes.new_zeros(planes.shape)
    grad_margins = margins.new_empty(margins.shape)
    out = _run(ring, planes, limit, ramp, margins, grad_output, grad_planes, grad_margins, backward=True)
    grad_limit, grad_ramp = [torch.from_numpy(out[..., part].sum(1)).to(planes.dtype) for part in (0, 1)]
    return only_needed([grad_planes, grad_limit, grad_ramp, grad_margins], needed)
