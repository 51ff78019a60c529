"""What is no part of a picture: holes, which are NaN or infinite, and flat areas such as bars and padding.

Neither is measured or changed. For the filters, the picture is mirrored into them, as it is beyond its edges.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.images import Images
from torchsim.core.tracing import fix_sides, holds_values

_FLAT_BOXES = (12, 12), (4, 40), (40, 4)  # A JPEG's blocks, and the gaps between sparse photons, are smaller.
_RIPPLE = 1 / 255  # The most that a lossy codec leaves in a bar, as a share of the brightest value.
_RIPPLE_OF_DETAIL = 0.1  # And as a share of the mean step between pixels, in the upper quartile of the lines.


def any_in_boxes(marks: Tensor, height: int, width: int) -> Tensor:
    """Whether each box of this size that fits in the last two axes holds a mark."""
    for axis, side in (-2, height), (-1, width):
        covered = 1
        while covered < side:
            step = min(covered, side - covered)
            length = marks.shape[axis] - step
            marks = marks.narrow(axis, 0, length) | marks.narrow(axis, step, length)
            covered += step
    return marks


def any_within(marks: Tensor, reach: int) -> Tensor:
    """Whether a mark lies within `reach` of each place of the last two axes."""
    return any_in_boxes(functional.pad(marks, (reach,) * 4), 2 * reach + 1, 2 * reach + 1)


def constant_boxes(images: Tensor, *sizes: tuple[int, int]) -> list[Tensor]:
    """For each (height, width), whether each such box of (N, C, ..., H, W) images has one colour."""
    down, across = [images.diff(dim=axis).abs().sum(1, keepdim=True) != 0 for axis in (-2, -1)]
    return [~(any_in_boxes(down, tall - 1, wide) | any_in_boxes(across, tall, wide - 1)) for tall, wide in sizes]


def flat_areas(images: Tensor) -> Tensor:
    """The (N, 1, ..., H, W) pixels in a box of one colour, or in a whole row or column of nearly one."""
    fix_sides(images)
    images = images.detach()
    flat = torch.zeros_like(images[:, :1], dtype=torch.bool)
    if min(images.shape[-2:]) < _FLAT_BOXES[0][0]:
        return flat
    sizes = [(tall, wide) for tall, wide in _FLAT_BOXES if tall <= images.shape[-2] and wide <= images.shape[-1]]
    for (tall, wide), corners in zip(sizes, constant_boxes(images, *sizes), strict=True):
        flat = flat | any_in_boxes(functional.pad(corners, (wide - 1, wide - 1, tall - 1, tall - 1)), tall, wide)
    brightest = images.nan_to_num(0, 0, 0).abs().amax((1, -2, -1), keepdim=True)
    for axis, other in (-2, -1), (-1, -2):
        steps = images.diff(dim=axis).abs().nan_to_num(0, 0, 0).mean((1, axis), keepdim=True)
        detail = steps.sort(dim=other).values.narrow(other, 3 * steps.shape[other] // 4, 1)
        ripple = (images - images.mean(axis, keepdim=True)).abs().mean((1, axis), keepdim=True)
        flat = flat | (ripple < torch.minimum(_RIPPLE * brightest, _RIPPLE_OF_DETAIL * detail))
    return flat


def absent_values(images: Tensor) -> Tensor:
    """Which values of (N, C, H, W) or (N, C, D, H, W) floats are holes or lie in flat areas."""
    return ~images.isfinite() | flat_areas(images)


def _mirrored_along_rows(values: Tensor, absent: Tensor) -> tuple[Tensor, Tensor]:
    length = values.shape[-1]
    places = torch.arange(length, device=values.device)
    before = torch.where(absent, -2 * length, places).cummax(-1).values
    after = torch.where(absent, 3 * length, places).flip(-1).cummin(-1).values.flip(-1)
    edge = torch.where(places - before <= after - places, before, after).clamp(0, length - 1)
    mirror = (2 * edge - places).clamp(0, length - 1)
    source = torch.where(absent.gather(-1, mirror), edge, mirror)
    is_empty = absent.all(-1, keepdim=True).expand_as(absent)
    return torch.where(is_empty, values, values.gather(-1, source)), is_empty


def filled(images: Tensor, absent: Tensor) -> Tensor:
    """The images with their `absent` values taken from across the nearest edge, in the row or else the column."""
    if absent.is_cpu and holds_values(absent) and not absent.any():
        return images
    values, absent = _mirrored_along_rows(torch.where(images.isfinite(), images, 0), absent)
    return _mirrored_along_rows(values.mT, absent.mT)[0].mT.contiguous()


def restored(images: Images, result: Tensor, absent: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`Images.restore`, with the `absent` values as they were."""
    return torch.where(absent, images.data.to(result.dtype), images.restore(result, result.shape)).reshape(shape)
