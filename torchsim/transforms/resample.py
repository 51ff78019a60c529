"""Making images smaller."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.tiling import is_accelerated
from torchsim.transforms.borders import pad


def box_average(image: Tensor, factor: int, axes: int, dtype: torch.dtype) -> Tensor:
    """The mean of each box of `factor` pixels along the last `axes` axes, as `dtype`. A remainder is dropped.

    No float copy of the whole image is made.
    """
    pieces = [image]
    for axis in range(-axes, 0):  # Several times faster than `avg_pool2d` on a CPU, in both directions.
        count = image.shape[axis] // factor
        if image.shape[axis] % factor:
            pieces = [piece.narrow(axis, 0, count * factor) for piece in pieces]
        pieces = [part for piece in pieces for part in piece.unflatten(axis, (count, factor)).unbind(axis)]
    total = pieces[0].to(dtype)
    for piece in pieces[1:]:
        total = total + piece.to(dtype)
    return total / factor**axes


def binomial_halved(images: Tensor) -> Tensor:
    """(N, C, H, W) images by the filter 1 3 3 1, so that each new pixel lies amid the four that it replaces."""
    padded = pad(images, [(1, 1 + side % 2) for side in images.shape[2:]], "symmetric")
    if is_accelerated(images):  # The same from three boxes of two pixels, in a third of the launches.
        return functional.avg_pool2d(functional.avg_pool2d(functional.avg_pool2d(padded, 2, stride=1), 2, stride=1), 2)
    rows = torch.add(padded[:, :, :-3:2] + padded[:, :, 3::2], padded[:, :, 1:-2:2] + padded[:, :, 2:-1:2], alpha=3)
    return torch.add(rows[..., :-3:2] + rows[..., 3::2], rows[..., 1:-2:2] + rows[..., 2:-1:2], alpha=3) / 64
