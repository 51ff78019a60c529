"""The ops of the fused texture kernels, on (N, H, W) floats. They have no gradient of their own.

`lri_counts` gives the (N, 8, 2·radius + 1) counts of LRI indices, where a difference of at least `limit` (N,) is an
edge. `ri_lri_counts` gives eight times the (N, (2·radius + 1)²) counts of RI-LRI's pairs of indices.

`lbp_counts` gives the (N, 10) counts of LBP codes over the 8 nearest pixels, where a pixel darker by no more than
`tie` is a 1. `difference_variances` gives the (N, radius, 4) variances of the differences between pixels 1 to `radius`
apart, in the first four directions.
"""

from typing import Any

import torch
from torch import Tensor

from torchsim.kernels.guard import noise_like
from torchsim.kernels.ops import OnTriton, Op

MOST_TURNED_ON_TRITON = 7
"""The largest radius whose pairs of indices fit in a histogram of 256 bins."""


def _empty_lri(planes: Tensor, limit: Tensor, radius: int, kind: str) -> Tensor:
    return planes.new_empty((len(planes), 8, 2 * radius + 1), dtype=torch.int64)


def counts_by_index(found: Tensor, planes: Tensor, kind: str) -> Tensor:
    """The result of `lri_counts` from what the kernels count: (N, 8, radius, 2), darker and brighter.

    Those are the runs of at least each length for LRI-A, and the first edges at each distance for LRI-D.
    """
    radius, last = found.shape[2], found[:, :, -1:]
    sizes = torch.cat([found[:, :, :-1] - found[:, :, 1:], last] if kind == "a" else [found[:, :, :-1], 0 * last], 2)
    zeros = (planes.shape[1] - 2 * radius) * (planes.shape[2] - 2 * radius) - sizes.sum((2, 3))
    return torch.cat([sizes[..., 0].flip(2), zeros[..., None], sizes[..., 1]], 2)


def _sample_lri(planes: Tensor, limit: Tensor, radius: int, *kind: str) -> tuple[Any, ...]:
    return noise_like(planes, (2, 2 * radius + 9, 2 * radius + 131), 1), noise_like(limit, (2,), 2) / 2, radius, *kind


lri_counts = Op(
    "lri_counts",
    arguments="Tensor planes, Tensor limit, int radius, str kind",
    returns="Tensor",
    kernel="texture.lri_counts",
    shape=_empty_lri,
    triton=OnTriton("LRI", variant=lambda planes, limit, radius, kind: (radius, kind), sample=_sample_lri),
)
ri_lri_counts = Op(
    "ri_lri_counts",
    arguments="Tensor planes, Tensor limit, int radius",
    returns="Tensor",
    kernel="texture.ri_lri_counts",
    shape=lambda planes, limit, radius: planes.new_empty((len(planes), (2 * radius + 1) ** 2), dtype=torch.int64),
    triton=OnTriton("RI-LRI", variant=lambda planes, limit, radius: radius, sample=_sample_lri),
)
lbp_counts = Op(
    "lbp_counts",
    arguments="Tensor planes, float tie",
    returns="Tensor",
    kernel="texture.lbp_counts",
    shape=lambda planes, tie: planes.new_empty((len(planes), 10), dtype=torch.int64),
    triton=OnTriton(
        "LBP", variant=lambda planes, tie: None, sample=lambda planes, tie: (noise_like(planes, (2, 11, 133), 1), tie)
    ),
)
difference_variances = Op(
    "difference_variances",
    arguments="Tensor planes, int radius",
    returns="Tensor",
    kernel="texture.difference_variances",
    shape=lambda planes, radius: planes.new_empty((len(planes), radius, 4)),
)
