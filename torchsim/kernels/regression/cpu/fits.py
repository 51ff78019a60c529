"""The regression of patches on their groups, and its gradient. A group's matrices stay in the cache.

In the comments, Y and G are a group's centred patches of the values and of the pilot, one to a row. With the noise's
energy λ and the ridge μ, A = (GGᵀ/μ + I)⁻¹, c = λ/μ, and the coefficients of the fits are Θ = I − c·(A − 1/k).

A job is a square of references, so large that it writes to no pixel of the next but one. Squares take four turns, like
the corners of a 2×2 pattern. Slices whose groups could meet take turns too. So no two threads meet, and the sums do
not depend on their number.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.regression import ops as op
from torchsim.kernels.regression.cpu.matrices import BLOCK, invert, product, product_across, transpose
from torchsim.kernels.regression.ops import LEAST_RIDGE, RELATIVE_RIDGE
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.jit import inline, kernel, stage
from torchsim.kernels.toolkit.simd import (
    REGISTER_BYTES,
    Pointer,
    Vector,
    add_first,
    claim,
    fill,
    keep_first,
    lanes,
    load,
    load_first,
    splat,
    start_of,
    store,
    total,
    where,
)

_GAP = 16  # After each buffer, since patches are copied in whole vectors.


class _Layout(NamedTuple):
    """Sizes, with the `columns` of references and the `room` of a buffer.

    `side` and `length` are the members and the values of a patch, rounded up for `matrices`.
    """

    channels: int
    height: int
    width: int
    columns: int
    patch: int
    members: int
    side: int
    length: int
    room: int
    damping: float


class _Buffers(NamedTuple):
    """A thread's buffers. Those from `grad_output` on serve the gradient, and the last two also each `transpose`."""

    numbers: Pointer
    weights: Pointer
    values: Pointer
    pilot: Pointer
    inverse: Pointer
    noise: Pointer
    spare: Pointer
    grad_output: Pointer
    grad_values: Pointer
    grad_pilot: Pointer
    slopes: Pointer
    square: Pointer
    crossed: Pointer
    first: Pointer
    second: Pointer


@stage
def _buffers(memory: Pointer, layout: _Layout) -> _Buffers:
    for number in range(layout.side):
        memory[number] = number
    size = layout.room
    return _Buffers(
        memory, memory + size, memory + 2 * size, memory + 3 * size, memory + 4 * size, memory + 5 * size,
        memory + 6 * size, memory + 7 * size, memory + 8 * size, memory + 9 * size, memory + 10 * size,
        memory + 11 * size, memory + 12 * size, memory + 13 * size, memory + 14 * size,
    )  # fmt: skip


@stage
def _gather(image: Pointer, corners: Pointer, layout: _Layout, out: Pointer) -> None:
    unit = max(lanes(out), BLOCK)
    for member in range(layout.members):
        place = out + member * layout.length
        fill(place + (layout.length - unit), unit, 0)  # An image of NaN must leave none behind.
        for channel in range(layout.channels):
            source = image + (channel * layout.height * layout.width + corners[member])
            for _ in range(layout.patch):  # Each store ends in zeros, which the next one overwrites.
                store(place, load_first(source, layout.patch))
                for across in range(lanes(out), layout.patch, lanes(out)):
                    store(place + across, load_first(source + across, layout.patch - across))
                place = place + layout.patch
                source = source + layout.width


@stage
def _scatter(patches: Pointer, corners: Pointer, layout: _Layout, image: Pointer) -> None:
    for member in range(layout.members):
        source = patches + member * layout.length
        for channel in range(layout.channels):
            place = image + (channel * layout.height * layout.width + corners[member])
            for _ in range(layout.patch):
                add_first(place, load(source), layout.patch)
                for across in range(lanes(image), layout.patch, lanes(image)):
                    add_first(place + across, load(source + across), layout.patch - across)
                place = place + layout.width
                source = source + layout.patch


@stage
def _centre(patches: Pointer, layout: _Layout) -> None:
    """Subtract the mean patch. Equal patches leave exactly 0."""
    for column in range(0, layout.length, lanes(patches)):
        first = load(patches + column)
        summed = splat(0, patches)
        for member in range(layout.members):
            summed += load(patches + (member * layout.length + column)) - first
        shift = summed / layout.members
        for member in range(layout.members):
            place = patches + (member * layout.length + column)
            store(place, load(place) - first - shift)


@inline
def _dot(first: Pointer, second: Pointer, count: int) -> float:
    summed = splat(0, first)
    for place in range(0, count, lanes(first)):
        summed += load(first + place) * load(second + place)
    return total(summed)


@inline
def _scale(row: Pointer, count: int, factor: float) -> None:
    for place in range(0, count, lanes(row)):
        store(row + place, load(row + place) * factor)


@inline
def _coefficients(buffers: _Buffers, row: int, column: int, share: float, layout: _Layout) -> Vector:
    """A vector of Θ."""
    off_diagonal = (1 / layout.members - load(buffers.inverse + (row * layout.side + column))) * share
    whole = where(load(buffers.numbers + column) == row, off_diagonal + 1, off_diagonal)
    return keep_first(whole, layout.members - column)


@stage
def _fit(values: Pointer, pilot: Pointer, corners: Pointer, energy: float, layout: _Layout, buffers: _Buffers) -> float:
    """Fill in Y, G, A, the noise AY and the weights 1/‖Θᵢ‖², and return μ."""
    side = layout.side
    length = layout.length
    count = layout.channels * layout.patch**2
    _gather(values, corners, layout, buffers.values)
    _gather(pilot, corners, layout, buffers.pilot)
    _centre(buffers.values, layout)
    _centre(buffers.pilot, layout)
    ridge = layout.damping * energy + RELATIVE_RIDGE * _dot(buffers.pilot, buffers.pilot, side * length) + LEAST_RIDGE
    transpose(buffers.spare, buffers.pilot, side, length, buffers.first, buffers.second)
    product_across(buffers.inverse, buffers.spare, buffers.spare, side, count, side, 1 / ridge)
    for member in range(side):
        buffers.inverse[member * (side + 1)] += 1
    invert(buffers.inverse, side, buffers.numbers, buffers.spare)
    product_across(buffers.noise, buffers.inverse, buffers.values, side, layout.members, length, 1.0)
    for column in range(0, side, lanes(values)):
        squares = splat(0, values)
        for row in range(layout.members):  # Θ is symmetric, so a column serves for a row.
            coefficients = _coefficients(buffers, row, column, energy / ridge, layout)
            squares += coefficients * coefficients
        store(buffers.weights + column, keep_first(1 / squares, layout.members - column))
    return ridge


@stage
def _backward(
    grad_corner_weights: Pointer, corners: Pointer, share: float, ridge: float, layout: _Layout, buffers: _Buffers
) -> float:
    """From `buffers.grad_output`, find the gradients of the group's patches, and return that of λ."""
    members = layout.members
    side = layout.side
    length = layout.length
    step = lanes(buffers.noise)
    grad_share = 0.0
    for member in range(members):
        weight = buffers.weights[member]
        grad_output = buffers.grad_output + member * length
        agreement = _dot(grad_output, buffers.noise + member * length, length)
        grad_share += weight * agreement
        buffers.slopes[member] = -2 * weight * weight * (share * agreement + grad_corner_weights[corners[member]])
        _scale(grad_output, length, weight * share)
    product_across(buffers.grad_values, buffers.inverse, buffers.grad_output, side, members, length, 1.0)

    # Through the weights. The gradient of Θ is slopeᵢ·Θᵢⱼ, and `square` gets that plus its transpose.
    summed = splat(0, buffers.noise)
    for row in range(members):
        for column in range(0, side, step):
            coefficients = _coefficients(buffers, row, column, share, layout)
            place = row * side + column
            summed += coefficients * buffers.slopes[row] * (1 / members - load(buffers.inverse + place))
            store(buffers.square + place, coefficients * (load(buffers.slopes + column) + buffers.slopes[row]))
    grad_share += total(summed)
    product_across(buffers.first, buffers.square, buffers.inverse, side, members, side, 1.0)
    product_across(buffers.square, buffers.inverse, buffers.first, side, members, side, share / ridge)

    # Through the noise B = AY. With E for the gradient of Y, that of G is −(EBᵀ + BEᵀ)G / μ. Both ways give a square
    # of the members times G, and the squares are summed first, since a patch has more values than a group has members.
    transpose(buffers.spare, buffers.noise, side, length, buffers.first, buffers.second)
    product(buffers.crossed, buffers.grad_values, buffers.spare, side, length, 1 / ridge)
    transpose(buffers.spare, buffers.crossed, side, side, buffers.first, buffers.second)
    for place in range(0, side * side, step):
        through_noise = load(buffers.crossed + place) + load(buffers.spare + place)
        store(buffers.square + place, load(buffers.square + place) - through_noise)
    product_across(buffers.grad_pilot, buffers.square, buffers.pilot, side, members, length, 1.0)

    grad_ridge = -(_dot(buffers.grad_pilot, buffers.pilot, members * length) / 2 + grad_share * share) / ridge
    for place in range(0, members * length, step):
        through_ridge = load(buffers.pilot + place) * (2 * RELATIVE_RIDGE * grad_ridge)
        store(buffers.grad_pilot + place, load(buffers.grad_pilot + place) + through_ridge)
    _centre(buffers.grad_values, layout)
    _centre(buffers.grad_pilot, layout)
    return grad_share / ridge + layout.damping * grad_ridge


class _Arrays(NamedTuple):
    """The inputs and their gradients. `sums` is the result, or in backward its gradient."""

    values: np.ndarray
    pilot: np.ndarray
    variances: np.ndarray
    corners: np.ndarray
    sums: np.ndarray
    grad_values: np.ndarray
    grad_pilot: np.ndarray
    grad_variances: np.ndarray


@kernel
def _regress(counter: np.ndarray, scratch: np.ndarray, arrays: _Arrays, squares: np.ndarray, layout: _Layout) -> None:
    """Forward if the gradients are empty, and else backward. A square is its top, bottom, left and right."""
    buffers = _buffers(start_of(scratch), layout)
    images, references = arrays.variances.shape
    plane = layout.height * layout.width
    count = layout.channels * layout.patch**2
    while True:
        job = claim(counter)
        if job >= images * len(squares):
            return
        image = job // len(squares)
        square = squares[job % len(squares)]
        start = image * layout.channels * plane
        sums = start_of(arrays.sums) + image * (layout.channels + 1) * plane
        at_corners = sums + layout.channels * plane
        values = start_of(arrays.values) + start
        pilot = start_of(arrays.pilot) + start
        for row in range(square[0], square[1]):
            for column in range(square[2], square[3]):
                reference = row * layout.columns + column
                corners = start_of(arrays.corners) + (image * references + reference) * layout.members
                energy = float(count * arrays.variances[image, reference])
                ridge = _fit(values, pilot, corners, energy, layout, buffers)
                if arrays.grad_values.size == 0:
                    for member in range(layout.members):
                        weight = buffers.weights[member]
                        _scale(buffers.noise + member * layout.length, layout.length, weight * energy / ridge)
                        at_corners[corners[member]] += weight
                    _scatter(buffers.noise, corners, layout, sums)
                else:
                    _gather(sums, corners, layout, buffers.grad_output)
                    grad_energy = _backward(at_corners, corners, energy / ridge, ridge, layout, buffers)
                    arrays.grad_variances[image, reference] = count * grad_energy
                    _scatter(buffers.grad_values, corners, layout, start_of(arrays.grad_values) + start)
                    _scatter(buffers.grad_pilot, corners, layout, start_of(arrays.grad_pilot) + start)


def _turns(layers: int, rows: int, columns: int, settings: op.Regression) -> list[np.ndarray]:
    """The squares of each turn. The last reference may lie up to a stride nearer than the others."""
    span = -(-(settings.search + settings.patch) // settings.stride) + 1
    tops, lefts = np.arange(0, rows, span), np.arange(0, columns, span)
    top, left = np.meshgrid(tops, lefts, indexing="ij")
    squares = np.stack([top, np.minimum(top + span, rows), left, np.minimum(left + span, columns)], -1)
    corners = [squares[down::2, across::2].reshape(-1, 4) for down in (0, 1) for across in (0, 1)]
    apart = min(2 * settings.stacking.slice_reach // settings.stacking.slice_stride + 2, layers)
    shifts = np.arange(layers)[:, None, None] * np.array([rows, rows, 0, 0])  # The rows of all slices are counted on.
    return [(some + shifts[first::apart]).reshape(-1, 4) for first in range(apart) for some in corners]


def _run(tensors: Sequence[Tensor], settings: op.Regression) -> None:
    arrays = _Arrays(*[tensor.detach().contiguous().numpy() for tensor in tensors])
    images, channels, height, width = arrays.values.shape
    layers, rows, columns = op.reference_grid(arrays.values, settings)
    members = arrays.corners.shape[-1]
    unit = max(REGISTER_BYTES // arrays.values.itemsize, BLOCK)
    side, length = [-(-size // unit) * unit for size in (members, channels * settings.patch**2)]
    room = max(side, length) ** 2 + _GAP
    damping = float(settings.damping)
    layout = _Layout(channels, height, width, columns, settings.patch, members, side, length, room, damping)
    scratch = len(_Buffers._fields) * room
    for squares in _turns(layers, rows, columns, settings):
        arguments = arrays, squares, layout
        threads.run(_regress, arguments, jobs=images * len(squares), scratch=scratch, dtype=tensors[0].dtype)


def regression_sums(
    values: Tensor, pilot: Tensor, variances: Tensor, corners: Tensor, settings: op.Regression
) -> Tensor:
    """The CPU implementation of `kernels.regression.ops.regression_sums`."""
    sums = op.empty_sums(values).zero_()
    no_gradients = [tensor.new_empty((0, *tensor.shape[1:])) for tensor in (values, pilot, variances)]
    _run([values, pilot, variances, corners, sums, *no_gradients], settings)
    return sums


def regression_sums_backward(grad_output: Tensor, *args: Any) -> list[Tensor]:
    """The gradients of `regression_sums`."""
    values, pilot, variances, corners, needed, settings = args
    gradients = [tensor.new_zeros(tensor.shape) for tensor in (values, pilot, variances)]
    _run([values, pilot, variances, corners, grad_output, *gradients], settings)
    return only_needed(gradients, needed[:3])
