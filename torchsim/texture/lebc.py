"""Locally enhanced binary coding (LEBC), as Zhai (2015, 2.1.8) describes it.

It joins local binary patterns (LBP) with seven bits, from the pixel and its responses to the root filter set (RFS).

Song et al. (2013), "Robust texture representation by using binary code ensemble"
Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis
"""

import torch
from torch import Tensor

from torchsim.core.numerics import matmul, safe_divide
from torchsim.core.tiling import in_batches
from torchsim.core.tracing import fixed
from torchsim.kernels.formulas.ops import formula
from torchsim.kernels.rings import ops as rings
from torchsim.texture.contrast import RFS_DEPTH, standardised, variance
from torchsim.texture.counting import check_reach, neighbours, plane_variances, steps_about_zero, tally, to_shares
from torchsim.texture.lbp import Circle
from torchsim.transforms.rfs import rfs_max_responses, rfs_responses

BINS = 1280
_LEAST_ENERGY = 1e-20  # Far below rounding. It keeps the length of no response from 0.


def _strongest_band(responses: Tensor, softness: float | None) -> Tensor:
    """Of (N, 8, H, W) responses, those of the one orientation whose variance is largest."""
    variances = variance(responses)
    if softness is None:
        weights = torch.arange(8, device=responses.device) == variances.argmax(1, keepdim=True)
    else:  # A sudden change of orientation would make the loss jump.
        weights = (safe_divide(variances, variances.mean(1, keepdim=True)) / softness).softmax(1)
    return (responses * weights[..., None, None]).sum(1)


def _margins(planes: Tensor, orientation: str, softness: float | None) -> Tensor:
    """For the inner pixels, the (N, 7, h, w) pixel and six filter responses, each less its mean."""
    unit = standardised(planes)
    if orientation == "pixel":
        responses = rfs_max_responses(unit)
    else:
        responses = torch.stack([_strongest_band(kind, softness) for kind in rfs_responses(unit).unbind(1)], 1)
    length = (responses.square().sum(1, keepdim=True) + _LEAST_ENERGY).sqrt()
    features = torch.cat([unit[:, None], responses * ((length / 0.03).log1p() / length)], 1)  # Weber's law.
    return neighbours(features, 1, 0, 0) - features.mean((2, 3), keepdim=True)


def _define_soft(planes: Tensor, limit: Tensor, ramp: Tensor, margins: Tensor, ring: rings.Ring) -> Tensor:
    chances = planes.new_ones((len(planes), 1, 1))
    for bit in (margins.flatten(2) / ring.softness).clamp(-12, 12).sigmoid().split(1, 1):
        chances = torch.cat([chances * (1 - bit), chances * bit], 1)
    codes = Circle().chances(planes, limit, ramp)
    return matmul(chances, codes.flatten(2).mT).flatten(1)


rings.soft_lebc.define(_define_soft)


def lebc_shares(planes: Tensor, orientation: str, softness: float | None) -> Tensor:
    """The (N, 1280) joint histogram of the seven-bit code and LBP, for (N, H, W) planes of range 1."""
    check_reach(planes, 1)

    def count(part: Tensor) -> Tensor:
        margins = _margins(part, orientation, softness)
        if softness is None:
            powers = 2 ** torch.arange(7, device=part.device)[:, None, None]
            return tally(((margins >= 0) * powers).sum(1) * 10 + Circle().codes(part), BINS)
        limit, ramp = steps_about_zero(plane_variances(part), softness)
        ring = rings.Ring(rings.LEBC, softness=float(fixed(softness)))
        return rings.soft_lebc(part, limit, ramp, margins, ring)

    counts = in_batches(count, planes.detach() if softness is None else planes, depth=RFS_DEPTH)
    return to_shares(counts, planes, prior=0)


@formula(axes=1)
def chi_square(input: Tensor, target: Tensor) -> Tensor:
    """Σ (p − q)² / (p + q) along the last axis."""
    return ((input - target).square() / ((input + target).abs() + 1e-12)).sum(-1)
