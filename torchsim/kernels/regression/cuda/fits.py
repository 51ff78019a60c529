"""The fits of groups of patches for CUDA. `denoise.groups` gives the formula and its symbols.

A program takes one group, and reads its patches some values at a time. All its work is products of matrices, the
inverse too. Results go straight to their pixels by atomic sums, so no patch is ever stored.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor as Value

from torchsim.kernels.differentiable import only_needed
from torchsim.kernels.regression import ops as op
from torchsim.kernels.regression.cuda.matrices import (
    inverse_of_one_plus,
    operand,
    plus_diagonal,
    product,
    total,
    trace,
    transposed,
)
from torchsim.kernels.toolkit import launch

_RELATIVE_RIDGE = tl.constexpr(op.RELATIVE_RIDGE)
_LEAST_RIDGE = tl.constexpr(op.LEAST_RIDGE)


class _Group(NamedTuple):
    """Where a program's patches lie. They have `length` values, and `value` numbers those that are read at a time."""

    corners: Value
    members: Value
    length: Value
    area: Value
    width: Value
    patch: Value
    is_member: Value
    value: Value


@triton.jit
def _corners(group: _Group) -> Any:
    """The first stands in for those beyond the members. They are read again at each use, which saves registers."""
    return tl.load(group.corners + tl.arange(0, group.is_member.shape[0]), group.is_member, tl.load(group.corners))


@triton.jit
def _stretch(planes: Value, group: _Group, first: Value) -> Any:
    """Pointers to the values from number `first` of a patch at the corner 0, and which of them exist."""
    value = first + group.value[None, :]
    row = value // group.patch
    within = row % group.patch * group.width + value % group.patch
    return planes + (row // group.patch * group.area + within), value < group.length


@triton.jit
def _less_first(planes: Value, group: _Group, first: Value) -> Any:
    """Some values of the patches, less those of the first. Equal patches leave exactly 0."""
    start, exists = _stretch(planes, group, first)
    return tl.load(start + _corners(group)[:, None], exists, 0) - tl.load(start + tl.load(group.corners), exists, 0)


@triton.jit
def _centred(planes: Value, group: _Group, first: Value) -> Any:
    values = _less_first(planes, group, first)
    return tl.where(group.is_member[:, None], values - tl.sum(values, 0)[None, :] / group.members, 0.0)


@triton.jit
def _load(planes: Value, group: _Group, first: Value) -> Any:
    start, exists = _stretch(planes, group, first)
    return tl.load(start + _corners(group)[:, None], exists & group.is_member[:, None], 0)


@triton.jit
def _add_to(planes: Value, group: _Group, first: Value, values: Value) -> None:
    start, exists = _stretch(planes, group, first)
    exists = exists & group.is_member[:, None]
    tl.atomic_add(start + _corners(group)[:, None], values, exists, sem="relaxed")


@triton.jit
def _fit(pilot: Value, group: _Group, variance: Value, damping: Value, SPLITS: tl.constexpr) -> Any:
    """(GGᵀ / μ + I)⁻¹ less 1 / k, which is 0 beyond the members. Then λ / μ, μ, and the weights."""
    gram = tl.zeros((group.is_member.shape[0], group.is_member.shape[0]), tl.float32)
    for first in range(0, group.length, group.value.shape[0]):
        patches = operand(_centred(pilot, group, first), SPLITS)
        gram += product(patches, transposed(patches))
    energy = group.length * variance
    ridge = damping * energy + _RELATIVE_RIDGE * trace(gram) + _LEAST_RIDGE
    inverse = inverse_of_one_plus(gram * (1 / ridge), SPLITS)
    # Each row's mean is 1 / k. Taking off its own leaves no rounding for what the patches have in common.
    is_pair = group.is_member[:, None] & group.is_member[None, :]
    shape = tl.where(is_pair, inverse - tl.sum(inverse, 1)[:, None] / group.members, 0.0)
    kept = plus_diagonal(-energy / ridge * shape, 1.0)
    return shape, energy / ridge, ridge, 1 / tl.sum(kept * kept, 1)


@launch.entry
def _regression_forward(
    values: Value,
    pilot: Value,
    variances: Value,
    corners: Value,
    sums: Value,
    references: Value,
    members: Value,
    channels: Value,
    area: tl.int64,
    width: Value,
    damping: Value,
    PATCH: tl.constexpr,
    SIDE: tl.constexpr,
    SPLITS: tl.constexpr,
) -> None:
    job = tl.program_id(0)
    image = (job // references).to(tl.int64)
    start = image * channels * area
    sums += image * (channels + 1) * area
    length = channels * PATCH * PATCH
    corners += job.to(tl.int64) * members
    group = _Group(corners, members, length, area, width, PATCH, tl.arange(0, SIDE) < members, tl.arange(0, 32))
    shape, scale, _, weights = _fit(pilot + start, group, tl.load(variances + job), damping, SPLITS)
    tl.atomic_add(sums + channels * area + _corners(group), weights, group.is_member, sem="relaxed")
    weighted = operand((weights * scale)[:, None] * shape, SPLITS)
    for first in range(0, length, group.value.shape[0]):
        _add_to(sums, group, first, product(weighted, operand(_less_first(values + start, group, first), SPLITS)))


@launch.entry
def _regression_backward(
    values: Value,
    pilot: Value,
    variances: Value,
    corners: Value,
    grad_output: Value,
    grad_values: Value,
    grad_pilot: Value,
    grad_variances: Value,
    references: Value,
    members: Value,
    channels: Value,
    area: tl.int64,
    width: Value,
    damping: Value,
    PATCH: tl.constexpr,
    SIDE: tl.constexpr,
    SPLITS: tl.constexpr,
) -> None:
    job = tl.program_id(0)
    image = (job // references).to(tl.int64)
    start = image * channels * area
    grad_output += image * (channels + 1) * area
    length = channels * PATCH * PATCH
    corners += job.to(tl.int64) * members
    group = _Group(corners, members, length, area, width, PATCH, tl.arange(0, SIDE) < members, tl.arange(0, 16))
    shape, scale, ridge, weights = _fit(pilot + start, group, tl.load(variances + job), damping, SPLITS)

    weighted = transposed(operand((weights * scale)[:, None] * shape, SPLITS))
    for first in range(0, length, group.value.shape[0]):
        grads = operand(_load(grad_output, group, first), SPLITS)
        _add_to(grad_values + start, group, first, product(weighted, grads))
    grad_weighted = tl.zeros((SIDE, SIDE), tl.float32)
    for first in range(0, length, group.value.shape[0]):
        patches = transposed(operand(_centred(values + start, group, first), SPLITS))
        grad_weighted += product(operand(_load(grad_output, group, first), SPLITS), patches)

    grad_weights = tl.load(grad_output + channels * area + _corners(group), group.is_member, 0)
    grad_weights += scale * tl.sum(shape * grad_weighted, 1)
    through_weights = (2 * grad_weights * weights)[:, None] * plus_diagonal(-scale * shape, 1.0)
    grad_removed = weights[:, None] * (grad_weighted + through_weights)
    grad_scale = total(grad_removed * shape)
    # The rows of G sum to 0, so the 1 / k that `shape` lacks of the inverse would reach no gradient.
    inverse = operand(shape, SPLITS)
    left = product(inverse, operand(grad_removed + tl.trans(grad_removed), SPLITS))
    grad_gram = -scale / ridge * product(operand(left, SPLITS), inverse)
    grad_ridge = trace(grad_gram) / 2
    tl.store(grad_variances + job, length * (grad_scale / ridge + damping * grad_ridge))
    mixing = operand(plus_diagonal(grad_gram, 2 * _RELATIVE_RIDGE * grad_ridge), SPLITS)
    for first in range(0, length, group.value.shape[0]):
        patches = operand(_centred(pilot + start, group, first), SPLITS)
        _add_to(grad_pilot + start, group, first, product(mixing, patches))


def _run(kernel: launch.Entry, inputs: Sequence[Tensor], settings: op.Regression, **own: Tensor) -> None:
    values, pilot, variances, corners = [tensor.contiguous() for tensor in inputs]
    images, references, members = corners.shape
    side = op.padded_members(members)
    splits = launch.has_tensor_cores(values.device)
    launch.launch(
        kernel,
        programs=images * references,
        warps=side // (16 if splits else 8),  # Tensor cores give a warp 16 rows.
        values=values,
        pilot=pilot,
        variances=variances,
        corners=corners,
        **own,
        references=references,
        members=members,
        channels=values.shape[1],
        area=values.shape[2:].numel(),
        width=values.shape[3],
        damping=float(settings.damping),
        PATCH=settings.patch,
        SIDE=side,
        SPLITS=splits,
    )


def regression_sums(
    values: Tensor, pilot: Tensor, variances: Tensor, corners: Tensor, settings: op.Regression
) -> Tensor:
    """The CUDA implementation of `torchsim::regression_sums`."""
    sums = op.empty_sums(values).zero_()
    _run(_regression_forward, (values, pilot, variances, corners), settings, sums=sums)
    return sums


def regression_sums_backward(grad_output: Tensor, *args: Any) -> list[Tensor]:
    """The gradients of `regression_sums`."""
    *inputs, needed, settings = args
    values, pilot, variances, corners = inputs
    gradients = {
        "grad_values": values.new_zeros(values.shape),
        "grad_pilot": pilot.new_zeros(pilot.shape),
        "grad_variances": variances.new_empty(variances.shape),
    }
    _run(_regression_backward, inputs, settings, grad_output=grad_output.contiguous(), **gradients)
    return only_needed([*gradients.values(), corners], needed)
