"""The fit of a tile of pairs for CUDA, as `affine.model.Model` defines it, from the products of packed blocks.

A model is the tuple (bound on |α|, c₁, c₂, noise, the correlation of a product of 1). A side is the moments of some
blocks, shaped to broadcast over a tile. FIT is the fit's name, or "bounded" for an affine one with a bound.
"""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.pairs.cuda.products import DEVIATION, INVERSE, MEAN, Grid, Tile, moment, pack, packed_scale
from torchsim.kernels.toolkit.fits import BlockSets, Fitting

_BOUND, _C1, _C2, _NOISE, _UNIT = map(tl.constexpr, range(5))
_LEAST_NOISE = 5 * 2.0**-23  # Dividing by the deviations rounds too.
_BEYOND_ALL = tl.constexpr(1 << 29)  # No GPU holds so many blocks.


@triton.jit
def side(blocks: Values, first: Value, COUNT: tl.constexpr, AXIS: tl.constexpr) -> Any:
    """The side of COUNT blocks. What a fit does not use of it is never loaded."""
    found = ()
    for which in tl.static_range(MEAN + 1):
        found = found + (moment(blocks, which, first, COUNT, AXIS),)
    return found


@triton.jit
def exclusion(top: Value, column_count: Value, own: Value) -> Any:
    """What rows from `top` skip: the columns beyond a count, and those that equal their number modulo a period."""
    period = tl.where(own > 0, own, 2 * _BEYOND_ALL)
    return column_count, tl.where(own > 0, top % period, _BEYOND_ALL), period


@triton.jit
def skips_any(skipped: Values, left: Value, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> Any:
    """Whether a tile has pairs that are not `counted`. Few have, and the others need no mask."""
    count, top, period = skipped
    return (left + COLUMNS > count) | ((left + COLUMNS - 1 + period - top) % period < ROWS + COLUMNS - 1)


@triton.jit
def counted(skipped: Values, left: Value, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> Any:
    """Which pairs of a tile have a column that exists, and are not of a block with itself."""
    count, top, period = skipped
    columns = left + tl.arange(0, COLUMNS)[None]
    return (columns < count) & ((top + tl.arange(0, ROWS)[:, None]) % period != columns % period)


@triton.jit
def fit(model: Values, product: Value, x: Values, y: Values, FIT: tl.constexpr, SSIM: tl.constexpr) -> Any:
    """α, the signed deviation of αy, the sum of the variances of x and αy, and the variance of their difference."""
    projection = product * (x[DEVIATION] * model[_UNIT])  # Of x on y, and 0 for the affine fit by a flat y.
    variance = x[DEVIATION] * x[DEVIATION]
    if FIT == "identity" or FIT == "shift":
        fitted = tl.broadcast_to(y[DEVIATION], product.shape)
        alpha = tl.full(product.shape, 1, tl.float32)
    else:
        fitted = projection
        if SSIM:
            fitted = tl.where(projection > 0, x[DEVIATION], tl.where(projection < 0, -x[DEVIATION], projection))
        alpha = fitted * y[INVERSE]
        if FIT == "bounded":
            alpha, fitted = _clamp(alpha, model[_BOUND]), _clamp(fitted, model[_BOUND] * y[DEVIATION])
    if FIT == "affine" and not SSIM:  # The energy then only says what rounding can leave of a perfect fit.
        energy, residual = 2 * variance, variance - projection * projection
    else:
        energy, residual = variance + fitted * fitted, variance - fitted * (2 * projection - fitted)
    return alpha, fitted, energy, residual


@triton.jit
def _clamp(value: Value, limit: Value) -> Any:
    return tl.minimum(tl.maximum(value, -limit, tl.PropagateNan.ALL), limit, tl.PropagateNan.ALL)


@triton.jit
def above_noise(model: Values, energy: Value, residual: Value) -> Any:
    """A residual within rounding counts as 0."""
    return tl.where(residual <= model[_NOISE] * energy, 0.0, residual)


@triton.jit
def means(x: Value, y: Value) -> Any:
    """The `gap` and the `level` of one channel's means."""
    return (x - y) * (x - y), x * x + y * y


@triton.jit
def cost(
    model: Values, energy: Value, residual: Value, means: Values, slack: Value, FIT: tl.constexpr, SSIM: tl.constexpr
) -> Any:
    """The mean squared error or 1 − SSIM, beyond a `slack` that may be None."""
    value = residual + means[0] if FIT == "identity" and not SSIM else residual
    if slack is not None:
        value = tl.maximum(value - slack, 0.0, tl.PropagateNan.ALL)
    if SSIM:
        value /= energy + model[_C2]
        if FIT == "identity":
            value += (1 - value) * means[0] / (means[1] + model[_C1])
    return value


@triton.jit
def score(model: Values, product: Value, x: Values, y: Values, FIT: tl.constexpr, SSIM: tl.constexpr) -> Any:
    """The RMS error, or SSIM."""
    _, _, energy, residual = fit(model, product, x, y, FIT, SSIM)
    value = cost(model, energy, above_noise(model, energy, residual), means(x[MEAN], y[MEAN]), None, FIT, SSIM)
    return 1 - value if SSIM else tl.sqrt(value)


@triton.jit
def _over(numerator: Value, denominator: Value) -> Any:
    return numerator / tl.where(denominator == 0, float("inf"), denominator)


@triton.jit
def score_backward(
    model: Values,
    product: Value,
    x: Values,
    y: Values,
    value: Value,
    grad_output: Value,
    FIT: tl.constexpr,
    SSIM: tl.constexpr,
) -> Any:
    """From a score's `value` and gradient, the gradients of the covariance, and of x's and y's (mean, variance)."""
    alpha, fitted, energy, residual = fit(model, product, x, y, FIT, SSIM)
    residual = above_noise(model, energy, residual)
    gap, level = means(x[MEAN], y[MEAN])
    grad_level = tl.zeros_like(product)
    if SSIM:
        ratio = residual / (energy + model[_C2])
        grad_gap = -grad_output * (1 - ratio) / (level + model[_C1])
        grad_level = -grad_gap * gap / (level + model[_C1])
        grad_ratio = -grad_output * (1 - gap / (level + model[_C1])) if FIT == "identity" else -grad_output
        grad_residual = tl.where(residual == 0, 0.0, grad_ratio / (energy + model[_C2]))
        grad_energy = grad_residual * (1 - ratio)
    else:
        grad_gap = _over(0.5 * grad_output, value)
        grad_residual = tl.where(residual == 0, 0.0, grad_gap)
        grad_energy = grad_residual
    grad_mean_x, grad_mean_y = tl.zeros_like(product), tl.zeros_like(product)
    grad_var_x, grad_var_y = grad_energy, alpha * alpha * grad_energy
    if FIT == "identity":
        step = (x[MEAN] - y[MEAN]) * grad_gap
        grad_mean_x, grad_mean_y = 2 * (x[MEAN] * grad_level + step), 2 * (y[MEAN] * grad_level - step)
    elif SSIM and FIT != "shift":  # The α of least squares is at a minimum or a bound, and adds nothing.
        grad_log_alpha = fitted * (fitted * grad_energy - product * (x[DEVIATION] * model[_UNIT]) * grad_residual)
        grad_log_alpha = tl.where(x[DEVIATION] * y[INVERSE] > model[_BOUND], 0.0, grad_log_alpha)
        grad_var_x += _over(grad_log_alpha, x[DEVIATION] * x[DEVIATION])
        grad_var_y -= grad_log_alpha * (y[INVERSE] * y[INVERSE])
    return -2 * alpha * grad_residual, (grad_mean_x, grad_var_x), (grad_mean_y, grad_var_y)


def packed(operands: BlockSets, model: Fitting, tile: Tile) -> tuple[Tensor, Tensor]:
    """The packed ranges and domains."""
    negligible = model.flat if model.fit == "affine" else 0
    return pack(operands.ranges, tile), pack(operands.domains, tile, model.flat, negligible)


def arguments(operands: BlockSets, model: Fitting, grid: Grid) -> dict[str, Any]:
    """The arguments that say which blocks are fitted, and how."""
    x, y = packed(operands, model, grid.tile)
    unit = 1 / (grid.length * packed_scale(grid.length) ** 2)
    numbers = min(model.max_alpha, 1e38), model.c1, model.c2, max(model.noise, _LEAST_NOISE), unit
    fit = "bounded" if model.fit == "affine" and model.max_alpha < math.inf else model.fit
    return {"x": x, "y": y, "model": tuple(map(float, numbers)), "FIT": fit, "SSIM": model.criterion == "ssim"}
