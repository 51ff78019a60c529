"""The sums over rings of neighbours for CUDA, one thread to a pixel.

Backward takes two kernels, so that nothing is scattered. The first finds the gradient of each gap, and adds up those
that are due to each row of neighbours. The second lets each pixel gather from those rows.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.rings import ops as op
from torchsim.kernels.rings.cuda import soft_lbp, soft_lebc, soft_lri, soft_ri_lri
from torchsim.kernels.toolkit import launch

_PIXELS = tl.constexpr(128)
_RUNS = 8  # Of so many pixels, which a program adds up in registers before it sums across its threads.
_JOINT_PIXELS = tl.constexpr(256)  # For LEBC, whose sums are shared out among the lanes of one warp.
_LRI_D, _RI_LRI, _LBP, _LEBC, _ROUGHNESS = map(tl.constexpr, (op.LRI_D, op.RI_LRI, op.LBP, op.LEBC, op.ROUGHNESS))
_DOWN, _ACROSS, _WEIGHT = map(tl.constexpr, range(3))  # The parts of a tap.


# Within a kernel, Triton 3.5 cannot index a constant that is nested as deeply as the samples are.
@triton.constexpr_function
def _tap_count(samples: Any, gap: int) -> int:
    return len(samples[gap])


@triton.constexpr_function
def _tap(samples: Any, gap: int, tap: int, part: int) -> Any:
    return samples[gap][tap][part]


@triton.jit
def _gaps(
    at: Value, inside: Value, width: Value, SAMPLES: tl.constexpr, FIRST: tl.constexpr, COUNT: tl.constexpr
) -> Any:
    middle = tl.load(at, inside, 0)
    gaps = ()
    for gap in tl.static_range(FIRST, FIRST + COUNT):
        value = tl.zeros_like(middle)
        for tap in tl.static_range(_tap_count(SAMPLES, gap)):
            offset = _tap(SAMPLES, gap, tap, _DOWN) * width + _tap(SAMPLES, gap, tap, _ACROSS)
            far = tl.load(at + offset, inside, 0)
            value += _tap(SAMPLES, gap, tap, _WEIGHT) * (far - middle)
        gaps = gaps + (value,)
    return gaps


@triton.jit
def _second_differences(gaps: Values, limit: Value, scale: Value) -> Any:
    """Along the row, along the column, and across both."""
    across, down = gaps[0] + gaps[4] - 2 * limit, gaps[2] + gaps[6] - 2 * limit
    corners = (gaps[1] + gaps[5]) + (gaps[3] + gaps[7]) - 4 * limit
    return across * (scale / 4), down * (scale / 4), (corners - 2 * (across + down)) * (scale / 16)


@triton.jit
def _roughness(gaps: Values, limit: Value, scale: Value) -> Any:
    across, down, checks = _second_differences(gaps, limit, scale)
    across, down = across * across, down * down
    checks = checks * checks
    return across + down, across * across + down * down, checks, checks * checks


@triton.jit
def _roughness_backward(gaps: Values, limit: Value, scale: Value, grad_chances: Values) -> Any:
    across, down, checks = _second_differences(gaps, limit, scale)
    corner = checks * (grad_chances[2] + 2 * grad_chances[3] * checks * checks) / 8
    beside = across * (grad_chances[0] + 2 * grad_chances[1] * across * across) / 2 - 2 * corner
    above = down * (grad_chances[0] + 2 * grad_chances[1] * down * down) / 2 - 2 * corner
    return (beside, corner, above, corner, beside, corner, above, corner), -2 * (beside + above + 2 * corner)


@triton.jit
def _chances(pixels: Values, FORM: tl.constexpr, REACH: tl.constexpr, SAMPLES: tl.constexpr) -> Any:
    """What each pixel adds to each sum."""
    at, inside, width, limit, scale = pixels
    if FORM == _ROUGHNESS:
        found = _roughness(_gaps(at, inside, width, SAMPLES, 0, 8), limit, scale)
    elif FORM == _LBP:
        found = soft_lbp.code_chances(_gaps(at, inside, width, SAMPLES, 0, len(SAMPLES)), limit, scale)
    else:
        found = ()
        for direction in tl.static_range(8):
            gaps = _gaps(at, inside, width, SAMPLES, direction * REACH, REACH)
            found = found + soft_lri.ray_chances(gaps, limit, scale, FORM != _LRI_D)
    return found


@launch.entry
def _ring_sums(
    planes: Value,
    limits: Value,
    ramps: Value,
    out: Value,
    height: Value,
    width: Value,
    parts: Value,
    runs: Value,
    sharpness: Value,
    FORM: tl.constexpr,
    REACH: tl.constexpr,
    SAMPLES: tl.constexpr,
    SUMS: tl.constexpr,
) -> None:
    image = tl.program_id(0) // parts
    part = (tl.program_id(0) % parts).to(tl.int64)
    columns = width - 2 * REACH
    limit = tl.load(limits + image)
    scale = 1 / tl.load(ramps + image)
    planes += (image.to(tl.int64) * height + REACH) * width + REACH
    first = part * runs * _PIXELS
    stop = tl.minimum(first + runs * _PIXELS, columns.to(tl.int64) * (height - 2 * REACH))
    sums = (tl.zeros((_PIXELS,), tl.float32),) * SUMS
    while first < stop:
        pixel = first + tl.arange(0, _PIXELS)
        at = planes + pixel // columns * width + pixel % columns
        inside = pixel < stop
        if FORM == _RI_LRI:
            sums = soft_ri_lri.add_pairs(sums, (at, inside, width, limit, scale), sharpness, REACH)
        else:
            found = _chances((at, inside, width, limit, scale), FORM, REACH, SAMPLES)
            kept = ()
            for index in tl.static_range(SUMS):
                kept = kept + (sums[index] + tl.where(inside, found[index], 0.0),)
            sums = kept
        first += _PIXELS
    for index in tl.static_range(SUMS):
        tl.store(out + tl.program_id(0).to(tl.int64) * SUMS + index, tl.sum(sums[index]))


@launch.entry
def _joint_sums(
    planes: Value,
    limits: Value,
    ramps: Value,
    margins: Value,
    out: Value,
    height: Value,
    width: Value,
    parts: Value,
    sharpness: Value,
    FORM: tl.constexpr,
    REACH: tl.constexpr,
    SAMPLES: tl.constexpr,
    SUMS: tl.constexpr,
) -> None:
    image = (tl.program_id(0) // parts).to(tl.int64)
    columns = width - 2 * REACH
    area = columns.to(tl.int64) * (height - 2 * REACH)
    limit = tl.load(limits + image)
    scale = 1 / tl.load(ramps + image)
    first = (tl.program_id(0) % parts).to(tl.int64) * _JOINT_PIXELS
    stop = tl.minimum(first + _JOINT_PIXELS, area)
    totals = (tl.zeros((soft_lebc.LANES,), tl.float32),) * (SUMS // soft_lebc.LANES)
    while first < stop:
        pixel = first + tl.arange(0, soft_lebc.LANES)
        at = planes + (image * height + REACH + pixel // columns) * width + REACH + pixel % columns
        inside = pixel < stop
        codes = _chances((at, inside, width, limit, scale), _LBP, REACH, SAMPLES)
        logits = soft_lebc.read_logits(margins + image * soft_lebc.BITS * area + pixel, area, inside, sharpness)
        totals = soft_lebc.add_joint_sums(totals, codes, logits, inside)
        first += soft_lebc.LANES
    soft_lebc.write_joint_sums(totals, out + tl.program_id(0).to(tl.int64) * SUMS)


@triton.jit
def _numbers(start: Value, COUNT: tl.constexpr) -> Any:
    numbers = ()
    for index in tl.static_range(COUNT):
        numbers = numbers + (tl.load(start + index),)
    return numbers


@triton.jit
def _spread(by_row: Values, grad_gap: Value, down: Value, across: Value, DISTANCE: tl.constexpr) -> Any:
    """Add the gradients of neighbours to the sums of their row, which lies `DISTANCE` up or down, or else level."""
    reach: tl.constexpr = len(by_row) // 2
    moved = tl.gather(grad_gap, (tl.arange(0, _PIXELS) - across) & (_PIXELS - 1), 0)
    added = ()
    for row in tl.static_range(len(by_row)):
        total = by_row[row]
        if (row - reach) * (row - reach) == DISTANCE * DISTANCE or row == reach:
            total = tl.where(down == row - reach, total + moved, total)
        added = added + (total,)
    return added


@launch.entry
def _ring_backward(
    planes: Value,
    limits: Value,
    ramps: Value,
    margins: Value,
    grad_output: Value,
    grad_margins: Value,
    grad_gaps: Value,
    out: Value,
    height: Value,
    width: Value,
    parts: Value,
    sharpness: Value,
    FORM: tl.constexpr,
    REACH: tl.constexpr,
    SAMPLES: tl.constexpr,
    SUMS: tl.constexpr,
) -> None:
    """For the inner rows, write the gradients due to each row of neighbours, and sum those of the limit and the ramp.

    Programs overlap by the pixels that lie within reach of their own.
    """
    image = (tl.program_id(0) // parts).to(tl.int64)
    lane = tl.arange(0, _PIXELS)
    rows = (height - 2 * REACH).to(tl.int64)
    columns = width - 2 * REACH
    limit = tl.load(limits + image)
    scale = 1 / tl.load(ramps + image)
    pixel = (tl.program_id(0) % parts).to(tl.int64) * (_PIXELS - 2 * REACH) - REACH + lane
    column = pixel % width - REACH
    inside = (pixel >= 0) & (pixel < rows * width) & (column >= 0) & (column < columns)
    is_own = (lane >= REACH) & (lane < _PIXELS - REACH)
    at = planes + (image * height + REACH) * width + pixel
    grad_output += image * SUMS
    groups: tl.constexpr = 8 if FORM <= _RI_LRI else 1
    count: tl.constexpr = len(SAMPLES) // groups
    pixels = at, inside, width, limit, scale
    zero = tl.zeros((_PIXELS,), tl.float32)
    group = tl.program_id(0) * 0
    if FORM == _RI_LRI:
        cast = soft_ri_lri.ballot(pixels, sharpness, REACH)
        grad_votes = soft_ri_lri.votes_backward(cast, pixels, grad_output, sharpness, REACH)
    middle = zero
    moment = zero
    grad_limit = zero
    by_row = (zero,) * (2 * REACH + 1)
    while group < groups:
        if FORM == _RI_LRI:
            grad_chances = soft_ri_lri.pairs_backward(cast, grad_votes, pixels, grad_output, group, REACH)
        elif FORM == _LEBC:
            place = (image * soft_lebc.BITS * rows + pixel // width) * columns + column
            logits = soft_lebc.read_logits(margins + place, rows * columns, inside, sharpness)
            grad_chances, grad_logits = soft_lebc.joint_backward(
                _chances(pixels, _LBP, REACH, SAMPLES), logits, grad_output
            )
            for bit in tl.static_range(soft_lebc.BITS):
                tl.store(grad_margins + place + bit * rows * columns, grad_logits[bit] * sharpness, inside & is_own)
        else:
            grad_chances = _numbers(grad_output + group * (SUMS // groups), SUMS // groups)
        if FORM <= _RI_LRI:
            gaps = soft_lri.ray_gaps(pixels, group, REACH)
        else:
            gaps = _gaps(at, inside, width, SAMPLES, 0, count)
        if FORM == _ROUGHNESS:
            found, more = _roughness_backward(gaps, limit, scale, grad_chances)
        elif FORM == _LBP or FORM == _LEBC:
            found, more = soft_lbp.codes_backward(gaps, limit, scale, grad_chances)
        else:
            found, more = soft_lri.ray_backward(gaps, limit, scale, grad_chances, FORM != _LRI_D)
        for gap in tl.static_range(count):
            grad_gap = tl.where(inside, found[gap] * scale, 0.0)
            middle = middle - grad_gap
            moment = moment + grad_gap * gaps[gap]
            if FORM <= _RI_LRI:
                down, across = soft_lri.heading(group)
                by_row = _spread(by_row, grad_gap, (gap + 1) * down, (gap + 1) * across, gap + 1)
            else:
                for tap in tl.static_range(_tap_count(SAMPLES, gap)):
                    share = _tap(SAMPLES, gap, tap, _WEIGHT) * grad_gap
                    by_row = _spread(
                        by_row,
                        share,
                        _tap(SAMPLES, gap, tap, _DOWN),
                        _tap(SAMPLES, gap, tap, _ACROSS),
                        _tap(SAMPLES, gap, tap, _DOWN),
                    )
        grad_limit = grad_limit + more * scale
        group = group + 1
    for row in tl.static_range(len(by_row)):
        total = by_row[row] + middle if row == REACH else by_row[row]
        tl.store(grad_gaps + (image * len(by_row) + row) * rows * width + pixel, total, is_own & (pixel < rows * width))
    out += tl.program_id(0).to(tl.int64) * 2
    tl.store(out, tl.sum(tl.where(inside & is_own, grad_limit, 0.0)))
    # Scaling the gaps, the limit and the ramp alike changes nothing.
    tl.store(out + 1, tl.sum(tl.where(inside & is_own, moment + grad_limit * limit, 0.0)) * -scale)


@launch.entry
def _ring_gather(
    grad_gaps: Value, gradient: Value, height: Value, width: Value, parts: Value, REACH: tl.constexpr
) -> None:
    """Add up what each pixel owes to the centres in each row about it."""
    image = (tl.program_id(0) // parts).to(tl.int64)
    pixel = (tl.program_id(0) % parts).to(tl.int64) * _PIXELS + tl.arange(0, _PIXELS)
    area = (height - 2 * REACH).to(tl.int64) * width
    total = tl.zeros((_PIXELS,), tl.float32)
    for row in tl.static_range(2 * REACH + 1):
        centre = pixel - row * width
        total += tl.load(
            grad_gaps + (image * (2 * REACH + 1) + row) * area + centre, (centre >= 0) & (centre < area), 0
        )
    tl.store(gradient + image * height * width + pixel, total, pixel // width < height)


def _common(planes: Tensor, limit: Tensor, ramp: Tensor, ring: op.Ring) -> dict[str, Any]:
    return {
        "planes": planes.contiguous(),
        "limits": limit.contiguous(),
        "ramps": ramp.contiguous(),
        "height": planes.shape[1],
        "width": planes.shape[2],
        "sharpness": (1 if ring.form == op.LEBC else op.VOTE_SHARPNESS) / ring.softness,
        "FORM": ring.form,
        "REACH": op.reach_of(ring),
        "SAMPLES": op.samples_of(ring),
        "SUMS": op.sum_count(ring),
    }


def sums(planes: Tensor, limit: Tensor, ramp: Tensor, margins: Tensor, ring: op.Ring) -> Tensor:
    """The CUDA implementation of the ops in `kernels.rings.ops`."""
    rows, columns = [side - 2 * op.reach_of(ring) for side in planes.shape[1:]]
    common = _common(planes, limit, ramp, ring)
    parts = triton.cdiv(rows * columns, _JOINT_PIXELS.value if ring.form == op.LEBC else _RUNS * _PIXELS.value)
    out = planes.new_empty((len(planes), parts, op.sum_count(ring)))
    if ring.form == op.LEBC:
        launch.launch(
            _joint_sums, len(planes) * parts, warps=1, **common, margins=margins.contiguous(), out=out, parts=parts
        )
    else:
        launch.launch(_ring_sums, len(planes) * parts, **common, out=out, parts=parts, runs=_RUNS)
    return out.sum(1)


def sums_backward(
    grad_output: Tensor,
    planes: Tensor,
    limit: Tensor,
    ramp: Tensor,
    margins: Tensor,
    needed: Sequence[bool],
    ring: op.Ring,
) -> list[Tensor]:
    """The gradients of `sums`."""
    batch, height, across = planes.shape
    reach = op.reach_of(ring)
    rows = height - 2 * reach
    grad_planes, grad_margins = planes.new_empty(planes.shape), margins.new_empty(margins.shape)
    parts = triton.cdiv(rows * across, _PIXELS.value - 2 * reach)
    grad_gaps = planes.new_empty((batch, 2 * reach + 1, rows, across))
    out = planes.new_empty((batch, parts, 2))
    launch.launch(
        _ring_backward,
        batch * parts,
        **_common(planes, limit, ramp, ring),
        margins=margins.contiguous(),
        grad_output=grad_output.contiguous(),
        grad_margins=grad_margins,
        grad_gaps=grad_gaps,
        out=out,
        parts=parts,
    )
    parts = triton.cdiv(height * across, _PIXELS.value)
    launch.launch(
        _ring_gather,
        batch * parts,
        grad_gaps=grad_gaps,
        gradient=grad_planes,
        height=height,
        width=across,
        parts=parts,
        REACH=reach,
    )
    grad_limit, grad_ramp = [
        part.sum(1) if need else part for part, need in zip(out.unbind(2), needed[1:3], strict=True)
    ]
    return only_needed([grad_planes, grad_limit, grad_ramp, grad_margins], needed)
