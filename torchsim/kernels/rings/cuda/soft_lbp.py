"""Soft LBP for CUDA, on tuples of registers. `kernels/rings/cpu/soft_lbp.py` has the same steps."""

from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.rings.cuda.soft_lri import sigmoid


@triton.jit
def added(first: Values, second: Values) -> Any:
    """The sums of two tuples, entry by entry."""
    sums = ()
    for index in tl.static_range(len(first)):
        sums = sums + (first[index] + second[index],)
    return sums


@triton.jit
def _turned(values: Values) -> Any:
    return values[1:] + (values[0],)


@triton.jit
def _bits(gaps: Values, limit: Value, scale: Value) -> Any:
    """The chance that each point is a 1, that none is, and that all are."""
    none = tl.zeros_like(gaps[0]) + 1
    every = none
    ones = ()
    for point in tl.static_range(len(gaps)):
        one = sigmoid((gaps[point] - limit) * scale)
        ones = ones + (one,)
        every = every * one
        none = none * (1 - one)
    return ones, none, every


@triton.jit
def _arcs(ones: Values) -> Any:
    """The chance that the ones are just an arc from the first point, for lengths from 1 to all but one."""
    outside = tl.zeros_like(ones[0]) + 1
    inside = outside
    outsides = ()
    arcs = ()
    for length in tl.static_range(len(ones) - 1, 0, -1):
        outside *= 1 - ones[length]
        outsides = (outside,) + outsides
    for point in tl.static_range(len(ones) - 1):
        inside *= ones[point]
        arcs = arcs + (inside * outsides[point],)
    return arcs


@triton.jit
def code_chances(gaps: Values, limit: Value, scale: Value) -> Any:
    """The chance of each code."""
    ones, none, every = _bits(gaps, limit, scale)
    mixed = _arcs(ones)
    uniform = none + every
    for _ in tl.static_range(1, len(gaps)):
        ones = _turned(ones)
        mixed = added(mixed, _arcs(ones))
    for index in tl.static_range(len(mixed)):
        uniform += mixed[index]
    return (none,) + mixed + (every, 1 - uniform)


@triton.jit
def codes_backward(gaps: Values, limit: Value, scale: Value, grad_chances: Values) -> Any:
    """From the gradients of the codes' chances, those of the gaps and of the limit, each over the ramp."""
    points: tl.constexpr = len(gaps)
    ones, none, every = _bits(gaps, limit, scale)
    other = grad_chances[points + 1]
    zero = tl.zeros_like(none)
    on = ((grad_chances[points] - other) * every,) * points
    off = ((grad_chances[0] - other) * none,) * points
    grad_gaps = ()
    for _ in tl.static_range(points):
        arcs = _arcs(ones)
        shorter = (zero,)
        longer = (zero,)
        for length in tl.static_range(1, points):
            shorter = shorter + (shorter[length - 1] + (grad_chances[length] - other) * arcs[length - 1],)
            longer = (longer[0] + (grad_chances[points - length] - other) * arcs[points - length - 1],) + longer
        ones = _turned(ones)
        on = _turned(added(on, longer))
        off = _turned(added(off, shorter))
    grad_limit = zero
    for point in tl.static_range(points):
        grad_gaps = grad_gaps + ((1 - ones[point]) * on[point] - ones[point] * off[point],)
        grad_limit -= grad_gaps[point]
    return grad_gaps, grad_limit
