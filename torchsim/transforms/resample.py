"""Making images smaller."""

import torch
from torch import Tensor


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
