"""The SSIM family's formulas on a window's cell, and their derivatives. `kernels/ssim/cpu/forms.py` derives them.

`formula` is (c₁, c₂, w₁, w₂, origin, shift), and `mix` says how much of each signal's gradient goes to each output.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.core.numerics import faint_weight
from torchsim.kernels.ssim.cuda.moments import MEAN_0, MEAN_1, VARIANCE_0, VARIANCE_1, WEIGHT

_C1, _C2, _W1, _W2, _ORIGIN, _SHIFT = map(tl.constexpr, range(6))
_FAINT = tl.constexpr(faint_weight(torch.float32))
_NOISE = tl.constexpr((8 * torch.finfo(torch.float32).eps) ** 2)


@triton.jit
def _deficits(cell: Values, formula: Values) -> Any:
    """a and b, and 2 over each of their denominators."""
    mean_s = cell[MEAN_0] + formula[_ORIGIN]
    mean_d = cell[MEAN_1]
    var_s = tl.maximum(cell[VARIANCE_0], 0.0, propagate_nan=tl.PropagateNan.ALL)
    var_d = tl.maximum(cell[VARIANCE_1], 0.0, propagate_nan=tl.PropagateNan.ALL)
    grad_means = 2 / (mean_s * mean_s + (mean_d * mean_d + 2 * formula[_C1]))
    grad_variances = 2 / (var_s + var_d + 2 * formula[_C2])
    return mean_d * mean_d * grad_means, var_d * grad_variances, grad_means, grad_variances


@triton.jit
def cancellation(cell: Values, squares: Values, formula: Values) -> Any:
    """For each signal, by how much the rounding of its mean square is magnified in b."""
    grad_variances = _deficits(cell, formula)[3]
    return squares[0] * grad_variances, squares[1] * grad_variances


@triton.jit
def _deviation(mean: Value, variance: Value) -> Any:
    return tl.sqrt(tl.where(variance <= mean * mean * _NOISE, 0.0, variance))


@triton.jit
def _contrast(cell: Values, formula: Values) -> Any:
    """The contrast term, σx, σy, and the reciprocals of the denominators of the contrast and structure terms."""
    std_x, std_y = _deviation(cell[MEAN_0], cell[VARIANCE_0]), _deviation(cell[MEAN_1], cell[VARIANCE_1])
    inverse_energy = 1 / (std_x * std_x + std_y * std_y + formula[_C2])
    spread = (std_x - std_y) * (std_x - std_y)
    product = 2 * std_x * std_y + formula[_C2]
    return (
        tl.where(spread < product, 1 - spread * inverse_energy, product * inverse_energy),
        std_x,
        std_y,
        inverse_energy,
        1 / product,
    )


@triton.jit
def maps_of(cell: Values, formula: Values, FORM: tl.constexpr) -> Any:
    """The window's value in each of the two maps."""
    if FORM == "contrast":
        first, std_x, std_y, _, inverse_product = _contrast(cell, formula)
        second = 1 - 4 * std_x * std_y * inverse_product
    else:
        first, second, _, _ = _deficits(cell, formula)
    return first, second


@triton.jit
def value_of(cell: Values, formula: Values, FORM: tl.constexpr) -> Any:
    """The window's value in a mean."""
    a, b, _, _ = _deficits(cell, formula)
    w1, w2 = formula[_W1], formula[_W2]
    if FORM == "ssim":
        value = a + b * (1 - a)
    elif FORM == "l1_ssim":
        value = w1 * (a + b * (1 - a))
    elif FORM == "structure":
        value = b
    elif FORM == "distance_2":
        value = tl.sqrt(w1 * a + w2 * b)
    elif FORM == "distance_1":
        value = w1 * tl.sqrt(a) + w2 * tl.sqrt(b)
    else:
        value = tl.sqrt(tl.where(w1 * w1 * a > w2 * w2 * b, w1 * w1 * a, w2 * w2 * b))
    return value


@triton.jit
def quotient(numerator: Value, denominator: Value) -> Any:
    """The quotient, or 0 where the denominator is."""
    return tl.where(denominator == 0, 0.0, numerator / tl.where(denominator == 0, 1.0, denominator))


@triton.jit
def over_weight(slope: Value, cell: Values) -> Any:
    """The slope of a map over its window's weight, or 0 where that is faint."""
    return quotient(slope, tl.where(cell[WEIGHT] < _FAINT, 0.0, cell[WEIGHT]))


@triton.jit
def _sqrt_derivative(value: Value, noise: Value) -> Any:
    return tl.where(value <= noise, 0.0, 0.5 / tl.sqrt(tl.where(value <= noise, 1.0, value)))


@triton.jit
def form_backward(cell: Values, formula: Values, FORM: tl.constexpr) -> Any:
    """The derivatives of `value_of` by a and by b."""
    a, b, _, _ = _deficits(cell, formula)
    w1, w2 = formula[_W1], formula[_W2]
    if FORM == "ssim":
        grad_a, grad_b = 1 - b, 1 - a
    elif FORM == "l1_ssim":
        grad_a, grad_b = w1 - w1 * b, w1 - w1 * a
    elif FORM == "structure":
        grad_a = tl.zeros_like(a)
        grad_b = tl.zeros_like(a) + 1
    elif FORM == "distance_2":
        slope = _sqrt_derivative(w1 * a + w2 * b, (w1 + w2) * _NOISE)
        grad_a, grad_b = w1 * slope, w2 * slope
    else:
        grad_a, grad_b = w1 * _sqrt_derivative(a, _NOISE), w2 * _sqrt_derivative(b, _NOISE)
        if FORM != "distance_1":
            a_leads = w1 * w1 * a > w2 * w2 * b
            grad_a, grad_b = tl.where(a_leads, grad_a, 0.0), tl.where(a_leads, 0.0, grad_b)
    return grad_a, grad_b


@triton.jit
def factors_of(
    cell: Values, slopes: Values, formula: Values, mix: Values, FORM: tl.constexpr, GRADIENTS: tl.constexpr
) -> Any:
    """From the derivatives by the two maps: the factors of the two signals, and a constant part for each output."""
    if FORM == "contrast":
        contrast, std_x, std_y, inverse_energy, inverse_product = _contrast(cell, formula)
        grad_own = -2 * slopes[0] * contrast * inverse_energy
        by_other = 2 * slopes[0] * inverse_energy - 4 * formula[_C2] * inverse_product * inverse_product * slopes[1]
        factor_0 = quotient(grad_own * std_x + by_other * std_y, std_x)
        factor_1 = quotient(grad_own * std_y + by_other * std_x, std_y)
        constant_0, constant_1 = -factor_0 * cell[MEAN_0], -factor_1 * cell[MEAN_1]
    else:
        a, b, grad_means, grad_variances = _deficits(cell, formula)
        slope_a, slope_b = slopes[0] * grad_means, slopes[1] * grad_variances
        factor_0, factor_1 = -slope_b * b, slope_b * (2 - b)
        constant_0 = -slope_a * a * (cell[MEAN_0] + formula[_ORIGIN]) - factor_0 * cell[MEAN_0]
        constant_1 = slope_a * (2 - a) * cell[MEAN_1] - factor_1 * (cell[MEAN_1] - formula[_SHIFT])
    factors = factor_0, factor_1, mix[0] * constant_0 + mix[1] * constant_1
    if GRADIENTS == 2:
        factors = factors + (mix[2] * constant_0 + mix[3] * constant_1,)
    return factors


@triton.jit
def store_gradients(
    outputs: Values,
    at: Value,
    kept: Value,
    factors: Values,
    cell: Values,
    shift: Value,
    scale: Value,
    mix: Values,
    l1: Value,
    FORM: tl.constexpr,
    MASKED: tl.constexpr,
) -> None:
    """Join the factors, blurred back to a pixel, with that pixel's own cell. `l1` is the factor on its |x − y|."""
    from_0 = factors[0] * cell[MEAN_0]
    from_1 = factors[1] * (cell[MEAN_1] - shift)
    if FORM == "l1_ssim":
        from_1 += tl.where(cell[MEAN_1] == 0, 0.0, tl.where(cell[MEAN_1] < 0, -l1, l1))
    for output in tl.static_range(len(factors) - 2):
        gradient = (factors[2 + output] + mix[2 * output] * from_0 + mix[2 * output + 1] * from_1) * scale
        if MASKED:
            gradient = tl.where(cell[WEIGHT] == 0, 0.0, gradient * cell[WEIGHT])
        tl.store(outputs[output] + at, gradient, kept)
