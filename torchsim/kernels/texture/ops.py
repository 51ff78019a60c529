"""The ops of the fused texture kernels, on (N, H, W) floats. They have no gradient of their own.

`lri_counts` gives the (N, 8, 2·radius + 1) counts of LRI indices, where a difference of at least `limit` (N,) is an
edge. `ri_lri_counts` gives eight times the (N, (2·radius + 1)²) counts of RI-LRI's pairs of indices.

`lbp_counts` gives the (N, points + 2) counts of LBP codes. `difference_variances` gives the (N, radius, 4) variances
of the differences between pixels 1 to `radius` apart, in the first four directions.

`pattern_counts` gives the (N, 200) counts of the joint binary patterns that `texture.patterns` describes.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchsim.kernels.devices import Numba, Triton
from torchsim.kernels.operation import Operation
from torchsim.kernels.rings.ops import LBP, Ring
from torchsim.kernels.toolkit.samples import noise_like, of_type

ROUNDING = 1.8e-7
"""What float32 can do to the difference of two values from 0 to 1. Within it, values tie."""
BINS = 200
MARGIN = 2
TIE = 1e-6
"""The samples of joint patterns that differ by less count as equal, whatever rounding has done to them."""
DIAGONAL = math.sqrt(0.5)
_MOST_TURNED_ON_TRITON = 7
"""The largest radius whose pairs of indices fit in a histogram of 256 bins."""


def _empty_counts(planes: Tensor, *shape: int) -> Tensor:
    return planes.new_empty((planes.shape[0], *shape), dtype=torch.int64)


def counts_by_index(found: Tensor, planes: Tensor, kind: str) -> Tensor:
    """The result of `lri_counts` from what the kernels count: (N, 8, radius, 2), darker and brighter.

    Those are the runs of at least each length for LRI-A, and the first edges at each distance for LRI-D.
    """
    radius = found.shape[2]
    last = found[:, :, -1:]
    sizes = torch.cat([found[:, :, :-1] - found[:, :, 1:], last] if kind == "a" else [found[:, :, :-1], 0 * last], 2)
    zeros = (planes.shape[1] - 2 * radius) * (planes.shape[2] - 2 * radius) - sizes.sum((2, 3))
    return torch.cat([sizes[..., 0].flip(2), zeros[..., None], sizes[..., 1]], 2)


def _sample_lri(planes: Tensor, limit: Tensor, radius: int, *kind: str) -> tuple[Any, ...]:
    return noise_like(planes, (2, 2 * radius + 9, 2 * radius + 131), 1), noise_like(limit, (2,), 2) / 2, radius, *kind


def _sample_lbp(planes: Tensor, ring: Ring) -> tuple[Any, ...]:
    return noise_like(planes, (2, 11, 133), seed=1), ring


def _sample_patterns(planes: Tensor, *_: Tensor) -> list[Tensor]:
    return [noise_like(planes, (2, 7, 23), seed) - 0.5 for seed in (0, 1)]


def _too_wide_for_triton(planes: Tensor, limit: Tensor, radius: int) -> str | None:
    return f"a radius over {_MOST_TURNED_ON_TRITON} on a GPU" if radius > _MOST_TURNED_ON_TRITON else None


def _beyond_the_nearest(planes: Tensor, ring: Ring) -> str | None:
    is_nearest = ring.points == 8 and ring.radius == 1 and not ring.interpolate
    return None if is_nearest else "patterns but the 8 nearest pixels"


lri_counts = Operation(
    "lri_counts",
    title="LRI",
    arguments="Tensor planes, Tensor limit, int radius, str kind",
    returns="Tensor",
    shape=lambda planes, limit, radius, kind: _empty_counts(planes, 8, 2 * radius + 1),
    cpu=Numba(
        "texture.cpu.counts.lri_counts", example=lambda dtype: _sample_lri(of_type(dtype), of_type(dtype), 2, "a")
    ),
    cuda=Triton(
        "texture.cuda.counts.lri_counts", variant=lambda _, __, radius, kind: (radius, kind), sample=_sample_lri
    ),
)
ri_lri_counts = Operation(
    "ri_lri_counts",
    title="RI-LRI",
    arguments="Tensor planes, Tensor limit, int radius",
    returns="Tensor",
    shape=lambda planes, limit, radius: _empty_counts(planes, (2 * radius + 1) ** 2),
    cpu=Numba("texture.cpu.counts.ri_lri_counts", example=lambda dtype: _sample_lri(of_type(dtype), of_type(dtype), 2)),
    cuda=Triton(
        "texture.cuda.counts.ri_lri_counts",
        variant=lambda planes, limit, radius: radius,
        sample=_sample_lri,
        limit=_too_wide_for_triton,
    ),
    is_step=True,
)
lbp_counts = Operation(
    "lbp_counts",
    title="LBP",
    arguments="Tensor planes",
    returns="Tensor",
    settings=Ring,
    shape=lambda planes, ring: _empty_counts(planes, 10),
    limit=_beyond_the_nearest,
    cpu=Numba("texture.cpu.counts.lbp_counts", example=lambda dtype: _sample_lbp(of_type(dtype), Ring(LBP))),
    cuda=Triton("texture.cuda.counts.lbp_counts", variant=lambda *_: None, sample=_sample_lbp),
)
difference_variances = Operation(
    "difference_variances",
    title="SCD",
    arguments="Tensor planes, int radius",
    returns="Tensor",
    shape=lambda planes, radius: planes.new_empty((planes.shape[0], radius, 4)),
    cpu=Numba(
        "texture.cpu.counts.difference_variances",
        example=lambda dtype: (noise_like(of_type(dtype), (2, 7, 23), seed=0), 2),
    ),
)
pattern_counts = Operation(
    "pattern_counts",
    title="joint patterns",
    arguments="Tensor planes, Tensor blurred",
    returns="Tensor",
    shape=lambda planes, blurred: _empty_counts(planes, BINS),
    cpu=Numba("texture.cpu.counts.pattern_counts", example=lambda dtype: _sample_patterns(of_type(dtype))),
    cuda=Triton("texture.cuda.counts.pattern_counts", variant=lambda *_: None, sample=_sample_patterns),
    is_step=True,
)
