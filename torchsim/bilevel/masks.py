"""Turning what people pass, such as bits, probabilities, grey images and label maps, into one mask for each channel."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.core.checks import check_integer, check_number
from torchsim.core.images import Images, as_batch, check_pair, check_tensor
from torchsim.core.numerics import compute_dtype
from torchsim.core.ranges import DataRange, caller_level, find_range, warn_if_range_is_doubtful
from torchsim.core.tracing import holds_values


class Reading(NamedTuple):
    """How to read the two images. `BilevelOptions` describes all but `probabilities`, which takes floats for those."""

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
    """(N, C, H, W) input and target, both bool or both probabilities, and the pixels that count, or None for all.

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
    """(N, C, H, W) truth values, and (N,) marks on the images that have none: those with NaN, or grey on a GPU."""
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
    top, bits = values.amax((1, 2, 3)), values != 0
    has_usual_top = (top == 0) | (top == 1) | ((top.float() - white).abs() <= 1e-6 * white)
    has_levels_between = _any_in_image(bits & (values != top[:, None, None, None]))
    is_grey = ~has_nan & (~has_usual_top | has_levels_between)
    if _is_seen(is_grey):
        for_labels = ", or for labels classes or ignore_index" if _is_integer(batch) else ""
        raise ValueError(
            f"{name} is not bilevel: its values are not just 0 and 1, or 0 and {white:g}; pass a threshold{for_labels}"
        )
    return bits, has_nan | is_grey


def _as_probabilities(name: str, batch: Tensor, reading: Reading, dtype: torch.dtype) -> Tensor:
    threshold, softness = reading.threshold, reading.softness
    if batch.dtype == torch.bool:
        return batch.to(dtype)
    if _is_integer(batch) and threshold is None:  # A mask of 0 and 1 is as good as one of 0 and 255.
        values = batch.to(dtype) - find_range(name, batch, reading.range_or_one())[0]
        if _is_seen((values > 0) & (values < values.amax((1, 2, 3), keepdim=True))):
            advice = "pass ignore_index if one of them marks pixels to leave out, or a threshold"
            warnings.warn(f"{name} has several levels, and all but 0 count as 1; {advice}", stacklevel=caller_level())
        return (values > 0).to(dtype)
    if _is_integer(batch) and threshold is not None and (softness is None or threshold <= 1):
        return (batch.to(dtype) >= threshold).to(dtype)
    low, width = find_range(name, batch, reading.data_range)
    if batch.is_floating_point():
        warn_if_range_is_doubtful({name: batch}, reading.data_range, may_be_faint=True)
    unit = Images(batch, low, width, True).unit(dtype)
    if softness is None:
        return unit
    level = 0.5 if threshold is None else (threshold - low) / width
    return ((unit - level) / softness).sigmoid()


def _one_hot(name: str, labels: Tensor, classes: int, ignore_index: int | None) -> tuple[Tensor, Tensor]:
    """The (N, classes, H, W) masks of (N, 1, H, W) labels, and (N,) marks on the images with a label of no class."""
    labels = labels.long()
    is_stray = (labels < 0) | (labels >= classes)
    if ignore_index is not None:
        is_stray = is_stray & (labels != ignore_index)
    if _is_seen(is_stray):
        raise ValueError(
            f"{name} has the label {int(labels[is_stray][0])}, but the classes are 0 to {classes - 1}; "
            "pass ignore_index if it marks pixels to leave out"
        )
    return labels == torch.arange(classes, device=labels.device)[:, None, None], _any_in_image(is_stray)


def _is_batch_of_labels(target: Tensor, input: Tensor, reading: Reading) -> bool:
    """Whether a target with three axes is (N, H, W) labels, and not the (C, H, W) masks of a single image."""
    if target.ndim != 3 or not _is_integer(target):
        return False
    if reading.classes is not None:
        return True
    if input.ndim != 4 or len(target) != len(input):
        return False
    if len(target) != input.shape[1] or len(target) == 1 or target.dtype.is_signed or reading.ignore_index is not None:
        return True
    if not torch.compiler.is_compiling():
        advice = "pass target[:, None] if it holds each image's labels, or target[None] to keep this reading"
        warnings.warn(f"target was taken for the masks of one image; {advice}", stacklevel=caller_level())
    return False


def _check(reading: Reading) -> None:
    if reading.threshold is not None:
        check_number("threshold", reading.threshold)
    if reading.softness is not None:
        check_number("softness", reading.softness, 0, exclusive=True)
    if reading.ignore_index is not None:
        check_integer("ignore_index", reading.ignore_index, -(2**63))
    if reading.classes is not None:
        check_integer("classes", reading.classes, 2)


def read_masks(input: Tensor, target: Tensor, reading: Reading) -> Masks:
    """Check two images, and make masks of them."""
    _check(reading)
    check_tensor("input", input)
    check_tensor("target", target)
    classes, ignore_index, strays = reading.classes, reading.ignore_index, []
    if classes is not None and input.ndim == 3 and _is_integer(input):
        input = input[:, None]
    if _is_batch_of_labels(target, input, reading):
        target = target[:, None]
    batched = max(input.ndim, target.ndim) == 4
    x, y = as_batch("input", input), as_batch("target", target)
    if classes is not None and x.shape[1] == 1 and _is_integer(x):
        x, stray = _one_hot("input", x, classes, ignore_index)
        strays.append(stray)
    if classes not in (None, x.shape[1]):
        raise ValueError(f"classes is {classes}, but input has {x.shape[1]} channels and is not a map of labels")
    kept = None if ignore_index is None else y.to(compute_dtype(y)) != ignore_index
    if x.shape[1] > 1 and y.shape[1] == 1 and _is_integer(y):
        y, stray = _one_hot("target", y, x.shape[1], ignore_index)
        strays.append(stray)
        if kept is not None and ignore_index is not None:  # A class that is ignored has no pixels left.
            kept = kept & (torch.arange(x.shape[1], device=y.device) != ignore_index)[:, None, None]
    check_pair(x, y, reading.range_or_one(), warn=False)
    if kept is not None:
        black = find_range("target", y, reading.range_or_one())[0]
        x, y = [torch.where(kept, image, image.new_full((), black)) for image in (x, y)]
    if reading.probabilities or reading.softness is not None:
        dtype = compute_dtype(input, target)
        x, y = _as_probabilities("input", x, reading, dtype), _as_probabilities("target", y, reading, dtype)
    else:
        x, bad_input = as_bits("input", x, reading.threshold, reading.data_range)
        y, bad_target = as_bits("target", y, reading.threshold, reading.data_range)
        strays += [bad_input, bad_target]
    spoilt = x.new_zeros(len(x), dtype=torch.bool)
    for stray in strays:
        spoilt = spoilt | stray
    if kept is None:
        return Masks(x, y.expand(x.shape), None, spoilt, batched)
    return Masks(x * kept, (y * kept).expand(x.shape), kept.expand(x.shape), spoilt, batched)
