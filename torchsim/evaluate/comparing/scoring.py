"""Scoring a few pairs at a time, so that a pair that fails costs only its own row."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim import bilevel, metrics
from torchsim.core.checks import check_integer, times
from torchsim.core.colour import luma
from torchsim.core.images import DataRange, prepare
from torchsim.core.numerics import compute_dtype
from torchsim.evaluate.comparing.masks import as_labels, for_bilevel
from torchsim.evaluate.comparing.operands import Operands, Pair, check_one_unit, on_one_range
from torchsim.evaluate.comparing.sources import Source
from torchsim.io.notes import Notes

_BATCH_VALUES = 1 << 24


class Row(NamedTuple):
    """A pair's name, the scores that it got, and what went wrong with the rest, or None."""

    name: str
    scores: dict[str, float]
    error: str | None


class Batch(NamedTuple):
    """Frames of one shape and type, the place in the source of each one's pair, and the metrics that they are for."""

    places: list[int]
    metrics: tuple[str, ...]
    operands: Operands


@dataclass
class Loaded:
    """Some pairs of a source, ready to be scored. `errors` says by place what has gone wrong so far."""

    places: Sequence[int]
    batches: list[Batch] = field(default_factory=list)
    errors: defaultdict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    notes: Notes = field(default_factory=Notes)

    @property
    def is_on_cpu(self) -> bool:
        """Whether none of the images is on an accelerator."""
        return all(batch.operands.input.is_cpu and batch.operands.target.is_cpu for batch in self.batches)

    def pin_memory(self) -> "Loaded":
        """The same in pinned memory, unless it is on a GPU already. `DataLoader` calls this."""
        if not self.is_on_cpu:
            return self
        batches = []
        for batch in self.batches:
            x, y, data_range = batch.operands
            batches.append(batch._replace(operands=Operands(x.pin_memory(), y.pin_memory(), data_range)))
        return replace(self, batches=batches)


@dataclass
class Scored:
    """Finished rows, and what was assumed on the way."""

    rows: list[Row]
    notes: Notes

    def extend(self, other: "Scored") -> None:
        """Take in more."""
        self.rows += other.rows
        self.notes.update(other.notes)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. On a CPU, torch tells that only in the text of its error."""
    is_from_torch = isinstance(error, RuntimeError) and any(
        sign in str(error) for sign in ("CPUAllocator", "bad_alloc")
    )
    return is_from_torch or isinstance(error, (MemoryError, torch.OutOfMemoryError))


def describe_error(error: Exception) -> str:
    """One line for a person."""
    if is_out_of_memory(error):
        return "there is not enough memory; use smaller images, or allow the process more"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = " ".join(str(error).splitlines())
    return text if isinstance(error, (ValueError, OSError)) else f"{type(error).__name__}: {text}"


def _studio_luma(frames: Tensor, data_range: DataRange) -> Tensor:
    """The Y of BT.601 YCbCr, from 16 to 235 of 255 and not rounded, in the units that the metrics will expect."""
    images = prepare(frames, data_range)
    unit = (16 + 219 * luma(images.unit(), compute_dtype(frames))[:, None]) / 255
    return unit if data_range is None else unit * images.width + images.low


def _batches(names: tuple[str, ...], group: list[tuple[int, Operands]]) -> Iterator[Batch]:
    """The frames of like operands, in batches of a bounded size."""
    frames = [(place, x, y) for place, operands in group for x, y in zip(operands.input, operands.target, strict=True)]
    example = group[0][1]
    step = max(_BATCH_VALUES // example.input[0].numel(), 1)
    for start in range(0, len(frames), step):
        places, inputs, targets = zip(*frames[start : start + step], strict=True)
        yield Batch(list(places), names, Operands(torch.stack(inputs), torch.stack(targets), example.data_range))


def on_device(operands: Operands, device: torch.device) -> Operands:
    """The operands on `device`, or on the CPU if they are float64 and it is MPS, which has no such type."""
    x, y, data_range = operands
    if device.type == "mps" and torch.float64 in (x.dtype, y.dtype):
        return operands
    is_queued = device.type == "cuda"  # A copy to the CPU must be waited for.
    return Operands(x.to(device, non_blocking=is_queued), y.to(device, non_blocking=is_queued), data_range)


def _mean_over_frames(metric: str, values: list[float], name: str, notes: Notes) -> float:
    """One equal frame would make a mean of PSNRs infinite, however bad the others are."""
    if metric == "psnr" and math.inf in values and min(values) < math.inf:
        notes.add("some frames are equal, so the PSNR is that of the mean squared error over all frames", name)
        mean_error = sum(10 ** (-value / 10) for value in values) / len(values)
        return -10 * math.log10(mean_error)
    return sum(values) / len(values)


def _own_options(metric: metrics.Metric, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that a metric takes. Each family has its own way to say that a window is the whole image."""
    own = {key: value for key, value in options.items() if key in metric.options}
    if own.get("window_size") == "whole":
        del own["window_size"]
        own |= {"window": "whole"} if "window" in metric.options else {"window_size": None}
    return own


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
        self.options = {metric.name: _own_options(metric, options) for metric in chosen}
        bilevel_names = tuple(name for name in self.options if name in bilevel.__all__)
        other_names = tuple(name for name in self.options if name not in bilevel_names)
        # The metrics of a family take the same operands.
        self._families = [family for family in (other_names, bilevel_names) if family]

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        return {"metrics": list(self.options), "options": self.options, "luma": self.luma, "crop": self.crop}

    def options_for(self, name: str, operands: Operands) -> dict[str, Any]:
        """The options to call a metric with."""
        own = self.options.get(name, {})
        return own if operands.data_range is None else own | {"data_range": operands.data_range}

    def _threshold(self, names: Sequence[str]) -> float | None:
        """The threshold of these metrics, if it is a level."""
        given = (self.options.get(name, {}).get("threshold") for name in names)
        return next((level for level in given if isinstance(level, (int, float))), None)

    def _cropped(self, frames: Tensor) -> Tensor:
        if min(frames.shape[2:]) <= 2 * self.crop:
            raise ValueError(f"the images are {times(frames.shape[2:])}, and a crop of {self.crop} leaves nothing")
        return frames[..., self.crop : -self.crop, self.crop : -self.crop] if self.crop else frames

    def prepared(self, pair: Pair, names: Sequence[str]) -> Operands:
        """The frames of a pair as they are scored by these metrics, which are all bilevel or all not."""
        threshold, is_bilevel = self._threshold(names), names[0] in bilevel.__all__
        if is_bilevel and {"classes", "ignore_index"} & self.options[names[0]].keys():
            x, y, data_range = as_labels(pair, self.data_range)
        elif is_bilevel:
            x, y, data_range = for_bilevel(pair, threshold, self.data_range)
        else:
            if threshold is not None and self.data_range is None:
                check_one_unit(pair.input, pair.target)
            x, y, data_range = on_one_range(pair, self.data_range)
        x, y = self._cropped(x), self._cropped(y)
        if self.luma and x.shape[1] == 3 and not is_bilevel:
            x, y = _studio_luma(x, data_range), _studio_luma(y, data_range)
        elif self.luma and x.shape[1] not in (1, 3):
            pair.notes.add("luma is for three bands, so these were scored as they are", pair.input.name)
        return Operands(x, y, data_range)

    def _call(self, name: str, operands: Operands) -> list[float]:
        with torch.no_grad():
            return metrics.get(name)(operands.input, operands.target, **self.options_for(name, operands)).tolist()

    def score_pair(self, pair: Pair, device: torch.device) -> dict[str, float]:
        """The scores of one pair. Errors are raised, and notes go to the pair's own."""
        values: dict[str, list[float]] = defaultdict(list)
        for family in self._families:
            for batch in _batches(family, [(0, self.prepared(pair, family))]):
                operands = on_device(batch.operands, device)
                for name in family:
                    values[name] += self._call(name, operands)
        return {name: _mean_over_frames(name, values[name], pair.input.name, pair.notes) for name in self.options}

    def load(self, source: Source, places: Sequence[int]) -> Loaded:
        """Read some pairs into batches."""
        loaded, groups = Loaded(places), defaultdict(list)
        for place in places:
            try:
                pair = source[place]
            except Exception as error:  # A dataset may raise anything.
                loaded.errors[place].append(describe_error(error))
                continue
            for family in self._families:
                try:
                    x, y, data_range = operands = self.prepared(pair, family)
                    kind = x.shape[1:], x.dtype, y.dtype, x.device, y.device, repr(data_range)
                    groups[family, kind].append((place, operands))
                except (ValueError, TypeError, MemoryError) as error:
                    loaded.errors[place].append(describe_error(error))
            loaded.notes.update(pair.notes)
        for (family, _), group in groups.items():
            loaded.batches += _batches(family, group)
        return loaded

    def _outcomes(self, name: str, operands: Operands) -> list[float | str]:
        """For each frame, its score or why it has none."""
        try:
            return list(self._call(name, operands))
        except (ValueError, TypeError, MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not is_out_of_memory(error):
                raise
            reason = describe_error(error) if is_out_of_memory(error) else str(error)
        if len(operands.input) == 1:
            return [f"{name}: {reason}"]
        singles = zip(operands.input.split(1), operands.target.split(1), strict=True)  # One pair may be to blame.
        return [self._outcomes(name, Operands(x, y, operands.data_range))[0] for x, y in singles]

    def _row(self, name: str, outcomes: dict[str, list[Any]], errors: list[str], notes: Notes) -> Row:
        scores, errors = {}, list(errors)
        for metric in (metric for metric in self.options if metric in outcomes):
            if reasons := [outcome for outcome in outcomes[metric] if isinstance(outcome, str)]:
                errors.append(reasons[0])
            elif any(map(math.isnan, outcomes[metric])):
                errors.append("an image holds NaN or infinity")
            else:
                scores[metric] = _mean_over_frames(metric, outcomes[metric], name, notes)
        return Row(name, scores, "; ".join(dict.fromkeys(errors)) or None)

    def score(self, loaded: Loaded, names: Sequence[str], device: torch.device) -> Scored:
        """The rows of what `load` gave. `names` are those of the source's pairs."""
        outcomes: dict[int, dict[str, list[float | str]]] = {place: defaultdict(list) for place in loaded.places}
        for batch in loaded.batches:
            operands = on_device(batch.operands, device)
            for metric in batch.metrics:
                for place, outcome in zip(batch.places, self._outcomes(metric, operands), strict=True):
                    outcomes[place][metric].append(outcome)
        rows = [self._row(names[place], outcomes[place], loaded.errors[place], loaded.notes) for place in loaded.places]
        return Scored(rows, loaded.notes)
