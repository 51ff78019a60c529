"""The ops of the fused texture kernels, on (N, H, W) floats. They have no gradient of their own.

`lri_counts` gives the (N, 8, 2·radius + 1) counts of LRI indices, where a difference of at least `limit` (N,) is an
edge. `lbp_counts` gives the (N, 10) counts of LBP codes over the 8 nearest pixels, where a pixel darker by no more than
`tie` is a 1. `difference_variances` gives the (N, radius, 4) variances of the differences between pixels 1 to `radius`
apart, in the first four directions.
"""

import torch
from torch import Tensor

from torchsim.kernels.ops import define


def _empty_lri(planes: Tensor, limit: Tensor, radius: int, kind: str) -> Tensor:
    return planes.new_empty(len(planes), 8, 2 * radius + 1, dtype=torch.int64)


lri_counts = define(
    "lri_counts", "(Tensor planes, Tensor limit, int radius, str kind) -> Tensor", "texture.lri_counts", _empty_lri
)
lbp_counts = define(
    "lbp_counts",
    "(Tensor planes, float tie) -> Tensor",
    "texture.lbp_counts",
    lambda planes, tie: planes.new_empty(len(planes), 10, dtype=torch.int64),
)
difference_variances = define(
    "difference_variances",
    "(Tensor planes, int radius) -> Tensor",
    "texture.difference_variances",
    lambda planes, radius: planes.new_empty(len(planes), radius, 4),
)
