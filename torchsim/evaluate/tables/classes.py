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
_KEY = re.compile(r"(?P<metric>.+)\[(?P<number>\d+)\](?:\.(?P<count>tp|fp|fn))?", re.S)


class ClassSummary(NamedTuple):
    """One class over the pairs that hold it: how many they are, their mean, and the score of their summed counts.

    Only Dice and IoU are `pooled`; for the others that is NaN.
    """

    pairs: int
    mean: float
    pooled: float


def details_of(metric: str, found: ClassScores, *, with_counts: bool) -> list[dict[str, float]]:
    """For each image, the entries of the classes that it holds."""
    rows = []
    for scores, counts in zip(found.scores.tolist(), found.counts.tolist(), strict=True):
        row: dict[str, float] = {}
        for number, score, own_counts in zip(found.numbers, scores, counts, strict=True):
            if not math.isnan(score):
                row[f"{metric}[{number}]"] = score
                names = [f"{metric}[{number}].{count}" for count in COUNTS] if with_counts else []
                row |= dict(zip(names, own_counts, strict=False))
        rows.append(row)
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
    found = [match for match in map(_KEY.fullmatch, set(keys)) if match and match["metric"] in metrics]

    def place(match: re.Match[str]) -> tuple[bool, int, int, int]:
        count = COUNTS.index(match["count"]) if match["count"] else -1
        return count >= 0, metrics.index(match["metric"]), int(match["number"]), count

    return [match[0] for match in sorted(found, key=place)]


def summarise(
    metric: str, rows: Sequence[Mapping[str, float]], of_counts: Callable[[Tensor], Tensor] | None
) -> dict[int, ClassSummary]:
    """Each class that some row holds, by its number."""
    summaries = {}
    for key in detail_names([metric], (key for row in rows for key in row if not is_count(key))):
        holding = [row for row in rows if key in row]
        pooled = math.nan
        if of_counts is not None:
            totals = [sum(row[f"{key}.{count}"] for row in holding) for count in COUNTS]
            pooled = float(of_counts(torch.tensor(totals, dtype=torch.float64, device="cpu")))
        summaries[int(key[len(metric) + 1 : -1])] = ClassSummary(
            len(holding), fmean(row[key] for row in holding), pooled
        )
    return summaries


def over_classes(summaries: Mapping[int, ClassSummary]) -> ClassSummary:
    """The means over classes, with the most pairs that any has."""
    if not summaries:
        return ClassSummary(0, math.nan, math.nan)
    pairs, means, pooled = zip(*summaries.values(), strict=True)
    return ClassSummary(max(pairs), fmean(means), fmean(pooled))


ByMetric = Mapping[str, Mapping[str, Mapping[int, ClassSummary]]]
"""Summaries by metric, method and class."""


def class_sheet(groups: Mapping[str, ByMetric], digits: Callable[[float, str], str]) -> Sheet:
    """For each group and method, a row for each class, and one for their mean. `digits` writes a metric's value."""
    columns = []
    for metric, by_method in list(groups.values())[-1].items():
        is_pooled = any(not math.isnan(each.pooled) for own in by_method.values() for each in own.values())
        columns += [(metric, "mean"), *[(metric, "pooled")] * is_pooled]
    rows = []
    for group, by_metric in groups.items():
        for method in next(iter(by_metric.values())):
            own = {metric: by_method[method] for metric, by_method in by_metric.items()}
            numbers = sorted({number for summaries in own.values() for number in summaries})
            lines = {str(number): {m: each[number] for m, each in own.items() if number in each} for number in numbers}
            if len(numbers) > 1:
                lines["(mean of classes)"] = {metric: over_classes(summaries) for metric, summaries in own.items()}
            for name, line in lines.items():
                pairs = str(max(each.pairs for each in line.values())) if name.isdigit() else ""
                values = [
                    digits(getattr(line[metric], part), metric) if metric in line else "" for metric, part in columns
                ]
                rows.append(list(map(Cell, [*[group] * (len(groups) > 1), method, name, pairs, *values])))
    labels = [*["Folder"] * (len(groups) > 1), "Method", "Class"]
    headings = [metric if part == "mean" else f"{metric}, pooled" for metric, part in columns]
    notes = ["A class's mean is over the n images in which either side holds it."]
    notes += ["Pooled scores sum its pixels over them first."] * any(part == "pooled" for _, part in columns)
    return Sheet([*labels, "n", *headings], rows, labels=len(labels), notes=notes)
