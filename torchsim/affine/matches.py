"""The best domain blocks for each range block."""

import math
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torchsim.affine.model import FitOptions
from torchsim.affine.pairs import Pairs, make_pairs
from torchsim.core.checks import check_integer
from torchsim.kernels.pairs import ops as kernel
from torchsim.kernels.toolkit.fits import take_operands


class Matches(NamedTuple):
    """The numbers of the best domains and their fits, each (..., R, k), best first."""

    domain: Tensor
    alpha: Tensor
    beta: Tensor
    score: Tensor


def _define(*args: Any) -> Tensor:
    operands, (settings,) = take_operands(args)
    pairs = Pairs.of_op(operands, settings)
    return pairs.map_rows(lambda tile: tile.fill_own(-tile.costs()[1], -math.inf).topk(settings.k).indices)


kernel.best.define(_define)


def best_index(pairs: Pairs, k: int) -> Tensor:
    """The (B, R, k) numbers of the best domains. NaN ranks first, so that it is not hidden."""
    k = check_integer("k", k)
    if k > pairs.choices:
        raise ValueError(f"k is {k}, but each range block has only {pairs.choices} domain blocks to choose from")
    pairs = pairs.holding(*[tensor.detach() for tensor in pairs.tensors])
    return kernel.best(*pairs.tensors, kernel.BestOptions(pairs.model.for_kernel(), own=pairs.own, k=k))


def _refit(tile: Pairs, index: Tensor) -> Tensor:
    return torch.stack(tile.model.paired(tile.ranges.unsqueezed(2), tile.domains.take(index)), -1)


def match(pairs: Pairs, k: int) -> Matches:
    """The best domains, each fitted again on its own, which is exact and differentiable."""
    index = best_index(pairs, k)
    if k <= 4:  # So few copies of the blocks need no tiles.
        return Matches(index, *_refit(pairs, index).unbind(-1))
    depth = -(-k * pairs.ranges.centred.shape[-1] // pairs.shape[2])
    return Matches(index, *pairs.map_rows(_refit, index, depth=depth).unbind(-1))


def best_matches(
    ranges: Tensor, domains: Tensor | None = None, *, k: int = 1, **options: Unpack[FitOptions]
) -> Matches:
    """The domain blocks that fit each range block best.

    Args:
        ranges: (..., R, values) floats of range 1.
        domains: (..., D, values) floats. By default the ranges, and then a block does not match itself.
        k: How many matches for each range block.
        **options: `fit`, `criterion`, `max_alpha`, `zero_mean` and `constants`; see `torchsim.affine.FitOptions`.

    Returns:
        The `.domain` numbers, and `.alpha`, `.beta` and `.score` as for `fit_blocks`: each (..., R, k), best first.
        Fits that tie to within rounding come in either order. Gradients reach α, β and the score.

    Examples:
        >>> blocks = torch.tensor([[0.0, 0.5, 1.0], [1.0, 0.0, 1.0], [0.3, 0.2, 0.1]])
        >>> best_matches(blocks).domain[0]
        tensor([2])
    """
    pairs, lead = make_pairs(ranges, domains, options, own=domains is None)
    return Matches(*[part.reshape(*lead, *part.shape[1:]) for part in match(pairs, k)])
