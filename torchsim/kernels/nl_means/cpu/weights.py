"""The weights of non-local means for one offset over a rectangle, and their derivatives.

`distances` holds the sum of squared differences over each pair of patches, and `gaps` that of their means. Where the
weighting is `mirrored`, a pair has one weight for both directions, and both ends are served at once.
"""

from typing import NamedTuple

from torchsim.kernels.nl_means.cpu.planes import Planes, row_of
from torchsim.kernels.nl_means.ops import GAIN, LEVEL, SHARPNESS, SLACK, VARIANCE
from torchsim.kernels.toolkit.jit import inline, stage
from torchsim.kernels.toolkit.simd import (
    Pointer,
    Vector,
    add_first,
    at_least,
    decay,
    lanes,
    load,
    load_first,
    splat,
    sqrt,
    store,
    where,
)
from torchsim.kernels.toolkit.simd_fits import AFFINE, IDENTITY, FitNumbers


class Weighting(NamedTuple):
    """The model, the factors that turn the two sums into means, and the precision of their type."""

    model: FitNumbers
    mirrored: bool
    per_distance: float
    per_gap: float
    eps: float


class Endpoint(NamedTuple):
    """One end of the pairs: its `sides` and their gradients, its sums of weights, and scratch for weights times α."""

    sides: Planes
    grads: Planes
    totals: Planes
    scaled: Planes


class _Terms(NamedTuple):
    weight: Vector
    alpha: Vector
    excess: Vector
    beyond: Vector
    covariance: Vector
    inverse: Vector
    inverse_energy: Vector
    inverse_level: Vector
    luminance: Vector


@inline
def _terms(
    weighting: Weighting, distance: Pointer, gap: Pointer, own: Pointer, other: Pointer, step: int, left: int
) -> _Terms:
    """The weight without its gain, α, and what their derivatives need."""
    model = weighting.model
    zero, alpha = splat(0, own), splat(1, own)
    covariance = inverse = inverse_energy = inverse_level = luminance = energy = squared_gap = zero
    residual = whole = load(distance) * weighting.per_distance
    if model.ssim or model.fit != IDENTITY:
        squared_gap = load(gap) * weighting.per_gap
        residual = whole - squared_gap
    if model.ssim or model.fit == AFFINE:
        var_x, var_y = load_first(own + VARIANCE * step, left), load_first(other + VARIANCE * step, left)
        energy = var_x + var_y
        if model.fit == AFFINE:
            covariance = 0.5 * (energy - residual)
            inverse = where(var_y <= weighting.eps * (whole + var_x) + model.flat, 0, 1 / var_y)
            if model.ssim:
                size = sqrt(var_x * inverse)
                alpha = where(covariance > 0, size, where(covariance < 0, 0 - size, covariance))
            else:
                alpha = covariance * inverse
            energy = var_x + alpha * alpha * var_y
            residual = energy - 2 * alpha * covariance
    excess = beyond = at_least(residual - load_first(own + SLACK * step, left), 0)
    if model.ssim:
        inverse_energy = 1 / (energy + model.c2)
        excess = beyond * inverse_energy
        if model.fit == IDENTITY:
            level = load_first(own + LEVEL * step, left) + load_first(other + LEVEL * step, left)
            inverse_level = 1 / (level + model.c1)
            luminance = squared_gap * inverse_level
            excess += (1 - excess) * luminance
    weight = decay(excess * load_first(own + SHARPNESS * step, left))
    return _Terms(weight, alpha, excess, beyond, covariance, inverse, inverse_energy, inverse_level, luminance)


@inline
def _weigh(weighting: Weighting, distances: Planes, gaps: Planes, own: Endpoint, other: Endpoint) -> None:
    step = own.sides.step
    for row in range(distances.rows):
        distance, gap = row_of(distances, 0, row), row_of(gaps, 0, row)
        mine, theirs = row_of(own.sides, 0, row), row_of(other.sides, 0, row)
        for x in range(0, distances.columns, lanes(mine)):
            left = distances.columns - x
            terms = _terms(weighting, distance + x, gap + x, mine + x, theirs + x, step, left)
            weight = terms.weight * load_first(mine + (GAIN * step + x), left)
            add_first(row_of(own.totals, 0, row) + x, weight, left)
            store(row_of(own.scaled, 0, row) + x, weight * terms.alpha)
            if weighting.mirrored:
                weight = terms.weight * load_first(theirs + (GAIN * step + x), left)
                add_first(row_of(other.totals, 0, row) + x, weight, left)
                store(row_of(other.scaled, 0, row) + x, weight)


@stage
def weigh(weighting: Weighting, distances: Planes, gaps: Planes, own: Endpoint, other: Endpoint) -> None:
    """Add the weights to `totals`, and write them times α to `scaled`."""
    model = weighting.model
    if weighting.mirrored and model.fit == IDENTITY and not model.ssim:  # Given as constants, these leave no branch.
        plain = Weighting(FitNumbers(IDENTITY, False, *model[2:]), True, *weighting[2:])
        _weigh(plain, distances, gaps, own, other)
    else:
        _weigh(weighting, distances, gaps, own, other)


@inline
def _end_backward(end: Endpoint, row: int, x: int, left: int, t: _Terms, slope: Vector) -> tuple[Vector, Vector]:
    """The gradients of log(weight) and of α, from one end. `slope` is that of log(weight) by the slack."""
    gain = load_first(row_of(end.sides, GAIN, row) + x, left)
    scaled = row_of(end.scaled, 0, row) + x
    grad_scaled = load(scaled)
    store(scaled, t.weight * gain * t.alpha)
    grad_gain = (load_first(row_of(end.totals, 0, row) + x, left) + grad_scaled * t.alpha) * t.weight
    if end.grads.channels:
        add_first(row_of(end.grads, SHARPNESS, row) + x, 0 - grad_gain * gain * t.excess, left)
        add_first(row_of(end.grads, SLACK, row) + x, grad_gain * gain * slope, left)
        add_first(row_of(end.grads, GAIN, row) + x, grad_gain, left)
    return grad_gain * gain, grad_scaled * t.weight * gain


@stage
def weigh_backward(weighting: Weighting, distances: Planes, gaps: Planes, own: Endpoint, other: Endpoint) -> None:
    """The adjoint of `weigh`, in place, which adds to the `grads` of both ends.

    `totals` are gradients. `scaled` comes as its gradient and leaves as its value. `distances` and `gaps` come as
    values and leave as gradients.
    """
    model = weighting.model
    step = own.sides.step
    for row in range(distances.rows):
        distance, gap = row_of(distances, 0, row), row_of(gaps, 0, row)
        mine, theirs = row_of(own.sides, 0, row), row_of(other.sides, 0, row)
        grad_mine, grad_theirs = row_of(own.grads, 0, row), row_of(other.grads, 0, row)
        for x in range(0, distances.columns, lanes(mine)):
            left = distances.columns - x
            t = _terms(weighting, distance + x, gap + x, mine + x, theirs + x, step, left)
            sharpness = load_first(mine + (SHARPNESS * step + x), left)
            slope = sharpness * (1 - t.luminance) * t.inverse_energy if model.ssim else sharpness
            slope = where(t.beyond <= 0, 0, slope)
            grad_log, grad_alpha = _end_backward(own, row, x, left, t, slope)
            if weighting.mirrored:
                grad_log += _end_backward(other, row, x, left, t, slope)[0]
            grad_residual = 0 - grad_log * slope
            ratio = t.beyond * t.inverse_energy
            grad_energy = 0 - grad_residual * ratio
            grad_gap = splat(0, mine)
            if model.ssim and model.fit == IDENTITY:
                grad_gap = grad_log * sharpness * (ratio - 1) * t.inverse_level
                add_first(grad_mine + (LEVEL * step + x), 0 - grad_gap * t.luminance, left)
                add_first(grad_theirs + (LEVEL * step + x), 0 - grad_gap * t.luminance, left)
            if model.ssim or model.fit == AFFINE:
                grad_var_x = grad_var_y = grad_energy
                if model.fit == AFFINE:
                    var_x = load_first(mine + (VARIANCE * step + x), left)
                    var_y = load_first(theirs + (VARIANCE * step + x), left)
                    grad_energy += grad_residual
                    grad_alpha += 2 * (t.alpha * var_y * grad_energy - t.covariance * grad_residual)
                    grad_covariance = 0 - 2 * t.alpha * grad_residual
                    grad_var_x, grad_var_y = grad_energy, t.alpha * t.alpha * grad_energy
                    if model.ssim:
                        grad_var_x += where(var_x <= 0, 0, 0.5 * grad_alpha * t.alpha / var_x)
                        grad_var_y -= 0.5 * grad_alpha * t.alpha * t.inverse
                    else:
                        grad_covariance += grad_alpha * t.inverse
                        grad_var_y -= grad_alpha * t.alpha * t.inverse
                    grad_var_x, grad_var_y = grad_var_x + 0.5 * grad_covariance, grad_var_y + 0.5 * grad_covariance
                    grad_residual = -0.5 * grad_covariance
                add_first(grad_mine + (VARIANCE * step + x), grad_var_x, left)
                add_first(grad_theirs + (VARIANCE * step + x), grad_var_y, left)
            store(distance + x, grad_residual * weighting.per_distance)
            store(gap + x, (grad_gap - grad_residual) * weighting.per_gap)
