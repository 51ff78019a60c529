"""Scoring a few pairs at a time, so that a pair that fails costs only its own row."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim import metrics
from torchsim.core.checks import check_integer, times
from torchsim.core.colour import luma
from torchsim.core.images import prepare
from torchsim.evaluate.sources import Source

_BATCH_VALUES = 1 << 24


class Row(NamedTuple):
    """A pair's name, the scores that it got, and what went wrong with the rest, or None."""

    name: str
    scores: dict[str, float]
    error: str | None


class Batch(NamedTuple):
    """Pairs of one shape and type, with their places in the source."""

    places: list[int]
    input: Tensor
    target: Tensor


def describe_error(error: Exception) -> str:
    """One line for a person."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = " ".join(str(error).splitlines())
    return text if isinstance(error, (ValueError, OSError)) else f"{type(error).__name__}: {text}"


class Scorer:
    """Metrics with their options, and what is done to the images first."""

    def __init__(self, names: Sequence[str], options: Mapping[str, Any], luma: bool = False, crop: int = 0) -> None:
        chosen = [metrics.get(name) for name in dict.fromkeys([names] if isinstance(names, str) else names)]
        if not chosen:
            raise ValueError("metrics must name at least one metric")
        for option in options:
            if not any(option in metric.options for metric in chosen):
                raise ValueError(f"{option} is not an option of {' or '.join(metric.name for metric in chosen)}")
        if luma and "threshold" in options:
            raise ValueError(
                "luma changes the levels that threshold is given in; leave it out, as these metrics take luma"
            )
        self.data_range = options.get("data_range")
        self.luma, self.crop = luma, check_integer("crop", crop, 0)
        self.options = {m.name: {key: value for key, value in options.items() if key in m.options} for m in chosen}

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        return {"metrics": list(self.options), "options": self.options, "luma": self.luma, "crop": self.crop}

    def prepared(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A (C, H, W) pair as it is scored."""
        for option in ("data_range", "threshold"):
            if x.dtype != y.dtype and any(
                isinstance(own.get(option), (int, float, tuple, list)) for own in self.options.values()
            ):
                raise ValueError(f"a given {option} needs two images of one depth, got {x.dtype} and {y.dtype}")
        if self.crop:
            if min(x.shape[1:]) <= 2 * self.crop:
                raise ValueError(f"the images are {times(x.shape[1:])}, and a crop of {self.crop} leaves nothing")
            x, y = (image[:, self.crop : -self.crop, self.crop : -self.crop] for image in (x, y))
        if self.luma and len(x) == 3:
            x, y = (self._studio_luma(image, self.data_range) for image in (x, y))
        return x, y

    @staticmethod
    def _studio_luma(image: Tensor, data_range: Any) -> Tensor:
        """The Y of BT.601 YCbCr, from 16 to 235 of 255 and not rounded, in the units that the metrics will expect."""
        images = prepare(image, data_range)
        unit = (16 + 219 * luma(images.unit(), torch.float32)) / 255
        return unit if data_range is None else unit * images.width + images.low

    def load(self, source: Source, places: Sequence[int]) -> tuple[list[Batch], list[Row]]:
        """Some pairs in batches, and the rows of those that cannot be had."""
        groups, failed, batches = defaultdict(list), [], []
        for place in places:
            try:
                x, y = self.prepared(*source[place])
                groups[x.shape, x.dtype, y.dtype].append((place, x, y))
            except Exception as error:  # A dataset may raise anything.
                failed.append(Row(source.names[place], {}, describe_error(error)))
        for (shape, *_), group in groups.items():
            step = max(_BATCH_VALUES // shape.numel(), 1)
            for start in range(0, len(group), step):
                numbers, inputs, targets = zip(*group[start : start + step], strict=True)
                batches.append(Batch(list(numbers), torch.stack(inputs), torch.stack(targets)))
        return batches, failed

    def score(self, batch: Batch, names: Sequence[str], device: torch.device) -> list[Row]:
        """The rows of a batch."""
        x, y = batch.input.to(device, non_blocking=True), batch.target.to(device, non_blocking=True)
        columns, errors = {}, []
        for name, options in self.options.items():
            try:
                with torch.no_grad():
                    columns[name] = metrics.get(name)(x, y, **options).tolist()
            except (ValueError, TypeError) as error:
                if len(x) > 1:  # One pair may be to blame.
                    singles = [Batch([place], x[i : i + 1], y[i : i + 1]) for i, place in enumerate(batch.places)]
                    return [self.score(single, names, device)[0] for single in singles]
                errors.append(f"{name}: {error}")
        rows = []
        for index, place in enumerate(batch.places):
            scores = {name: column[index] for name, column in columns.items() if not math.isnan(column[index])}
            spoilt = ["an image holds NaN or infinity"] if len(scores) < len(columns) else []
            rows.append(Row(names[place], scores, "; ".join(errors + spoilt) or None))
        return rows
