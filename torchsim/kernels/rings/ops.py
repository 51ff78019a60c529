"""The ops that sum a smooth function of each pixel's gaps to a ring of neighbours, and store nothing for a pixel.

Each takes (N, H, W) `planes`, and an (N,) `limit` and `ramp`. A gap g counts as z = (g − limit) / ramp, and for LRI
also as (−g − limit) / ramp. The sums run over the pixels whose ring lies inside, and come as (N, `sum_count`).

| Form | Sums |
|---|---|
| LRI_A, LRI_D | The chance of each index, in each direction |
| RI_LRI | Eight times the chance of each pair of indices of RI-LRI |
| LBP | The chance of each code |
| LEBC | The chance of each code of LBP, jointly with seven bits whose (N, 7, h, w) `margins` are given |
| ROUGHNESS | The squares and fourth powers of the second differences of z: along both axes, and then across them |

Where there are no `margins`, that tensor is empty.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.core.internals import constant_when_compiled
from torchsim.kernels.devices import Numba, Triton
from torchsim.kernels.differentiable import DifferentiableOperation
from torchsim.kernels.toolkit.compass import DIRECTIONS
from torchsim.kernels.toolkit.samples import noise_like, of_type

LRI_A, LRI_D, RI_LRI, LBP, LEBC, ROUGHNESS = range(6)
BITS = 7
VOTE_SHARPNESS = 0.1
"""Over the softness, the factor on each direction's alignment in the softmax that chooses the dominant one."""

Samples = tuple[tuple[tuple[int, int, float], ...], ...]
"""For each gap, the (down, across, weight) of the pixels that it is taken from."""


class Ring(NamedTuple):
    """The form, and the neighbours: rays of `radius` pixels for LRI, and else `points` on a circle."""

    form: int
    radius: float = 1.0
    points: int = 8
    interpolate: bool = False
    softness: float = 1.0


def reach_of(ring: Ring) -> int:
    """How far from the border a pixel must be."""
    return math.ceil(ring.radius)


@constant_when_compiled
def circle_samples(points: int, radius: float, interpolate: bool) -> Samples:
    """The points of a circle, counter-clockwise from east."""
    found = []
    for point in range(points):
        angle = 2 * math.pi * point / points
        place = [round(radius * value, 9) for value in (-math.sin(angle), math.cos(angle))]
        down, across = place if interpolate else [math.copysign(math.floor(abs(v) + 0.5), v) for v in place]
        rows = range(math.floor(down), math.ceil(down) + 1)
        columns = range(math.floor(across), math.ceil(across) + 1)
        found.append(tuple((i, j, (1 - abs(down - i)) * (1 - abs(across - j))) for i in rows for j in columns))
    return tuple(found)


def samples_of(ring: Ring) -> Samples:
    """The gaps of a ring. Those of LRI run outwards along one direction after another."""
    if ring.form > RI_LRI:
        return circle_samples(ring.points, ring.radius, ring.interpolate)
    steps = range(1, reach_of(ring) + 1)
    return tuple(((step * down, step * across, 1.0),) for down, across in DIRECTIONS for step in steps)


def sum_count(ring: Ring) -> int:
    """How many sums an image has."""
    indices = 2 * reach_of(ring) + 1
    codes = ring.points + 2
    counts = {
        LRI_A: 8 * indices,
        LRI_D: 8 * indices,
        RI_LRI: indices**2,
        LBP: codes,
        LEBC: 2**BITS * codes,
        ROUGHNESS: 4,
    }
    return counts[ring.form]


def _fits_triton(ring: Ring) -> bool:
    """Whether all that a pixel needs fits in a thread's registers."""
    if ring.form in (LRI_A, LRI_D):
        return ring.radius <= 8
    if ring.form == RI_LRI:
        return ring.radius <= 4
    return ring.points <= 16 and ring.radius <= 16


def _variant(planes: Tensor, limit: Tensor, ramp: Tensor, margins: Tensor, ring: Ring) -> Hashable:
    return ring._replace(softness=1.0)


def _sample(planes: Tensor, limit: Tensor, ramp: Tensor, margins: Tensor, ring: Ring) -> tuple[Any, ...]:
    small = noise_like(planes, (2, 2 * reach_of(ring) + 2, 2 * reach_of(ring) + 35), seed=1)
    limit = noise_like(limit, (2,), seed=2) / 4
    ramp = noise_like(ramp, (2,), seed=3) / 4 + 0.05
    if ring.form == LEBC:
        margins = noise_like(planes, (len(small), BITS, *[side - 2 for side in small.shape[1:]]), seed=4) - 0.5
    return small, limit, ramp, margins, ring._replace(softness=0.2)


def _beyond_triton(*args: Any) -> str | None:
    return None if _fits_triton(args[-1]) else "so many neighbours on a GPU"


def _declare(name: str, title: str, example_ring: Ring) -> DifferentiableOperation:
    def example(dtype: torch.dtype) -> tuple[Any, ...]:
        like = of_type(dtype)
        return _sample(like, like, like, like, example_ring)

    return DifferentiableOperation(
        name,
        title=title,
        tensors=["planes", "limit", "ramp", "margins"],
        settings=Ring,
        shape=lambda planes, limit, ramp, margins, ring: planes.new_empty((planes.shape[0], sum_count(ring))),
        cpu=Numba("rings.cpu.sums.sums", large=2**24, example=example),
        cuda=Triton("rings.cuda.sums.sums", variant=_variant, sample=_sample, limit=_beyond_triton),
        is_step=True,
    )


soft_lri = _declare("soft_lri", title="soft LRI", example_ring=Ring(RI_LRI, radius=2.0))
soft_lbp = _declare("soft_lbp", title="soft LBP", example_ring=Ring(LBP))
soft_lebc = _declare("soft_lebc", title="soft LEBC", example_ring=Ring(LEBC))
roughness = _declare("roughness", title="roughness", example_ring=Ring(ROUGHNESS))
