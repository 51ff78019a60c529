"""Separable windowed moments and their adjoint, streamed through rings of rows.

A variance is always summed about a value from inside its own window, and the two passes are joined by the law of total
variance. So nothing cancels, however far the image lies from zero, and a constant window gives exactly 0.

A ring holds a power of two of rows, `stride` elements apart; row r lies in slot r & mask. Vertical passes make GROUP
rows at once, so that each loaded row is used GROUP times. Rows are padded, so loops run on past the last column.
"""

import numpy as np

from torchsim.kernels.cpu.jit import inline, stage
from torchsim.kernels.cpu.simd import Pointer, Vector, lanes, load, splat, store

GROUP = 4


@stage
def row_moments(signals: Pointer, taps: np.ndarray, count: int, pitch: int, out: Pointer) -> None:
    """The means and variances along two rows, `pitch` apart, as four rows: mean, variance, mean, variance."""
    size = len(taps)
    for column in range(0, count, lanes(out)):
        first, second = signals + column, signals + (pitch + column)
        centre0, centre1 = load(first + size // 2), load(second + size // 2)
        mean0 = square0 = mean1 = square1 = splat(0, out)
        for k in range(size // 2):
            left, right = load(first + k) - centre0, load(first + (size - 1 - k)) - centre0
            mean0 += taps[k] * (left + right)
            square0 += taps[k] * (left * left + right * right)
            left, right = load(second + k) - centre1, load(second + (size - 1 - k)) - centre1
            mean1 += taps[k] * (left + right)
            square1 += taps[k] * (left * left + right * right)
        store(out + column, centre0 + mean0)
        store(out + (pitch + column), square0 - mean0 * mean0)
        store(out + (2 * pitch + column), centre1 + mean1)
        store(out + (3 * pitch + column), square1 - mean1 * mean1)


@inline
def _about(row: Pointer, pitch: int, centre: Vector) -> tuple[Vector, Vector]:
    deviation = load(row) - centre
    return deviation, deviation * deviation + load(row + pitch)


@inline
def _store_moments(out: Pointer, pitch: int, centre: Vector, mean: Vector, square: Vector) -> None:
    store(out, centre + mean)
    store(out + pitch, square - mean * mean)


@stage
def column_moments(
    ring: Pointer, stride: int, mask: int, top: int, taps: np.ndarray, count: int, pitch: int, out: Pointer
) -> None:
    """Join the row means and variances in `ring` down the columns, for the GROUP windows that start at row `top`.

    Each window gives a row of means and, `pitch` further, one of variances. Windows are 4 * `pitch` apart in `out`.
    """
    size = len(taps)
    shared_row = top + min(size // 2 + 1, size - 1)
    for column in range(0, count, lanes(out)):
        rows = ring + column
        centre = load(rows + (shared_row & mask) * stride)
        d0, q0 = _about(rows + (top & mask) * stride, pitch, centre)
        d1, q1 = _about(rows + (top + 1 & mask) * stride, pitch, centre)
        d2, q2 = _about(rows + (top + 2 & mask) * stride, pitch, centre)
        m0 = m1 = m2 = m3 = s0 = s1 = s2 = s3 = splat(0, out)
        for k in range(size):
            d3, q3 = _about(rows + (top + 3 + k & mask) * stride, pitch, centre)
            tap = splat(taps[k], out)
            m0, m1, m2, m3 = m0 + tap * d0, m1 + tap * d1, m2 + tap * d2, m3 + tap * d3
            s0, s1, s2, s3 = s0 + tap * q0, s1 + tap * q1, s2 + tap * q2, s3 + tap * q3
            d0, d1, d2, q0, q1, q2 = d1, d2, d3, q1, q2, q3
        _store_moments(out + column, pitch, centre, m0, s0)
        _store_moments(out + (4 * pitch + column), pitch, centre, m1, s1)
        _store_moments(out + (8 * pitch + column), pitch, centre, m2, s2)
        _store_moments(out + (12 * pitch + column), pitch, centre, m3, s3)


@stage
def blur_columns(
    ring: Pointer, stride: int, mask: int, top: int, taps: np.ndarray, count: int, out: Pointer, out_stride: int
) -> None:
    """Weighted sums down the columns of `ring`, for the GROUP windows that start at row `top`."""
    for column in range(0, count, lanes(out)):
        rows = ring + column
        r0, r1 = load(rows + (top & mask) * stride), load(rows + (top + 1 & mask) * stride)
        r2 = load(rows + (top + 2 & mask) * stride)
        s0 = s1 = s2 = s3 = splat(0, out)
        for k in range(len(taps)):
            r3 = load(rows + (top + 3 + k & mask) * stride)
            tap = splat(taps[k], out)
            s0, s1, s2, s3 = s0 + tap * r0, s1 + tap * r1, s2 + tap * r2, s3 + tap * r3
            r0, r1, r2 = r1, r2, r3
        store(out + column, s0)
        store(out + (out_stride + column), s1)
        store(out + (2 * out_stride + column), s2)
        store(out + (3 * out_stride + column), s3)
