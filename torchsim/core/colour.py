"""Colour to grey."""

import torch
from torch import Tensor

from torchsim.core.images import DataRange, Images, prepare, prepare_pair
from torchsim.core.numerics import compute_dtype


def luma(batch: Tensor, dtype: torch.dtype) -> Tensor:
    """(N, C, H, W) to (N, H, W) in the same units: BT.601 luma of three channels, the mean of any other number."""
    if batch.shape[1] == 1:
        return batch[:, 0].to(dtype)
    if batch.shape[1] != 3:
        return batch.to(dtype).mean(1)
    red, green, blue = batch.to(dtype).unbind(1)
    return green + 0.299 * (red - green) + 0.114 * (blue - green)  # Equal channels give that very value.


def grey(image: Tensor, data_range: DataRange, name: str = "image") -> Images:
    """Check an image, and make it (N, H, W) floats of range 1."""
    images = prepare(image, data_range, name=name)
    planes = images._replace(data=luma(images.data, compute_dtype(image)))
    return Images(planes.unit(), 0.0, 1.0, images.batched)


def grey_pair(input: Tensor, target: Tensor, data_range: DataRange) -> tuple[Images, Images]:
    """Check two images, and make both (N, H, W) floats of range 1."""
    x, y, low, width, axes = prepare_pair(input, target, data_range)
    first, second = [Images(luma(batch, compute_dtype(x, y)), low, width, True).unit() for batch in (x, y)]
    return Images(first, 0.0, 1.0, axes > 3), Images(second, 0.0, 1.0, axes > 3)
