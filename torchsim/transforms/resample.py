"""Making images smaller."""

import itertools

import torch
from torch import Tensor


def box_average(image: Tensor, factor: int, axes: int, dtype: torch.dtype) -> Tensor:
    """The mean of each box of `factor` pixels along the last `axes` axes, as `dtype`. A remainder is dropped.

    No float copy of the whole image is made.
    """
    sizes = [size // factor for size in image.shape[-axes:]]
    if image.dtype == dtype and image.numel():
        pool = torch.nn.functional.avg_pool2d if axes == 2 else torch.nn.functional.avg_pool3d
        return pool(image.reshape(-1, 1, *image.shape[-axes:]), factor).view(*image.shape[:-axes], *sizes)
    total = image.new_zeros(*image.shape[:-axes], *sizes, dtype=dtype)
    for corner in itertools.product(range(factor), repeat=axes):
        steps = [slice(start, size * factor, factor) for start, size in zip(corner, sizes, strict=True)]
        total += image[(*[slice(None)] * (image.ndim - axes), *steps)].to(dtype)
    return total.div_(factor**axes)
