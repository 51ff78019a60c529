"""The weight of a pair of patches for CUDA, and its derivatives. `../cpu/weights.py` derives the formulas.

A patch is the tuple of its sides, in the order that `kernels.nl_means.ops` gives, and a model is (c₁, c₂, flat).
"""

from typing import Any

import torch
import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.nl_means import ops as op

_SHARPNESS, _SLACK, _GAIN, _VARIANCE, _LEVEL = map(
    tl.constexpr, (op.SHARPNESS, op.SLACK, op.GAIN, op.VARIANCE, op.LEVEL)
)
_C1, _C2, _FLAT = map(tl.constexpr, range(3))
_EPS = tl.constexpr(torch.finfo(torch.float32).eps)


@triton.jit
def weigh(
    distance: Value,
    gap: Value,
    x: Values,
    y: Values,
    paired: Value,
    model: Values,
    FIT: tl.constexpr,
    SSIM: tl.constexpr,
) -> Any:
    """The weight without its gain, α, and the steps on the way, from the mean squared gaps of pixels and of means."""
    zero = tl.zeros_like(distance)
    residual = distance - gap
    alpha = zero + 1
    covariance = zero
    inverse = zero
    inverse_energy = zero + 1
    inverse_level = zero
    if len(x) > _VARIANCE:
        energy = x[_VARIANCE] + y[_VARIANCE]
        if FIT == "affine":
            covariance = 0.5 * (energy - residual)
            is_flat = y[_VARIANCE] <= (distance + x[_VARIANCE]) * _EPS + model[_FLAT]
            inverse = tl.where(is_flat, 0.0, 1 / tl.where(is_flat, 1.0, y[_VARIANCE]))
            if SSIM:
                size = tl.sqrt(x[_VARIANCE] * inverse)
                alpha = tl.where(covariance > 0, size, tl.where(covariance < 0, -size, covariance))
            else:
                alpha = covariance * inverse
            energy = x[_VARIANCE] + alpha * alpha * y[_VARIANCE]
            residual = energy - 2 * alpha * covariance
        if SSIM:
            inverse_energy = 1 / (energy + model[_C2])
            if FIT == "identity":
                inverse_level = 1 / (x[_LEVEL] + y[_LEVEL] + model[_C1])
    ratio = tl.where(residual < x[_SLACK], 0.0, residual - x[_SLACK]) * inverse_energy
    excess = ratio
    luminance = zero
    if SSIM and FIT == "identity":
        luminance = gap * inverse_level
        excess += (1 - ratio) * luminance
    exponent = excess * x[_SHARPNESS]
    weight = tl.where(paired & ~(exponent > 40), tl.exp(-tl.where(paired, exponent, 0.0)), 0.0)
    return weight, alpha, (excess, ratio, luminance, covariance, inverse, inverse_energy, inverse_level)


@triton.jit
def weigh_backward(
    distance: Value,
    gap: Value,
    x: Values,
    y: Values,
    paired: Value,
    model: Values,
    grad_total: Value,
    grad_scaled: Value,
    FIT: tl.constexpr,
    SSIM: tl.constexpr,
) -> Any:
    """From the gradients of w and of wα: wα, and the gradients of the distance, the gap, x's sides and y's."""
    weight, alpha, steps = weigh(distance, gap, x, y, paired, model, FIT, SSIM)
    excess, ratio, luminance, covariance, inverse, inverse_energy, inverse_level = steps
    zero = tl.zeros_like(distance)
    grad_gain = (grad_total + grad_scaled * alpha) * weight
    grad_log = grad_gain * x[_GAIN]
    slope = tl.where(ratio <= 0, 0.0, x[_SHARPNESS] * inverse_energy)
    grad_gap = zero
    if SSIM and FIT == "identity":
        slope = slope * (1 - luminance)
        grad_gap = grad_log * x[_SHARPNESS] * (ratio - 1) * inverse_level
    grad_residual = -grad_log * slope
    grad_x = -grad_log * excess, grad_log * slope, grad_gain
    grad_y = zero, zero, zero
    if len(x) > _VARIANCE:
        grad_energy = -grad_residual * ratio if SSIM else zero
        grad_var_x, grad_var_y = grad_energy, grad_energy
        if FIT == "affine":
            grad_energy += grad_residual
            grad_alpha = grad_scaled * weight * x[_GAIN]
            grad_covariance = -2 * alpha * grad_residual
            grad_var_x = grad_energy
            grad_var_y = alpha * alpha * grad_energy
            if SSIM:  # The α of least squares is at a minimum of the residual, which then adds nothing here.
                grad_alpha += 2 * (alpha * y[_VARIANCE] * grad_energy - covariance * grad_residual)
                grad_var_x += 0.5 * grad_alpha * alpha / tl.where(x[_VARIANCE] <= 0, 1.0, x[_VARIANCE])
                grad_var_y -= 0.5 * grad_alpha * alpha * inverse
            else:
                grad_covariance += grad_alpha * inverse
                grad_var_y -= grad_alpha * alpha * inverse
            grad_var_x, grad_var_y = grad_var_x + 0.5 * grad_covariance, grad_var_y + 0.5 * grad_covariance
            grad_residual = -0.5 * grad_covariance
        grad_x, grad_y = grad_x + (grad_var_x, -grad_gap * luminance), grad_y + (grad_var_y, -grad_gap * luminance)
    return weight * x[_GAIN] * alpha, grad_residual, grad_gap - grad_residual, grad_x, grad_y
