"""What papers on super-resolution do before they score: drop a border, and keep only the Y of YCbCr."""

from typing import Literal, TypeAlias

import torch
from torch import Tensor

from torchsim.core.checks import TooSmallError, check_integer, times
from torchsim.core.colour import rounded_grey, studio_luma
from torchsim.core.images import Pair
from torchsim.core.numerics import compute_dtype
from torchsim.core.tracing import replaced

Luma: TypeAlias = bool | Literal["full"]


def check_luma_and_crop(luma: Luma, crop: int) -> tuple[Luma, int]:
    """Check the two options."""
    if not isinstance(luma, bool) and luma != "full":
        raise TypeError(f'luma must be True, False or "full", got {luma!r}')
    return luma, check_integer("crop", crop, 0)


def cropped(images: Tensor, crop: int) -> Tensor:
    """Images without `crop` pixels at each end of their last two axes."""
    if min(images.shape[-2:]) <= 2 * crop:
        raise TooSmallError(f"the images are {times(images.shape[-2:])}, and a crop of {crop} leaves nothing")
    return images[..., crop:-crop, crop:-crop] if crop else images


def to_luma(unit: Tensor, luma: Luma, stored: torch.dtype) -> Tensor:
    """RGB batches of range 1 as one channel. "full" is rounded to 8 bits, or to 16 if they were `stored` so."""
    if luma == "full":
        return rounded_grey(unit, white=65535 if stored == torch.uint16 else 255)
    return studio_luma(unit)


def preprocessed(pair: Pair, mask: Tensor | None, luma: Luma, crop: int) -> tuple[Pair, Tensor | None]:
    """The pair and its mask with both options applied. The luma of a pixel counts as far as all its colours do."""
    if crop:
        pair = replaced(pair, input=cropped(pair.input, crop), target=cropped(pair.target, crop))
        mask = None if mask is None else cropped(mask, crop)
    channels = pair.input.shape[1]
    if not luma or channels == 1:
        return pair, mask
    if channels != 3:
        raise ValueError(f"luma is for RGB or grey images, and these have {channels} channels")
    dtype = compute_dtype(pair.input, pair.target)
    x, y = [
        to_luma((images.to(dtype) - pair.low) / pair.span, luma, images.dtype) for images in (pair.input, pair.target)
    ]
    mask = None if mask is None else mask.amin(1, keepdim=True)
    return Pair(x, y, low=0.0, span=1.0, axes=pair.axes), mask
