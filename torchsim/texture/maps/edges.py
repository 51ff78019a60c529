"""Keeping a part's rim, and whatever lies outside a mask, from counting as a defect."""

import torch
from torch import Tensor

from torchsim.core.checks import TooSmallError, times
from torchsim.core.constants import constant
from torchsim.core.images import check_tensor
from torchsim.texture.maps.cells import pool

_DEPTH = 8  # Cells. How far into the image a rim may reach.
_RUN = 25  # Cells. A rim is odd along over half of so many.
_FULL_RIM = 0.3  # The excess along a side from which its outermost cells are damped in full.
_DAMPING = 0.8, 0.7, 0.5, 0.3, 0.15  # Of those cells, from the outside in.
_CORNER_DAMPING = 0.5  # Where two rims meet, which is like neither.


def checked_mask(mask: Tensor) -> Tensor:
    """An (H, W) mask as bool."""
    if check_tensor("mask", mask).ndim < 2 or mask.shape[:-2].numel() != 1:
        raise ValueError(f"mask must be one (H, W) map, got {times(mask.shape)}")
    if mask.isnan().any() or not mask.any():
        raise ValueError("mask must be nonzero where to search, and hold no NaN")
    return mask.reshape(mask.shape[-2:]) != 0


def mirrored_outside(image: Tensor, mask: Tensor) -> Tensor:
    """A (C, H, W) image whose pixels outside an (H, W) mask mirror those inside, so that filters meet no step."""
    from scipy import ndimage

    if not mask.any():
        raise TooSmallError("mask leaves too little to show what is usual; widen it")
    outside = ~mask.cpu().numpy()
    nearest = torch.from_numpy(ndimage.distance_transform_edt(outside, return_distances=False, return_indices=True))
    nearest = nearest.to(image.device)
    height, width = mask.shape
    rows = (2 * nearest[0] - torch.arange(height, device=image.device)[:, None]).clamp_(0, height - 1)
    columns = (2 * nearest[1] - torch.arange(width, device=image.device)).clamp_(0, width - 1)
    rows, columns = nearest[:, rows, columns]
    return image[:, rows, columns]


def _running_median(strips: Tensor) -> Tensor:
    """Along the last axis. At its ends, the window stops rather than shrinks."""
    length = strips.shape[-1]
    run = min(_RUN, length)
    medians = strips.unfold(-1, run, 1).sort(-1).values[..., (run - 1) // 2]
    return medians[..., (torch.arange(length, device=strips.device) - run // 2).clamp(0, length - run)]


def without_rim(views: Tensor, searched: Tensor) -> Tensor:
    """(V, h, w) oddness less 1, where what runs along a side of the image is usual there.

    A rim also wavers, so a side that has one counts less in its outermost cells. So does the edge of the (h, w) share
    that is `searched`. What is odd all over the image is no rim, and stays.
    """
    overall = views.flatten(1).sort(1).values[:, searched.numel() // 2].clamp_min(1)[:, None, None]
    rims, damping, sides = torch.ones_like(views), torch.zeros_like(searched), torch.zeros_like(searched)
    profile = constant(_DAMPING, views)[:, None]
    for _ in range(4):
        depth = min(_DEPTH, views.shape[1] // 4)
        along = _running_median(views[:, :depth]) / overall
        rims[:, :depth] *= along.clamp_min(1)
        strength = ((along[0].amax(0).mean() - 1) / _FULL_RIM).clamp(0, 1)
        damping[:depth][: len(profile)] = damping[:depth][: len(profile)].maximum(strength * profile[:depth])
        sides[:depth] += strength
        views, rims, damping, sides = (each.rot90(1, (-2, -1)) for each in (views, rims, damping, sides))
    damping = damping.maximum(_CORNER_DAMPING * (sides - 1))
    inside = (2 * pool(searched[None, ..., None], 1.5)[0, ..., 0] - 1).clamp_min(0.25)
    return (views / rims - 1) * (1 - damping) * inside
