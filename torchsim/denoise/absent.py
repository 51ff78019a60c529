"""What is no part of a picture: holes, which are NaN or infinite, and flat areas such as bars and padding.

Neither is measured or changed. For the filters, the picture is mirrored into them, as it is beyond its edges.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.images import Images
from torchsim.core.tracing import fix_sides, is_known_empty
from torchsim.denoise.replay import replayed

_FLAT_BOXES = (12, 12), (4, 40), (40, 4)  # A JPEG's blocks, and the gaps between sparse photons, are smaller.
_RIPPLE = 1 / 255  # The most that a lossy codec leaves in a bar, as a share of the brightest value.
_RIPPLE_OF_DETAIL = 0.1  # And as a share of the mean step between pixels, in the upper quartile of the lines.


class Gaps(NamedTuple):
    """What is absent from (N, C, ..., H, W) images.

    Attributes:
        holes: The values that are NaN or infinite.
        flat: The (N, 1, ..., H, W) pixels in a box of one colour, or in a whole row or column of nearly one.
        rough: The (N, 1, ..., H − 1, W − 1) cells of 2×2 pixels that have more than one colour.
    """

    holes: Tensor
    flat: Tensor
    rough: Tensor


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


def rough_cells(down: Tensor, across: Tensor) -> Tensor:
    """Which 2×2 cells are not constant, given which pixels differ from the next. Three sides settle the fourth."""
    return down[..., :-1] | down[..., 1:] | across[..., :-1, :]


def _in_flat_boxes(rough: Tensor, flat: Tensor) -> Tensor:
    """The pixels that are `flat` already, or lie in a box without a `rough` cell."""
    in_four_by_four = any_in_boxes(rough, 3, 3)
    for tall, wide in _FLAT_BOXES:
        if tall <= flat.shape[-2] and wide <= flat.shape[-1]:
            corners = ~any_in_boxes(in_four_by_four, tall - 3, wide - 3)
            if not is_known_empty(corners):
                corners = functional.pad(corners, (wide - 1, wide - 1, tall - 1, tall - 1))
                flat = flat | any_in_boxes(corners, tall, wide)
    return flat


def find_gaps(images: Tensor) -> Gaps:
    """The holes and flat areas of (N, C, H, W) or (N, C, D, H, W) floats."""
    fix_sides(images)
    return Gaps(*_find_gaps(images.detach()))


@replayed
def _find_gaps(images: Tensor) -> Gaps:
    finite = images.nan_to_num(0, 0, 0)
    holes = finite != images
    down, across = [images.diff(dim=axis).abs().sum(1, keepdim=True) for axis in (-2, -1)]
    rough = rough_cells(down.bool(), across.bool())
    if min(images.shape[-2:]) < _FLAT_BOXES[0][0]:
        return Gaps(holes, torch.zeros_like(holes[:, :1]), rough)
    brightest = torch.maximum(finite.amax((1, -2, -1), keepdim=True), -finite.amin((1, -2, -1), keepdim=True))
    lines = []
    for steps, axis, other in (down, -2, -1), (across, -1, -2):
        by_line = steps.nan_to_num(0, 0, 0).mean(axis, keepdim=True)
        detail = by_line.sort(dim=other).values.narrow(other, 3 * by_line.shape[other] // 4, 1)
        ripple = (images - images.mean(axis, keepdim=True)).abs().mean(axis, keepdim=True).mean(1, keepdim=True)
        lines.append(ripple < torch.minimum(_RIPPLE * brightest, _RIPPLE_OF_DETAIL / images.shape[1] * detail))
    return Gaps(holes, _in_flat_boxes(rough, lines[0] | lines[1]), rough)


def absent_values(images: Tensor) -> Tensor:
    """Which values of (N, C, H, W) or (N, C, D, H, W) floats are holes or lie in flat areas."""
    gaps = find_gaps(images)
    return gaps.holes | gaps.flat


def _mirror_images(absent: Tensor) -> tuple[Tensor, Tensor]:
    """Along the last axis: the place that each takes its value from, and whether all are absent, and so keep theirs."""
    length = absent.shape[-1]
    places = torch.arange(length, device=absent.device, dtype=torch.int16 if 4 * length < 2**15 else torch.int32)
    before = torch.where(absent, -2 * length, places).cummax(-1).values
    after = torch.where(absent.flip(-1), 3 * length, places.flip(0)).cummin(-1).values.flip(-1)
    is_empty = before[..., -1:] < 0
    edge = torch.where(is_empty, places, torch.where(before + after >= 2 * places, before, after))
    mirror = torch.add(-places, edge, alpha=2).clamp(0, length - 1)
    return torch.where(absent.gather(-1, mirror.long()), edge, mirror).long(), is_empty[..., 0]


@replayed
def _sources(absent: Tensor) -> tuple[Tensor, Tensor]:
    """The column that each value is taken from, and then the row."""
    columns, empty_rows = _mirror_images(absent)
    return columns, _mirror_images(empty_rows)[0]


def filled(images: Tensor, absent: Tensor) -> Tensor:
    """The images with their `absent` values taken from across the nearest edge: in the row or else the column."""
    if is_known_empty(absent):
        return images
    columns, rows = _sources(absent)
    return images.nan_to_num(0, 0, 0).gather(-1, columns).gather(-2, rows[..., None].expand_as(images))


def restored(images: Images, result: Tensor, absent: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`Images.restore`, with the `absent` values as they were."""
    return torch.where(absent, images.data.to(result.dtype), images.restore(result, result.shape)).reshape(shape)
