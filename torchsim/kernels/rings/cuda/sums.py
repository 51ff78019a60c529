"""The sums over rings of neighbours for CUDA, one thread to a pixel.

Backward takes a band of rows at a time. One kernel writes the gradient of each gap, and a second lets each pixel gather
what is due to it, so nothing is scattered.
"""

from collections.abc import Sequence
from typing import Any

import torch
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
_JOINT_PIXELS = tl.constexpr(256)  # For LEBC, whose sums are too many for registers. One warp takes them.
_PLANES_HELD = 9  # About how much memory the gradients of a band's gaps take.
_LEAST_BAND = 1 << 20  # Pixels. With fewer, the launches of a band would take longer than its work.
_LRI_D, _TURNED, _LBP, _LEBC, _ROUGHNESS = map(tl.constexpr, (op.LRI_D, op.TURNED, op.LBP, op.LEBC, op.ROUGHNESS))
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
    middle, gaps = tl.load(at, inside, 0), ()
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
    across, down, checks = across * across, down * down, checks * checks
    return across + down, across * across + down * down, checks, checks * checks


@triton.jit
def _roughness_slopes(gaps: Values, limit: Value, scale: Value, pulls: Values) -> Any:
    across, down, checks = _second_differences(gaps, limit, scale)
    corner = checks * (pulls[2] + 2 * pulls[3] * checks * checks) / 8
    beside = across * (pulls[0] + 2 * pulls[1] * across * across) / 2 - 2 * corner
    above = down * (pulls[0] + 2 * pulls[1] * down * down) / 2 - 2 * corner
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
    widths: Value,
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
    image, part, columns = tl.program_id(0) // parts, (tl.program_id(0) % parts).to(tl.int64), width - 2 * REACH
    limit, scale = tl.load(limits + image), 1 / tl.load(widths + image)
    planes += (image.to(tl.int64) * height + REACH) * width + REACH
    first = part * runs * _PIXELS
    stop = tl.minimum(first + runs * _PIXELS, columns.to(tl.int64) * (height - 2 * REACH))
    sums = ()
    for _ in tl.static_range(SUMS):
        sums = sums + (tl.zeros((_PIXELS,), tl.float32),)
    while first < stop:
        pixel = first + tl.arange(0, _PIXELS)
        at, inside = planes + pixel // columns * width + pixel % columns, pixel < stop
        if FORM == _TURNED:
            sums = soft_ri_lri.add_pairs(sums, (at, inside, width, limit, scale), sharpness, REACH)
        else:
            found, kept = _chances((at, inside, width, limit, scale), FORM, REACH, SAMPLES), ()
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
    widths: Value,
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
    image, columns = (tl.program_id(0) // parts).to(tl.int64), width - 2 * REACH
    area = columns.to(tl.int64) * (height - 2 * REACH)
    pixel = (tl.program_id(0) % parts).to(tl.int64) * _JOINT_PIXELS + tl.arange(0, _JOINT_PIXELS)
    at = planes + (image * height + REACH + pixel // columns) * width + REACH + pixel % columns
    inside = pixel < area
    codes = _chances((at, inside, width, tl.load(limits + image), 1 / tl.load(widths + image)), _LBP, REACH, SAMPLES)
    logits = soft_lebc.read_logits(margins + image * soft_lebc.BITS * area + pixel, area, inside, sharpness)
    soft_lebc.write_joint_sums(codes, logits, inside, out + tl.program_id(0).to(tl.int64) * SUMS)


@triton.jit
def _numbers(start: Value, COUNT: tl.constexpr) -> Any:
    numbers = ()
    for index in tl.static_range(COUNT):
        numbers = numbers + (tl.load(start + index),)
    return numbers


@launch.entry
def _ring_slopes(
    planes: Value,
    limits: Value,
    widths: Value,
    margins: Value,
    upstream: Value,
    to_margins: Value,
    slopes: Value,
    out: Value,
    height: Value,
    width: Value,
    top: Value,
    rows: Value,
    parts: Value,
    sharpness: Value,
    FORM: tl.constexpr,
    REACH: tl.constexpr,
    SAMPLES: tl.constexpr,
    SUMS: tl.constexpr,
) -> None:
    """For a band of inner `rows`, write the gradients of the gaps and the centre, and sum those of limit and width."""
    image, columns = (tl.program_id(0) // parts).to(tl.int64), width - 2 * REACH
    limit, scale, area = tl.load(limits + image), 1 / tl.load(widths + image), rows.to(tl.int64) * columns
    pixel = (tl.program_id(0) % parts).to(tl.int64) * _PIXELS + tl.arange(0, _PIXELS)
    at = planes + (image * height + top + REACH + pixel // columns) * width + REACH + pixel % columns
    inside = pixel < area
    slopes += image * (len(SAMPLES) + 1) * area + pixel
    upstream += image * SUMS
    groups: tl.constexpr = 8 if FORM <= _TURNED else 1
    count: tl.constexpr = len(SAMPLES) // groups
    pixels, zero, group = (at, inside, width, limit, scale), tl.zeros((_PIXELS,), tl.float32), tl.program_id(0) * 0
    if FORM == _TURNED:
        cast = soft_ri_lri.ballot(pixels, sharpness, REACH)
        by_votes = soft_ri_lri.vote_pulls(cast, pixels, upstream, sharpness, REACH)
    middle, moment, by_limit = zero, zero, zero
    while group < groups:
        if FORM == _TURNED:
            pulls = soft_ri_lri.ray_pulls(cast, by_votes, pixels, upstream, group, REACH)
        elif FORM == _LEBC:
            whole = columns.to(tl.int64) * (height - 2 * REACH)
            place = image * soft_lebc.BITS * whole + top.to(tl.int64) * columns + pixel
            logits = soft_lebc.read_logits(margins + place, whole, inside, sharpness)
            pulls, by_logits = soft_lebc.joint_pulls(_chances(pixels, _LBP, REACH, SAMPLES), logits, upstream)
            for bit in tl.static_range(soft_lebc.BITS):
                tl.store(to_margins + place + bit * whole, by_logits[bit] * sharpness, inside)
        else:
            pulls = _numbers(upstream + group * (SUMS // groups), SUMS // groups)
        if FORM <= _TURNED:
            gaps = soft_lri.ray_gaps(pixels, group, REACH)
        else:
            gaps = _gaps(at, inside, width, SAMPLES, 0, count)
        if FORM == _ROUGHNESS:
            found, more = _roughness_slopes(gaps, limit, scale, pulls)
        elif FORM == _LBP or FORM == _LEBC:
            found, more = soft_lbp.code_slopes(gaps, limit, scale, pulls)
        else:
            found, more = soft_lri.ray_slopes(gaps, limit, scale, pulls, FORM != _LRI_D)
        for gap in tl.static_range(count):
            slope = found[gap] * scale
            tl.store(slopes + (group * count + gap) * area, slope, inside)
            middle, moment = middle - slope, moment + slope * gaps[gap]
        by_limit, group = by_limit + more * scale, group + 1
    tl.store(slopes + len(SAMPLES) * area, middle, inside)
    out += tl.program_id(0).to(tl.int64) * 2
    tl.store(out, tl.sum(tl.where(inside, by_limit, 0.0)))
    # Scaling the gaps, the limit and the width alike changes nothing.
    tl.store(out + 1, tl.sum(tl.where(inside, moment + by_limit * limit, 0.0)) * -scale)


@launch.entry
def _ring_gather(
    slopes: Value,
    gradient: Value,
    height: Value,
    width: Value,
    top: Value,
    rows: Value,
    parts: Value,
    REACH: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    """Add to each pixel in and about a band what it owes to the gaps that it is part of."""
    image, columns = (tl.program_id(0) // parts).to(tl.int64), width - 2 * REACH
    pixel = (tl.program_id(0) % parts).to(tl.int64) * _PIXELS + tl.arange(0, _PIXELS)
    row, column = (pixel // width).to(tl.int32) - REACH, (pixel % width).to(tl.int32) - REACH
    area = rows.to(tl.int64) * columns
    slopes += image * len(SAMPLES) * area + row.to(tl.int64) * columns + column
    at, inside = gradient + (image * height + top) * width + pixel, row < rows + REACH
    total = tl.load(at, inside, 0)
    for gap in tl.static_range(len(SAMPLES)):
        for tap in tl.static_range(_tap_count(SAMPLES, gap)):
            down, across = _tap(SAMPLES, gap, tap, _DOWN), _tap(SAMPLES, gap, tap, _ACROSS)
            centre_row, centre_column = row - down, column - across
            exists = (centre_row >= 0) & (centre_row < rows) & (centre_column >= 0) & (centre_column < columns)
            source = slopes + (gap * area - (down * columns + across))
            total += _tap(SAMPLES, gap, tap, _WEIGHT) * tl.load(source, exists, 0)
    tl.store(at, total, inside)


def _common(planes: Tensor, limit: Tensor, width: Tensor, ring: op.Ring) -> dict[str, Any]:
    return {
        "planes": planes.contiguous(),
        "limits": limit.contiguous(),
        "widths": width.contiguous(),
        "height": planes.shape[1],
        "width": planes.shape[2],
        "sharpness": (1 if ring.form == op.LEBC else op.VOTE_SHARPNESS) / ring.softness,
        "FORM": ring.form,
        "REACH": op.reach_of(ring),
        "SAMPLES": op.samples_of(ring),
        "SUMS": op.sum_count(ring),
    }


def sums(planes: Tensor, limit: Tensor, width: Tensor, margins: Tensor, ring: op.Ring) -> Tensor:
    """The CUDA implementation of the ops in `kernels.rings.ops`."""
    rows, columns = [side - 2 * op.reach_of(ring) for side in planes.shape[1:]]
    common = _common(planes, limit, width, ring)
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
    upstream: Tensor,
    planes: Tensor,
    limit: Tensor,
    width: Tensor,
    margins: Tensor,
    needed: Sequence[bool],
    ring: op.Ring,
) -> list[Tensor]:
    """The gradients of `sums`."""
    common, reach, samples = _common(planes, limit, width, ring), op.reach_of(ring), op.samples_of(ring)
    batch, height, across = planes.shape
    with_centre = (*samples, ((0, 0, 1.0),))
    inner_rows, columns = height - 2 * reach, across - 2 * reach
    band = max(
        triton.cdiv(inner_rows * _PLANES_HELD, len(with_centre)), triton.cdiv(_LEAST_BAND, columns * max(batch, 1))
    )
    to_planes, to_margins = planes.new_zeros(planes.shape), margins.new_empty(margins.shape)
    common |= {"upstream": upstream.contiguous(), "margins": margins.contiguous(), "to_margins": to_margins}
    partial_sums = []
    for top in range(0, inner_rows, band):
        rows = min(band, inner_rows - top)
        parts = triton.cdiv(rows * columns, _PIXELS.value)
        slopes, out = planes.new_empty((batch, len(with_centre), rows, columns)), planes.new_empty((batch, parts, 2))
        where: dict[str, Any] = {"slopes": slopes, "top": top, "rows": rows}
        launch.launch(_ring_slopes, batch * parts, **common, **where, out=out, parts=parts)
        partial_sums.append(out)
        parts = triton.cdiv((rows + 2 * reach) * across, _PIXELS.value)
        sizes: dict[str, Any] = {"height": height, "width": across, "parts": parts}
        launch.launch(
            _ring_gather, batch * parts, **where, **sizes, gradient=to_planes, REACH=reach, SAMPLES=with_centre
        )
    joined = torch.cat(partial_sums, 1) if len(partial_sums) > 1 else partial_sums[0]
    to_limit, to_width = [
        part.sum(1) if need else part for part, need in zip(joined.unbind(2), needed[1:3], strict=True)
    ]
    return only_needed([to_planes, to_limit, to_width, to_margins], needed)
