"""The non-local means kernel for CUDA, one thread to a pixel.

Offsets are taken a few at a time. One kernel writes what each pair of patches has to give, and a second lets each pixel
gather what is due to it, so nothing is scattered. `kernels/cpu/nl_weights.py` derives the formulas.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value

from torchsim.kernels import nl_means as op
from torchsim.kernels.cuda import launch

_PIXELS, _OFFSETS = 128, 8
_SHARPNESS, _SLACK, _GAIN = tl.constexpr(op.SHARPNESS), tl.constexpr(op.SLACK), tl.constexpr(op.GAIN)
_VARIANCE, _LEVEL = tl.constexpr(op.VARIANCE), tl.constexpr(op.LEVEL)
_EPS = tl.constexpr(torch.finfo(torch.float32).eps)
# What a pair leaves: its weight times α, and the gradients of its distance, its gap, the far variance and the level.
_SCALED, _BY_DISTANCE, _BY_GAP, _BY_VARIANCE, _BY_LEVEL = map(tl.constexpr, range(5))


@triton.jit
def _place(height: Value, width: Value, PIXELS: tl.constexpr) -> Any:
    runs = ((tl.program_id(0).to(tl.int64) * 0 + height) * width + PIXELS - 1) // PIXELS
    pixel = tl.program_id(0) % runs * PIXELS + tl.arange(0, PIXELS)
    return tl.program_id(0) // runs, (pixel // width).to(tl.int32), (pixel % width).to(tl.int32)


@triton.jit
def _at(planes: Value, plane: Value, row: Value, column: Value, height: Value, width: Value) -> Any:
    return planes + (plane * height + row) * width + column


@triton.jit
def _within(row: Value, column: Value, height: Value, width: Value) -> Any:
    return (row >= 0) & (row < height) & (column >= 0) & (column < width)


@triton.jit
def _get(planes: Value, plane: Value, row: Value, column: Value, height: Value, width: Value) -> Any:
    """Pixels of a plane, with 0 beyond its edges."""
    return tl.load(_at(planes, plane, row, column, height, width), _within(row, column, height, width), 0)


@triton.jit
def _add(planes: Value, plane: Value, row: Value, column: Value, height: Value, width: Value, value: Value) -> None:
    at, inside = _at(planes, plane, row, column, height, width), _within(row, column, height, width)
    tl.store(at, tl.load(at, inside, 0) + value, inside)


@triton.jit
def _spread(
    planes: Value,
    plane: Value,
    row: Value,
    column: Value,
    height: Value,
    width: Value,
    PATCH: tl.constexpr,
    WHOLE: tl.constexpr,
) -> Any:
    """For a padded pixel, the sum over the patches that hold it, or unless `WHOLE` the patch centred on it."""
    if WHOLE:
        total = tl.zeros(row.shape, tl.float32)
        for i in range(PATCH):
            for j in tl.static_range(PATCH):
                total += _get(planes, plane, row - i, column - j, height, width)
    else:
        total = _get(planes, plane, row - PATCH // 2, column - PATCH // 2, height, width)
    return total


@launch.entry
def _pairs(
    values: Value, guide: Value, means: Value, guide_means: Value, sides: Value, sums: Value, left: Value,
    to_sides: Value, height: Value, width: Value, first: Value, count: Value, reach_down: Value, reach_across: Value,
    c1: Value, c2: Value, flat: Value, VALUES: tl.constexpr, GUIDES: tl.constexpr, MEANS: tl.constexpr,
    GUIDE_MEANS: tl.constexpr, SIDES: tl.constexpr, PATCH: tl.constexpr, SPREAD: tl.constexpr, FIT: tl.constexpr,
    SSIM: tl.constexpr, KINDS: tl.constexpr, PIXELS: tl.constexpr,
) -> None:  # fmt: skip
    """For `count` offsets, write the planes `left` of each pair, and add what stays at its own pixel.

    With one kind of plane this is forward, and adds to `sums`. Otherwise `sums` is their gradient.
    """
    image, row, column = _place(height, width, PIXELS)
    tall, wide, outputs = height + PATCH - 1, width + PATCH - 1, image * (VALUES + 1 + MEANS)
    sharpness = _get(sides, image * SIDES + _SHARPNESS, row, column, height, width)
    slack = _get(sides, image * SIDES + _SLACK, row, column, height, width)
    gain = _get(sides, image * SIDES + _GAIN, row, column, height, width)
    zero, slot = tl.zeros((PIXELS,), tl.float32), tl.program_id(0) * 0
    total, d_sharpness, d_slack, d_gains, d_variance, d_level = zero, zero, zero, zero, zero, zero
    while slot < count:
        down = (first + slot) // (2 * reach_across + 1) - reach_down
        across = (first + slot) % (2 * reach_across + 1) - reach_across
        far_row, far_column = row + down, column + across
        paired = (row < height) & _within(far_row, far_column, height, width) & ((down != 0) | (across != 0))
        distance, gap = zero, zero
        for line in range(GUIDES * PATCH):
            here = _at(guide, image * GUIDES + line // PATCH, row + line % PATCH, column, tall, wide)
            for j in tl.static_range(PATCH):
                difference = tl.load(here + j, paired, 0) - tl.load(here + (down * wide + across + j), paired, 0)
                distance += difference * difference
        for channel in range(GUIDE_MEANS):
            mean = _get(guide_means, image * GUIDES + channel, row, column, height, width)
            mean -= _get(guide_means, image * GUIDES + channel, far_row, far_column, height, width)
            gap += mean * mean
        distance, gap = distance / (GUIDES * PATCH * PATCH), tl.where(paired, gap / GUIDES, 0.0)
        residual, alpha, by_energy, by_level = distance - gap, zero + 1, zero + 1, zero
        if SIDES > _VARIANCE:
            var_x = _get(sides, image * SIDES + _VARIANCE, row, column, height, width)
            var_y = _get(sides, image * SIDES + _VARIANCE, far_row, far_column, height, width)
            energy = var_x + var_y
            if FIT == "affine":
                covariance, is_flat = 0.5 * (energy - residual), var_y <= (distance + var_x) * _EPS + flat
                inverse = tl.where(is_flat, 0.0, 1 / tl.where(is_flat, 1.0, var_y))
                if SSIM:
                    size = tl.sqrt(var_x * inverse)
                    alpha = tl.where(covariance > 0, size, tl.where(covariance < 0, -size, covariance))
                else:
                    alpha = covariance * inverse
                energy = var_x + alpha * alpha * var_y
                residual = energy - 2 * alpha * covariance
            if SSIM:
                by_energy = 1 / (energy + c2)
                if FIT == "identity":
                    level = _get(sides, image * SIDES + _LEVEL, row, column, height, width)
                    by_level = 1 / (
                        level + _get(sides, image * SIDES + _LEVEL, far_row, far_column, height, width) + c1
                    )
        ratio, luminance = tl.where(residual < slack, 0.0, residual - slack) * by_energy, gap * by_level
        excess = ratio + (1 - ratio) * luminance
        weight = tl.where(paired, tl.where(excess * sharpness > 40, 0.0, tl.exp(-excess * sharpness)), 0.0)
        plane, stored = (image * count + slot) * KINDS, row < height
        tl.store(_at(left, plane + _SCALED, row, column, height, width), weight * gain * alpha, stored)
        if KINDS == 1:
            total += weight * gain
        else:
            d_scaled = zero
            for channel in range(VALUES):
                for place in range(PATCH * PATCH if SPREAD else 1):
                    if SPREAD:
                        part_row, part_column = row + place // PATCH, column + place % PATCH
                    else:
                        part_row, part_column = row + PATCH // 2, column + PATCH // 2
                    far = _get(values, image * VALUES + channel, part_row + down, part_column + across, tall, wide)
                    d_scaled += _get(sums, outputs + channel, part_row, part_column, tall, wide) * far
            for channel in range(MEANS):
                far = _get(means, image * MEANS + channel, far_row, far_column, height, width)
                d_scaled += _get(sums, outputs + VALUES + 1 + channel, row, column, tall, wide) * far
            d_gain = (_get(sums, outputs + VALUES, row, column, tall, wide) + d_scaled * alpha) * weight
            d_log, slope = d_gain * gain, tl.where(ratio <= 0, 0.0, sharpness * (1 - luminance) * by_energy)
            d_sharpness, d_slack, d_gains = d_sharpness - d_log * excess, d_slack + d_log * slope, d_gains + d_gain
            d_residual, d_gap = -d_log * slope, d_log * sharpness * (ratio - 1) * by_level
            if SIDES > _VARIANCE:
                d_energy = -d_residual * ratio if SSIM else zero
                d_var_x, d_var_y = d_energy, d_energy
                if FIT == "affine":
                    d_energy += d_residual
                    d_alpha = d_scaled * weight * gain + 2 * (alpha * var_y * d_energy - covariance * d_residual)
                    d_covariance, d_var_x, d_var_y = -2 * alpha * d_residual, d_energy, alpha * alpha * d_energy
                    if SSIM:
                        d_var_x += 0.5 * d_alpha * alpha / tl.where(var_x <= 0, 1.0, var_x)
                        d_var_y -= 0.5 * d_alpha * alpha * inverse
                    else:
                        d_covariance += d_alpha * inverse
                        d_var_y -= d_alpha * alpha * inverse
                    d_var_x, d_var_y, d_residual = (
                        d_var_x + 0.5 * d_covariance,
                        d_var_y + 0.5 * d_covariance,
                        -0.5 * d_covariance,
                    )
                d_variance, d_level = d_variance + d_var_x, d_level - d_gap * luminance
                tl.store(_at(left, plane + _BY_VARIANCE, row, column, height, width), d_var_y, stored)
                tl.store(_at(left, plane + _BY_LEVEL, row, column, height, width), -d_gap * luminance, stored)
            tl.store(
                _at(left, plane + _BY_DISTANCE, row, column, height, width),
                d_residual / (GUIDES * PATCH * PATCH),
                stored,
            )
            if GUIDE_MEANS > 0:
                tl.store(_at(left, plane + _BY_GAP, row, column, height, width), (d_gap - d_residual) / GUIDES, stored)
        slot += 1
    if KINDS == 1:
        _add(sums, outputs + VALUES, row, column, tall, wide, total)
    else:
        _add(to_sides, image * SIDES + _SHARPNESS, row, column, height, width, d_sharpness)
        _add(to_sides, image * SIDES + _SLACK, row, column, height, width, d_slack)
        _add(to_sides, image * SIDES + _GAIN, row, column, height, width, d_gains)
        if SIDES > _VARIANCE:
            _add(to_sides, image * SIDES + _VARIANCE, row, column, height, width, d_variance)
            _add(to_sides, image * SIDES + _LEVEL, row, column, height, width, d_level)


@launch.entry
def _gather(
    values: Value, means: Value, sums: Value, left: Value, height: Value, width: Value, first: Value, count: Value,
    reach_down: Value, reach_across: Value, VALUES: tl.constexpr, MEANS: tl.constexpr, PATCH: tl.constexpr,
    SPREAD: tl.constexpr, PIXELS: tl.constexpr,
) -> None:  # fmt: skip
    """Add the weighted values and means of `count` offsets to `sums`."""
    tall, wide = height + PATCH - 1, width + PATCH - 1
    image, row, column = _place(tall, wide, PIXELS)
    outputs, slot = image * (VALUES + 1 + MEANS), tl.program_id(0) * 0
    while slot < count:
        far_row = row + (first + slot) // (2 * reach_across + 1) - reach_down
        far_column = column + (first + slot) % (2 * reach_across + 1) - reach_across
        spread = _spread(left, image * count + slot, row, column, height, width, PATCH, SPREAD)
        for channel in range(VALUES):
            far = _get(values, image * VALUES + channel, far_row, far_column, tall, wide)
            _add(sums, outputs + channel, row, column, tall, wide, spread * far)
        for channel in range(MEANS):
            far = _get(means, image * MEANS + channel, far_row, far_column, height, width)
            scaled = _get(left, image * count + slot, row, column, height, width)
            _add(sums, outputs + VALUES + 1 + channel, row, column, tall, wide, scaled * far)
        slot += 1


@triton.jit
def _gather_gaps(
    planes: Value, to: Value, image: Value, row: Value, column: Value, down: Value, across: Value, height: Value,
    width: Value, ahead: Value, behind: Value, CHANNELS: tl.constexpr,
) -> None:  # fmt: skip
    """The gradient of the squared differences that a pixel has with those one offset `ahead` and `behind`."""
    for channel in range(CHANNELS):
        plane = image * CHANNELS + channel
        here = _get(planes, plane, row, column, height, width)
        total = (here - _get(planes, plane, row + down, column + across, height, width)) * ahead
        total += (here - _get(planes, plane, row - down, column - across, height, width)) * behind
        _add(to, plane, row, column, height, width, 2 * total)


@launch.entry
def _gather_gradients(
    guide: Value, guide_means: Value, sums: Value, left: Value, to_values: Value, to_guide: Value, to_means: Value,
    to_guide_means: Value, to_sides: Value, height: Value, width: Value, first: Value, count: Value, reach_down: Value,
    reach_across: Value, VALUES: tl.constexpr, GUIDES: tl.constexpr, MEANS: tl.constexpr, GUIDE_MEANS: tl.constexpr,
    SIDES: tl.constexpr, PATCH: tl.constexpr, SPREAD: tl.constexpr, KINDS: tl.constexpr, PIXELS: tl.constexpr,
) -> None:  # fmt: skip
    tall, wide = height + PATCH - 1, width + PATCH - 1
    image, row, column = _place(tall, wide, PIXELS)
    outputs, slot = image * (VALUES + 1 + MEANS), tl.program_id(0) * 0
    while slot < count:
        down = (first + slot) // (2 * reach_across + 1) - reach_down
        across = (first + slot) % (2 * reach_across + 1) - reach_across
        plane, near_row, near_column = (image * count + slot) * KINDS, row - down, column - across
        spread = _spread(left, plane + _SCALED, near_row, near_column, height, width, PATCH, SPREAD)
        for channel in range(VALUES):
            upstream = _get(sums, outputs + channel, near_row, near_column, tall, wide)
            _add(to_values, image * VALUES + channel, row, column, tall, wide, spread * upstream)
        for channel in range(MEANS):
            upstream = _get(sums, outputs + VALUES + 1 + channel, near_row, near_column, tall, wide)
            scaled = _get(left, plane + _SCALED, near_row, near_column, height, width)
            _add(to_means, image * MEANS + channel, row, column, height, width, scaled * upstream)
        ahead = _spread(left, plane + _BY_DISTANCE, row, column, height, width, PATCH, True)
        behind = _spread(left, plane + _BY_DISTANCE, near_row, near_column, height, width, PATCH, True)
        _gather_gaps(guide, to_guide, image, row, column, down, across, tall, wide, ahead, behind, GUIDES)
        if GUIDE_MEANS > 0:
            ahead = _get(left, plane + _BY_GAP, row, column, height, width)
            behind = _get(left, plane + _BY_GAP, near_row, near_column, height, width)
            _gather_gaps(
                guide_means, to_guide_means, image, row, column, down, across, height, width, ahead, behind, GUIDES
            )
        for side in tl.static_range(SIDES - _VARIANCE):
            due = _get(left, plane + _BY_VARIANCE + side, near_row, near_column, height, width)
            _add(to_sides, image * SIDES + _VARIANCE + side, row, column, height, width, due)
        slot += 1


def _rounds(tensors: Sequence[Tensor], options: Sequence[Any], sums: Tensor, to_sides: Tensor | None) -> Iterator[Any]:
    """Run `_pairs` on each group of offsets, and yield what the kernel that follows it needs."""
    fit, criterion, (_, c1, c2, _, flat), patch, search, spread = options
    batch, sides, height, width = tensors[4].shape
    counts = dict(
        zip(("VALUES", "GUIDES", "MEANS", "GUIDE_MEANS", "SIDES"), (t.shape[1] for t in tensors), strict=True)
    )
    kinds = 1 if to_sides is None else 5 if sides > op.VARIANCE else 3 if counts["GUIDE_MEANS"] else 2
    constants = {**counts, "PATCH": patch, "SPREAD": spread, "KINDS": kinds, "PIXELS": _PIXELS}
    down, across = min(search // 2, height - 1), min(search // 2, width - 1)
    left, offsets = sums.new_empty(batch * _OFFSETS * kinds * height * width), (2 * down + 1) * (2 * across + 1)
    for first in range(0, offsets, _OFFSETS):
        sizes = height, width, first, min(_OFFSETS, offsets - first), down, across
        rest = sums, left, sums if to_sides is None else to_sides, *sizes, c1, c2, flat
        programs = batch * triton.cdiv(height * width, _PIXELS)
        launch.launch(_pairs, programs, *tensors, *rest, FIT=fit, SSIM=criterion == "ssim", **constants)
        yield batch * triton.cdiv(sums.shape[2:].numel(), _PIXELS), left, sizes, constants


def nl_sums(*args: Any) -> Tensor:
    """The CUDA implementation of `torchsim::nl_sums`."""
    tensors, sums = [tensor.contiguous() for tensor in args[:5]], op.empty_result(*args).zero_()
    for programs, left, sizes, constants in _rounds(tensors, args[5], sums, None):
        if constants["VALUES"]:
            used = {name: constants[name] for name in ("VALUES", "MEANS", "PATCH", "SPREAD", "PIXELS")}
            launch.launch(_gather, programs, tensors[0], tensors[2], sums, left, *sizes, **used)
    return sums


def nl_sums_backward(upstream: Tensor, *args: Any) -> list[Tensor]:
    """The CUDA implementation of `torchsim::nl_sums_backward`."""
    tensors, upstream = [tensor.contiguous() for tensor in args[:5]], upstream.contiguous()
    grads = [tensor.new_zeros(tensor.shape) for tensor in tensors]
    for programs, left, sizes, constants in _rounds(tensors, args[6], upstream, grads[4]):
        launch.launch(_gather_gradients, programs, tensors[1], tensors[3], upstream, left, *grads, *sizes, **constants)
    return [grad for grad, need in zip(grads, args[5], strict=True) if need]
