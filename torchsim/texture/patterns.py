"""Joint binary patterns on two rings, after the extended local binary patterns (LBP) of Liu et al. (2012).

A pixel's code joins three things: whether it is brighter than the image's mean; how eight samples at a radius of 2 lie
about their own mean; and how they lie against the eight at a radius of 1. The last two take the rotation-invariant
uniform form of LBP. All but the inner ring are read from a blurred copy, which steadies them under noise.

Liu et al. (2012), "Extended local binary patterns for texture classification",
https://doi.org/10.1016/j.imavis.2012.01.001
"""

import torch
from torch import Tensor

from torchsim.kernels.texture import ops as kernel
from torchsim.kernels.texture.ops import BINS, DIAGONAL, MARGIN, TIE
from torchsim.kernels.toolkit.compass import DIRECTIONS
from torchsim.texture.counting import neighbours, tally, to_shares
from torchsim.texture.lbp import uniform_codes


def _sample(planes: Tensor, radius: int, down: int, across: int) -> Tensor:
    if not (down and across):
        return neighbours(planes, MARGIN, radius * down, radius * across)
    share = radius * DIAGONAL - (radius - 1)
    steps = radius - 1, radius
    rows = [[neighbours(planes, MARGIN, i * down, j * across) for j in steps] for i in steps]
    return torch.lerp(rows[0][0].lerp(rows[0][1], share), rows[1][0].lerp(rows[1][1], share), share)


def _ring(planes: Tensor, radius: int) -> Tensor:
    return torch.stack([_sample(planes, radius, down, across) for down, across in DIRECTIONS], 1)


def _codes(planes: Tensor, blurred: Tensor) -> Tensor:
    inner, outer = _ring(planes, 1), _ring(blurred, 2)
    is_bright = neighbours(blurred, MARGIN, 0, 0) > TIE
    about_mean = uniform_codes(outer - outer.mean(1, keepdim=True) >= -TIE)
    return 100 * is_bright + 10 * about_mean + uniform_codes(outer - inner >= -TIE)


kernel.pattern_counts.define(lambda planes, blurred: tally(_codes(planes, blurred), BINS))


def pattern_shares(planes: Tensor, blurred: Tensor, kept: Tensor | None = None) -> Tensor:
    """The (N, 200) shares of the codes in (N, H, W) planes without their mean, or of those that are `kept`."""
    if kept is None:
        return to_shares(kernel.pattern_counts(planes, blurred), planes, prior=0)
    return to_shares(tally(_codes(planes, blurred), BINS, neighbours(kept, MARGIN, 0, 0)), planes, prior=0)
