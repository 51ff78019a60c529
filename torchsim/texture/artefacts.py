"""A penalty on what descending a texture's statistics tends to leave: lone pixels, checkerboards and fine stripes.

Variances can be met by a few outliers or by one frequency, and histograms of comparisons see neither.
"""

import torch
from torch import Tensor

from torchsim.core.numerics import centre
from torchsim.transforms.borders import pad


def _second_difference(planes: Tensor, axis: int) -> Tensor:
    length = planes.shape[axis] - 2
    before, here, after = [planes.narrow(axis, start, length) for start in range(3)]
    return (2 * here - before - after) / 4


def _roughness(planes: Tensor) -> Tensor:
    """The (N, 4) logarithms of the 2-norms and 4-norms of the finest stripes and checks, as shares of the deviation.

    Like the metrics that ignore them, these do not change with brightness, contrast, negation or a quarter turn.
    """
    centred = centre(planes.flatten(1))[1]
    unit = (centred / (centred.square().mean(1, keepdim=True) + 255**-2).sqrt()).view(planes.shape)
    padded = pad(unit, [(1, 1), (1, 1)], "symmetric")
    across, down = _second_difference(padded, -1), _second_difference(padded, -2)
    stripes = torch.cat([across[:, 1:-1], down[:, :, 1:-1]], 1).square()
    checks = _second_difference(across, -2).square()
    moments = [(part.mean((1, 2)), part.square().mean((1, 2))) for part in (stripes, checks)]
    # Under a hundredth of the deviation, nothing shows.
    logarithms = [((second + 1e-4).log() / 2, (fourth + 1e-8).log() / 4) for second, fourth in moments]
    return torch.stack([*logarithms[0], *logarithms[1]], 1)


def excess_roughness(input: Tensor, target: Tensor) -> Tensor:
    """How much rougher (N, H, W) planes are than the target's at the finest scale, in nats, or 0 if no rougher."""
    excess = (_roughness(input) - _roughness(target)).relu()
    return (excess.square() / (excess + 0.05)).mean(1)  # It starts without a kink.
