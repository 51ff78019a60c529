"""The kernel of CW-SSIM's windows. A job is a strip of rows of one pair of bands, and keeps a window's height of rows.

A row has three planes: the energy E = |x|² + |y|², the gap G = |x − y|², and I, the imaginary part of x·y*. Its real
part is (E − G) / 2, so that equal bands agree exactly. Backward has the gradients of their sums in the same layout.
`by_energy`, the first and the last plane are |x|² and |y|².
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels.bands.ops import Windowing
from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import inline, kernel, stage
from torchsim.kernels.toolkit.memory import with_huge_pages
from torchsim.kernels.toolkit.simd import (
    Pointer,
    Vector,
    at_least,
    claim,
    fill,
    keep_first,
    lanes,
    load,
    load_complex,
    load_first,
    splat,
    sqrt,
    start_of,
    store,
    store_complex,
    total,
    where,
)

_STRIP = 128
_USUAL_SIDE = 7


class _Plan(NamedTuple):
    """`pitch` is the room for one plane of a row, and `constant` is C for a whole window.

    Up to the share `rounding` of E, a size has no direction: against a flat image, E − G is rounding alone.
    """

    side: int
    constant: float
    phase: float
    rounding: float
    by_energy: bool
    width: int
    pitch: int


@stage
def _take_row(plan: _Plan, x: Pointer, y: Pointer, out: Pointer) -> None:
    for column in range(0, plan.width, lanes(out)):
        x_real, x_imaginary = load_complex(x + 2 * column, plan.width - column)
        y_real, y_imaginary = load_complex(y + 2 * column, plan.width - column)
        real_gap, imaginary_gap = x_real - y_real, x_imaginary - y_imaginary
        first, last = x_real * x_real + x_imaginary * x_imaginary, y_real * y_real + y_imaginary * y_imaginary
        if not plan.by_energy:
            first = first + last
            last = imaginary_gap * y_real - real_gap * y_imaginary
        store(out + column, first)
        store(out + (plan.pitch + column), real_gap * real_gap + imaginary_gap * imaginary_gap)
        store(out + (2 * plan.pitch + column), last)


@inline
def _sum_vectors(pitch: int, at: Pointer, step: int, count: int) -> tuple[Vector, Vector, Vector]:
    first, second = load(at), load(at + pitch)
    third = load(at + 2 * pitch)
    for _ in range(1, count):
        at = at + step
        first = first + load(at)
        second = second + load(at + pitch)
        third = third + load(at + 2 * pitch)
    return first, second, third


@inline
def _sum_planes(plan: _Plan, at: Pointer, step: int) -> tuple[Vector, Vector, Vector]:
    """For each of the three planes, the sum of a window's side of vectors that lie `step` apart."""
    if plan.side == _USUAL_SIDE:  # A loop of known length is unrolled.
        return _sum_vectors(plan.pitch, at, step, _USUAL_SIDE)
    return _sum_vectors(plan.pitch, at, step, plan.side)


@stage
def _sum_rows(plan: _Plan, rows: Pointer, out: Pointer) -> None:
    for column in range(0, plan.width, lanes(out)):
        for plane, summed in enumerate(_sum_planes(plan, rows + column, 3 * plan.pitch)):
            store(out + (plane * plan.pitch + column), summed)


@inline
def _window(plan: _Plan, at: Pointer) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """The two parts of Σ x·y* or the two energies, the size that they give, E less twice the agreement, and E."""
    first, gap, last = _sum_planes(plan, at, 1)
    if plan.by_energy:
        energy = first + last
        size = sqrt(first * last)
    else:
        energy = first
        first = 0.5 * (first - gap)
        size = sqrt(first * first + last * last)
    return first, last, size, (1 - plan.phase) * (energy - 2 * size) + plan.phase * gap, energy


@stage
def _add_windows(plan: _Plan, sums: Pointer, across: Pointer) -> float:
    found = splat(0, sums)
    windows = plan.width - plan.side + 1
    for column in range(0, windows, lanes(sums)):
        _, _, _, shortfall, energy = _window(plan, sums + column)
        deficit = at_least(shortfall, 0) / (energy + plan.constant)
        left = windows - column
        found += keep_first(deficit, left) * load_first(across + column, left)
    return total(found)


@stage
def _windows_backward(plan: _Plan, sums: Pointer, across: Pointer, grad_output: float, out: Pointer) -> None:
    """Write the gradients of the sums of the first plane, of the real part of x·y*, and of the last plane."""
    windows = plan.width - plan.side + 1
    for column in range(0, windows, lanes(sums)):
        first, last, size, shortfall, energy = _window(plan, sums + column)
        inverse = 1 / (energy + plan.constant)
        left = windows - column
        grad = where(shortfall < 0, 0, inverse * grad_output * load_first(across + column, left))
        grad_size = where(size <= plan.rounding * energy, 0, grad * (2 * plan.phase - 2) / size)
        by_energy = grad * (1 - shortfall * inverse)
        grad_real = -2 * plan.phase * grad
        if plan.by_energy:
            grad_first, grad_last = by_energy + 0.5 * grad_size * last, by_energy + 0.5 * grad_size * first
        else:
            grad_first = by_energy
            grad_real = grad_real + grad_size * first
            grad_last = grad_size * last
        store(out + column, keep_first(grad_first, left))
        store(out + (plan.pitch + column), keep_first(grad_real, left))
        store(out + (2 * plan.pitch + column), keep_first(grad_last, left))


@stage
def _write_row(plan: _Plan, grad_sums: Pointer, own: Pointer, other: Pointer, sign: float, out: Pointer) -> None:
    """The gradient of a row of x, or with a `sign` of −1 that of y."""
    for column in range(0, plan.width, lanes(out)):
        grad_first, grad_real, grad_last = _sum_planes(plan, grad_sums + column, -1)
        by_energy = grad_last if plan.by_energy and sign < 0 else grad_first
        left = plan.width - column
        grad_imaginary = grad_last * (0.0 if plan.by_energy else sign)
        own_real, own_imaginary = load_complex(own + 2 * column, left)
        other_real, other_imaginary = load_complex(other + 2 * column, left)
        real = 2 * by_energy * own_real + grad_real * other_real - grad_imaginary * other_imaginary
        imaginary = 2 * by_energy * own_imaginary + grad_real * other_imaginary + grad_imaginary * other_real
        store_complex(out + 2 * column, real, imaginary, left)


@kernel
def _forward_or_backward(
    counter: np.ndarray,
    memory: np.ndarray,
    plan: _Plan,
    x: np.ndarray,
    y: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    grad_output: np.ndarray,
    sums: np.ndarray,
    grad_x: np.ndarray,
    grad_y: np.ndarray,
) -> None:
    """Write each job's `sums`; or with a `grad_output`, the gradients that are not empty."""
    bands, strips = sums.shape
    reach = plan.side - 1
    line = 3 * plan.pitch
    rows = start_of(memory)
    height = len(down) + reach
    backward = grad_output.size > 0
    grad_sums = rows + plan.side * line
    summed = rows + 2 * plan.side * line
    spread = summed + (line + plan.pitch)  # The zeros before each of its planes stand for windows beyond the edge.
    while True:
        job = claim(counter)
        if job >= bands * strips:
            return
        band, strip = divmod(job, strips)
        top = strip * _STRIP
        bottom = min((strip + 1) * _STRIP, height)
        found = 0.0
        first = max(top - reach, 0) if backward else top
        fill(grad_sums, plan.side * line if backward else 0, 0.0)
        for row in range(first - reach, bottom):  # The top row of the windows.
            if row < len(down):
                place = 2 * (band * height + row + reach) * plan.width
                _take_row(plan, start_of(x) + place, start_of(y) + place, rows + (row + reach) % plan.side * line)
            if row < first:
                continue
            slot = grad_sums + row % plan.side * line
            if row >= len(down):
                fill(slot, line, 0.0)
            else:
                _sum_rows(plan, rows, summed)
                if backward:
                    _windows_backward(plan, summed, start_of(across), grad_output[band] * down[row], slot)
                else:
                    found += down[row] * _add_windows(plan, summed, start_of(across))
            if backward and row >= top:
                place = 2 * (band * height + row) * plan.width
                _sum_rows(plan, grad_sums, spread)
                if grad_x.size:
                    _write_row(plan, spread, start_of(x) + place, start_of(y) + place, 1.0, start_of(grad_x) + place)
                if grad_y.size:
                    _write_row(plan, spread, start_of(y) + place, start_of(x) + place, -1.0, start_of(grad_y) + place)
        sums[band, strip] = found


def _run(tensors: Sequence[Tensor], windows: Windowing, grad_x: Tensor, grad_y: Tensor) -> np.ndarray:
    batch, count, height, width, _ = tensors[0].shape
    area = windows.side**2
    pitch = 16 * (-(-width // 16) + -(-windows.side // 16))
    plan = _Plan(
        side=windows.side,
        constant=area * windows.constant,
        phase=float(windows.phase),
        rounding=0.0 if windows.by_energy else 4 * torch.finfo(grad_x.dtype).eps,
        by_energy=windows.by_energy,
        width=width,
        pitch=pitch,
    )
    sums = np.empty((batch * count, -(-height // _STRIP)))
    *sources, grad_input, grad_target = [t.detach().contiguous().view(-1).numpy() for t in (*tensors, grad_x, grad_y)]
    scratch = (6 * windows.side + 7) * pitch
    threads.run(
        _forward_or_backward,
        (plan, *sources, sums, grad_input, grad_target),
        jobs=sums.size,
        scratch=scratch,
        dtype=grad_x.dtype,
    )
    return sums.sum(1).reshape(batch, count)


def deficits(x: Tensor, y: Tensor, down: Tensor, across: Tensor, windows: Windowing) -> Tensor:
    """The CPU implementation of `torchsim::window_deficits`."""
    none = x.new_empty((0,))
    return torch.from_numpy(_run([x, y, down, across, none], windows, none, none)).to(x.dtype)


def deficits_backward(
    grad_output: Tensor, x: Tensor, y: Tensor, down: Tensor, across: Tensor, needed: Sequence[bool], windows: Windowing
) -> list[Tensor]:
    """The gradients of `deficits`."""
    grad_x, grad_y = [with_huge_pages(x.new_empty(x.shape if need else (0,))) for need in needed[:2]]
    _run([x, y, down, across, grad_output], windows, grad_x, grad_y)
    return only_needed([grad_x, grad_y, torch.zeros_like(down), torch.zeros_like(across)], needed)
