"""Turning what people pass, such as bits, probabilities, grey images and label maps, into one mask for each channel."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.core.checks import check_integer, check_number, times
from torchsim.core.images import Images, as_batch, check_pair, check_tensor
from torchsim.core.numerics import compute_dtype
from torchsim.core.ranges import DataRange, check_probabilities, find_range, warn_if_range_is_doubtful
from torchsim.core.tracing import holds_values

_GROUP_VALUES = 1 << 25


class MaskReading(NamedTuple):
    """How to read the two images: most `MaskOptions`, a metric's `softness`, and whether floats are `probabilities`."""

    threshold: float | None = None
    data_range: DataRange = None
    ignore_index: int | None = None
    classes: int | None = None
    softness: float | None = None
    probabilities: bool = False

    def range_or_one(self) -> DataRange:
        """A range that any type of image can have."""
        return 1 if self.data_range is None else self.data_range


class Masks(NamedTuple):
    """(N, C, ...) input and target, both bool or both probabilities, and the pixels that count, or None for all.

    `spoilt` marks the (N,) images that have no score: those with NaN, or with bad values that could not be refused.
    """

    x: Tensor
    y: Tensor
    kept: Tensor | None
    spoilt: Tensor
    batched: bool


def _is_integer(image: Tensor) -> bool:
    return not image.is_floating_point() and image.dtype != torch.bool


def _any_in_image(marks: Tensor) -> Tensor:
    return marks.flatten(1).view(torch.uint8).amax(1).bool()


def _is_seen(marks: Tensor) -> bool:
    """Whether any of `marks` is set, where that can be told without stalling a device."""
    return marks.device.type == "cpu" and holds_values(marks) and bool(marks.any())


def as_bits(name: str, batch: Tensor, threshold: float | None, data_range: DataRange) -> tuple[Tensor, Tensor]:
    """A batch of truth values, and (N,) marks on the images that have none: those with NaN, or grey on a GPU."""
    sound = batch.new_zeros(len(batch), dtype=torch.bool)
    if batch.dtype == torch.bool:
        return batch, sound
    values = batch.detach() if batch.dtype == torch.uint8 else batch.detach().to(compute_dtype(batch))
    has_nan = _any_in_image(values.isnan()) if batch.is_floating_point() else sound
    if threshold is not None:
        return values.to(compute_dtype(values)) >= threshold, has_nan
    white: float = 65535 if batch.dtype == torch.uint16 else 255
    if data_range is not None:
        low, white = find_range(name, batch, data_range)
        values = values.to(compute_dtype(values)) - low
    top = values.flatten(1).amax(1)
    bits = values != 0
    has_usual_top = (top == 0) | ((top.float() - 1).abs() <= 1e-6) | ((top.float() - white).abs() <= 1e-6 * white)
    has_levels_between = _any_in_image(bits.flatten(1) & (values.flatten(1) != top[:, None]))
    is_grey = ~has_nan & (~has_usual_top | has_levels_between)
    if _is_seen(is_grey):
        is_whole = _is_integer(batch) or torch.equal(values, values.round())
        for_labels = ", or for labels classes or ignore_index" if is_whole else ""
        raise ValueError(
            f"{name} is not bilevel: its values are not just 0 and 1, or 0 and {white:g}; pass a threshold{for_labels}"
        )
    return bits, has_nan | is_grey


def _as_probabilities(name: str, batch: Tensor, reading: MaskReading, dtype: torch.dtype) -> Tensor:
    """A batch from 0 to 1. An image of several levels that could not be refused is NaN."""
    threshold = reading.threshold
    softness = reading.softness
    if batch.dtype == torch.bool:
        return batch.to(dtype)
    if _is_integer(batch) and threshold is None:  # A mask of 0 and 1 is as good as one of 0 and 255.
        values = batch.to(dtype) - find_range(name, batch, reading.range_or_one())[0]
        is_between = (values > 0) & (values < values.amax(tuple(range(1, values.ndim)), keepdim=True))
        if _is_seen(is_between):
            raise ValueError(
                f"{name} is not bilevel: it has several levels above 0; "
                "pass ignore_index if one of them marks pixels to leave out, or a threshold"
            )
        return (values > 0).to(dtype).masked_fill(is_between, torch.nan)
    if _is_integer(batch) and threshold is not None and (softness is None or threshold <= 1):
        return (batch.to(dtype) >= threshold).to(dtype)
    low, span = find_range(name, batch, reading.data_range)
    if softness is None:
        check_probabilities(name, batch, low, span)
    if batch.is_floating_point():
        warn_if_range_is_doubtful({name: batch}, reading.data_range, may_be_faint=True)
    unit = Images(batch, low, span, True).unit(dtype)
    if softness is None:
        return unit
    level = 0.5 if threshold is None else (threshold - low) / span
    return ((unit - level) / softness).sigmoid()


def _as_labels(name: str, labels: Tensor, classes: int, ignore_index: int | None) -> tuple[Tensor, Tensor]:
    """(N, 1, ...) labels as whole numbers, and (N,) marks on the images with a label of no class."""
    labels = labels.detach()
    is_stray = None
    if labels.is_floating_point():  # A file's scaling may leave a label just off its number.
        given = labels
        labels = labels.round()
        is_stray = ~((given - labels).abs() <= 1e-5 * labels.abs().clamp_min(1))
        if _is_seen(is_stray & ~given.isnan()):
            raise ValueError(f"{name} has one channel, so it must hold labels, and its values are not whole numbers")
    labels = labels if labels.dtype == torch.int64 else labels.int()
    is_classless = (labels < 0) | (labels >= classes)
    if ignore_index is not None:
        is_classless = is_classless & (labels != ignore_index)
    if _is_seen(is_classless if is_stray is None else is_classless & ~is_stray):
        raise ValueError(
            f"{name} has the label {int(labels[is_classless][0])}, but the classes are 0 to {classes - 1}; "
            "pass ignore_index if it marks pixels to leave out, or no classes for a single mask"
        )
    compact = labels.clamp(-1, classes).to(torch.int8 if classes < 128 else torch.int32)
    return compact, _any_in_image(is_classless if is_stray is None else is_classless | is_stray)


def _is_batch_of_labels(target: Tensor, input: Tensor, reading: MaskReading) -> bool:
    """Whether a target is (N, H, W) or (N, D, H, W) labels, and not the masks of a single image."""
    if input.ndim == 5:
        return target.ndim == 4 and _is_integer(target)
    if target.ndim != 3:
        return False
    if reading.classes is not None:
        return _lacks_channels(target, reading.classes)
    if not _is_integer(target) or input.ndim != 4 or len(target) != len(input):
        return False
    if len(target) != input.shape[1] or len(target) == 1 or target.dtype.is_signed or reading.ignore_index is not None:
        return True
    raise ValueError(
        f"target is {times(target.shape)}, which may be each image's labels or the masks of one image; "
        "pass target[:, None] for labels, or target[None] for masks"
    )


def _lacks_channels(image: Tensor, classes: int) -> bool:
    """Whether an image is (N, H, W) labels. Floats with a plane for each class are probabilities."""
    return image.ndim == 3 and (_is_integer(image) or (image.is_floating_point() and len(image) != classes))


def _check(reading: MaskReading) -> None:
    if reading.threshold is not None:
        check_number("threshold", reading.threshold)
    if reading.softness is not None:
        check_number("softness", reading.softness, 0, exclusive=True)
    if reading.ignore_index is not None:
        check_integer("ignore_index", reading.ignore_index, -(2**63))
    if reading.classes is not None:
        check_integer("classes", reading.classes, 2)


class Maps(NamedTuple):
    """A checked input and target, each of which is (N, C, ...) channels or (N, 1, ...) labels of C classes.

    `kept` and `spoilt` are as for `Masks`, but `kept` may be shared by the classes.
    """

    x: Tensor
    y: Tensor
    classes: int
    kept: Tensor | None
    spoilt: Tensor
    batched: bool
    dtype: torch.dtype
    reading: MaskReading

    def _channels(self, image: Tensor, chosen: range) -> Tensor:
        if image.shape[1] == self.classes:
            return image[:, chosen.start : chosen.stop]
        return image == self._numbers(chosen).to(image.dtype)

    def _numbers(self, chosen: range) -> Tensor:
        return torch.arange(chosen.start, chosen.stop, device=self.x.device).view(-1, *[1] * (self.x.ndim - 2))

    def first_class(self, include_background: bool) -> int:
        """Where the classes to score start. A single mask is no background."""
        if isinstance(include_background, str):
            raise TypeError(f"include_background must be True or False, got {include_background!r}")
        return 0 if include_background or self.classes == 1 else 1

    def masks(self, chosen: range) -> Masks:
        """The masks of some classes."""
        x, y = self._channels(self.x, chosen), self._channels(self.y, chosen)
        reading = self.reading
        kept = self.kept
        spoilt = self.spoilt
        if kept is not None:
            if self.y.shape[1] < self.classes:  # A class that is ignored has no pixels left.
                kept = kept & (self._numbers(chosen) != reading.ignore_index)
            else:
                kept = kept[:, chosen.start : chosen.stop]
            black = find_range("target", y, reading.range_or_one())[0]
            x, y = [torch.where(kept, image, image.new_full((), black)) for image in (x, y)]
        if reading.probabilities or reading.softness is not None:
            x, y = (
                _as_probabilities("input", x, reading, self.dtype),
                _as_probabilities("target", y, reading, self.dtype),
            )
        else:
            x, bad_input = as_bits("input", x, reading.threshold, reading.data_range)
            y, bad_target = as_bits("target", y, reading.threshold, reading.data_range)
            spoilt = spoilt | bad_input | bad_target
        if kept is None:
            return Masks(x, y.expand(x.shape), None, spoilt, self.batched)
        return Masks(x * kept, (y * kept).expand(x.shape), kept.expand(x.shape), spoilt, self.batched)

    def group_size(self) -> int:
        """How many classes to make masks of at a time, so that memory does not grow with their number."""
        return max(_GROUP_VALUES // max(self.x[:, :1].numel(), 1), 1)

    def groups(self, first: int) -> Iterator[Masks]:
        """The masks of the classes from `first` on, a few at a time."""
        step = self.group_size()
        for start in range(first, self.classes, step):
            yield self.masks(range(start, min(start + step, self.classes)))

    def are_labels(self) -> bool:
        """Whether both sides are labels."""
        return self.x.shape[1] == self.y.shape[1] == 1 < self.classes

    def kept_labels(self) -> tuple[Tensor, Tensor]:
        """Both sides' labels in one shape. A pixel that is ignored, or of no class, is -1 or `classes`."""
        x, y = self.x, self.y.expand(self.x.shape)
        if self.kept is None:
            return x, y
        ignored = self.reading.ignore_index
        if ignored is not None and 0 <= ignored < self.classes:  # That class has no pixels left.
            x = x.masked_fill(x == ignored, -1)
        return torch.where(self.kept, x, -1), torch.where(self.kept, y, -1)


def read_maps(input: Tensor, target: Tensor, reading: MaskReading, *, volumes: bool) -> Maps:
    """Check two images, and tell labels from channels."""
    _check(reading)
    dtype = compute_dtype(check_tensor("input", input), check_tensor("target", target))
    ignore_index = reading.ignore_index
    if reading.classes is not None and _lacks_channels(input, reading.classes):
        input = input[:, None]
    if _is_batch_of_labels(target, input, reading):
        target = target[:, None]
    x, y = as_batch("input", input, volumes=volumes), as_batch("target", target, volumes=volumes)
    classes = reading.classes or x.shape[1]
    input_is_labels = classes > 1 and x.shape[1] == 1
    target_is_labels = classes > 1 and y.shape[1] == 1 and (y.dtype != torch.bool or input_is_labels)
    if classes != x.shape[1] and not input_is_labels:
        advice = "; a volume of labels is (N, 1, D, H, W)" if volumes and x.ndim == 4 and x.shape[1] > 1 else ""
        raise ValueError(
            f"classes is {classes}, but input has {x.shape[1]} channels and is not a map of labels{advice}"
        )
    as_masks = [
        image.expand(-1, classes, *image.shape[2:]) if is_labels else image
        for image, is_labels in ((x, input_is_labels), (y, target_is_labels))
    ]
    check_pair(as_masks[0], as_masks[1], reading.range_or_one(), volumes=volumes, warn=False)
    spoilt = x.new_zeros(len(x), dtype=torch.bool)
    kept = None
    if ignore_index is not None:
        values = y.to(compute_dtype(y))
        kept = (values.round() if target_is_labels else values) != ignore_index
    if input_is_labels:
        x, stray = _as_labels("input", x, classes, ignore_index)
        spoilt = spoilt | stray
    if target_is_labels:
        y, stray = _as_labels("target", y, classes, ignore_index)
        spoilt = spoilt | stray
    return Maps(x, y, classes, kept, spoilt, batched=max(input.ndim, target.ndim) >= 4, dtype=dtype, reading=reading)
