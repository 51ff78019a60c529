"""How far the scores of all pairs lie from a number, or from the scores of other pairs, with a fused gradient."""

from typing import Any

import torch
from torch import Tensor

from torchsim.affine.pairs import Pairs
from torchsim.kernels.pairs import ops as kernel


def powers(values: Tensor) -> Tensor:
    """The (B, 2) sums of (B, ...) values and of their squares."""
    return torch.stack([values.flatten(1).sum(1), values.square().flatten(1).sum(1)], 1)


def _define(*args: Any) -> Tensor:
    operands, other_operands, pivot, settings = kernel.deviation_arguments(args)
    pairs, others = Pairs.of_op(operands, settings), Pairs.of_op(other_operands, settings)

    def alone(tile: Pairs, centre: Tensor) -> Tensor:
        return powers(tile.fill_own(tile.dense("score") - centre, 0))

    def beside(tile: Pairs, *rest: Tensor) -> Tensor:
        *blocks, centre = rest
        other = tile.holding(*blocks)
        return alone(tile, other.dense("score") + centre)

    centre = pivot.detach()[:, None, None]
    if others.shape[1] == 0:
        return pairs.map_rows(alone, shared=(centre,), summed=True)
    return pairs.map_rows(beside, *others.ranges, shared=(*others.domains, centre), depth=2, summed=True)


kernel.deviations.define(_define)


def deviations(pairs: Pairs, *, pivot: Tensor | None = None, others: Pairs | None = None) -> Tensor:
    """The `powers` of each pair's score, less a (B,) `pivot` and less the score of the same pair of `others`."""
    beside = [tensor.detach()[:, :0] for tensor in pairs.tensors] if others is None else others.tensors
    pivot = pairs.ranges.variance.new_zeros(pairs.shape[0]) if pivot is None else pivot
    settings = kernel.PairOptions(pairs.model.for_kernel(), own=pairs.own)
    return kernel.deviations(*pairs.tensors, *beside, pivot, settings)
