"""Scores for each class. They lie in a row beside its means, under names such as "dice[3]" and "dice[3].tp"."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.bilevel.regions import ClassScores
from torchsim.evaluate.tables.typeset import Cell, Sheet

COUNTS = ("tp", "fp", "fn")
"""The pixels in both masks, in the input's alone, and in the target's alone."""
_MEAN = "(mean of classes)"
_KEY = re.compile(r"(?P<metric>.+)\[(?P<number>[^][]+)\](?:\.(?P<count>tp|fp|fn))?", re.S)


class ClassSummary(NamedTuple):
    """One class over the pairs that hold it: how many they are, their mean, and the score of their summed counts.

    Only Dice and IoU are `pooled`; for the others that is NaN.
    """

    pairs: int
    mean: float
    pooled: float


def details_of(metric: str, found: ClassScores, names: Sequence[str], *, with_counts: bool) -> list[dict[str, float]]:
    """For each image, the entries of the classes that it holds. Without `names` they go by their numbers."""
    rows: list[dict[str, float]] = [{} for _ in found.scores]
    is_held = ~found.scores.isnan()
    held = is_held.nonzero().tolist(), found.scores[is_held].tolist(), found.counts[is_held].tolist()
    for (image, index), score, counts in zip(*held, strict=True):
        key = f"{metric}[{(names or found.numbers)[index]}]"
        rows[image][key] = score
        rows[image] |= {f"{key}.{name}": count for name, count in zip(COUNTS, counts, strict=True) if with_counts}
    return rows


def is_count(key: str) -> bool:
    """Whether an entry is a number of pixels."""
    return key.endswith(tuple(f"].{count}" for count in COUNTS))


def over_frames(frames: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """One row's entries from its frames': the sums of counts, and the means of scores over the frames that have one."""
    values = defaultdict(list)
    for frame in frames:
        for key, value in frame.items():
            values[key].append(value)
    return {key: sum(each) if is_count(key) else sum(each) / len(each) for key, each in values.items()}


def detail_names(metrics: Sequence[str], keys: Iterable[str]) -> list[str]:
    """Those of the keys that are details of the metrics: scores before counts, by metric and then by class."""
    found = [match for match in map(_KEY.fullmatch, dict.fromkeys(keys)) if match and match["metric"] in metrics]

    def place(match: re.Match[str]) -> tuple[bool, int, int, str, int]:
        count = COUNTS.index(match["count"]) if match["count"] else -1
        return count >= 0, metrics.index(match["metric"]), *_in_order(match["number"]), count

    return [match[0] for match in sorted(found, key=place)]


def _in_order(name: int | str) -> tuple[int, str]:
    return (int(name), "") if str(name).isdecimal() else (0, str(name))


def summarise(
    metric: str, rows: Sequence[Mapping[str, float]], of_counts: Callable[[Tensor], Tensor] | None
) -> dict[int | str, ClassSummary]:
    """Each class that some row holds, by its number or its name."""
    summaries = {}
    for key in detail_names([metric], (key for row in rows for key in row if not is_count(key))):
        holding = [row for row in rows if key in row]
        pooled = math.nan
        if of_counts is not None:
            totals = [sum(row[f"{key}.{count}"] for row in holding) for count in COUNTS]
            pooled = float(of_counts(torch.tensor(totals, dtype=torch.float64, device="cpu")))
        name = key[len(metric) + 1 : -1]
        summaries[int(name) if name.isdecimal() else name] = ClassSummary(
            len(holding), fmean(row[key] for row in holding), pooled
        )
    return summaries


def over_classes(summaries: Mapping[int | str, ClassSummary]) -> ClassSummary:
    """The means over classes, with the most pairs that any has."""
    if not summaries:
        return ClassSummary(0, math.nan, math.nan)
    pairs, means, pooled = zip(*summaries.values(), strict=True)
    return ClassSummary(max(pairs), fmean(means), fmean(pooled))


ByMetric = Mapping[str, Mapping[str, Mapping[int | str, ClassSummary]]]
"""Summaries by metric, method and class."""


def class_sheet(
    groups: Mapping[str, ByMetric], digits: Callable[[float, str], str], titles: Mapping[str, str]
) -> Sheet:
    """For each group and method, a row for each class, and one for their mean. `digits` writes a metric's value."""
    columns = []
    for metric, by_method in list(groups.values())[-1].items():
        is_pooled = any(not math.isnan(each.pooled) for own in by_method.values() for each in own.values())
        columns += [(metric, "mean"), *[(metric, "pooled")] * is_pooled]
    rows = []
    for group, by_metric in groups.items():
        for method in next(iter(by_metric.values())):
            own = {metric: by_method[method] for metric, by_method in by_metric.items()}
            numbers = sorted({number for summaries in own.values() for number in summaries}, key=_in_order)
            lines = {str(number): {m: each[number] for m, each in own.items() if number in each} for number in numbers}
            if len(numbers) > 1:
                lines[_MEAN] = {metric: over_classes(summaries) for metric, summaries in own.items()}
            for name, line in lines.items():
                pairs = str(max(each.pairs for each in line.values())) if name != _MEAN else ""
                values = [
                    digits(getattr(line[metric], part), metric) if metric in line else "" for metric, part in columns
                ]
                rows.append(list(map(Cell, [*[group] * (len(groups) > 1), method, name, pairs, *values])))
    labels = [*["Folder"] * (len(groups) > 1), "Method", "Class"]
    headings = [titles[metric] + ", pooled" * (part == "pooled") for metric, part in columns]
    notes = ["A class's mean is over the n images in which either side holds it."]
    notes += ["Pooled scores sum its pixels over them first."] * any(part == "pooled" for _, part in columns)
    return Sheet([*labels, "n", *headings], rows, labels=len(labels), notes=notes)
