"""PSNR, and the MSE that it is made from."""

from functools import lru_cache

import torch
from torch import Tensor

from torchsim.core.images import Ranges, prepare_mask, prepare_pair
from torchsim.core.numerics import weighted_mean
from torchsim.core.ranges import warn_if_range_is_doubtful
from torchsim.core.tracing import is_plain_eager
from torchsim.kernels.ssim.psnr import MSEOptions, from_means, scaled_errors, squared_error
from torchsim.structural.preprocess import Luma, check_luma_and_crop, preprocessed


def _are_alike(x: Tensor, y: Tensor) -> bool:
    """Whether these are two batches of images that need no reshaping or conversion."""
    if not (is_plain_eager() and isinstance(x, Tensor) and isinstance(y, Tensor)):
        return False
    is_dense = x.layout == y.layout == torch.strided
    return is_dense and x.ndim == 4 and x.shape == y.shape and x.dtype == y.dtype and x.device == y.device


@lru_cache(256, typed=True)
def _plan(
    shape: torch.Size, dtype: torch.dtype, data_range: float | None, luma: Luma, crop: int, form: str, reduction: str
) -> MSEOptions:
    """Make once the checks that need no values, for batches that `_are_alike`."""
    check_luma_and_crop(luma, crop)
    batch = torch.empty(shape, dtype=dtype, device="meta")
    return MSEOptions(1 / float(prepare_pair(batch, batch, data_range).span), form, reduction)


def from_mse(
    input: Tensor,
    target: Tensor,
    form: str,
    reduction: str = "none",
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    luma: Luma = False,
    crop: int = 0,
) -> Tensor:
    """A `form` of each image's mean squared error over the square of the range. See `MSEOptions`."""
    is_whole = mask is None and luma is False and isinstance(crop, int) and not crop
    if is_whole and (data_range is None or isinstance(data_range, (int, float))) and _are_alike(input, target):
        options = _plan(input.shape, input.dtype, data_range, luma, crop, form, reduction)
        warn_if_range_is_doubtful({"input": input, "target": target}, data_range)
        return squared_error(input, target, options)
    pair = prepare_pair(input, target, data_range, volumes=True)
    pair, mask = preprocessed(pair, prepare_mask(mask, pair), *check_luma_and_crop(luma, crop))
    x, y, span = pair.input, pair.target, pair.span
    if x.ndim == 5 and mask is None:
        x, y = x.flatten(1, 2), y.flatten(1, 2)
    options = MSEOptions(1.0 if isinstance(span, Tensor) else 1 / span, form, reduction)
    if mask is not None:
        squares = torch.where(mask != 0, scaled_errors(x, y, options.scale), 0).square()
        means = weighted_mean(squares, mask.to(squares.dtype), axes=x.ndim - 1)
        result = from_means(means / span.flatten().square() if isinstance(span, Tensor) else means, options)
    elif isinstance(span, Tensor):
        result = from_means(squared_error(x, y, MSEOptions(1.0)) / span.flatten().square(), options)
    else:
        result = squared_error(x, y, options)
    return result if reduction == "mean" else pair.shaped(result)


def psnr(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    luma: Luma = False,
    crop: int = 0,
) -> Tensor:
    """10·log₁₀(range² / MSE), with one MSE over all channels of an image.

    Args:
        input, target, data_range, luma, crop: As for `ssim`.
        mask: True, or a weight that is not negative, for the pixels that count. The others may hold NaN.

    Returns:
        (N,) ratios in decibels, or a scalar for one image. Equal images give infinity, with a zero gradient.

    Examples:
        An error of a tenth of the range:

        >>> round(float(psnr(torch.full((8, 8), 0.5), torch.full((8, 8), 0.6))), 2)
        20.0
    """
    return from_mse(input, target, "psnr", data_range=data_range, mask=mask, luma=luma, crop=crop)
