"""CW-SSIM's windows for CUDA. A program is one warp, which walks down a strip of rows with two columns to a lane.

The bands are taken to lie side by side, so that narrow ones leave no lanes idle. Backward finds the windows again.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.bands import ops as op
from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.toolkit import launch

_LANES = tl.constexpr(32)
_STRIP_ROWS = 64, 32, 16  # The first that gives enough programs, or else the last.
_ENOUGH_PROGRAMS = 2048


@triton.jit
def _columns(first: Value, planes: Value, width: Value) -> Any:
    """For a lane's two columns among those of all bands: the band, the column within it, and whether there is one."""
    found = ()
    for half in tl.static_range(2):
        number = first + 2 * tl.arange(0, _LANES) + half
        found = found + ((number // width, (number % width).to(tl.int32), (number >= 0) & (number < planes * width)),)
    return found


@triton.jit
def _read(x: Value, y: Value, places: Values, columns: Values, has_row: Value) -> Any:
    """A lane's two coefficients of x, each with that of y."""
    found = ()
    for half in tl.static_range(2):
        inside = columns[half][2] & has_row
        found = found + ((tl.load(x + places[half], inside, 0), tl.load(y + places[half], inside, 0)),)
    return found


@triton.jit
def _parts(coefficient: Value) -> Any:
    real, imaginary = coefficient.to(tl.int32), (coefficient >> 32).to(tl.int32)
    return real.to(tl.float32, bitcast=True), imaginary.to(tl.float32, bitcast=True)


@triton.jit
def _packed(real: Value, imaginary: Value) -> Any:
    return real.to(tl.uint32, bitcast=True).to(tl.int64) | imaginary.to(tl.uint32, bitcast=True).to(tl.int64) << 32


@triton.jit
def _ahead(value: Value, LANES: tl.constexpr) -> Any:
    if LANES > 0:
        value = tl.gather(value, (tl.arange(0, _LANES) + LANES) & (_LANES - 1), 0)
    return value


@triton.jit
def _across(left: Value, right: Value, SIDE: tl.constexpr) -> Any:
    """The sums of `SIDE` values that start at a lane's two columns. They wrap around."""
    both = left + right
    shared = right
    for lanes in tl.static_range(1, SIDE // 2):
        shared += _ahead(both, lanes)
    last = _ahead(left, SIDE // 2)
    return (left + shared + last, shared + _ahead(both, SIDE // 2)) if SIDE % 2 else (left + shared, shared + last)


@triton.jit
def _slide(open_sums: Values, left: Values, right: Values, SIDE: tl.constexpr) -> Any:
    """Add a row of terms to the windows that are open. Give those, and each column's sums that end at this row."""
    still_open, ended_left, ended_right = (), (), ()
    for term in tl.static_range(len(left)):
        row = _across(left[term], right[term], SIDE)
        older = ()
        for age in tl.static_range(SIDE - 1):  # The oldest is first, so each sum takes a register that is free.
            before = open_sums[term * (SIDE - 1) + age]
            older = older + ((before[0] + row[0], before[1] + row[1]),)
        for age in tl.static_range(1, SIDE - 1):
            still_open = still_open + (older[age],)
        still_open = still_open + (row,)
        ended_left = ended_left + (older[0][0],)
        ended_right = ended_right + (older[0][1],)
    return still_open, (ended_left, ended_right)


@triton.jit
def _products(pair: Values, BY_ENERGY: tl.constexpr) -> Any:
    a, b = _parts(pair[0])
    c, d = _parts(pair[1])
    if BY_ENERGY:
        found = a * c + b * d, a * a + b * b, c * c + d * d
    else:
        found = a * c + b * d, b * c - a * d, (a * a + b * b) + (c * c + d * d)
    return found


@triton.jit
def _window(sums: Values, weight: Value, exists: Value, floor: Value, phase: Value, BY_ENERGY: tl.constexpr) -> Any:
    """From the sums of a window's `_products`, its weighted deficit, and the factors that `_gradient` takes."""
    real = sums[0]
    if BY_ENERGY:
        energy = sums[1] + sums[2]
        size = tl.sqrt_rn(sums[1] * sums[2])
    else:
        energy = sums[2]
        size = tl.sqrt_rn(real * real + sums[1] * sums[1])
    shortfall = energy - 2 * (size + phase * (real - size))
    by_energy = 1 / (energy + floor)
    deficit = tl.where(shortfall < 0, 0.0, shortfall) * by_energy
    grad = tl.where(shortfall < 0, 0.0, weight * by_energy)
    grad_size = -2 * (1 - phase) * grad * tl.where(size > 0, 1 / tl.where(size > 0, size, 1.0), 0.0)
    grad_own = 2 * grad * (1 - deficit)
    grad_real = -2 * phase * grad
    if BY_ENERGY:
        factors = grad_own + grad_size * sums[2], grad_real
    else:
        factors = grad_own, grad_real + grad_size * real, grad_size * sums[1]
    kept = ()
    for index in tl.static_range(len(factors)):
        kept = kept + (tl.where(exists, factors[index], 0.0),)
    return tl.where(exists, deficit * weight, 0.0), kept


@triton.jit
def _gradient(pair: Values, factors: Values) -> Any:
    """That of a coefficient of x, from the sums of its windows' factors on x, on y, and on y times i."""
    a, b = _parts(pair[0])
    c, d = _parts(pair[1])
    grad_a, grad_b = factors[0] * a + factors[1] * c, factors[0] * b + factors[1] * d
    if len(factors) == 3:
        grad_a, grad_b = grad_a - factors[2] * d, grad_b + factors[2] * c
    return _packed(grad_a, grad_b)


@launch.entry
def _window_deficits(
    x: Value,
    y: Value,
    down: Value,
    across: Value,
    grad_output: Value,
    out: Value,
    planes: tl.int64,
    height: Value,
    width: Value,
    strip: Value,
    floor: Value,
    phase: Value,
    SIDE: tl.constexpr,
    BY_ENERGY: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> None:
    """Write the sum of each column of a strip, or if `BACKWARD` the gradient of x. A swap gives that of y."""
    REACH: tl.constexpr = SIDE - 1
    LEAD: tl.constexpr = REACH if BACKWARD else 0
    OWN: tl.constexpr = 2 * _LANES - LEAD - REACH
    strips = tl.cdiv(height - REACH + LEAD, strip)
    top = tl.program_id(0) % strips * strip
    stop = tl.minimum(top + strip, height - REACH + LEAD) + REACH
    first = (tl.program_id(0) // strips).to(tl.int64) * OWN
    columns, own_columns = _columns(first - LEAD, planes, width), _columns(first, planes, width)
    places, own_places, has_window, is_own, weights = (), (), (), (), ()
    for half in tl.static_range(2):
        plane, column, inside = columns[half]
        places = places + (plane * height * width + column,)
        own_places = own_places + (own_columns[half][0] * height * width + own_columns[half][1],)
        has_window = has_window + (inside & (column < width - REACH),)
        is_own = is_own + (own_columns[half][2] & (2 * tl.arange(0, _LANES) + half < OWN),)
        weight = tl.load(across + column, has_window[half], 0)
        if BACKWARD:
            weight *= tl.load(grad_output + plane, inside, 0)
        weights = weights + (weight,)

    zeros = (tl.zeros((_LANES,), tl.float32),) * 2
    totals = zeros
    open_products = (zeros,) * (3 * REACH)
    open_factors = (zeros,) * ((2 if BY_ENERGY else 3) * REACH)
    row = tl.maximum(top - LEAD, 0)
    start = row.to(tl.int64) * width
    coming = _read(x + start, y + start, places, columns, row < height)
    while row < stop:
        pairs = coming
        start += width
        coming = _read(x + start, y + start, places, columns, row + 1 < tl.minimum(stop, height))
        done = row - REACH  # The row of windows that this one ends, and of coefficients that have all their windows.
        behind = start - SIDE * width
        if BACKWARD:
            own_pairs = _read(x + behind, y + behind, own_places, own_columns, done >= top)
        has_row = (done >= tl.maximum(top - LEAD, 0)) & (row < height)
        by_row = tl.load(down + done, has_row, 0)
        open_products, sums = _slide(
            open_products, _products(pairs[0], BY_ENERGY), _products(pairs[1], BY_ENERGY), SIDE
        )
        left = _window(sums[0], by_row * weights[0], has_row & has_window[0], floor, phase, BY_ENERGY)
        right = _window(sums[1], by_row * weights[1], has_row & has_window[1], floor, phase, BY_ENERGY)
        if BACKWARD:
            open_factors, factors = _slide(open_factors, left[1], right[1], SIDE)
            for half in tl.static_range(2):
                gradient = _gradient(own_pairs[half], factors[half])
                tl.store(out + behind + own_places[half], gradient, is_own[half] & (done >= top))
        else:
            totals = totals[0] + left[0], totals[1] + right[0]
        row += 1
    if not BACKWARD:
        for half in tl.static_range(2):
            place = (columns[half][0] * strips + top // strip) * width + columns[half][1]
            tl.store(out + place, totals[half], is_own[half])


def _coefficients(bands: Tensor) -> Tensor:
    """The bits of each complex number as one integer, which is moved at once."""
    flat = bands.contiguous().view(-1)
    return (flat.clone() if flat.storage_offset() % 2 else flat).view(torch.int64)


def _run(
    x: Tensor, y: Tensor, down: Tensor, across: Tensor, grad_output: Tensor | None, windows: op.Windowing
) -> Tensor:
    batch, count, height, width, _ = x.shape
    reach = windows.side - 1
    lead = 0 if grad_output is None else reach
    tiles = triton.cdiv(batch * count * width, 2 * _LANES.value - lead - reach)
    for strip in _STRIP_ROWS:
        strips = triton.cdiv(height - reach + lead, strip)
        if tiles * strips >= _ENOUGH_PROGRAMS:
            break
    out = x.new_empty((batch, count, strips, width) if grad_output is None else x.shape)
    launch.launch(
        _window_deficits,
        programs=tiles * strips,
        warps=1,
        contracts=False,  # Equal bands then have no imaginary part, and a deficit of exactly 0.
        x=_coefficients(x),
        y=_coefficients(y),
        down=down.contiguous(),
        across=across.contiguous(),
        grad_output=out if grad_output is None else grad_output.contiguous(),
        out=out if grad_output is None else _coefficients(out),
        planes=batch * count,
        height=height,
        width=width,
        strip=strip,
        floor=float(windows.constant * windows.side**2),
        phase=float(windows.phase),
        SIDE=windows.side,
        BY_ENERGY=windows.by_energy,
        BACKWARD=grad_output is not None,
    )
    return out


def deficits(x: Tensor, y: Tensor, down: Tensor, across: Tensor, windows: op.Windowing) -> Tensor:
    """The CUDA implementation of `torchsim::window_deficits`."""
    return _run(x, y, down, across, None, windows).sum((2, 3))


def deficits_backward(
    grad_output: Tensor,
    x: Tensor,
    y: Tensor,
    down: Tensor,
    across: Tensor,
    needed: Sequence[bool],
    windows: op.Windowing,
) -> list[Tensor]:
    """The gradients of `deficits`."""
    pairs = [pair for pair, need in zip([(x, y), (y, x)], needed, strict=False) if need]
    gradients = [_run(own, other, down, across, grad_output, windows) for own, other in pairs]
    return gradients + [torch.zeros_like(weights) for weights in only_needed([down, across], needed[2:])]
