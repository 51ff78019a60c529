"""Peak signal-to-noise ratio."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsim.core.images import Ranges, prepare_mask, prepare_pair
from torchsim.core.numerics import compute_dtype, safe_divide
from torchsim.kernels import psnr as kernel
from torchsim.kernels.dispatch import readable, use_kernel
from torchsim.kernels.ops import register_definition
from torchsim.structural.framing import check_framing, framed


def _errors(x: Tensor, y: Tensor, scale: float) -> Tensor:
    dtype = compute_dtype(x, y)
    errors = x.to(dtype) - y.to(dtype)
    return errors if scale == 1 else errors * scale


def _define(x: Tensor, y: Tensor, settings: kernel.Scaling) -> Tensor:
    # Row by row first, so that the order of the sums does not depend on the batch or the threads.
    return _errors(x, y, settings.scale).square().mean(-1).mean((1, 2))


register_definition(kernel.squared_error, _define)


class _SquaredError(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, scale: float) -> Tensor:
        ctx.save_for_backward(x, y)
        ctx.scale = scale
        return kernel.squared_error(x, y, kernel.Scaling(scale))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:  # type: ignore[override]
        x, y = ctx.saved_tensors
        slopes = upstream[:, None, None, None] * (2 * ctx.scale / math.prod(x.shape[1:]))
        to_input = _errors(x, y, ctx.scale) * slopes
        needs_input, needs_target, _ = ctx.needs_input_grad
        to_target = -to_input if needs_target else None
        return to_input if needs_input else None, to_target, None


def _mean_square(x: Tensor, y: Tensor, scale: float) -> Tensor:
    if x.ndim == 5:
        x, y = x.flatten(1, 2), y.flatten(1, 2)
    if not use_kernel("PSNR", y if y.dtype == torch.float64 else x):
        return _define(x, y, kernel.Scaling(scale))
    dtype = compute_dtype(x, y)
    return _SquaredError.apply(readable(x, dtype), readable(y, dtype).view_as(y), scale)


def relative_mse(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    luma: bool = False,
    crop: int = 0,
) -> Tensor:
    """The mean squared error of each image, over the square of the range."""
    pair = prepare_pair(input, target, data_range, volumes=True)
    pair, mask = framed(pair, prepare_mask(mask, pair), *check_framing(luma, crop))
    width = pair.width
    scale = 1.0 if isinstance(width, Tensor) else 1 / width
    if mask is None:
        mean_square = _mean_square(pair.input, pair.target, scale)
    else:
        squares = torch.where(mask != 0, _errors(pair.input, pair.target, scale), 0).square()
        weights, dims = mask.to(squares.dtype), tuple(range(1, squares.ndim))
        mean_square = safe_divide((squares * weights).sum(dims), weights.sum(dims))
    if isinstance(width, Tensor):
        mean_square = mean_square / width.flatten().square()
    return pair.shaped(mean_square)


def psnr(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    luma: bool = False,
    crop: int = 0,
) -> Tensor:
    """10·log₁₀(range² / MSE) in decibels, with one MSE over all channels of an image.

    Equal images give infinity, with a zero gradient. The arguments and shapes are those of `ssim`.

    Examples:
        >>> psnr(torch.full((8, 8), 0.5), torch.full((8, 8), 0.6))
        tensor(20.0000)
    """
    error = relative_mse(input, target, data_range=data_range, mask=mask, luma=luma, crop=crop)
    return torch.where(error == 0, math.inf, -10 * torch.where(error == 0, 1, error).log10())
