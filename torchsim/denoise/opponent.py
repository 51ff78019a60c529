"""Turning channels into one plane of grey and planes of colour differences, in which white noise stays white."""

import torch
from torch import Tensor


def reflect_channels(values: Tensor, balance: Tensor) -> Tensor:
    """The reflection that swaps the first channel with the direction of grey. It is its own inverse.

    `values` are (N, C, ...), and have been divided by the (N, C) `balance`, which grey has then been too.
    """
    if values.shape[1] == 1:
        return values
    grey = 1 / balance
    grey = grey / torch.linalg.vector_norm(grey, dim=1, keepdim=True)
    normal = torch.cat([grey[:, :1] + 1, grey[:, 1:]], 1)
    normal = normal.reshape(*normal.shape, *[1] * (values.ndim - 2))
    along = (normal * values).sum(1, keepdim=True) / normal[:, :1]
    return along * normal - values


def copies_of_grey(images: Tensor) -> Tensor:
    """For each of (N, C, ...) images, C if its channels are all the same, and else 1.

    The noise of such channels is one noise, so along the direction of grey it has so many times the variance.
    """
    is_grey = (images == images[:, :1]).flatten(1).all(1)
    return 1 + (images.shape[1] - 1) * is_grey.to(images.dtype)
