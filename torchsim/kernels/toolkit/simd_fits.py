"""The affine fit on vectors, as `affine.model.Model` defines it."""

import math
from typing import NamedTuple

from torchsim.kernels.toolkit.fits import Fitting
from torchsim.kernels.toolkit.jit import inline
from torchsim.kernels.toolkit.simd import Vector, at_least, at_most, splat, sqrt, where

IDENTITY, SHIFT, AFFINE = range(3)


class FitNumbers(NamedTuple):
    """The fit, whether the criterion is SSIM, and the model's numbers."""

    fit: int
    ssim: bool
    bound: float
    c1: float
    c2: float
    noise: float
    flat: float


class BlockMoments(NamedTuple):
    """A block's mean, variance and deviation, and 1 / the deviation, or 0 if it is flat."""

    mean: Vector
    variance: Vector
    deviation: Vector
    inverse: Vector


def make_model(fitting: Fitting) -> FitNumbers:
    """The model from the settings of an op."""
    return FitNumbers(
        fit=("identity", "shift", "affine").index(fitting.fit),
        ssim=fitting.criterion == "ssim",
        bound=float(fitting.max_alpha),
        c1=float(fitting.c1),
        c2=float(fitting.c2),
        noise=float(fitting.noise),
        flat=float(fitting.flat),
    )


@inline
def best_alpha(model: FitNumbers, covariance: Vector, x: BlockMoments, y: BlockMoments) -> Vector:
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
def _residual(model: FitNumbers, covariance: Vector, x: BlockMoments, y: BlockMoments) -> tuple[Vector, Vector, Vector]:
    """α, the sum of the variances of x and αy, and the variance of their difference."""
    alpha = splat(1, covariance)
    energy = x.variance + y.variance
    if model.fit == AFFINE:
        alpha = best_alpha(model, covariance, x, y)
        energy = x.variance + alpha * alpha * y.variance
        covariance = alpha * covariance
    residual = energy - 2 * covariance
    return alpha, energy, where(residual <= model.noise * energy, 0, residual)


@inline
def cost(model: FitNumbers, covariance: Vector, x: BlockMoments, y: BlockMoments) -> Vector:
    """The mean squared error, or 1 − SSIM."""
    _, energy, value = _residual(model, covariance, x, y)
    if model.ssim:
        value = value / (energy + model.c2)
    if model.fit == IDENTITY:
        gap = (x.mean - y.mean) * (x.mean - y.mean)
        value += (1 - value) * gap / (x.mean * x.mean + y.mean * y.mean + model.c1) if model.ssim else gap
    return value


@inline
def score(model: FitNumbers, covariance: Vector, x: BlockMoments, y: BlockMoments) -> Vector:
    """The RMS error, or SSIM."""
    value = cost(model, covariance, x, y)
    return 1 - value if model.ssim else sqrt(value)


@inline
def excess(
    model: FitNumbers, covariance: Vector, x: BlockMoments, y: BlockMoments, gap: Vector, level: Vector, slack: Vector
) -> tuple[Vector, Vector]:
    """α and the cost beyond the `slack`, for any channels. `gap` and `level` are those of `affine.model.Model.cost`."""
    alpha, energy, residual = _residual(model, covariance, x, y)
    if not model.ssim:
        return alpha, at_least(residual + gap - slack, 0)
    ratio = at_least(residual - slack, 0) / (energy + model.c2)
    if model.fit == IDENTITY:
        ratio = ratio + (1 - ratio) * gap / (level + model.c1)
    return alpha, ratio


@inline
def score_slopes(
    model: FitNumbers, covariance: Vector, x: BlockMoments, y: BlockMoments, value: Vector, grad_output: Vector
) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """From a score's `value` and gradient, the gradients of the covariance, and of x's and y's mean and variance."""
    alpha, energy, residual = _residual(model, covariance, x, y)
    step = x.mean - y.mean
    by_level = splat(0, covariance)
    if model.ssim:
        ratio = residual / (energy + model.c2)
        grad_ratio = 0 - grad_output
        grad_gap = by_level
        if model.fit == IDENTITY:
            inverse = 1 / (x.mean * x.mean + y.mean * y.mean + model.c1)
            grad_gap = grad_ratio * (1 - ratio) * inverse
            grad_ratio = grad_ratio * (1 - step * step * inverse)
            by_level = 0 - grad_gap * step * step * inverse
        grad_residual = where(residual == 0, 0, grad_ratio / (energy + model.c2))
        by_energy = grad_residual * (1 - ratio)
    else:
        grad_cost = where(value == 0, 0, 0.5 * grad_output / value)
        grad_gap = grad_cost if model.fit == IDENTITY else by_level
        by_energy = grad_residual = where(residual == 0, 0, grad_cost)
    grad_var_x, grad_var_y = by_energy, alpha * alpha * by_energy
    if model.fit == AFFINE and model.ssim:  # The α of least squares is at a minimum or a bound, and adds nothing.
        grad_log_alpha = alpha * (alpha * y.variance * by_energy - covariance * grad_residual)
        grad_log_alpha = where(x.deviation * y.inverse > model.bound, 0, grad_log_alpha)
        grad_var_x += where(x.variance == 0, 0, grad_log_alpha / x.variance)
        grad_var_y -= grad_log_alpha * (y.inverse * y.inverse)
    grad_mean_x, grad_mean_y = 2 * (x.mean * by_level + step * grad_gap), 2 * (y.mean * by_level - step * grad_gap)
    return -2 * alpha * grad_residual, grad_mean_x, grad_var_x, grad_mean_y, grad_var_y
