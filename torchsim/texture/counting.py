"""What the features built on comparisons share: exact or soft steps, counting in strips, and histograms."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsim.core.checks import TooSmallError, check_number, times
from torchsim.core.numerics import centre
from torchsim.core.tiling import is_accelerated, tile_length, tiled
from torchsim.core.tracing import fixed
from torchsim.kernels.formulas.ops import formula
from torchsim.kernels.rings.ops import Ring
from torchsim.kernels.texture.ops import ROUNDING


def check_softness(softness: float | None) -> float | None:
    """None for an exact feature, or a positive width."""
    return None if softness is None else check_number("softness", softness, 0, exclusive=True)


def plane_variances(planes: Tensor) -> Tensor:
    """The (N,) variance of each plane: exactly 0 where it is flat."""
    if not is_accelerated(planes) or len(planes) == 0:  # On a CPU torch's one pass takes longer than these few.
        return centre(planes.flatten(1))[1].square().mean(1)
    return (planes - planes[:, :1, :1].detach()).var((1, 2), correction=0)


def ramp_of(variance: Tensor, softness: float) -> Tensor:
    """The ramp of a soft step: how wide its sigmoid is. It follows the contrast, which the exact features ignore."""
    return softness * (variance + 255**-2).sqrt()


def tie_margin(ramp: Tensor) -> Tensor:
    """How far to move a step for a tie to fall on its side: half an 8-bit level, or less as the step sharpens."""
    return (20 * ramp).clamp(fixed(ROUNDING), 0.5 / 255)


@formula(axes=0)
def steps_about_zero(variance: Tensor, softness: float) -> tuple[Tensor, Tensor]:
    """The limit and the ramp of soft steps that ask whether a gap is at least 0."""
    ramp = ramp_of(variance, softness)
    return -tie_margin(ramp), ramp


def check_reach(planes: Tensor, reach: int) -> None:
    """Refuse images in which no pixel is `reach` away from the border."""
    if min(planes.shape[-2:]) <= 2 * reach:
        least = 2 * reach + 1
        raise TooSmallError(f"image is {times(planes.shape[-2:])}, but this radius needs at least {least}×{least}")


def neighbours(planes: Tensor, reach: int, down: int, across: int) -> Tensor:
    """For each pixel at least `reach` from the border, the pixel at an offset."""
    height, width = planes.shape[-2:]
    return planes[..., reach + down : height - reach + down, reach + across : width - reach + across]


def count_in_strips(count: Callable[..., Tensor], planes: Tensor, reach: int, depth: int, *shared: Tensor) -> Tensor:
    """The sum of `count(strip, *shared)` over strips of rows that overlap by 2 · `reach`, recomputed in backward."""
    step = tile_length(planes, len(planes) * planes.shape[-1] * depth // 8, 16)

    def on_strip(start: int, whole: Tensor, *rest: Tensor) -> Tensor:
        return count(whole[:, start : start + step + 2 * reach], *rest)

    return tiled(on_strip, planes.shape[-2] - 2 * reach, step, shared=(planes, *shared), summed=True)


def ring_sums(operation: Callable[..., Tensor], ring: Ring, planes: Tensor, limit: Tensor, ramp: Tensor) -> Tensor:
    """One of the ops in `kernels.rings.ops`, without `margins`."""
    return operation(planes, limit, ramp, planes.new_empty((0,)), ring)


def tally(codes: Tensor, bins: int, weights: Tensor | None = None) -> Tensor:
    """The (N, bins) counts of (N, ...) whole numbers, each counted `weights` times. `bincount` would wait for a GPU."""
    codes = codes.flatten(1).long()
    amounts = codes.new_ones(()).expand(codes.shape) if weights is None else weights.flatten(1).long()
    return codes.new_zeros(len(codes), bins).scatter_add_(1, codes, amounts)


@formula(axes=1)
def _shares(counts: Tensor, plane_sums: Tensor, prior: float) -> Tensor:
    padded = counts + prior
    return padded / (padded.sum(1, keepdim=True) + 0 * plane_sums[:, None])


def to_shares(counts: Tensor, planes: Tensor, prior: float = 0.5) -> Tensor:
    """Counts with `prior` added to each bin, scaled to sum to 1. An image that holds NaN gives NaN."""
    return _shares(counts.to(planes.dtype).flatten(1), planes.detach().sum((1, 2)), prior).view(counts.shape)


@formula(axes=1)
def divergence(input: Tensor, target: Tensor) -> Tensor:
    """D(target ‖ input) in nats along the last axis, as a sum of terms that are each at least 0."""
    gap = target - input
    ratio = (gap / input).clamp_min(torch.finfo(gap.dtype).eps - 1).log1p()
    return (target * ratio - gap).clamp_min(0).sum(-1)


def crossed_divergence(inputs: Tensor, targets: Tensor) -> Tensor:
    """The (Q, G) `divergence` of (G, bins) inputs from (Q, bins) targets, from one matrix product.

    It is a small difference of large sums, so they are taken in float64, and what their rounding leaves is 0.
    """
    p, q = inputs.double(), targets.double()
    own = (torch.xlogy(q, q) - q).sum(1, keepdim=True)
    found = torch.addmm(own + p.sum(1), q, p.log().mT, alpha=-1).to(inputs.dtype)
    return found.masked_fill(found < 2e-14, 0)
