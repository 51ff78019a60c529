"""From batches to rows. A pair that fails costs only its own."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

import torch

from torchsim.core.errors import describe_error
from torchsim.core.memory import is_out_of_memory
from torchsim.evaluate.columns import Column
from torchsim.evaluate.plan import Plan
from torchsim.evaluate.preprocess.pairs import ImagePair
from torchsim.evaluate.repeated import ReplayedMetric
from torchsim.evaluate.run.batches import Batch, PairResult
from torchsim.evaluate.tables import classes
from torchsim.evaluate.tables.means import psnr_of_mean_error

Scores = dict[str, float]


class Row(NamedTuple):
    """A pair's name, the scores that it got, and what went wrong with the rest, or None.

    Without an error, a metric is missing where the pair has nothing to score.
    """

    name: str
    scores: dict[str, float]
    error: str | None


def on_device(pair: ImagePair, device: torch.device) -> ImagePair:
    """The pair on `device`, or on the CPU if it is float64 and that is MPS, which has no such type."""
    if device.type == "mps" and torch.float64 in (pair.input.dtype, pair.target.dtype):
        return pair
    return pair.map(lambda tensor: tensor.to(device, non_blocking=device.type == "cuda"))


def _call(repeated: ReplayedMetric, column: Column, pair: ImagePair) -> list[Scores]:
    """For each frame its score under the label, with any for each class, or none if there is nothing to score."""
    label, metric, options = column.label, column.metric, column.keywords_for(pair)
    if metric.classes is not None:
        found = repeated.by_class(pair.input, pair.target, **options)
        names = [name for name, _ in column.preprocessing.regions]
        details = classes.details_of(label, found, names, with_counts=metric.classes.of_counts is not None)
        each = zip(found.means(metric.best).tolist(), details, found.is_empty().tolist(), strict=True)
        return [{} if is_empty else {label: mean} | own for mean, own, is_empty in each]
    may_be_empty = pair.mask is not None or options.get("ignore_index") is not None
    are_empty = metric.is_empty(pair.input, pair.target, **options).tolist() if may_be_empty else []
    if not any(are_empty):
        return [{label: score} for score in repeated(pair.input, pair.target, **options).tolist()]
    kept = [index for index, is_empty in enumerate(are_empty) if not is_empty]
    scores = iter(_call(repeated, column, pair.part(kept)) if kept else ())
    return [{} if is_empty else next(scores) for is_empty in are_empty]


def _checked(column: Column, scores: Scores, frame: ImagePair, device: torch.device) -> Scores | str:
    """A frame's scores, or who is to blame for one that is no number."""
    counted = True if frame.mask is None else frame.mask != 0
    if any((~images.isfinite() & counted).any() for images in frame[:2] if images.is_floating_point()):
        return "an image holds NaN or infinity"
    if not math.isnan(scores[column.label]):
        return scores
    if device.type != "cpu":  # There a metric cannot stop to look at its values, and gives NaN for a refusal.
        return _scores(ReplayedMetric(column.metric), column, frame, frame, torch.device("cpu"))[0]
    return f"{column.label}: it gave NaN for images that hold none"


def _scores(
    repeated: ReplayedMetric, column: Column, pair: ImagePair, moved: ImagePair, device: torch.device
) -> list[Scores | str]:
    """For each frame of a pair, which has been `moved` to the device, its scores or why it has none."""
    frames = [slice(index, index + 1) for index in range(len(pair.input))]
    try:
        return [
            scores if math.isfinite(scores.get(column.label, 0)) else _checked(column, scores, pair.part(frame), device)
            for scores, frame in zip(_call(repeated, column, moved), frames, strict=True)
        ]
    except (ValueError, TypeError, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not is_out_of_memory(error):
            raise
        reason = describe_error(error) if is_out_of_memory(error) else str(error)
    if len(frames) == 1:
        return [f"{column.label}: {reason}"]
    # Just one of them may be to blame.
    return [_scores(repeated, column, pair.part(frame), moved.part(frame), device)[0] for frame in frames]


def score(plan: Plan, loaded: Iterable[Batch | list[PairResult]], device: torch.device) -> Iterator[list[PairResult]]:
    """The outcomes that `load` gives, with their scores. Those of several loaders may come in any order."""
    found: defaultdict[int, defaultdict[str, list[Scores | str]]] = defaultdict(lambda: defaultdict(list))
    warned: defaultdict[int, set[str]] = defaultdict(set)
    repeated = {label: ReplayedMetric(metric) for label, metric in plan.metrics.items()}
    for item in loaded:
        if isinstance(item, Batch):
            moved = on_device(item.pair, device)
            with torch.no_grad(), warnings.catch_warnings(record=True) as caught:  # To be given once, by the caller.
                warnings.filterwarnings("ignore", ".*data_range")  # Every value has been checked already.
                for label in item.labels:
                    each = _scores(repeated[label], plan.columns[label], item.pair, moved, device)
                    for place, scores in zip(item.places, each, strict=True):
                        found[place][label].append(scores)
            warned[item.places[0]].update(str(warning.message) for warning in caught)
            continue
        for outcome in item:
            for message in warned.pop(outcome.place, ()):
                outcome.notes.add(message)
            for label, frames in found.pop(outcome.place, {}).items():
                if reasons := [frame for frame in frames if isinstance(frame, str)]:
                    outcome.errors.setdefault(label, reasons[0])
                elif label not in outcome.errors:  # The frames before a fault are no score.
                    outcome.frames[label] = frames  # type: ignore[assignment]
        yield item


def _over_frames(metric: str, values: Sequence[float], outcome: PairResult) -> float:
    """One equal frame would make a mean of PSNRs infinite, however bad the others are."""
    if metric == "worst_ssim":
        return min(values)
    if len(values) > 1:
        outcome.notes.add("there are several frames, and each score is the mean over them", *outcome.files)
    if metric == "psnr" and math.inf in values and min(values) < math.inf:
        outcome.notes.add(
            "some frames are equal, so the PSNR is that of the mean squared error over all frames", outcome.files[0]
        )
        return psnr_of_mean_error(values)
    return fmean(values)


def row_of(name: str, outcome: PairResult, plan: Plan) -> Row:
    """The means over a pair's frames. What that assumes is added to its notes."""
    scores: Scores = {}
    for label in plan.columns:
        frames = [frame for frame in outcome.frames.get(label, ()) if frame]
        if frames:
            scores |= classes.over_frames(frames)
            scores[label] = _over_frames(plan.metrics[label].name, [frame[label] for frame in frames], outcome)
        if 0 < len(frames) < len(outcome.frames.get(label, ())):
            outcome.notes.add("the frames with nothing to score were left out", outcome.files[1])
    errors = dict.fromkeys(outcome.errors[label] for label in plan.columns if label in outcome.errors)
    return Row(name, scores, "; ".join(errors) or None)
