"""Products and inverses of small matrices, with the precision of float32.

Tensor cores take a product as three of float16. That is as exact as three of TF32, for half the registers, and a result
is already laid out as the next product needs it. Before sm_80, Triton uses no tensor cores, and nothing is split.
"""

from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Values

_TOLERANCE = tl.constexpr(1e-5)  # The most that an eigenvalue of an inverse may be off, as a share of itself.
_MOST_STEPS = tl.constexpr(12)  # A condition of 10⁵ takes 11 at most.


@triton.jit
def _bounded_operand(matrix: Value, most: Value, SPLITS: tl.constexpr) -> Any:
    if SPLITS:
        unit = tl.maximum(most, 1e-30) / 2**14
        scaled = matrix * (1 / unit)
        high = scaled.to(tl.float16)
        parts = high, (scaled - high.to(tl.float32)).to(tl.float16), unit
    else:
        parts = matrix, matrix, 1.0
    return parts


@triton.jit
def operand(matrix: Value, SPLITS: tl.constexpr) -> Any:
    """What `product` takes. With `SPLITS`, two matrices of float16 that hold 22 bits between them, and their unit."""
    return _bounded_operand(matrix, tl.max(tl.abs(matrix)), SPLITS)


@triton.jit
def transposed(parts: Values) -> Any:
    """Of an `operand`."""
    return tl.trans(parts[0]), tl.trans(parts[1]), parts[2]


@triton.jit
def _columns(matrix: Value, first: Value) -> Any:
    """16 of them."""
    blocks = tl.reshape(matrix, (matrix.shape[0], matrix.shape[1] // 16, 16))
    return tl.sum(tl.where(16 * tl.arange(0, blocks.shape[1])[None, :, None] == first, blocks, 0.0), 1)


@triton.jit
def product(left: Values, right: Values) -> Any:
    """The small terms come first, since tensor cores round their sums towards 0."""
    if left[0].dtype == tl.float16:
        result = tl.dot(left[0], right[0], tl.dot(left[1], right[0], tl.dot(left[0], right[1]))) * (left[2] * right[2])
    else:
        result = tl.zeros((left[0].shape[0], right[0].shape[1]), tl.float32)
        columns = tl.trans(right[0])
        for first in range(0, left[0].shape[1], 16):  # All at once, the operands would not fit the registers.
            result = tl.dot(_columns(left[0], first), tl.trans(_columns(columns, first)), result, "ieee")
    return result


@triton.jit
def total(matrix: Value) -> Any:
    """The sum, one axis at a time, which needs no other layout."""
    return tl.sum(tl.sum(matrix, 1))


@triton.jit
def trace(matrix: Value) -> Any:
    """The sum of the diagonal."""
    line = tl.arange(0, matrix.shape[0])
    return total(tl.where(line[:, None] == line[None, :], matrix, 0.0))


@triton.jit
def plus_diagonal(matrix: Value, number: Value) -> Any:
    """Plus `number` times the identity."""
    line = tl.arange(0, matrix.shape[0])
    return tl.where(line[:, None] == line[None, :], matrix + number, matrix)


@triton.jit
def inverse_of_one_plus(excess: Value, SPLITS: tl.constexpr) -> Any:
    """Of A = I + `excess`, by Newton and Schulz's iteration X ← 2X − XAX, with each step scaled as Chebyshev's is.

    `excess` is positive semidefinite, so the eigenvalues of A lie from 1 to 1 + ‖excess‖. Those of XA then lie within a
    known `error` of 1, so no residual need be measured, and each step does for a condition four times as large. What
    rounding leaves is a factor on the left of X. So multiply X from the right by whatever A⁻¹ makes small.
    """
    least = 0.9  # With room for rounding, as has the most.
    most = 1.01 * (1 + tl.sqrt(total(excess * excess)))
    error = (most - least) / (most + least)
    start = 2 / (most + least)  # The first X is this number, so its step needs no product.
    matrix = plus_diagonal(excess, 1.0)
    gain = 2 / (2 - error * error)
    inverse = gain * start * plus_diagonal(-start * matrix, 2.0)
    error *= error * gain / 2
    steps = 0
    while (error > _TOLERANCE) & (steps < _MOST_STEPS):
        gain = 2 / (2 - error * error)
        last = _bounded_operand(inverse, 2.0, SPLITS)
        # A is split anew. Held through the loop as an operand, it would take 128 registers on most GPUs.
        near_one = product(last, _bounded_operand(gain * matrix, 2 * most, SPLITS))
        inverse = 2 * gain * inverse - product(_bounded_operand(near_one, 4.0, SPLITS), last)
        error *= error * gain / 2
        steps += 1
    return inverse
