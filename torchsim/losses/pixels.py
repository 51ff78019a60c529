"""The loss of Charbonnier et al., as restoration networks train with it.

Lai et al. (2017), "Deep Laplacian pyramid networks for fast and accurate super-resolution",
https://arxiv.org/abs/1704.03915
"""

from typing import Any

import torch
from torch import Tensor

from torchsim.core.checks import check_number
from torchsim.core.constants import constant
from torchsim.core.images import Ranges, prepare_mask, prepare_pair
from torchsim.core.numerics import compute_dtype, weighted_mean
from torchsim.core.tracing import fixed
from torchsim.losses.base import BuiltinLoss


class CharbonnierLoss(BuiltinLoss):
    """The mean of √(d² + ε²) − ε, for differences d as shares of the range: an L1 loss that is smooth at 0.

    It takes volumes too.

    Args:
        epsilon: ε, as a share of the range. BasicSR's `eps` is its square.
        mask: True, or a weight that is not negative, for the pixels that count. The others may hold NaN. It can also
            go to each call.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8. Tensors work too.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.

    Examples:
        >>> import torch
        >>> CharbonnierLoss(epsilon=0.3)(torch.full((4, 3, 16, 16), 0.1), torch.full((4, 3, 16, 16), 0.5))
        tensor(0.2000)
    """

    metric = "charbonnier"

    epsilon: float = 1e-3
    mask: Tensor | None = None
    data_range: Ranges = None

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return _charbonnier(input, target, **options)


def _charbonnier(
    input: Tensor, target: Tensor, *, epsilon: float, mask: Tensor | None = None, data_range: Ranges = None
) -> Tensor:
    if (epsilon := fixed(check_number("epsilon", epsilon))) < 1e-18:  # Its square must not vanish.
        raise ValueError(f"epsilon must be at least 1e-18, got {epsilon}; for none at all, take torch's L1Loss")
    pair = prepare_pair(input, target, data_range, volumes=True)
    mask = prepare_mask(mask, pair)
    dtype = compute_dtype(pair.input, pair.target)
    differences = pair.input.to(dtype) - pair.target.to(dtype)
    if isinstance(pair.span, Tensor) or pair.span != 1:
        differences = differences / pair.span
    if mask is not None:
        differences = torch.where(mask != 0, differences, 0)
    errors = torch.hypot(differences, constant((epsilon,), differences)) - epsilon
    return pair.shaped(weighted_mean(errors, mask, axes=errors.ndim - 1))
