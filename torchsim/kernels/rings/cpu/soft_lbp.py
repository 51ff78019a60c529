"""Soft LBP and LEBC for one vector of pixels, and their derivatives. All memory here is rows of vectors.

A pattern's chance is a product of p or 1 − p for each bit. So its derivative by the logit of a bit is that chance times
1 − p where the bit is set, and times −p where it is not.
"""

from typing import NamedTuple

from torchsim.kernels.rings.ops import BITS
from torchsim.kernels.toolkit.jit import inline, stage
from torchsim.kernels.toolkit.simd import (
    Pointer,
    Vector,
    absolute,
    add,
    at_least,
    at_most,
    get,
    put,
    sigmoid,
    skip,
    splat,
    where,
)

_JOINT = 2**BITS
_SUREST = 12  # The largest logit of one of LEBC's bits.


class Patterns(NamedTuple):
    """The work on a circle.

    Attributes:
        ones: The chance that each point is a 1, twice over so that an arc need not wrap.
        arcs: By first point and length, the chance that the ones are just that arc.
        grad_chances: The gradients of the `chances` of the codes.
        on, off: For each point, twice over, the grad of the patterns in which it is 1, and 0.
        bits, joint: For LEBC, the chance of each bit, and of each number that they make.
    """

    points: int
    ones: Pointer
    on: Pointer
    off: Pointer
    chances: Pointer
    grad_chances: Pointer
    bits: Pointer
    joint: Pointer
    arcs: Pointer


def room_for_patterns(points: int) -> int:
    """How many vectors `make_patterns` takes."""
    return 8 * points + 4 + BITS + _JOINT + points**2


@inline
def make_patterns(room: Pointer, points: int) -> Patterns:
    """Lay out the work in `room`."""
    chances = skip(room, 6 * points)
    bits = skip(room, 8 * points + 4)
    on = skip(room, 2 * points)
    off = skip(room, 4 * points)
    grad_chances = skip(chances, points + 2)
    return Patterns(points, room, on, off, chances, grad_chances, bits, skip(bits, BITS), skip(bits, BITS + _JOINT))


@stage
def find_codes(work: Patterns, gaps: Pointer, limit: float, scale: float) -> None:
    """The chance of each code."""
    points = work.points
    zero = splat(0, gaps)
    every = none = splat(1, gaps)
    for point in range(points):
        one = sigmoid((get(gaps, point) - limit) * scale)
        put(work.ones, point, one)
        put(work.ones, point + points, one)
        put(work.chances, point, zero)
        every = every * one
        none = none * (1 - one)
    for first in range(points):
        ones = skip(work.ones, first)
        arcs = skip(work.arcs, first * points)
        inside = outside = splat(1, gaps)
        for length in range(points - 1, 0, -1):
            outside = outside * (1 - get(ones, length))
            put(arcs, length, outside)
        for length in range(1, points):
            inside = inside * get(ones, length - 1)
            arc = inside * get(arcs, length)
            put(arcs, length, arc)
            add(work.chances, length, arc)
    put(work.chances, 0, none)
    put(work.chances, points, every)
    uniform = zero
    for code in range(points + 1):
        uniform += get(work.chances, code)
    put(work.chances, points + 1, 1 - uniform)


@stage
def codes_backward(work: Patterns, grad_gaps: Pointer) -> Vector:
    """From `grad_chances`, write the gradient of each gap and return that of the limit, both over the ramp."""
    points = work.points
    zero = splat(0, grad_gaps)
    for code in range(points + 1):
        put(work.grad_chances, code, get(work.grad_chances, code) - get(work.grad_chances, points + 1))
    for point in range(points):
        put(work.on, point, get(work.grad_chances, points) * get(work.chances, points))
        put(work.off, point, get(work.grad_chances, 0) * get(work.chances, 0))
        put(work.on, point + points, zero)
        put(work.off, point + points, zero)
    for first in range(points):
        arcs = skip(work.arcs, first * points)
        shorter = longer = zero
        for length in range(1, points):
            shorter += get(work.grad_chances, length) * get(arcs, length)
            add(work.off, first + length, shorter)
            longer += get(work.grad_chances, points - length) * get(arcs, points - length)
            add(work.on, first + points - length - 1, longer)
    grad_limit = zero
    for point in range(points):
        on = get(work.on, point) + get(work.on, point + points)
        off = get(work.off, point) + get(work.off, point + points)
        one = get(work.ones, point)
        grad_gap = (1 - one) * on - one * off
        put(grad_gaps, point, grad_gap)
        grad_limit = grad_limit - grad_gap
    return grad_limit


@stage
def find_joint(work: Patterns, logits: Pointer, live: Vector) -> None:
    """The chance of each number that LEBC's bits make, or 0 in lanes that are not `live`."""
    put(work.joint, 0, live)
    for bit in range(BITS):
        one = sigmoid(at_most(at_least(get(logits, bit), -_SUREST), _SUREST))
        put(work.bits, bit, one)
        for lower in range(1 << bit):
            put(work.joint, lower + (1 << bit), get(work.joint, lower) * one)
            put(work.joint, lower, get(work.joint, lower) * (1 - one))


@stage
def add_joint(work: Patterns, sums: Pointer) -> None:
    """Add the chance of each number with each of the ten codes."""
    for number in range(_JOINT):
        chance = get(work.joint, number)
        row = skip(sums, 10 * number)
        for code in range(10):
            add(row, code, chance * get(work.chances, code))


@stage
def joint_backward(work: Patterns, grad_output: Pointer, logits: Pointer) -> None:
    """Write the `grad_chances`, and replace the logits by their gradients. `grad_output` is plain numbers."""
    zero = splat(0, logits)
    for code in range(10):
        even = odd = zero
        for number in range(0, _JOINT, 2):
            even += grad_output[10 * number + code] * get(work.joint, number)
            odd += grad_output[10 * number + 10 + code] * get(work.joint, number + 1)
        put(work.grad_chances, code, even + odd)
    for number in range(_JOINT):
        grad = zero
        for code in range(10):
            grad += grad_output[10 * number + code] * get(work.chances, code)
        put(work.joint, number, grad * get(work.joint, number))
    for bit in range(BITS - 1, -1, -1):
        on = off = zero
        for lower in range(1 << bit):
            unset = get(work.joint, lower)
            is_set = get(work.joint, lower + (1 << bit))
            on = on + is_set
            off = off + unset
            put(work.joint, lower, unset + is_set)
        one = get(work.bits, bit)
        put(logits, bit, where(absolute(get(logits, bit)) > _SUREST, 0, (1 - one) * on - one * off))
