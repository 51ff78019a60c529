"""Scoring a few pairs at a time, so that a pair that fails costs only its own row."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.core.extras import MissingExtraError
from torchsim.core.memory import is_out_of_memory
from torchsim.evaluate.plan import Recipe
from torchsim.evaluate.preprocess.pairs import Operands, joined
from torchsim.evaluate.preprocess.sources import Part, Source
from torchsim.evaluate.tables import classes
from torchsim.io.notes import Notes

Outcomes = defaultdict[int, defaultdict[str, list[Any]]]
"""By place and metric, each frame's score with any details, or why it has none."""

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
    """Some pairs of a source, ready to be scored. `errors` says by place what has gone wrong so far.

    The cases that are too `long` to hold are read as they are scored. `counted` says of each frame that has been read
    whether its mask leaves anything.
    """

    places: Sequence[int]
    batches: list[Batch] = field(default_factory=list)
    errors: defaultdict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    notes: Notes = field(default_factory=Notes)
    long: list[list[int]] = field(default_factory=list)
    files: dict[int, tuple[str, str]] = field(default_factory=dict)
    counted: defaultdict[int, list[bool]] = field(default_factory=lambda: defaultdict(list))

    @property
    def is_on_cpu(self) -> bool:
        """Whether none of the images is on an accelerator."""
        return all(batch.operands.input.is_cpu and batch.operands.target.is_cpu for batch in self.batches)

    def pin_memory(self) -> "Loaded":
        """The same in pinned memory, unless it is on a GPU already. `DataLoader` calls this."""
        if not self.is_on_cpu:
            return self
        batches = [batch._replace(operands=batch.operands.map(Tensor.pin_memory)) for batch in self.batches]
        return replace(self, batches=batches)


@dataclass
class Scored:
    """Finished rows, and what was assumed on the way.

    Attributes:
        frames: If the source is one pair, a row for each frame or volume, named by its number from 1.
    """

    rows: list[Row]
    notes: Notes
    frames: list[Row] = field(default_factory=list)

    def extend(self, other: "Scored") -> None:
        """Take in more."""
        self.rows += other.rows
        self.notes.update(other.notes)


def describe_error(error: Exception) -> str:
    """One line for a person."""
    if is_out_of_memory(error):
        return "there is not enough memory; use smaller images, or allow the process more"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = " ".join(str(error).splitlines())
    return text if isinstance(error, (ValueError, OSError, MissingExtraError)) else f"{type(error).__name__}: {text}"


def _batches(names: tuple[str, ...], group: list[tuple[int, Operands]]) -> Iterator[Batch]:
    """The frames of like operands, in batches of a bounded size."""
    frames = [(place, frame) for place, operands in group for frame in operands.each()]
    _, first = group[0]
    step = max(_BATCH_VALUES // first.input.shape[1:].numel(), 1)
    for start in range(0, len(frames), step):
        places, some = zip(*frames[start : start + step], strict=True)
        yield Batch(list(places), names, joined(some))


def on_device(operands: Operands, device: torch.device) -> Operands:
    """The operands on `device`, or on the CPU if they are float64 and it is MPS, which has no such type."""
    if device.type == "mps" and torch.float64 in (operands.input.dtype, operands.target.dtype):
        return operands
    is_queued = device.type == "cuda"  # A copy to the CPU must be waited for.
    return operands.map(lambda tensor: tensor.to(device, non_blocking=is_queued))


def psnr_of_mean_error(values: Sequence[float]) -> float:
    """From the PSNR of each frame, that of their mean squared error, as FFmpeg reports it."""
    mean_error = sum(10 ** (-value / 10) for value in values) / len(values)
    return -10 * math.log10(mean_error) if mean_error else math.inf


def _mean_over_frames(metric: str, values: list[float], files: tuple[str, str], notes: Notes) -> float:
    """One equal frame would make a mean of PSNRs infinite, however bad the others are."""
    if metric == "worst_ssim":
        return min(values)
    if len(values) > 1:
        notes.add("there are several frames, and each score is the mean over them", *files)
    if metric == "psnr" and math.inf in values and min(values) < math.inf:
        notes.add("some frames are equal, so the PSNR is that of the mean squared error over all frames", files[0])
        return psnr_of_mean_error(values)
    return sum(values) / len(values)


class Scorer(Recipe):
    """Applies a recipe to pairs."""

    def _call(self, label: str, operands: Operands) -> list[dict[str, float]]:
        """For each frame its score, under the label, and any for each class."""
        metric = self.metrics[label]
        options = self.options_for(label, operands)
        with torch.no_grad():
            if metric.classes is None:
                return [{label: score} for score in metric(operands.input, operands.target, **options).tolist()]
            options.pop("per_class", None)
            found = metric.classes.by_class(operands.input, operands.target, **options)
        details = classes.details_of(label, found, with_counts=metric.classes.of_counts is not None)
        return [{label: mean} | own for mean, own in zip(found.means(metric.best).tolist(), details, strict=True)]

    def _passes(self, source: Source, case: Sequence[int]) -> dict[bool, list[tuple[str, ...]]]:
        """The families that take a video's stored luma, under True, and the others."""
        passes = defaultdict(list)
        for family in self.families:
            passes[self.treatments[family[0]].takes_stored_luma and source.has_stored_luma(case)].append(family)
        return passes

    def _batched(self, parts: Sequence[Part], families: list[tuple[str, ...]], loaded: Loaded) -> list[Batch]:
        groups = defaultdict(list)
        for place, pair in (item for part in parts for item in part.pairs.items()):
            if isinstance(pair, Exception):
                loaded.errors[place].append(describe_error(pair))
                continue
            loaded.files[place] = pair.input.name, pair.target.name
            for family in families:
                try:
                    x, y, data_range, _, spacing = operands = self.prepared(pair, family)
                    kind = x.shape[1:], x.dtype, y.dtype, x.device, y.device, repr(data_range), spacing
                    groups[family, kind].append((place, operands))
                except (ValueError, TypeError, MemoryError) as error:
                    loaded.errors[place].append(describe_error(error))
            if not loaded.errors[place] and self.families[0] in families:
                loaded.counted[place] += self.counted(pair, self.families[0])
            loaded.notes.update(pair.notes)
        return [batch for (family, _), group in groups.items() for batch in _batches(family, group)]

    def load(self, source: Source, places: Sequence[int]) -> Loaded:
        """Read some pairs into batches."""
        loaded = Loaded(places)
        short = []
        for case in source.cases(places):
            (stored_luma, _), *more_passes = self._passes(source, case).items()
            with closing(source.parts(case, stored_luma=stored_luma)) as parts:
                first = next(parts)
            if first.is_last and not more_passes:
                short.append(first)
            else:
                loaded.long.append(case)
        loaded.batches = self._batched(short, self.families, loaded)
        return loaded

    def _checked(self, name: str, scores: dict[str, float], operands: Operands, index: int) -> dict[str, float] | str:
        """A frame's scores, or who is to blame for one that is no number."""
        if math.isfinite(scores[name]):
            return scores
        counted = True if operands.mask is None else operands.mask[index] != 0
        if any((~frames[index].isfinite() & counted).any() for frames in operands[:2] if frames.is_floating_point()):
            return "an image holds NaN or infinity"
        return f"{name}: it gave NaN for images that hold none" if math.isnan(scores[name]) else scores

    def _outcomes(self, name: str, operands: Operands) -> list[dict[str, float] | str]:
        """For each frame, its scores or why it has none."""
        try:
            return [
                self._checked(name, scores, operands, index) for index, scores in enumerate(self._call(name, operands))
            ]
        except (ValueError, TypeError, MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not is_out_of_memory(error):
                raise
            reason = describe_error(error) if is_out_of_memory(error) else str(error)
        if len(operands.input) == 1:
            return [f"{name}: {reason}"]
        return [self._outcomes(name, single)[0] for single in operands.each()]  # One pair may be to blame.

    def _add_outcomes(self, batches: list[Batch], device: torch.device, outcomes: Outcomes) -> None:
        for batch in batches:
            operands = on_device(batch.operands, device)
            for metric in batch.metrics:
                for place, outcome in zip(batch.places, self._outcomes(metric, operands), strict=True):
                    outcomes[place][metric].append(outcome)

    def _row(self, name: str, place: int, outcomes: Outcomes, loaded: Loaded) -> Row:
        scores: dict[str, float] = {}
        errors = list(loaded.errors[place])
        own = outcomes[place]
        if errors and any(place in case for case in loaded.long):  # The frames before the fault are no score.
            own.clear()
        for metric in (metric for metric in self.options if metric in own):
            if reasons := [outcome for outcome in own[metric] if isinstance(outcome, str)]:
                errors.append(reasons[0])
            else:
                values = [frame[metric] for frame in own[metric]]
                scores |= classes.over_frames(own[metric])
                scores[metric] = _mean_over_frames(self.metrics[metric].name, values, loaded.files[place], loaded.notes)
        if not scores and not errors:
            errors.append(f"the mask leaves nothing of {loaded.files[place][1]}")
        return Row(name, scores, "; ".join(dict.fromkeys(errors)) or None)

    def score(self, loaded: Loaded, source: Source, device: torch.device) -> Scored:
        """The rows of what `load` gave."""
        outcomes: Outcomes = defaultdict(lambda: defaultdict(list))
        self._add_outcomes(loaded.batches, device, outcomes)
        for case in loaded.long:
            for stored_luma, families in self._passes(source, case).items():
                for part in source.parts(case, stored_luma=stored_luma):
                    self._add_outcomes(self._batched([part], families, loaded), device, outcomes)
        rows = [self._row(source.names[place], place, outcomes, loaded) for place in loaded.places]
        if len(source) > 1 or rows[0].error:
            return Scored(rows, loaded.notes)
        numbers = [number for number, counts in enumerate(loaded.counted[0], 1) if counts]
        in_step = [
            metric for metric in self.options if len(outcomes[0][metric]) == len(numbers)
        ]  # Not of whole stacks.
        each = [{metric: outcomes[0][metric][index][metric] for metric in in_step} for index in range(len(numbers))]
        frames = [Row(str(number), scores, None) for number, scores in zip(numbers, each, strict=True)]
        return Scored(rows, loaded.notes, frames)
