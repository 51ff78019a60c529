"""Soft LRI and RI-LRI for one vector of pixels, and their derivatives. All memory here is rows of vectors.

A ray is the `radius` gaps in one direction. Its chances are those of the indices from −radius to radius.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsim.kernels.toolkit.compass import DIRECTIONS
from torchsim.kernels.toolkit.jit import inline, stage
from torchsim.kernels.toolkit.simd import Pointer, Vector, add, at_least, decay, get, put, sigmoid, skip, splat

_STEPS = np.array(DIRECTIONS, np.float32)
_SHORTENING = np.array([1 / math.hypot(*step) for step in DIRECTIONS])


class Rays(NamedTuple):
    """The work on the eight rays.

    Attributes:
        adjacent: Whether this is LRI-A.
        edges: For each gap, the chances that it is darker and that it is brighter.
        alive: Likewise, the chance that the search gets as far as that gap.
        grad_chances: The gradients of the `chances`.
        votes: Each direction's share of being dominant.
    """

    radius: int
    adjacent: bool
    edges: Pointer
    alive: Pointer
    chances: Pointer
    grad_chances: Pointer
    votes: Pointer


def room_for_rays(radius: int) -> int:
    """How many vectors `make_rays` takes."""
    return 32 * radius + 16 * (2 * radius + 1) + 16


@inline
def make_rays(room: Pointer, radius: int, adjacent: bool) -> Rays:
    """Lay out the work in `room`."""
    chances = skip(room, 32 * radius)
    bins = 2 * radius + 1
    return Rays(
        radius, adjacent, room, skip(room, 16 * radius), chances, skip(chances, 8 * bins), skip(chances, 16 * bins)
    )


@stage
def find_chances(rays: Rays, gaps: Pointer, limit: float, scale: float) -> None:
    """The chance of each index in each direction."""
    radius = rays.radius
    one = splat(1, gaps)
    for gap in range(8 * radius):
        put(rays.edges, 2 * gap, sigmoid((0 - get(gaps, gap) - limit) * scale))
        put(rays.edges, 2 * gap + 1, sigmoid((get(gaps, gap) - limit) * scale))
    for direction in range(8):
        middle = skip(rays.chances, direction * (2 * radius + 1) + radius)
        alive_dark = alive_bright = rest = one
        for step in range(1, radius + 1):
            at = 2 * (direction * radius + step - 1)
            dark = get(rays.edges, at)
            bright = get(rays.edges, at + 1)
            put(rays.alive, at, alive_dark)
            put(rays.alive, at + 1, alive_bright)
            darker, brighter = alive_dark * dark, alive_bright * bright
            if rays.adjacent:
                alive_dark, alive_bright = darker, brighter
                if step < radius:  # The run must end here.
                    darker, brighter = darker * (1 - get(rays.edges, at + 2)), brighter * (1 - get(rays.edges, at + 3))
            else:
                alive_dark = alive_bright = alive_dark * (1 - dark - bright)
                if step == radius:
                    darker = brighter = splat(0, gaps)
            put(middle, -step, darker)
            put(middle, step, brighter)
            rest = rest - (darker + brighter)
        put(middle, 0, rest)


@stage
def chances_backward(rays: Rays, grad_gaps: Pointer) -> Vector:
    """From `grad_chances`, write the gradient of each gap and return that of the limit, both over the ramp."""
    radius = rays.radius
    zero = splat(0, grad_gaps)
    grad_limit = zero
    for direction in range(8):
        middle = skip(rays.grad_chances, direction * (2 * radius + 1) + radius)
        beyond_dark = beyond_bright = zero  # The mean grad, given that the search passes the step in hand.
        for step in range(radius, 0, -1):
            at = 2 * (direction * radius + step - 1)
            dark = get(rays.edges, at)
            bright = get(rays.edges, at + 1)
            if rays.adjacent:
                grad_dark = get(middle, -step) - get(middle, 1 - step) + beyond_dark
                grad_bright = get(middle, step) - get(middle, step - 1) + beyond_bright
                beyond_dark, beyond_bright = dark * grad_dark, bright * grad_bright
            elif step == radius:
                grad_dark = grad_bright = zero
            else:
                grad_dark = get(middle, -step) - get(middle, 0) - beyond_dark
                grad_bright = get(middle, step) - get(middle, 0) - beyond_dark
                beyond_dark = beyond_dark + dark * grad_dark + bright * grad_bright
            grad_dark = grad_dark * get(rays.alive, at) * (dark * (1 - dark))
            grad_bright = grad_bright * get(rays.alive, at + 1) * (bright * (1 - bright))
            put(grad_gaps, at // 2, grad_bright - grad_dark)
            grad_limit = grad_limit - (grad_bright + grad_dark)
    return grad_limit


@stage
def find_votes(rays: Rays, sharpness: float) -> None:
    """The softmax of how well each direction is aligned with the sum of the mean indices."""
    radius = rays.radius
    down = across = most = total = splat(0, rays.votes)
    for direction in range(8):
        middle = skip(rays.chances, direction * (2 * radius + 1) + radius)
        mean = splat(0, rays.votes)
        for step in range(1, radius + 1):
            mean += step * (get(middle, step) - get(middle, -step))
        down, across = down + _STEPS[direction, 0] * mean, across + _STEPS[direction, 1] * mean
    for direction in range(8):
        alignment = (down * _STEPS[direction, 0] + across * _STEPS[direction, 1]) * _SHORTENING[direction]
        put(rays.votes, direction, alignment)
        most = at_least(alignment, most)
    for direction in range(8):
        put(rays.votes, direction, decay((most - get(rays.votes, direction)) * sharpness))
        total += get(rays.votes, direction)
    inverse = 1 / total
    for direction in range(8):
        put(rays.votes, direction, get(rays.votes, direction) * inverse)


@inline
def _weight(rays: Rays, direction: int) -> Vector:
    return 8 * (get(rays.votes, direction) + get(rays.votes, (direction + 4) % 8))


@stage
def add_pairs(rays: Rays, live: Vector, sums: Pointer) -> None:
    """Add the weighted chance of each pair of indices along and to the left of each direction."""
    bins = 2 * rays.radius + 1
    for direction in range(4):  # Each goes with its opposite, which has the same weight.
        weight = _weight(rays, direction) * live
        left = skip(rays.chances, (direction + 2) * bins)
        right = skip(rays.chances, (direction + 6) % 8 * bins)
        for index in range(bins):
            ahead = weight * get(rays.chances, direction * bins + index)
            behind = weight * get(rays.chances, (direction + 4) * bins + index)
            row = skip(sums, index * bins)
            for other in range(bins):
                put(row, other, get(row, other) + ahead * get(left, other) + behind * get(right, other))


@stage
def pairs_backward(rays: Rays, grad_output: Pointer, sharpness: float) -> None:
    """Write the `grad_chances` from the gradient of the sums of pairs, which is plain numbers."""
    radius = rays.radius
    bins = 2 * rays.radius + 1
    zero = splat(0, grad_output)
    grad_weights = skip(rays.votes, 8)
    mean_grad = zero
    for direction in range(8):
        left, right = skip(rays.chances, (direction + 2) % 8 * bins), skip(rays.chances, (direction + 6) % 8 * bins)
        own_weight = _weight(rays, direction)
        right_weight = _weight(rays, (direction + 6) % 8)
        grad_weight = zero
        for index in range(bins):
            as_first = as_second = zero
            for other in range(bins):
                as_first += grad_output[index * bins + other] * get(left, other)
                as_second += grad_output[other * bins + index] * get(right, other)
            put(rays.grad_chances, direction * bins + index, own_weight * as_first + right_weight * as_second)
            grad_weight += as_first * get(rays.chances, direction * bins + index)
        put(grad_weights, direction, grad_weight)
        mean_grad += grad_weight * own_weight
    down = across = zero
    for direction in range(8):
        grad_vote = 8 * (get(grad_weights, direction) + get(grad_weights, (direction + 4) % 8))
        grad_alignment = get(rays.votes, direction) * (grad_vote - mean_grad) * (sharpness * _SHORTENING[direction])
        down, across = down + grad_alignment * _STEPS[direction, 0], across + grad_alignment * _STEPS[direction, 1]
    for direction in range(8):
        grad_mean = down * _STEPS[direction, 0] + across * _STEPS[direction, 1]
        for index in range(bins):
            add(rays.grad_chances, direction * bins + index, (index - radius) * grad_mean)
