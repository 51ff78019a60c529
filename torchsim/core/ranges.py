"""The range of an image's values: what the caller or the type says, and whether the values say otherwise."""

import sys
import warnings
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchsim.core.checks import check_number
from torchsim.core.tracing import holds_values

DataRange: TypeAlias = float | tuple[float, float] | None

_INTEGER_SPANS = {torch.uint8: 255.0, torch.uint16: 65535.0, torch.bool: 1.0}
_PLAUSIBLE = (-0.5, 2.0)  # Noise and a network's overshoot stay inside this; the ranges −1..1 and 0..255 do not.
_FAINT = 1 / 127  # The share of a range that 0..1 fills of 0..255, or 0..255 of 0..65535, with room for overshoot.
_FAR_BELOW = 0.2  # The share of a range by which a reference may lie under it. Images of −1..1 reach half.
_FAR_ABOVE = 8.0  # Floats of 0..255 lie mostly above this, and of a picture of 0..1 only highlights do.
_LEAST_SAMPLE = 64  # The shares of fewer values prove nothing.
_ROUNDING = 1e-3  # The share of a range by which rounding may take a value outside it.
_checked_devices: set[torch.device] = set()
_checked_probabilities: set[tuple[str, torch.device]] = set()


def find_range(name: str, batch: Tensor, data_range: DataRange) -> tuple[float, float]:
    """The low end and the span of the range."""
    if data_range is None:
        if batch.is_floating_point():
            return 0.0, 1.0
        if batch.dtype not in _INTEGER_SPANS:
            raise TypeError(
                f"{name} is {batch.dtype}, which has no usual range; pass data_range, or use uint8 or floats"
            )
        return 0.0, _INTEGER_SPANS[batch.dtype]
    if not isinstance(data_range, (tuple, list)):
        return 0.0, check_number("data_range", data_range, 0, exclusive=True)
    ends = [check_number("data_range", end) for end in data_range]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"data_range must be a width, or (low, high) with low < high, got {data_range!r}")
    return ends[0], ends[1] - ends[0]


class _SampledImage(NamedTuple):
    """An image with the span of its range, and its least and greatest value on about 12×12 pixels of each plane."""

    name: str
    batch: Tensor
    span: float
    least: float
    most: float

    def stays_within(self, bound: float) -> bool:
        """Whether no value is further than `bound` from 0. Only if none in the sample is are all looked at."""
        return max(-self.least, self.most) <= bound and max(map(abs, _extremes(self.batch))) <= bound

    def is_blank(self) -> bool:
        return self.stays_within(0)


def _extremes(values: Tensor) -> tuple[float, float]:
    least, most = values.detach().float().nan_to_num(0, 0, 0).aminmax()
    return float(least), float(most)


def _sample(batch: Tensor) -> Tensor:
    height, width = batch.shape[-2:]
    return batch.detach() if max(height, width) < 24 else batch.detach()[..., :: height // 12 | 1, :: width // 12 | 1]


def _sampled(name: str, batch: Tensor, span: float) -> _SampledImage:
    return _SampledImage(name, batch, span, *_extremes(_sample(batch)))


def _is_ordinary(batch: Tensor) -> bool:
    """A quick way to clear most calls: floats that fill 0..1."""
    if batch.dtype not in (torch.float32, torch.float64):
        return False
    least, most = _sample(batch).aminmax()
    return least.item() >= _PLAUSIBLE[0] and _FAINT < most.item() <= _PLAUSIBLE[1]


def _doubt_about_usual_range(images: list[_SampledImage], may_be_faint: bool) -> str | None:
    for image in images:
        if image.batch.is_floating_point() and (image.least < _PLAUSIBLE[0] or image.most > _PLAUSIBLE[1]):
            return (
                f"{image.name} has values far outside 0..1, the range taken for floats; "
                "pass data_range, such as 255 or (-1, 1), or data_range=1 to keep it"
            )
    # One faint image beside a bright one is just a poor match, as at the start of training.
    if may_be_faint or not all(image.stays_within(_FAINT * image.span) for image in images):
        return None
    for image in images:
        if not image.is_blank():
            return (
                f"{image.name} fills under 1% of 0..{image.span:g}, the range taken for its type, so differences "
                f"will hardly count; pass its true data_range, or data_range={image.span:g} to keep it"
            )
    return None


def _doubt_about_given_range(images: list[_SampledImage], low: float) -> str | None:
    for image in images:
        if not image.batch.is_floating_point():
            if image.span <= _PLAUSIBLE[1] and image.most > low + 4 * image.span:
                return f"{image.name} has whole numbers far above the data_range given; leave that out, or widen it"
            continue
        looks_unit = image.span * _FAINT >= _PLAUSIBLE[1] and image.stays_within(_PLAUSIBLE[1])
        if not looks_unit or image.is_blank():
            continue
        others = [other for other in images if other.batch.is_floating_point() and other is not image]
        is_untrained = image.batch.requires_grad and any(not other.stays_within(_PLAUSIBLE[1]) for other in others)
        if not is_untrained:
            return (
                f"{image.name} is floats of about 0..1, far below the data_range given, which holds for every image; "
                "leave that out, so that each image has the range of its type"
            )
    return None


def _doubt_about_black(image: _SampledImage) -> str | None:
    if image.least >= -_FAR_BELOW * image.span:
        return None
    return (
        f"{image.name} has values far below 0, which a width as data_range takes for black; "
        f"pass both ends, such as (-1, 1), or (0, {image.span:g}) to keep it"
    )


def _share(marks: Tensor) -> float:
    return int(marks.count_nonzero()) / marks.numel()


def _refuse_reference(image: _SampledImage, data_range: DataRange, low: float, needs_black: bool) -> None:
    """Refuse a reference that is on another range beyond doubt. Noise, highlights and dark crops never look so."""
    values = _sample(image.batch).float()
    if values.numel() < _LEAST_SAMPLE:
        return
    is_data = (values != image.least) & (values != image.most)  # Those may fill a hole, or be a clipped highlight.

    def is_centred(half: float) -> bool:  # Much is far below 0, and yet it has no tails, as noise would.
        is_bounded = max(-image.least, image.most) <= half * (1 + _ROUNDING)
        return is_bounded and _share(is_data & (values < -half / 2)) >= 1 / 5

    if not image.batch.is_floating_point():
        if data_range is not None and image.span <= _PLAUSIBLE[1] and _share(values > low + 4 * image.span) >= 1 / 5:
            raise ValueError(
                f"{image.name} has whole numbers far above the data_range given; leave that out, or widen it"
            )
    elif data_range is None:
        if is_centred(1) or _share(is_data & ((values < _PLAUSIBLE[0]) | (values > _FAR_ABOVE))) >= 1 / 2:
            raise ValueError(
                f"{image.name} has values far outside 0..1, the range taken for floats, from {image.least:.3g} to "
                f"{image.most:.3g}; pass data_range, such as 255 or (-1, 1), or data_range=1 to keep it"
            )
    elif needs_black and not isinstance(data_range, (tuple, list)) and is_centred(image.span / 2):
        raise ValueError(_doubt_about_black(image))


def check_probabilities(name: str, batch: Tensor, low: float, span: float) -> None:
    """Refuse logits. The ringing of resized probabilities passes. On an accelerator it is checked once."""
    if not (holds_values(batch) and batch.numel()) or (name, batch.device) in _checked_probabilities:
        return
    values = (_sample(batch).float() - low) / span
    least, most = _extremes(values)
    is_far = least < _PLAUSIBLE[0] or most > _PLAUSIBLE[1]
    is_signed = -least > max(most / 2, _ROUNDING) and values.numel() >= _LEAST_SAMPLE  # Ringing is far smaller.
    if is_far or (is_signed and _share(values < -_ROUNDING) >= 1 / 4):
        raise ValueError(
            f"{name} is not probabilities, as it runs from {least:.3g} to {most:.3g} of its range; apply softmax or "
            "sigmoid to logits, or pass data_range for other levels, or ignore_index for pixels to leave out"
        )
    if not batch.is_cpu:
        _checked_probabilities.add((name, batch.device))


def warn_if_range_is_doubtful(
    images: dict[str, Tensor], data_range: DataRange, *, may_be_faint: bool = False, needs_black: bool = False
) -> None:
    """Warn if the values of images, by name, belie their range. Reading stalls an accelerator, so there it is once.

    A metric that `needs_black` depends on where the range starts. The last image, the reference, is checked for that.
    The reference of a pair is refused where there is no doubt. Nothing else is, since a network may put out anything.
    """
    batches = list(images.values())
    if not torch.compiler.is_compiling() and batches[0].device in _checked_devices:
        return
    if not all(holds_values(batch) and batch.numel() for batch in batches):
        return
    if data_range is not None or not all(map(_is_ordinary, batches)):
        _look_closer(images, data_range, may_be_faint, needs_black)
    if not batches[0].is_cpu:
        _checked_devices.add(batches[0].device)


def _look_closer(images: dict[str, Tensor], data_range: DataRange, may_be_faint: bool, needs_black: bool) -> None:
    ranges = {name: find_range(name, batch, data_range) for name, batch in images.items()}
    samples = [_sampled(name, batch, ranges[name][1]) for name, batch in images.items()]
    if data_range is None:
        doubt = _doubt_about_usual_range(samples, may_be_faint)
    else:
        doubt = _doubt_about_given_range(samples, low=ranges[samples[0].name][0])
        if needs_black and not isinstance(data_range, (tuple, list)):
            doubt = doubt or _doubt_about_black(samples[-1])
    if not doubt:
        return
    reference = samples[-1]
    if len(samples) > 1 or reference.name in ("target", "queries"):
        _refuse_reference(reference, data_range, ranges[reference.name][0], needs_black)
    # The text holds no values, so that Python shows it once for each calling line and not at every step.
    warnings.warn(doubt, stacklevel=caller_level())


def caller_level() -> int:
    """The `stacklevel` at which a warning points to the line that called torchsim."""
    level = 1
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("torchsim", "torch"):
        level = level + 1
        frame = frame.f_back
    return level
