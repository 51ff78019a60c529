"""The affine fit on vectors, as `affine.model.Model` defines it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchsim.kernels.cpu.jit import inline
from torchsim.kernels.cpu.simd import Vector, at_least, at_most, where

IDENTITY, SHIFT, AFFINE = range(3)


class Model(NamedTuple):
    """The fit, whether the criterion is SSIM, and the model's numbers."""

    fit: int
    ssim: bool
    bound: float
    c1: float
    c2: float
    noise: float


class Side(NamedTuple):
    """A block's mean, variance and deviation, and 1 / the deviation, or 0 if it is flat."""

    mean: Vector
    variance: Vector
    deviation: Vector
    inverse: Vector


def make_model(fit: str, criterion: str, numbers: Sequence[float]) -> Model:
    """The model from the arguments of an op."""
    return Model(("identity", "shift", "affine").index(fit), criterion == "ssim", *numbers[:4])


@inline
def best_alpha(model: Model, covariance: Vector, x: Side, y: Side) -> Vector:
    """The scale of the affine fit."""
    if model.ssim:
        size = x.deviation * y.inverse
        alpha = where(covariance > 0, size, where(covariance < 0, 0 - size, covariance))
    else:
        alpha = covariance * (y.inverse * y.inverse)
    if model.bound < math.inf:
        alpha = at_most(at_least(alpha, -model.bound), model.bound)
    return alpha


@inline
def cost(model: Model, covariance: Vector, x: Side, y: Side) -> Vector:
    """The mean squared error, or 1 − SSIM."""
    if model.fit == AFFINE:
        alpha = best_alpha(model, covariance, x, y)
        energy, covariance = x.variance + alpha * alpha * y.variance, alpha * covariance
    else:
        energy = x.variance + y.variance
    value = energy - 2 * covariance
    value = where(value <= model.noise * energy, 0, value)
    if model.ssim:
        value = value / (energy + model.c2)
    if model.fit == IDENTITY:
        gap = (x.mean - y.mean) * (x.mean - y.mean)
        value += (1 - value) * gap / (x.mean * x.mean + y.mean * y.mean + model.c1) if model.ssim else gap
    return value
