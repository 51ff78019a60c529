"""Turning channels into one plane of grey and planes of colour differences, in which white noise stays white."""

import torch
from torch import Tensor

from torchsim.core.numerics import matmul
from torchsim.kernels.formulas.ops import formula

_MOST_FUSED = 16  # The kernel of a formula holds the matrices in registers.


def _matrices(balance: Tensor) -> tuple[Tensor, Tensor]:
    """To the planes and back. A reflection swaps the first channel with the direction of grey, once it is balanced."""
    grey = 1 / balance
    identity = torch.eye(balance.shape[1], dtype=balance.dtype, device=balance.device)
    normal = grey / grey.square().sum(1, keepdim=True).sqrt() + identity[0]
    reflection = normal[:, :, None] * (normal / normal[:, :1])[:, None] - identity
    return reflection / balance[:, None], balance[:, :, None] * reflection


_fused_matrices = formula(axes=1)(_matrices)


def _mixed(values: Tensor, balance: Tensor, way: int) -> Tensor:
    if values.shape[1] == 1:  # Its balance is 1.
        return values
    matrices = (_fused_matrices if values.shape[1] <= _MOST_FUSED else _matrices)(balance)[way]
    return matmul(matrices.expand(len(values), -1, -1), values.flatten(2)).reshape(values.shape)


def to_opponent(values: Tensor, balance: Tensor) -> Tensor:
    """(N, C, ...) `values`, divided by the (N, C) `balance`, as a plane of grey and then those of colour."""
    return _mixed(values, balance, way=0)


def from_opponent(planes: Tensor, balance: Tensor) -> Tensor:
    """The inverse of `to_opponent`."""
    return _mixed(planes, balance, way=1)


def copies_of_grey(images: Tensor) -> Tensor:
    """For each of (N, C, ...) images, C if its channels are all the same, and else 1.

    The noise of such channels is one noise, so along the direction of grey it has so many times the variance.
    """
    if images.shape[1] == 1:
        return images.new_ones(len(images))
    is_grey = (images[:, 1:] == images[:, :1]).flatten(1).all(1)
    return 1 + (images.shape[1] - 1) * is_grey.to(images.dtype)
