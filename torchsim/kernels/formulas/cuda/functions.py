"""What the kernels of formulas call, where Triton's own function is missing or less exact than torch's."""

from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Value


@triton.jit
def divide(numerator: Value, denominator: Value) -> Any:
    """Correctly rounded, so that x / x is 1."""
    numerator, denominator = tl.broadcast(numerator, denominator)
    return tl.div_rn(numerator, denominator)


@triton.jit
def larger(first: Value, second: Value) -> Any:
    """NaN stays."""
    return tl.maximum(first, second, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def smaller(first: Value, second: Value) -> Any:
    """NaN stays."""
    return tl.minimum(first, second, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def log1p(value: Value) -> Any:
    """log(1 + x). The quotient takes back what the sum has rounded off (Goldberg 1991)."""
    rounded = 1 + value
    logarithm = tl.log(rounded)
    return tl.where(rounded == 1, value, tl.where(rounded > 2, logarithm, logarithm * divide(value, rounded - 1)))


@triton.jit
def expm1(value: Value) -> Any:
    """eˣ − 1, likewise."""
    power = tl.exp(value)
    near_zero = (power - 1) * divide(value, tl.log(power))
    return tl.where(power == 1, value, tl.where(tl.abs(value) < 1, near_zero, power - 1))


@triton.jit
def pick(values: Value, places: Value) -> Any:
    """The values at some places, which are floats, and 0 where a place is negative."""
    return tl.where(places < 0, 0.0, tl.gather(values, tl.maximum(places, 0).to(tl.int32), 0))
