"""The SSIM family's formulas over one row of windows, and their derivatives.

A row of `moments` is four planes, `pitch` apart: the mean and variance of s = x + y, then those of d = x − y.
With a = 1 − S₁ = 2μd² / (μs² + μd² + 2c₁) and b = 1 − S₂ = 2σd² / (σs² + σd² + 2c₂), each form is a function of a, b.
"""

from typing import NamedTuple

from torchsim.kernels.cpu.jit import inline, stage
from torchsim.kernels.cpu.simd import (
    Pointer,
    Vector,
    keep_first,
    lanes,
    load,
    load_first,
    splat,
    sqrt,
    store,
    store_first,
    total,
    where,
)
from torchsim.kernels.ssim import DISTANCE_1, DISTANCE_2, MAPS, SSIM, STRUCTURE


class Formula(NamedTuple):
    """The form and its constants, for images of range 1. Under `noise` a square root has no slope worth following."""

    form: int
    c1: float
    c2: float
    w1: float
    w2: float
    noise: float


@inline
def _deficits(moments: Pointer, pitch: int, formula: Formula, origin: float) -> tuple[Vector, Vector, Vector, Vector]:
    """a and b, and the reciprocals of their denominators."""
    mean_s, mean_d = load(moments) + origin, load(moments + 2 * pitch)
    var_s, var_d = load(moments + pitch), load(moments + 3 * pitch)
    var_s, var_d = where(var_s < 0, 0, var_s), where(var_d < 0, 0, var_d)
    by_means = 1 / (mean_s * mean_s + (mean_d * mean_d + 2 * formula.c1))
    by_variances = 1 / (var_s + var_d + 2 * formula.c2)
    return 2 * mean_d * mean_d * by_means, 2 * var_d * by_variances, by_means, by_variances


@stage
def sum_row(moments: Pointer, pitch: int, count: int, formula: Formula, origin: float) -> float:
    """The sum of the form over `count` windows. `origin` is what was taken off s."""
    summed = splat(0, moments)
    for column in range(0, count, lanes(moments)):
        a, b, _, _ = _deficits(moments + column, pitch, formula, origin)
        if formula.form == SSIM:
            value = a + b - a * b
        elif formula.form == STRUCTURE:
            value = b
        elif formula.form == DISTANCE_2:
            value = sqrt(formula.w1 * a + formula.w2 * b)
        elif formula.form == DISTANCE_1:
            value = formula.w1 * sqrt(a) + formula.w2 * sqrt(b)
        else:
            a, b = formula.w1 * formula.w1 * a, formula.w2 * formula.w2 * b
            value = sqrt(where(a > b, a, b))
        summed += keep_first(value, count - column)
    return total(summed)


@stage
def map_row(moments: Pointer, pitch: int, count: int, formula: Formula, origin: float, out: Pointer, gap: int) -> None:
    """Write a to `out`, and b `gap` elements further."""
    for column in range(0, count, lanes(moments)):
        a, b, _, _ = _deficits(moments + column, pitch, formula, origin)
        store_first(out + column, a, count - column)
        store_first(out + (gap + column), b, count - column)


@inline
def _root_slope(value: Vector, noise: float) -> Vector:
    return where(value <= noise, 0, 0.5 / sqrt(value))


@stage
def derive_row(
    moments: Pointer,
    pitch: int,
    count: int,
    formula: Formula,
    origin: float,
    shift: float,
    upstream: Pointer,
    gap: int,
    sign: float,
    out: Pointer,
) -> None:
    """Write the four planes that, blurred back, give the gradient. `upstream` is one number, or a row as in `map_row`.

    A window adds its weight times ∂/∂μ + 2(v − μ)·∂/∂σ² to the gradient of a pixel v of s or d. The planes are the
    factor of s, the factor of d − `shift`, and the constant parts for s + sign·d and for s − sign·d.
    """
    for column in range(0, count, lanes(moments)):
        a, b, by_means, by_variances = _deficits(moments + column, pitch, formula, origin)
        left = count - column
        if formula.form == MAPS:
            slope_a, slope_b = load_first(upstream + column, left), load_first(upstream + (gap + column), left)
        else:
            if formula.form == SSIM:
                slope_a, slope_b = 1 - b, 1 - a
            elif formula.form == STRUCTURE:
                slope_a, slope_b = splat(0, out), splat(1, out)
            elif formula.form == DISTANCE_2:
                slope = _root_slope(formula.w1 * a + formula.w2 * b, formula.noise * (formula.w1 + formula.w2))
                slope_a, slope_b = formula.w1 * slope, formula.w2 * slope
            else:
                slope_a = formula.w1 * _root_slope(a, formula.noise)
                slope_b = formula.w2 * _root_slope(b, formula.noise)
                if formula.form != DISTANCE_1:
                    a_leads = formula.w1 * formula.w1 * a > formula.w2 * formula.w2 * b
                    slope_a, slope_b = where(a_leads, slope_a, 0), where(a_leads, 0, slope_b)
            slope_a, slope_b = slope_a * upstream[0], slope_b * upstream[0]
        slope_a, slope_b = 2 * slope_a * by_means, 2 * slope_b * by_variances
        mean_s, mean_d = load(moments + column), load(moments + (2 * pitch + column))
        factor_s, factor_d = 0 - slope_b * b, slope_b * (2 - b)
        constant_s = 0 - slope_a * a * (mean_s + origin) - factor_s * mean_s
        constant_d = sign * (slope_a * (2 - a) * mean_d - factor_d * (mean_d - shift))
        store(out + column, keep_first(factor_s, left))
        store(out + (pitch + column), keep_first(factor_d, left))
        store(out + (2 * pitch + column), keep_first(constant_s + constant_d, left))
        store(out + (3 * pitch + column), keep_first(constant_s - constant_d, left))
