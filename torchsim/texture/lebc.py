"""Locally enhanced binary coding, as Zhai (2015, 2.1.8) describes it."""

import torch
from torch import Tensor

from torchsim.core.numerics import matmul, safe_divide, safe_sqrt
from torchsim.core.tiling import in_batches
from torchsim.texture.contrast import standardised, variance
from torchsim.texture.counting import check_reach, neighbours, tally, to_shares
from torchsim.texture.lbp import Circle
from torchsim.transforms.rfs import filtered


def _margins(planes: Tensor) -> Tensor:
    """The (N, 7, H, W) pixel and six filter responses, each less its mean."""
    unit, chosen = standardised(planes), []
    for responses in filtered(unit, "reflect"):
        strongest = variance(responses.detach()).argmax(1)
        chosen.append(responses[torch.arange(len(unit), device=unit.device), strongest])
    responses = torch.stack(chosen, 1)
    length = safe_sqrt(responses.square().sum(1, keepdim=True))
    features = torch.cat([unit[:, None], responses * safe_divide((length / 0.03).log1p(), length)], 1)  # Weber's law.
    return features - features.mean((2, 3), keepdim=True)


def lebc_shares(planes: Tensor, softness: float | None) -> Tensor:
    """The (N, 1280) joint histogram of the seven-bit code and LBP, for (N, H, W) planes of range 1."""
    check_reach(planes, 1)
    circle = Circle(softness=softness)

    def count(part: Tensor) -> Tensor:
        margins = neighbours(_margins(part), 1, 0, 0)
        if softness is None:
            powers = 2 ** torch.arange(7, device=part.device)[:, None, None]
            return tally(((margins >= 0) * powers).sum(1) * 10 + circle.codes(part), 1280)
        # The margins are in deviations of the image, and a texture's is about a tenth of the range.
        chances = part.new_ones(len(part), 1, 1)
        for bit in (margins.flatten(2) / (10 * softness)).clamp(-12, 12).sigmoid().split(1, 1):
            chances = torch.cat([chances * (1 - bit), chances * bit], 1)
        return matmul(chances, circle.chances(part).flatten(2).mT).flatten(1)

    return to_shares(in_batches(count, planes.detach() if softness is None else planes, 32), planes, 0)


def chi_square(input: Tensor, target: Tensor) -> Tensor:
    """Σ (p − q)² / (p + q) along the last axis."""
    return ((input - target).square() / ((input + target).abs() + 1e-12)).sum(-1)
