"""Each range block as a weighted average of the fitted domain blocks (Vrscay 2008, equations 14 and 15)."""

import math
from functools import partial
from typing import Unpack

from torch import Tensor

from torchsim.affine.model import Blocks, FitOptions
from torchsim.affine.pairs import Pairs, make_pairs
from torchsim.core.checks import check_number, times
from torchsim.core.images import check_tensor
from torchsim.core.numerics import matmul, safe_power

LEAST_H = 1e-8
"""A smaller h picks the best match all the same, and its gradient would overflow."""


def weigh(tile: Pairs, h: Tensor, sigma: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """The dense α, and weights that sum to 1 along each row, for (B, rows) `h` and `sigma`."""
    alpha, excess = tile.costs(2 * sigma.square()[..., None])
    excess = tile.fill_own(excess if power == 2 else safe_power(excess, power / 2), math.inf)
    excess = tile.fill_own(excess - excess.detach().amin(-1, keepdim=True), 0)
    sharpness = h.clamp_min(LEAST_H ** (2 / max(power, 2)))[..., None] ** -power
    # Under e⁻⁶⁰ a weight adds nothing, and would soon be a denormal number, on which a processor crawls.
    return alpha, tile.fill_own((-excess * sharpness).clamp_min(-60), -math.inf).softmax(-1)


def _average(power: float, tile: Pairs, h: Tensor, sigma: Tensor, *others: Tensor) -> Tensor:
    alpha, weights = weigh(tile, h, sigma, power)
    scaled = weights * alpha if tile.model.fit == "affine" else weights
    values = Blocks(*others) if others else tile.domains
    mean = matmul(weights, values.mean) if tile.model.fit == "identity" else tile.ranges.mean
    if others and tile.model.fit != "identity":
        mean = mean + matmul(scaled, values.mean - tile.domains.mean)
    return (matmul(scaled, values.centred).unflatten(-1, (mean.shape[-1], -1)) + mean[..., None]).flatten(-2)


def average(pairs: Pairs, h: Tensor, sigma: Tensor, power: float = 2, values: Blocks | None = None) -> Tensor:
    """The (B, R, values) averages for (B, R) `h` and `sigma`. The maps are applied to `values` if those are given."""
    return pairs.map_rows(partial(_average, power), h, sigma, shared=tuple(values or ()))


def per_block(name: str, value: float | Tensor, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A number that is not negative, or a tensor that broadcasts to `shape`, as a (B, R) tensor."""
    if not isinstance(value, Tensor):
        value = like.new_full((), check_number(name, value, 0))
    sizes = check_tensor(name, value).shape
    if len(sizes) > len(shape) or any(a not in (1, b) for a, b in zip(sizes[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} is {times(sizes)}; it must be a number, or broadcast to {times(shape)}")
    return value.to(like).expand(shape).reshape(math.prod(shape[:-1]), shape[-1])


def weighted_average(
    ranges: Tensor,
    domains: Tensor | None = None,
    *,
    h: float | Tensor,
    sigma: float | Tensor = 0,
    power: float = 2,
    **options: Unpack[FitOptions],
) -> Tensor:
    """Σⱼ pᵢⱼ(αᵢⱼyⱼ + βᵢⱼ) for each of the (..., R, values) ranges, with pᵢⱼ ∝ exp(−max(d² − 2σ², 0) / h²).

    d² is the mean squared error of the fit. For SSIM the weight is exp(−(1 − S) / h²), with the 2σ² taken off the
    squared error inside S.

    Args:
        domains: By default the ranges, each block included in its own average.
        h: The width of the weights: a number, or a tensor that broadcasts to (..., R) and takes gradients.
        sigma: The deviation of the noise, likewise.
        power: The weight is exp(−(d / h)^power) where σ is 0.
        **options: See `FitOptions`.
    """
    pairs, lead = make_pairs(ranges, domains, options)
    shape, like = (*lead, pairs.shape[1]), pairs.ranges.mean
    widths = per_block("h", h, shape, like), per_block("sigma", sigma, shape, like)
    return average(pairs, *widths, check_number("power", power, 0, exclusive=True)).view(*shape, ranges.shape[-1])
