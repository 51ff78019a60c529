"""Scores of whole regions, class by class, as segmentations are judged: Dice and the intersection over the union (IoU).

A class that neither image holds has no score, and is left out of the mean. One that only one holds has the worst.

Dice (1945), "Measures of the amount of ecologic association between species", https://doi.org/10.2307/1932409

Jaccard (1912), "The distribution of the flora in the alpine zone", https://doi.org/10.1111/j.1469-8137.1912.tb05611.x
"""

import inspect
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Unpack

import torch
from torch import Tensor

from torchsim.bilevel.masks import Maps, MaskReading, Masks, read_maps
from torchsim.bilevel.measures import MaskOptions
from torchsim.core.images import refuse_video
from torchsim.core.tiling import is_accelerated
from torchsim.core.tracing import holds_values

_READING = "threshold", "data_range", "ignore_index", "classes"
_MOST_UNSEEN = 256  # An accelerator takes so many classes, present or not, sooner than have the host wait for it.


class RegionOptions(MaskOptions, total=False):
    """The keyword options of the scores of segmentations, beside the `MaskOptions`.

    Attributes:
        per_class: Give (N, C) scores, with NaN for a class that neither image holds, in place of their (N,) mean.
        foreground: 0 scores the zeros of each mask, as for black ink on white. By default it is 1.
    """

    per_class: bool
    foreground: Literal[0, 1]


class ClassScores(NamedTuple):
    """What is known of each image and class.

    Attributes:
        scores: (N, C). They are NaN for a class that neither image holds, and throughout an image that is `spoilt`.
        counts: (N, C, 3): the pixels in both masks, in the input's alone, and in the target's alone.
        numbers: The number of each class. That of a single mask is 1.
        spoilt, batched: As for `Masks`.
    """

    scores: Tensor
    counts: Tensor
    numbers: range
    spoilt: Tensor
    batched: bool

    def is_empty(self) -> Tensor:
        """The (N,) images in which neither side holds a class."""
        return (self.counts.sum((1, 2)) == 0) & ~self.spoilt

    def means(self, best: float) -> Tensor:
        """The (N,) means over the classes that are present, or `best` where two images agree that none is."""
        present = (self.counts.sum(2) > 0).sum(1)
        means = torch.where(present > 0, self.scores.nansum(1) / present.clamp_min(1), best)
        return means.masked_fill(self.spoilt, torch.nan)

    def shaped(self, best: float, *, per_class: bool) -> Tensor:
        """What a metric gives."""
        scores = self.scores if per_class else self.means(best)
        return scores if self.batched else scores[0]


class Group(NamedTuple):
    """Some classes: their masks, their (N, C, 3) counts as floats, and their `places` among all that are `scored`."""

    masks: Masks
    counts: Tensor
    places: slice | Tensor
    scored: int


class RegionMeasure(NamedTuple):
    """The declaration of a score of segmentations.

    Attributes:
        formula: Takes a `Group` and the metric's own options to (N, C) scores.
        best: The score of a match.
        of_counts: For a score that follows from (..., 3) counts alone, how. A data set's can then be pooled.
    """

    formula: Callable[..., Tensor]
    best: float
    of_counts: Callable[[Tensor], Tensor] | None = None

    def by_class(self, input: Tensor, target: Tensor, **options: Any) -> ClassScores:
        """All that is known of each class. `options` are the metric's, but for `per_class`."""
        reading = MaskReading(**{name: options.pop(name) for name in _READING if name in options})
        foreground = options.pop("foreground", 1)
        include_background = options.pop("include_background", True)
        if foreground not in (0, 1):
            raise ValueError(f"foreground must be 0 or 1, got {foreground!r}")
        for name in options.keys() - inspect.signature(self.formula).parameters.keys():
            raise TypeError(
                f"there is no option {name!r}; all scores of regions take {', '.join(RegionOptions.__annotations__)}"
            )
        maps = read_maps(input, target, reading, volumes=True)
        if self.of_counts is None and not isinstance(options.get("spacing"), (tuple, list)):
            refuse_video(maps.x, "spacing for each axis, such as (1, 1, 1)")
        if foreground == 0 and (reading.classes is not None or maps.y.shape[1] < maps.classes):
            raise ValueError("foreground is for masks; leave it out for labels, each of whose classes is scored")
        numbers = range(maps.first_class(include_background), maps.classes)
        if maps.are_labels():
            scores, counts, spoilt = self._of_labels(maps, numbers, options)
        else:
            scores, counts, spoilt = self._of_channels(maps, numbers, foreground, options)
        numbers = numbers if maps.classes > 1 else range(1, 2)
        has_none = (counts.sum(2) == 0) | spoilt[:, None]
        return ClassScores(scores.masked_fill(has_none, torch.nan), counts, numbers, spoilt, maps.batched)

    def _of_channels(
        self, maps: Maps, numbers: range, foreground: int, options: dict[str, Any]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The scores, the counts and the spoilt images, where a side has a mask for each class."""
        scores = []
        counts = []
        spoilt = maps.spoilt
        done = 0
        for masks in maps.groups(numbers.start):
            masks = masks if foreground else _inverted(masks)
            counts.append(_counts(masks))
            places = slice(done, done + masks.x.shape[1])
            scores.append(self.formula(Group(masks, counts[-1].to(maps.dtype), places, len(numbers)), **options))
            spoilt = spoilt | masks.spoilt
            done = places.stop
        return torch.cat(scores, 1), torch.cat(counts, 1), spoilt

    def _of_labels(self, maps: Maps, numbers: range, options: dict[str, Any]) -> tuple[Tensor, Tensor, Tensor]:
        """The same of two maps of labels. Masks are made only if the counts do not give the score."""
        x, y = maps.kept_labels()
        counts = _counts_of_labels(x, y, maps.classes)[:, numbers.start :]
        sizes = counts.to(maps.dtype)
        if self.of_counts is not None:
            return self.of_counts(sizes), counts, maps.spoilt
        scores = sizes.new_zeros(sizes.shape[:2])
        for places in _places_to_visit(counts).split(maps.group_size()):
            labels = (places + numbers.start).view(-1, *[1] * (x.ndim - 2))
            masks = Masks(x == labels.to(x.dtype), y == labels.to(y.dtype), None, maps.spoilt, maps.batched)
            group = Group(masks, sizes[:, places], places, len(numbers))
            scores = scores.index_copy(1, places, self.formula(group, **options))
        return scores, counts, maps.spoilt

    def __call__(self, input: Tensor, target: Tensor, *, per_class: bool = False, **options: Any) -> Tensor:
        return self.by_class(input, target, **options).shaped(self.best, per_class=per_class)


def _inverted(masks: Masks) -> Masks:
    x, y = [~mask if masks.kept is None else ~mask & masks.kept for mask in (masks.x, masks.y)]
    return masks._replace(x=x, y=y)


def _sizes(masks: Tensor) -> Tensor:
    """The (N, C) number of pixels that are set. A processor counts large masks many times faster one by one."""
    planes = masks.flatten(2)
    if is_accelerated(masks) or not holds_values(masks) or planes.shape[2] < 1 << 14 or len(masks) == 0:
        return planes.sum(2)
    return torch.stack([plane.count_nonzero() for plane in planes.flatten(0, 1)]).view(masks.shape[:2])


def _counts(masks: Masks) -> Tensor:
    both = _sizes(masks.x & masks.y)
    return torch.stack([both, _sizes(masks.x) - both, _sizes(masks.y) - both], 2)


def _histograms(codes: Tensor, bins: int) -> Tensor:
    """The (N, bins) counts of (N, 1, ...) codes. Rows are counted apart, so that threads seldom add to one number."""
    rows = codes.flatten(1, -2) if bins <= codes.shape[-1] else codes.flatten(1)[:, None]
    ones = rows.new_ones(()).expand(rows.shape)
    return rows.new_zeros(*rows.shape[:2], bins).scatter_add(2, rows, ones).sum(1)


def _counts_of_labels(x: Tensor, y: Tensor, classes: int) -> Tensor:
    """The (N, C, 3) counts of labels from -1 to `classes`, whose two ends are of no class."""
    bins = classes + 2
    if bins**2 <= min(x.shape[-1], 128):  # With so few, one count of the pairs of labels is faster than two counts.
        pairs = _histograms((x * bins + y + (bins + 1)).long(), bins**2).unflatten(1, (bins, bins))
        both, in_x, in_y = pairs.diagonal(0, 1, 2), pairs.sum(2), pairs.sum(1)
    else:
        wrong, both = _histograms((x.int() + 1 + (x == y).int() * bins).long(), 2 * bins).chunk(2, 1)
        in_x, in_y = wrong + both, _histograms((y.int() + 1).long(), bins)
    return torch.stack([both, in_x - both, in_y - both], 2)[:, 1:-1]


def _places_to_visit(counts: Tensor) -> Tensor:
    """The classes that some image holds, or all if that is not to be read. One is left, to check the options on."""
    places = torch.arange(counts.shape[1], device=counts.device)
    if not holds_values(counts) or (is_accelerated(counts) and len(places) <= _MOST_UNSEEN):
        return places
    present = places[counts.sum((0, 2)) > 0]
    return present if len(present) else places[:1]


def _dice(counts: Tensor) -> Tensor:
    return 2 * counts[..., 0] / (counts[..., 0] + counts.sum(-1))


def _iou(counts: Tensor) -> Tensor:
    return counts[..., 0] / counts.sum(-1)


def _dice_of_group(group: Group) -> Tensor:
    return _dice(group.counts)


def _iou_of_group(group: Group) -> Tensor:
    return _iou(group.counts)


DICE = RegionMeasure(_dice_of_group, best=1, of_counts=_dice)
IOU = RegionMeasure(_iou_of_group, best=1, of_counts=_iou)


def dice(input: Tensor, target: Tensor, **options: Unpack[RegionOptions]) -> Tensor:
    """Dice's coefficient, or the F-measure: 2 |X ∩ Y| / (|X| + |Y|).

    Args:
        input, target: Masks or labels, as images or as (N, C, D, H, W) volumes.
        **options: See `RegionOptions`. Labels need `classes`.

    Returns:
        (N,) scores, or a scalar for one image, from 0 to 1. Each is the mean over the classes that either side holds,
        or 1 if there is none. With `per_class` they are (N, C).

    Examples:
        >>> dice(torch.tensor([[0, 1, 1, 1]]), torch.tensor([[0, 0, 1, 2]]), classes=4, per_class=True)
        tensor([0.6667, 0.5000, 0.0000,    nan])
    """
    return DICE(input, target, **options)


def iou(input: Tensor, target: Tensor, **options: Unpack[RegionOptions]) -> Tensor:
    """The intersection over the union, or Jaccard's index: |X ∩ Y| / |X ∪ Y|.

    Args:
        input, target, **options: As for `dice`.

    Returns:
        (N,) scores, or a scalar for one image, from 0 to 1. Each is the mean over the classes that either side holds,
        or 1 if there is none. With `per_class` they are (N, C).

    Examples:
        >>> iou(torch.tensor([[1, 1, 0, 0]]), torch.tensor([[1, 0, 0, 0]]))
        tensor(0.5000)
    """
    return IOU(input, target, **options)
