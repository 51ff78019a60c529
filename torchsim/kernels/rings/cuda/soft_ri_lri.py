"""Soft RI-LRI for CUDA. It loops over the directions and finds a ray again each time that it is needed.

Unrolled, with all eight rays in registers, it would take minutes to compile.
"""

from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.rings.cuda.soft_lri import heading, ray_chances, ray_gaps

_HALF_ROOT = tl.constexpr(0.5**0.5)


@triton.jit
def _ray(pixels: Values, direction: Value, RADIUS: tl.constexpr) -> Any:
    return ray_chances(ray_gaps(pixels, direction, RADIUS), pixels[3], pixels[4], True)


@triton.jit
def _unit(direction: Value) -> Any:
    down, across = heading(direction)
    length = tl.where(direction % 2 == 1, _HALF_ROOT, 1.0)
    return down * length, across * length


@triton.jit
def ballot(pixels: Values, sharpness: Value, RADIUS: tl.constexpr) -> Any:
    """The sum of the mean indices times the sharpness, down and across, then the softmax's peak and 1 / its sum."""
    down, across = tl.zeros(pixels[0].shape, tl.float32), tl.zeros(pixels[0].shape, tl.float32)
    direction = tl.program_id(0) * 0
    while direction < 8:
        ray = _ray(pixels, direction, RADIUS)
        mean = tl.zeros_like(down)
        for step in tl.static_range(1, RADIUS + 1):
            mean += step * sharpness * (ray[RADIUS + step] - ray[RADIUS - step])
        steps = heading(direction)
        down, across = down + steps[0] * mean, across + steps[1] * mean
        direction = direction + 1
    alignments = down, across, (down + across) * _HALF_ROOT, (down - across) * _HALF_ROOT
    most, total = tl.zeros_like(down), tl.zeros_like(down)
    for axis in tl.static_range(4):
        most = tl.maximum(most, tl.abs(alignments[axis]))
    for axis in tl.static_range(4):
        total += tl.exp(alignments[axis] - most) + tl.exp(-alignments[axis] - most)
    return down, across, most, 1 / total


@triton.jit
def _votes(cast: Values, direction: Value) -> Any:
    """The shares of a direction and of its opposite."""
    down, across = _unit(direction)
    alignment = cast[0] * down + cast[1] * across
    return tl.exp(alignment - cast[2]) * cast[3], tl.exp(-alignment - cast[2]) * cast[3]


@triton.jit
def _weight(cast: Values, direction: Value) -> Any:
    ahead, behind = _votes(cast, direction)
    return 8 * (ahead + behind)


@triton.jit
def add_pairs(sums: Values, pixels: Values, sharpness: Value, RADIUS: tl.constexpr) -> Any:
    """Add eight times the chance of each pair of indices."""
    cast = ballot(pixels, sharpness, RADIUS)
    direction = tl.program_id(0) * 0
    while direction < 8:
        ray = _ray(pixels, direction, RADIUS)
        left = _ray(pixels, direction + 2, RADIUS)
        weight = tl.where(pixels[1], _weight(cast, direction), 0.0)
        added = ()
        for index in tl.static_range(len(ray)):
            weighted = weight * ray[index]
            for other in tl.static_range(len(ray)):
                added = added + (sums[index * len(ray) + other] + weighted * left[other],)
        sums = added
        direction = direction + 1
    return sums


@triton.jit
def _applied(grad_output: Value, ray: Values, TRANSPOSED: tl.constexpr) -> Any:
    """The matrix of the pairs' gradients times a ray's chances."""
    found = ()
    for index in tl.static_range(len(ray)):
        total = tl.zeros_like(ray[0])
        for other in tl.static_range(len(ray)):
            total += ray[other] * tl.load(
                grad_output + (other * len(ray) + index if TRANSPOSED else index * len(ray) + other)
            )
        found = found + (total,)
    return found


@triton.jit
def votes_backward(cast: Values, pixels: Values, grad_output: Value, sharpness: Value, RADIUS: tl.constexpr) -> Any:
    """The gradient of the sum of the mean indices, down and across."""
    zero = tl.zeros_like(cast[0])
    direction = tl.program_id(0) * 0
    whole = zero
    down, across = zero, zero
    mean_down = zero
    mean_across = zero
    while direction < 8:
        ray = _ray(pixels, direction, RADIUS)
        grad_chances = _applied(grad_output, _ray(pixels, direction + 2, RADIUS), False)
        grad_weight = zero
        for index in tl.static_range(len(ray)):
            grad_weight += 8 * ray[index] * grad_chances[index]
        ahead, behind = _votes(cast, direction)
        unit = _unit(direction)
        whole = whole + (ahead + behind) * grad_weight
        lean = (ahead - behind) * grad_weight
        down, across = down + lean * unit[0], across + lean * unit[1]
        mean_down = mean_down + ahead * unit[0]
        mean_across = mean_across + ahead * unit[1]
        direction = direction + 1
    return sharpness * (down - mean_down * whole), sharpness * (across - mean_across * whole)


@triton.jit
def pairs_backward(
    cast: Values, grad_votes: Values, pixels: Values, grad_output: Value, direction: Value, RADIUS: tl.constexpr
) -> Any:
    """The gradients of the chances of one ray."""
    as_first = _applied(grad_output, _ray(pixels, direction + 2, RADIUS), False)
    as_second = _applied(grad_output, _ray(pixels, direction + 6, RADIUS), True)
    own_weight = _weight(cast, direction)
    right_weight = _weight(cast, direction + 6)
    steps = heading(direction)
    grad_mean = grad_votes[0] * steps[0] + grad_votes[1] * steps[1]
    grad_chances = ()
    for index in tl.static_range(len(as_first)):
        grad_chances = grad_chances + (
            own_weight * as_first[index] + right_weight * as_second[index] + (index - RADIUS) * grad_mean,
        )
    return grad_chances
