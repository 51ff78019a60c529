"""A penalty on what descending a texture's statistics tends to leave: lone pixels, checkerboards and fine stripes.

Variances can be met by a few outliers or by one frequency, and histograms of comparisons see neither.
"""

import torch
from torch import Tensor

from torchsim.core.constants import constant
from torchsim.kernels.formulas.ops import formula
from torchsim.kernels.rings import ops as rings
from torchsim.texture.counting import plane_variances, ramp_of, ring_sums
from torchsim.texture.lbp import Circle
from torchsim.transforms.borders import pad


def _define(planes: Tensor, limit: Tensor, ramp: Tensor, margins: Tensor, ring: rings.Ring) -> Tensor:
    gaps = Circle().logits(planes, limit, ramp)
    across, rising, down, falling = (gaps[:, :4] + gaps[:, 4:]).unbind(1)
    stripes = (torch.cat([across, down], 1) / 4).square()
    checks = ((rising + falling - 2 * (across + down)) / 16).square()
    return torch.stack([part.sum((1, 2)) for part in (stripes, stripes.square(), checks, checks.square())], 1)


rings.roughness.define(_define)


@formula(axes=0)
def _unit(variance: Tensor) -> tuple[Tensor, Tensor]:
    """A limit and a ramp that leave each gap as a share of the deviation."""
    return torch.zeros_like(variance), ramp_of(variance, softness=1)


@formula(axes=1)
def _log_norms(sums: Tensor, area: float) -> Tensor:
    moments = sums / (constant((2, 2, 1, 1), sums) * area)
    # Under a hundredth of the deviation, nothing shows.
    return (moments + constant((1e-4, 1e-8, 1e-4, 1e-8), sums)).log() / constant((2, 4, 2, 4), sums)


def roughness(planes: Tensor) -> Tensor:
    """The (N, 4) logarithms of the 2-norms and 4-norms of the finest stripes and checks, as shares of the deviation.

    Like the metrics that ignore them, these do not change with brightness, contrast, negation or a quarter turn.
    """
    padded = pad(planes, [(1, 1), (1, 1)], "symmetric")
    sums = ring_sums(rings.roughness, rings.Ring(rings.ROUGHNESS), padded, *_unit(plane_variances(planes)))
    return _log_norms(sums, planes.shape[1] * planes.shape[2])


@formula(axes=1)
def excess_roughness(input: Tensor, target: Tensor) -> Tensor:
    """How far the input's `roughness` passes the target's, in nats, or 0 if it does not."""
    excess = (input - target).relu()
    return (excess.square() / (excess + 0.05)).mean(1)  # It starts without a kink.
