"""The ops of the fused all-pairs kernel. They have no gradient of their own.

Both take the centred values, means and variances of (B, R) range blocks and (B, D) domain blocks, and a model as its
fit, its criterion and the numbers (bound on |α|, c₁, c₂, noise, flat). If `own` is not 0, range i skips each domain
j ≡ i modulo `own`.

`statistics` takes `layout` = (own, mirrored, start, stop, quantity, bins), and covers ranges `start` to `stop`, the
first a multiple of ROW_MULTIPLE. It gives the (B, 2) sums of v − pivot and of its square, and the (B, bins) counts.
`mirrored` says that ranges and domains are the same blocks: each product then serves both (i, j) and (j, i), and only
the sum over all ranges has a meaning. `best` gives the (B, R, k) numbers of the cheapest domains.
"""

from typing import Any

import torch
from torch import Tensor

from torchsim.kernels.ops import Op

QUANTITIES = ("score", "alpha", "beta")
ROW_MULTIPLE = 96

_BLOCKS = "Tensor x, Tensor mean_x, Tensor var_x, Tensor y, Tensor mean_y, Tensor var_y"
_MODEL = "str fit, str criterion, float[] numbers"


def _empty_statistics(x: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty((len(x), 2)), x.new_empty((len(x), rest[-2][-1]), dtype=torch.int64)


def _empty_best(x: Tensor, *rest: Any) -> Tensor:
    return x.new_empty((*x.shape[:2], rest[-1]), dtype=torch.int64)


statistics = Op(
    "pair_statistics",
    arguments=f"{_BLOCKS}, Tensor pivot, {_MODEL}, int[] layout, float[] limits",
    returns="(Tensor, Tensor)",
    kernel="pairs.statistics",
    shape=_empty_statistics,
)
best = Op(
    "pair_best",
    arguments=f"{_BLOCKS}, {_MODEL}, int own, int k",
    returns="Tensor",
    kernel="pairs.best",
    shape=_empty_best,
)
