"""Each range block as a weighted average of the fitted domain blocks (Vrscay 2008, equations 14 and 15).

Vrscay (2008), "A simple model for affine self-similarity of images and its applications"
"""

import math
from functools import partial
from typing import Any, Unpack

from torch import Tensor

from torchsim.affine.model import FitOptions
from torchsim.affine.pairs import Pairs, make_pairs
from torchsim.core.checks import broadcasts_to, check_number, times
from torchsim.core.images import check_tensor
from torchsim.core.numerics import matmul, safe_power
from torchsim.core.tiling import would_run_both
from torchsim.kernels.pairs import ops as kernel
from torchsim.kernels.toolkit.fits import Blocks, take_blocks, take_operands

LEAST_H = 1e-8
"""A smaller h picks the best match all the same, and its gradient would overflow."""


def _strengths(h: Tensor, sigma: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """The factor on the cost in the exponent of a weight, and the squared error to forgive."""
    return h.clamp_min(LEAST_H ** (2 / max(power, 2))) ** -power, 2 * sigma.square()


def _weigh(tile: Pairs, sharpness: Tensor, slack: Tensor, power: float) -> tuple[Tensor, Tensor]:
    alpha, excess = tile.costs(slack[..., None])
    excess = excess if power == 2 else safe_power(excess, power / 2)
    excess = excess - excess.detach().amin(-1, keepdim=True)
    # Under e⁻⁶⁰ a weight adds nothing, and would soon be a denormal number, on which a processor crawls.
    return alpha, (-excess * sharpness[..., None]).clamp_min(-60).softmax(-1)


def weigh(tile: Pairs, h: Tensor, sigma: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """The dense α, and weights that sum to 1 along each row, for (B, rows) `h` and `sigma`."""
    return _weigh(tile, *_strengths(h, sigma, power), power)


def _weighted(power: float, tile: Pairs, sharpness: Tensor, slack: Tensor, carried: Tensor) -> Tensor:
    alpha, weights = _weigh(tile, sharpness, slack, power)
    return matmul(weights * alpha if tile.model.fit == "affine" else weights, carried)


def _define(*args: Any) -> Tensor:
    operands, (carried, sharpness, slack, settings) = take_operands(args)
    return Pairs.of_op(operands, settings).map_rows(partial(_weighted, 2), sharpness, slack, shared=(carried,))


kernel.average.define(_define)


def _with_means(centred: Tensor, means: Tensor) -> Tensor:
    return (centred.unflatten(-1, (means.shape[-1], -1)) + means[..., None]).flatten(-2)


def average(pairs: Pairs, h: Tensor, sigma: Tensor, power: float = 2, values: Blocks | None = None) -> Tensor:
    """The (B, R, values) averages for (B, R) `h` and `sigma`. The maps are applied to `values` if those are given.

    No pair is left out, whatever `pairs.own` says.
    """
    keeps_means = pairs.model.fit == "identity"
    sharpness, slack = _strengths(h, sigma, power)
    carried, means, _ = values or pairs.domains
    if keeps_means or values:
        carried = _with_means(carried, means if keeps_means else means - pairs.domains.mean)

    def at_once(*tensors: Tensor) -> Tensor:
        ranges, (sharpness, slack, *shared) = take_blocks(tensors)
        domains, (carried,) = take_blocks(shared)
        settings = kernel.PairOptions(pairs.model.for_kernel(), own=pairs.own)
        return kernel.average(*ranges, *domains, carried, sharpness, slack, settings)

    shortcut = at_once if power == 2 and not would_run_both(*pairs.tensors, carried, sharpness, slack) else None
    mapped = pairs.map_rows(partial(_weighted, power), sharpness, slack, shared=(carried,), shortcut=shortcut)
    return mapped if keeps_means else _with_means(mapped, pairs.ranges.mean)


def per_block(name: str, value: float | Tensor, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A number that is not negative, or a tensor that broadcasts to `shape`, as a (B, R) tensor."""
    if not isinstance(value, Tensor):
        value = like.new_full((), check_number(name, value, 0))
    sizes = check_tensor(name, value).shape
    if not broadcasts_to(sizes, shape):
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
    """Σⱼ pᵢⱼ(αᵢⱼyⱼ + βᵢⱼ) for each range block, with pᵢⱼ ∝ exp(−max(d² − 2σ², 0) / h²).

    d² is the mean squared error of the fit. For SSIM the weight is exp(−(1 − S) / h²), with the 2σ² taken off the
    squared error inside S.

    Args:
        ranges: (..., R, values) floats of range 1.
        domains: (..., D, values) floats. By default the ranges, each block included in its own average.
        h: The width of the weights: a number, or a tensor that broadcasts to (..., R) and takes gradients.
        sigma: The deviation of the noise, likewise.
        power: The weight is exp(−(d / h)^power) where σ is 0.
        **options: `fit`, `criterion`, `max_alpha`, `zero_mean` and `constants`; see `torchsim.affine.FitOptions`.

    Returns:
        The (..., R, values) averages, not clipped.

    Examples:
        The two near domains share the weight, and the far one gets none:

        >>> import torch
        >>> domains = torch.tensor([[0.1, 0.4], [0.3, 0.4], [0.9, 0.9]])
        >>> weighted_average(torch.tensor([[0.2, 0.5]]), domains, h=0.1, fit="identity")
        tensor([[0.2000, 0.4000]])
    """
    pairs, lead = make_pairs(ranges, domains, options)
    shape = *lead, pairs.shape[1]
    like = pairs.ranges.mean
    averages = average(
        pairs,
        h=per_block("h", h, shape, like),
        sigma=per_block("sigma", sigma, shape, like),
        power=check_number("power", power, 0, exclusive=True),
    )
    return averages.view(*shape, ranges.shape[-1])
