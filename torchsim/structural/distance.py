"""The true metrics that are made from SSIM.

Brunet et al. (2011), "A class of image metrics based on the structural similarity quality index"
"""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from torchsim.core.checks import check_number, check_numbers, times
from torchsim.core.images import Ranges, check_tensor
from torchsim.core.numerics import compute_dtype, safe_divide, safe_power, safe_sqrt
from torchsim.structural.dispatch import Mean, evaluate, planned
from torchsim.structural.inputs import SSIMInputs, prepare_inputs
from torchsim.structural.options import WindowOptions

_FORMS = {1.0: "distance_1", 2.0: "distance_2", math.inf: "distance_max"}


def _check_norm(p: float, weights: tuple[float, ...]) -> tuple[float, tuple[float, ...]]:
    return check_number("p", p, 1, infinite=True), check_numbers("weights", weights, 2, exclusive=True)


def _map(inputs: SSIMInputs, p: float, weights: tuple[float, ...]) -> Tensor:
    a, b = evaluate(inputs, "deficits")
    if p == 2:
        return safe_sqrt(weights[0] * a + weights[1] * b)
    w1, w2 = weights if p == math.inf else [weight ** (1 / p) for weight in weights]
    first, second = w1 * safe_sqrt(a), w2 * safe_sqrt(b)
    larger = torch.maximum(first, second)
    if p == math.inf:
        return larger
    # Powers are taken of a ratio, so that a large p does not underflow.
    return larger * (1 + safe_power(safe_divide(torch.minimum(first, second), larger), p)) ** (1 / p)


def ssim_distance(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    p: float = 2,
    weights: tuple[float, float] = (1, 1),
    **options: Unpack[WindowOptions],
) -> Tensor:
    """The mean over windows and channels of D = (w₁d₁ᵖ + w₂d₂ᵖ)^(1/p), with d₁ = √(1 − S₁) and d₂ = √(1 − S₂).

    Unlike 1 − SSIM, it keeps the triangle inequality. Where the means agree, D for p = 2 is √(1 − SSIM). With
    `window="whole"` each channel is one vector, and this is equation 31 of Brunet et al. (2011), on metrics.

    Args:
        input, target, data_range, mask: As for `ssim`.
        p: The order of the norm, at least 1. For `math.inf`, D = max(w₁d₁, w₂d₂).
        weights: (w₁, w₂), both positive: the weights of the means and of the rest.
        **options: `preset`, `window`, `window_size`, `sigma`, `border`, `constants`, `covariance`, `downsample`, `luma`
            and `crop`; see `torchsim.structural.WindowOptions`.

    Returns:
        (N,) distances, or a scalar for one image: by default from 0 to 2. A match gives 0, with a gradient of 0.

    Examples:
        >>> ssim_distance(torch.full((16, 16), 0.25), torch.full((16, 16), 0.5))
        tensor(0.4471)
    """
    return mean_distance(input, target, data_range=data_range, mask=mask, p=p, weights=weights, **options)


@planned
def mean_distance(
    input: Tensor, target: Tensor, reduction: str, /, p: float = 2, weights: tuple[float, ...] = (1, 1), **options: Any
) -> Tensor | Mean:
    """`ssim_distance`."""
    order, factors = _check_norm(p, weights)
    inputs = prepare_inputs(input, target, **options)
    for form_order, form in _FORMS.items():
        if order == form_order:
            return Mean(inputs, form, factors)
    return inputs.reduced(inputs.mean_of_channels(inputs.pool(_map(inputs, order, factors))), reduction)


def ssim_distance_map(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    p: float = 2,
    weights: tuple[float, float] = (1, 1),
    **options: Unpack[WindowOptions],
) -> Tensor:
    """The distance D of `ssim_distance` in each window and channel.

    Args:
        input, target, data_range, mask, p, weights: As for `ssim_distance`.
        **options: `preset`, `window`, `window_size`, `sigma`, `border`, `constants`, `covariance`, `downsample`, `luma`
            and `crop`; see `torchsim.structural.WindowOptions`.

    Returns:
        A map shaped as that of `ssim_map`. A window that matches, or that the mask empties, gives 0.

    Examples:
        Of three windows, only the last holds the changed column:

        >>> grey, marked = torch.full((2, 3, 5), 0.5)
        >>> marked[:, 4] = 1
        >>> ssim_distance_map(marked, grey, window_size=3) > 0.01
        tensor([[False, False,  True]])
    """
    order, factors = _check_norm(p, weights)
    inputs = prepare_inputs(input, target, data_range, mask, **options)
    return inputs.pair.shaped_map(_map(inputs, order, factors))


def normalized_distance(input: Tensor, target: Tensor, *, eps: float = 0, dim: int | tuple[int, ...] = -1) -> Tensor:
    """The metric ‖x − y‖ / √(‖x‖² + ‖y‖² + eps) between vectors.

    As in Brunet et al. (2011), on metrics, ‖·‖ is the root mean square, so `eps` does not depend on the length.

    Args:
        input, target: Tensors that broadcast against each other, in any units.
        eps: The stabiliser, in those units squared.
        dim: The axis or axes along which a vector lies.

    Returns:
        Distances without those axes, from 0 for equal vectors to √2 for opposite ones. Two zero vectors give 0.

    Examples:
        >>> normalized_distance(torch.tensor([3.0, 4.0]), torch.tensor([-3.0, -4.0]))
        tensor(1.4142)
    """
    eps = check_number("eps", eps, 0)
    dtype = compute_dtype(check_tensor("input", input), check_tensor("target", target))
    if any(a != b and a != 1 and b != 1 for a, b in zip(input.shape[::-1], target.shape[::-1], strict=False)):
        raise ValueError(f"input is {times(input.shape)} and target is {times(target.shape)}; they must broadcast")
    x, y = input.to(dtype), target.to(dtype)
    # Dividing by the largest entry keeps the squares from overflowing or vanishing.
    size = torch.maximum(x.abs(), y.abs()).detach().amax(dim, keepdim=True).clamp_min(math.sqrt(eps))
    size = torch.where(size == 0, 1, size)
    energy = (x / size).square() + (y / size).square() + (math.sqrt(eps) / size).square()
    return safe_sqrt(safe_divide(((x - y) / size).square().mean(dim), energy.mean(dim)))
