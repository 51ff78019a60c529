"""Soft LRI for CUDA, on tuples of registers. `kernels/rings/cpu/soft_lri.py` has the same steps."""

from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Values


@triton.jit
def sigmoid(value: Value) -> Any:
    """1 / (1 + e⁻ˣ), with x taken as at least −20."""
    return 1 / (1 + tl.exp(-tl.where(value < -20, -20.0, value)))


@triton.jit
def _search(gaps: Values, limit: Value, scale: Value, ADJACENT: tl.constexpr) -> Any:
    """For each gap of a ray, the chances of a darker and a brighter edge, and that each search gets that far."""
    alive_bright = tl.zeros_like(gaps[0]) + 1
    alive_dark = alive_bright
    steps = ()
    for step in tl.static_range(len(gaps)):
        dark = sigmoid((-gaps[step] - limit) * scale)
        bright = sigmoid((gaps[step] - limit) * scale)
        steps = steps + ((dark, bright, alive_dark, alive_bright),)
        if ADJACENT:
            alive_dark, alive_bright = alive_dark * dark, alive_bright * bright
        else:
            alive_bright = alive_dark * (1 - dark - bright)
            alive_dark = alive_bright
    return steps


@triton.jit
def ray_chances(gaps: Values, limit: Value, scale: Value, ADJACENT: tl.constexpr) -> Any:
    """The chances of the indices from −radius to radius, for the gaps of one ray."""
    steps = _search(gaps, limit, scale, ADJACENT)
    rest = tl.zeros_like(gaps[0]) + 1
    below = ()
    above = ()
    for step in tl.static_range(len(gaps)):
        dark, bright, alive_dark, alive_bright = steps[step]
        darker, brighter = alive_dark * dark, alive_bright * bright
        if step < len(gaps) - 1:
            if ADJACENT:  # The run must end here.
                darker, brighter = darker * (1 - steps[step + 1][0]), brighter * (1 - steps[step + 1][1])
        elif not ADJACENT:
            darker, brighter = 0 * darker, 0 * brighter
        below = (darker,) + below
        above = above + (brighter,)
        rest = rest - (darker + brighter)
    return below + (rest,) + above


@triton.jit
def ray_backward(gaps: Values, limit: Value, scale: Value, grad_chances: Values, ADJACENT: tl.constexpr) -> Any:
    """From the gradients of a ray's chances, those of its gaps and of the limit, each over the ramp."""
    radius: tl.constexpr = len(gaps)
    steps = _search(gaps, limit, scale, ADJACENT)
    zero = tl.zeros_like(gaps[0])
    beyond_dark = zero
    beyond_bright = zero
    grad_limit = zero
    grad_gaps = ()
    for step in tl.static_range(radius, 0, -1):
        dark, bright, alive_dark, alive_bright = steps[step - 1]
        if ADJACENT:
            grad_dark = grad_chances[radius - step] - grad_chances[radius - step + 1] + beyond_dark
            grad_bright = grad_chances[radius + step] - grad_chances[radius + step - 1] + beyond_bright
            beyond_dark, beyond_bright = dark * grad_dark, bright * grad_bright
        elif step == radius:
            grad_dark, grad_bright = zero, zero
        else:
            grad_dark = grad_chances[radius - step] - grad_chances[radius] - beyond_dark
            grad_bright = grad_chances[radius + step] - grad_chances[radius] - beyond_dark
            beyond_dark += dark * grad_dark + bright * grad_bright
        grad_dark = grad_dark * alive_dark * dark * (1 - dark)
        grad_bright = grad_bright * alive_bright * bright * (1 - bright)
        grad_gaps = (grad_bright - grad_dark,) + grad_gaps
        grad_limit = grad_limit - (grad_bright + grad_dark)
    return grad_gaps, grad_limit


@triton.jit
def heading(direction: Value) -> Any:
    """The steps down and across of a direction, counter-clockwise from east, modulo 8."""
    direction %= 8
    down = (direction > 4).to(tl.int32) - ((direction > 0) & (direction < 4)).to(tl.int32)
    return down, ((direction < 2) | (direction > 6)).to(tl.int32) - ((direction > 2) & (direction < 6)).to(tl.int32)


@triton.jit
def ray_gaps(pixels: Values, direction: Value, RADIUS: tl.constexpr) -> Any:
    """The gaps along one direction. `pixels` is (pointers, which exist, the length of a row, limit, scale)."""
    at, inside, width, _, _ = pixels
    down, across = heading(direction)
    middle = tl.load(at, inside, 0)
    gaps = ()
    for step in tl.static_range(1, RADIUS + 1):
        gaps = gaps + (tl.load(at + step * (down * width + across), inside, 0) - middle,)
    return gaps
