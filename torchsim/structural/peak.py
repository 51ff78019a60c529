"""Peak signal-to-noise ratio."""

import math

import torch
from torch import Tensor

from torchsim.core.images import DataRange, prepare_mask, prepare_pair
from torchsim.core.numerics import compute_dtype, safe_divide


def relative_mse(input: Tensor, target: Tensor, *, data_range: DataRange = None, mask: Tensor | None = None) -> Tensor:
    """The mean squared error of each image, over the square of the range."""
    pair = prepare_pair(input, target, data_range, volumes=True)
    weights, dims = prepare_mask(mask, pair), tuple(range(1, pair.input.ndim))
    dtype = compute_dtype(input, target)
    error = pair.input.to(dtype) - pair.target.to(dtype)
    error = error if pair.width == 1 else error / pair.width
    if weights is None:
        # Row by row first, so that the order of the sums does not depend on the batch or the threads.
        return pair.shaped(error.square().mean(-1).mean(dims[:-1]))
    squares = torch.where(weights != 0, error, 0).square()
    return pair.shaped(safe_divide((squares * weights).sum(dims), weights.sum(dims)))


def psnr(input: Tensor, target: Tensor, *, data_range: DataRange = None, mask: Tensor | None = None) -> Tensor:
    """10·log₁₀(range² / MSE) in decibels, with one MSE over all channels of an image.

    Equal images give infinity, with a zero gradient. The arguments and shapes are those of `ssim`.

    Example:
        >>> psnr(torch.full((8, 8), 0.5), torch.full((8, 8), 0.6))
        tensor(20.0000)
    """
    error = relative_mse(input, target, data_range=data_range, mask=mask)
    return torch.where(error == 0, math.inf, -10 * torch.where(error == 0, 1, error).log10())
