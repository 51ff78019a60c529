"""How far apart the surfaces of two segmentations lie, by MONAI's definitions.

A surface is the pixels of a mask that share a face with one outside it, or with the image's edge. Distances run between
the centres of those. A class that only one side holds is as far off as the image's diagonal is long.

The surface Dice is from Nikolov et al. (2018), "Deep learning to achieve clinically applicable segmentation of head and
neck anatomy for radiotherapy", https://arxiv.org/abs/1809.04430
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Unpack

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.bilevel.distances import Spacing, check_spacing, squared_distances, squared_distances_at
from torchsim.bilevel.regions import Group, RegionMeasure, RegionOptions
from torchsim.core.checks import check_number, check_numbers
from torchsim.core.constants import constant
from torchsim.core.tiling import is_accelerated
from torchsim.core.tracing import holds_values

Summary = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Takes the (M, L) squared distances from each side's surface, with −1 for none, and an (M,) setting."""

_SMALL = 1 << 12  # Masks of fewer pixels are taken all at once on a processor.
_SMALL_ON_AN_ACCELERATOR = 1 << 22  # So many take longer than to wait for their boxes, and to start on each.


def _surface(masks: Tensor) -> Tensor:
    """That of (M, ...) masks."""
    axes = masks.ndim - 1
    padded = functional.pad(masks, (1, 1) * axes)
    interior = masks
    for axis in range(axes):
        for shift in (0, 2):
            starts = [shift if other == axis else 1 for other in range(axes)]
            neighbours = [slice(start, start + side) for start, side in zip(starts, masks.shape[1:], strict=True)]
            interior = interior & padded[:, *neighbours]
    return masks ^ interior


def _squares(x: Tensor, y: Tensor, steps: Sequence[float], dtype: torch.dtype, *, packed: bool) -> list[Tensor]:
    """The (M, L) squared distances from each surface to the other. A single pair may be `packed`, without any −1."""
    surfaces = _surface(x), _surface(y)
    pairs = surfaces, surfaces[::-1]
    if packed:
        return [squared_distances_at(own[0], other[0], steps, dtype)[None] for own, other in pairs]
    return [torch.where(own, squared_distances(other, steps, dtype), -1).flatten(1) for own, other in pairs]


def _boxes(masks: Tensor, is_wanted: Tensor) -> list[list[slice]]:
    """For each of (M, ...) masks that is wanted, the index of the least box that holds it. It reads back once."""
    levels = masks.view(torch.uint8)
    ends = []
    for _ in range(1, masks.ndim):
        profile = levels.reshape(*levels.shape[:2], -1).amax(2)
        ends += [profile.argmax(1), profile.shape[1] - profile.flip(1).argmax(1)]
        levels = levels.amax(1)
    return [
        [slice(index, index + 1), *map(slice, own[::2], own[1::2])]
        for index, (wanted, *own) in enumerate(torch.stack([is_wanted.long(), *ends], 1).tolist())
        if wanted
    ]


def _is_worth_cropping(masks: Tensor) -> bool:
    if not holds_values(masks) or len(masks) == 0 or (masks.is_cuda and torch.cuda.is_current_stream_capturing()):
        return False
    return masks[0].numel() >= (_SMALL_ON_AN_ACCELERATOR if is_accelerated(masks) else _SMALL)


def _summarised(
    group: Group, spacing: Spacing, summary: Summary, settings: Sequence[float], worst: float | None
) -> Tensor:
    """A summary for each class, with one setting or its own. Where a side is empty it is `worst`, or the diagonal."""
    x, y = group.masks.x.flatten(0, 1), group.masks.y.flatten(0, 1)
    counts = group.counts.flatten(0, 1)
    steps = check_spacing(spacing, x.ndim - 1)
    diagonal = math.hypot(*[side * step for side, step in zip(x.shape[1:], steps, strict=True)])
    each = constant(tuple(settings), counts).expand(group.scored)[group.places].repeat(len(group.counts))
    in_both = (counts[:, 0] + counts[:, 1] > 0) & (counts[:, 0] + counts[:, 2] > 0)
    if _is_worth_cropping(x):
        scores = torch.zeros_like(each)
        for box in _boxes(x | y, in_both):
            squares = _squares(x[*box], y[*box], steps, counts.dtype, packed=not is_accelerated(x))
            scores[box[0]] = summary(squares[0], squares[1], each[box[0]])
    else:
        squares = _squares(x, y, steps, counts.dtype, packed=False)
        scores = summary(squares[0], squares[1], each)
    return scores.masked_fill(~in_both, diagonal if worst is None else worst).view(group.counts.shape[:2])


def _percentile(squares: Tensor, shares: Tensor, tail: int) -> Tensor:
    """With linear interpolation. It lies among the greatest `tail` thousandths, so only those are sorted."""
    length = squares.shape[1]
    greatest = squares.topk(min(length * tail // 1000 + 2, length)).values
    last = ((squares >= 0).sum(1) - 1).clamp_min(0)
    place = shares * last
    below = torch.minimum(place.long(), last)
    rank = last - below
    low, high = greatest.gather(1, torch.stack([rank, (rank - 1).clamp_min(0)], 1)).sqrt().unbind(1)
    return low + (place - below) * (high - low)


def _greater_percentile(from_input: Tensor, from_target: Tensor, shares: Tensor, *, tail: int) -> Tensor:
    return torch.maximum(_percentile(from_input, shares, tail), _percentile(from_target, shares, tail))


def _mean(from_input: Tensor, from_target: Tensor, _: Tensor, *, symmetric: bool) -> Tensor:
    return (torch.cat([from_input, from_target], 1) if symmetric else from_input).sqrt().nanmean(1)


def _share_within(from_input: Tensor, from_target: Tensor, tolerances: Tensor) -> Tensor:
    distances = torch.cat([from_input, from_target], 1).sqrt()
    is_within = distances <= tolerances[:, None] * (1 + 1e-6)  # Three steps of 0.1 are within 0.3.
    return is_within.sum(1).to(distances.dtype) / (~distances.isnan()).sum(1)


def _hausdorff(group: Group, percentile: float | None = None, spacing: Spacing = None) -> Tensor:
    share = 1 if percentile is None else check_number("percentile", percentile, 0) / 100
    if share > 1 or 0 < share < 0.01:
        raise ValueError(f"percentile must be from 1 to 100, such as 95, got {percentile}")
    tail = math.ceil(1000 * (1 - share)) + 1  # One more, as the percentile's place is rounded.
    return _summarised(group, spacing, partial(_greater_percentile, tail=tail), [share], worst=None)


def _surface_distance(group: Group, symmetric: bool = True, spacing: Spacing = None) -> Tensor:
    return _summarised(group, spacing, partial(_mean, symmetric=symmetric), [0], worst=None)


def _surface_dice(group: Group, tolerance: float | Sequence[float] = 1.0, spacing: Spacing = None) -> Tensor:
    given, count = (tolerance, group.scored) if isinstance(tolerance, (tuple, list)) else ([tolerance], 1)
    return _summarised(group, spacing, _share_within, check_numbers("tolerance", given, count), worst=0)


HAUSDORFF = RegionMeasure(_hausdorff, best=0)
SURFACE_DISTANCE = RegionMeasure(_surface_distance, best=0)
SURFACE_DICE = RegionMeasure(_surface_dice, best=1)


def hausdorff(
    input: Tensor,
    target: Tensor,
    *,
    percentile: float | None = None,
    spacing: Spacing = None,
    **options: Unpack[RegionOptions],
) -> Tensor:
    """The Hausdorff distance: how far the furthest point of either surface lies from the other.

    Args:
        input, target: Masks or labels, as images or as (N, C, D, H, W) volumes.
        percentile: Take this percentile of each surface's distances, and then the greater of the two. 95 gives HD95.
        spacing: The distance between neighbouring pixels, or one for each axis. By default it is 1.
        **options: See `RegionOptions`. Labels need `classes`.

    Returns:
        (N,) distances in the units of `spacing`, or a scalar for one image. Each is the mean over the classes that
        either side holds, or 0 if there is none. With `per_class` they are (N, C).

    Examples:
        >>> hausdorff(torch.tensor([[1, 1, 0, 0, 0]]), torch.tensor([[0, 1, 1, 1, 0]]), spacing=0.5)
        tensor(1.)
    """
    return HAUSDORFF(input, target, percentile=percentile, spacing=spacing, **options)


def surface_distance(
    input: Tensor, target: Tensor, *, symmetric: bool = True, spacing: Spacing = None, **options: Unpack[RegionOptions]
) -> Tensor:
    """The average symmetric surface distance: the mean distance from the points of both surfaces to the other.

    Args:
        symmetric: False takes only the input's points, as MONAI does by default. Missing a part then costs nothing.
        input, target, spacing, **options: As for `hausdorff`.

    Returns:
        (N,) distances in the units of `spacing`, or a scalar for one image. Each is the mean over the classes that
        either side holds, or 0 if there is none. With `per_class` they are (N, C).

    Examples:
        >>> surface_distance(torch.tensor([[1, 1, 0, 0, 0]]), torch.tensor([[0, 1, 1, 1, 0]]))
        tensor(0.8000)
    """
    return SURFACE_DISTANCE(input, target, symmetric=symmetric, spacing=spacing, **options)


def surface_dice(
    input: Tensor,
    target: Tensor,
    *,
    tolerance: float | Sequence[float] = 1.0,
    spacing: Spacing = None,
    **options: Unpack[RegionOptions],
) -> Tensor:
    """The normalised surface Dice: the share of both surfaces' points that lie near the other.

    Args:
        tolerance: How near, in the units of `spacing`. It may be one number for each class that is scored.
        input, target, spacing, **options: As for `hausdorff`.

    Returns:
        (N,) scores, or a scalar for one image, from 0 to 1. Each is the mean over the classes that either side holds,
        or 1 if there is none. With `per_class` they are (N, C).

    Examples:
        >>> surface_dice(torch.tensor([[1, 1, 0, 0, 0]]), torch.tensor([[0, 1, 1, 1, 0]]), tolerance=1)
        tensor(0.8000)
    """
    return SURFACE_DICE(input, target, tolerance=tolerance, spacing=spacing, **options)
