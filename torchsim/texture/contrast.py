"""Subband contrast distributions (Zhai 2015, 3.2 and 4.2): how an image's energy is spread over scale and direction."""

import torch
from torch import Tensor

from torchsim.core.checks import TooSmallError, times
from torchsim.core.numerics import centre, safe_divide, safe_sqrt
from torchsim.core.tiling import in_batches, tiled
from torchsim.kernels import texture as kernel
from torchsim.kernels.dispatch import use_kernel
from torchsim.texture.counting import check_reach
from torchsim.texture.lri import differences
from torchsim.transforms.pyramid import band_variances, check_depth
from torchsim.transforms.rfs import SUPPORT, valid_variances

SCD_CONSTANT, RI_SCD_CONSTANT = 10 / 255**2, 0.001
RFS_DEPTH = 32
"""About how many values the RFS responses need for each pixel."""


def variance(bands: Tensor) -> Tensor:
    """The population variance over the last two axes."""
    return (bands - bands.mean((-2, -1), keepdim=True)).square().mean((-2, -1))


def standardised(planes: Tensor) -> Tensor:
    """Each plane with mean 0 and variance 1, or all 0 if it is flat."""
    centred = centre(planes.flatten(1))[1]
    return safe_divide(centred, safe_sqrt(centred.square().mean(1, keepdim=True))).view(planes.shape)


def pyramid_deviations(planes: Tensor) -> Tensor:
    """The (N, 12) deviations of real steerable bands of three scales and four orientations, as if undecimated."""
    check_depth(planes.shape[1:], 3, 2)
    if len(planes) == 0:  # An FFT refuses an empty batch.
        return planes.new_empty((0, 12))
    return safe_sqrt(band_variances(planes, scales=3, orientations=4))


def difference_deviations(planes: Tensor, radius: int) -> Tensor:
    """The (N, 4·radius) deviations of the differences between pixels 1 to `radius` apart, along four axes."""
    check_reach(planes, radius)

    def at_step(step: int, whole: Tensor) -> Tensor:
        return torch.stack([variance(part) for part in differences(whole, step + 1)], 1)[:, None]

    fused = (lambda whole: kernel.difference_variances(whole, radius)) if use_kernel("SCD", planes) else None
    return safe_sqrt(tiled(at_step, radius, 1, shared=[planes], shortcut=fused).flatten(1))


def rfs_deviations(planes: Tensor) -> Tensor:
    """The (N, 48) deviations of the valid RFS responses of the standardised image, sorted within each kind."""
    if min(planes.shape[1:]) <= SUPPORT:
        raise TooSmallError(
            f"image is {times(planes.shape[1:])}, but RI-SCD needs at least {SUPPORT + 1}×{SUPPORT + 1}"
        )

    def variances(part: Tensor) -> Tensor:
        return valid_variances(standardised(part)).sort(descending=True).values.flatten(1)

    return safe_sqrt(in_batches(variances, planes, RFS_DEPTH))


def log_agreement(input: Tensor, target: Tensor, constant: float) -> Tensor:
    """The logarithm of Π (2σxσy + C) / (σx² + σy² + C) over the last axis, which itself can underflow."""
    return -((input - target).square() / (2 * input * target + constant)).log1p().sum(-1)


def crossed_log_agreement(inputs: Tensor, targets: Tensor, constant: float) -> Tensor:
    """The (Q, G) `log_agreement` of (G, bands) inputs with (Q, bands) targets, with one logarithm for four bands."""
    total, halved = inputs.new_zeros(()), inputs.new_full((), constant / 2)
    for columns, rows in zip(inputs.mT.contiguous().split(4), targets.mT[..., None].split(4), strict=True):
        grown = None  # Twice Π (1 + ratio) − 1, which keeps the digits of small ratios.
        for x, y in zip(columns, rows, strict=True):
            doubled = (x - y).square() / torch.addcmul(halved, x, y)
            grown = doubled if grown is None else torch.addcmul(grown + doubled, grown, doubled, value=0.5)
        assert grown is not None
        total = total - (grown / 2).log1p()
    return total
