"""Turning channels into one plane of grey and planes of colour differences, in which white noise stays white."""

import torch
from torch import Tensor

from torchsim.core.numerics import matmul


def _reflection(balance: Tensor) -> Tensor:
    """The (N, C, C) reflection that swaps the first channel with the direction of grey, once divided by `balance`."""
    grey = 1 / balance
    identity = torch.eye(balance.shape[1], dtype=balance.dtype, device=balance.device)
    normal = grey / torch.linalg.vector_norm(grey, dim=1, keepdim=True) + identity[0]
    return normal[:, :, None] * (normal / normal[:, :1])[:, None] - identity


def _mixed(matrices: Tensor, values: Tensor) -> Tensor:
    if values.shape[1] == 1:
        return matrices.reshape(-1, *[1] * (values.ndim - 1)) * values
    return matmul(matrices.expand(len(values), -1, -1), values.flatten(2)).reshape(values.shape)


def to_opponent(values: Tensor, balance: Tensor) -> Tensor:
    """(N, C, ...) `values`, divided by the (N, C) `balance`, as a plane of grey and then those of colour."""
    return _mixed(_reflection(balance) / balance[:, None], values)


def from_opponent(planes: Tensor, balance: Tensor) -> Tensor:
    """The inverse of `to_opponent`."""
    return _mixed(balance[:, :, None] * _reflection(balance), planes)


def copies_of_grey(images: Tensor) -> Tensor:
    """For each of (N, C, ...) images, C if its channels are all the same, and else 1.

    The noise of such channels is one noise, so along the direction of grey it has so many times the variance.
    """
    is_grey = (images == images[:, :1]).flatten(1).all(1)
    return 1 + (images.shape[1] - 1) * is_grey.to(images.dtype)
