"""The SSIM family's formulas over one row of windows, and their derivatives.

The two signals are s = x + y and d = x − y. With a = 1 − S₁ = 2μd² / (μs² + μd² + 2c₁) and b = 1 − S₂ =
2σd² / (σs² + σd² + 2c₂), each form is a function of a and b. For the form CONTRAST the signals are x and y.
"""

from typing import NamedTuple

from torchsim.kernels.ssim.contract import FORMS
from torchsim.kernels.ssim.cpu.moments import WEIGHT
from torchsim.kernels.ssim.cpu.plan import Formula
from torchsim.kernels.toolkit.jit import inline, stage
from torchsim.kernels.toolkit.simd import (
    Pointer,
    Vector,
    at_least,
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

MAPS, CONTRAST, SSIM, STRUCTURE, DISTANCE_1, DISTANCE_2, DISTANCE_MAX, WITH_L1 = range(len(FORMS))


class MomentRow(NamedTuple):
    """How to read a row of moments of `length` windows, of which another tile sums the first `skip`.

    `origin` is what was taken off s, and `shift` is what the gradient takes off the second signal.
    """

    length: int
    skip: int
    pitch: int
    masked: bool
    origin: float
    shift: float


@inline
def _deficits(moments: Pointer, row: MomentRow, formula: Formula) -> tuple[Vector, Vector, Vector, Vector]:
    """a and b, and the reciprocals of their denominators."""
    mean_s = load(moments) + row.origin
    mean_d = load(moments + 2 * row.pitch)
    var_s = at_least(load(moments + row.pitch), 0)
    var_d = at_least(load(moments + 3 * row.pitch), 0)
    grad_means = 1 / (mean_s * mean_s + (mean_d * mean_d + 2 * formula.c1))
    grad_variances = 1 / (var_s + var_d + 2 * formula.c2)
    return 2 * mean_d * mean_d * grad_means, 2 * var_d * grad_variances, grad_means, grad_variances


@inline
def _deviation(moments: Pointer, pitch: int, noise: float) -> Vector:
    """A variance that the rounding of the mean explains is 0."""
    mean = load(moments)
    variance = load(moments + pitch)
    return sqrt(where(variance <= noise * (mean * mean), 0, variance))


@inline
def _contrast(moments: Pointer, row: MomentRow, formula: Formula) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """The contrast term, σx, σy, and the reciprocals of the denominators of the contrast and structure terms."""
    std_x = _deviation(moments, row.pitch, formula.noise)
    std_y = _deviation(moments + 2 * row.pitch, row.pitch, formula.noise)
    inverse_energy = 1 / (std_x * std_x + std_y * std_y + formula.c2)
    gap = std_x - std_y
    product = 2 * std_x * std_y + formula.c2
    # Each form keeps the digits at its own end.
    contrast = where(gap * gap < product, 1 - gap * gap * inverse_energy, product * inverse_energy)
    return contrast, std_x, std_y, inverse_energy, 1 / product


@inline
def _value(a: Vector, b: Vector, formula: Formula) -> Vector:
    if formula.form == SSIM:
        return a + b - a * b
    if formula.form == WITH_L1:
        return formula.w1 * (a + b - a * b)
    if formula.form == STRUCTURE:
        return b
    if formula.form == DISTANCE_2:
        return sqrt(formula.w1 * a + formula.w2 * b)
    if formula.form == DISTANCE_1:
        return formula.w1 * sqrt(a) + formula.w2 * sqrt(b)
    first, second = formula.w1 * formula.w1 * a, formula.w2 * formula.w2 * b
    return sqrt(where(first > second, first, second))


@inline
def _sqrt_derivative(value: Vector, noise: float) -> Vector:
    return where(value <= noise, 0, 0.5 / sqrt(value))


@inline
def _form_backward(a: Vector, b: Vector, formula: Formula, like: Pointer) -> tuple[Vector, Vector]:
    """The derivatives of `_value` by a and by b."""
    if formula.form == SSIM:
        return 1 - b, 1 - a
    if formula.form == WITH_L1:
        return formula.w1 * (1 - b), formula.w1 * (1 - a)
    if formula.form == STRUCTURE:
        return splat(0, like), splat(1, like)
    if formula.form == DISTANCE_2:
        slope = _sqrt_derivative(formula.w1 * a + formula.w2 * b, formula.noise * (formula.w1 + formula.w2))
        return formula.w1 * slope, formula.w2 * slope
    grad_a = formula.w1 * _sqrt_derivative(a, formula.noise)
    grad_b = formula.w2 * _sqrt_derivative(b, formula.noise)
    if formula.form == DISTANCE_1:
        return grad_a, grad_b
    a_leads = formula.w1 * formula.w1 * a > formula.w2 * formula.w2 * b
    return where(a_leads, grad_a, 0), where(a_leads, 0, grad_b)


@inline
def _own(values: Vector, column: int, row: MomentRow) -> Vector:
    """Zeros for the windows that are not this tile's to sum."""
    if column < row.skip:
        values = values - keep_first(values, row.skip - column)
    return keep_first(values, row.length - column)


@stage
def sum_row(moments: Pointer, row: MomentRow, formula: Formula) -> tuple[float, float]:
    """The sum of the form, and under a mask that of the windows' weights."""
    values = weights = splat(0, moments)
    for column in range(0, row.length, lanes(moments)):
        a, b, _, _ = _deficits(moments + column, row, formula)
        value = _value(a, b, formula)
        if row.masked:
            weight = load(moments + (WEIGHT * row.pitch + column))
            value = value * weight
            weights = weights + _own(weight, column, row)
        values += _own(value, column, row)
    return total(values), total(weights)


@stage
def map_row(moments: Pointer, row: MomentRow, formula: Formula, out: Pointer, gap: int) -> None:
    """Write the first map to `out`, and the second `gap` elements further."""
    for column in range(0, row.length, lanes(moments)):
        if formula.form == MAPS:
            first, second, _, _ = _deficits(moments + column, row, formula)
        else:
            first, std_x, std_y, _, inverse_product = _contrast(moments + column, row, formula)
            second = 1 - 4 * std_x * std_y * inverse_product
        store_first(out + column, first, row.length - column)
        store_first(out + (gap + column), second, row.length - column)


@inline
def _store_factors(
    moments: Pointer,
    row: MomentRow,
    formula: Formula,
    grad_means: tuple[Vector, Vector],
    factors: tuple[Vector, Vector],
    left: int,
    out: Pointer,
) -> None:
    """From each signal's ∂/∂μ and 2·∂/∂σ², write the planes that give the gradient once they are blurred back.

    A window adds its tap times ∂/∂μ + 2(v − μ)·∂/∂σ² to the gradient of a pixel v of a signal. The planes are the
    factors of the two signals, and the constant parts of the two outputs.
    """
    constant_0 = grad_means[0] - factors[0] * load(moments)
    constant_1 = grad_means[1] - factors[1] * (load(moments + 2 * row.pitch) - row.shift)
    store(out, keep_first(factors[0], left))
    store(out + row.pitch, keep_first(factors[1], left))
    store(out + 2 * row.pitch, keep_first(formula.mix[0] * constant_0 + formula.mix[1] * constant_1, left))
    store(out + 3 * row.pitch, keep_first(formula.mix[2] * constant_0 + formula.mix[3] * constant_1, left))


@inline
def _store_deficit_factors(
    moments: Pointer,
    row: MomentRow,
    formula: Formula,
    deficits: tuple[Vector, Vector, Vector, Vector],
    slopes: tuple[Vector, Vector],
    left: int,
    out: Pointer,
) -> None:
    a, b, grad_means, grad_variances = deficits
    slope_a, slope_b = 2 * slopes[0] * grad_means, 2 * slopes[1] * grad_variances
    grad_mean_s = 0 - slope_a * a * (load(moments) + row.origin)
    grad_mean_d = slope_a * (2 - a) * load(moments + 2 * row.pitch)
    _store_factors(moments, row, formula, (grad_mean_s, grad_mean_d), (0 - slope_b * b, slope_b * (2 - b)), left, out)


@stage
def row_backward(moments: Pointer, row: MomentRow, formula: Formula, out: Pointer) -> tuple[float, float]:
    """`sum_row`, which also writes the factors of that sum's gradient."""
    values = weights = splat(0, moments)
    for column in range(0, row.length, lanes(moments)):
        deficits = _deficits(moments + column, row, formula)
        value = _value(deficits[0], deficits[1], formula)
        # Under a mask, a window's weight in the sum cancels that by which its moments were divided.
        slopes = _form_backward(deficits[0], deficits[1], formula, moments)
        if row.masked:
            weight = load(moments + (WEIGHT * row.pitch + column))
            value = value * weight
            weights = weights + _own(weight, column, row)
        values += _own(value, column, row)
        _store_deficit_factors(moments + column, row, formula, deficits, slopes, row.length - column, out + column)
    return total(values), total(weights)


@stage
def map_row_backward(
    moments: Pointer, row: MomentRow, formula: Formula, grad_output: Pointer, gap: int, out: Pointer
) -> None:
    """Write the factors of the gradient of the two maps, whose own gradients lie as `map_row` writes them."""
    for column in range(0, row.length, lanes(moments)):
        here = moments + column
        left = row.length - column
        first = load_first(grad_output + column, left)
        second = load_first(grad_output + (gap + column), left)
        if row.masked:
            weight = load(here + WEIGHT * row.pitch)
            is_faint = weight < formula.faint
            first, second = where(is_faint, 0, first / weight), where(is_faint, 0, second / weight)
        if formula.form == CONTRAST:
            contrast, std_x, std_y, inverse_energy, inverse_product = _contrast(here, row, formula)
            grad_own = 0 - 2 * first * contrast * inverse_energy
            by_other = 2 * first * inverse_energy - 4 * formula.c2 * inverse_product * inverse_product * second
            factors = (
                where(std_x == 0, 0, grad_own + by_other * std_y / std_x),
                where(std_y == 0, 0, grad_own + by_other * std_x / std_y),
            )
            _store_factors(here, row, formula, (splat(0, out), splat(0, out)), factors, left, out + column)
        else:
            deficits = _deficits(here, row, formula)
            _store_deficit_factors(here, row, formula, deficits, (first, second), left, out + column)
