"""The result of comparing many pairs: its rows, its summary and its files."""

import csv
import math
import os
import posixpath
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchsim import metrics
from torchsim.core.checks import check_choice
from torchsim.evaluate.run.scoring import Row
from torchsim.evaluate.tables import classes
from torchsim.evaluate.tables.classes import ClassSummary
from torchsim.evaluate.tables.means import psnr_of_mean_error
from torchsim.evaluate.tables.row_files import read_rows, write_rows

ALL = "(all images)"
_RESAMPLES = 1000


def folder_of(name: str) -> str:
    """The group that a row of this name is in."""
    return posixpath.dirname(name) or "."


class Summary(NamedTuple):
    """A metric over the pairs that have a score: the mean, its 95% bootstrap interval, and the worst pairs.

    Equal pairs have an infinite PSNR. If there are any, which `Table.equal` counts, it is the PSNR of the mean error.
    """

    pairs: int
    mean: float
    low: float
    high: float
    worst: list[tuple[str, float]]


@dataclass(frozen=True)
class Table:
    """A row for each pair, in name order.

    Attributes:
        metrics: The names of the columns.
        rows: Each has a `name`, its `scores` by metric, and an `error` that says why any is missing. A score
            of segmentations adds those of the classes, such as "dice[3]", and their counts, such as "dice[3].tp".
        unpaired: The files that had no partner.
        skipped: The files that were passed over, as they were not taken for images.
        settings: The version of torchsim, the folders, and all that the scores depend on.
        files: By a row's name, the paths of its input and its reference. A dataset has none.
        set_scores: By label, the score of the whole set under "(all images)", and that of each subfolder.
    """

    metrics: list[str]
    rows: list[Row]
    unpaired: list[str]
    skipped: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict, compare=False)
    files: dict[str, tuple[str, str]] = field(default_factory=dict, compare=False)
    set_scores: dict[str, dict[str, float]] = field(default_factory=dict)

    def column(self, metric: str) -> dict[str, float]:
        """The scores of a metric by name, for the pairs that have one."""
        check_choice("metric", metric, self.metrics)
        return {row.name: row.scores[metric] for row in self.rows if metric in row.scores}

    def is_higher_better(self, metric: str) -> bool:
        """The direction of a metric, which need not be registered if the table has recorded it."""
        recorded = self.settings.get("higher_is_better", {})
        return recorded[metric] if metric in recorded else metrics.get(metric).higher_is_better

    def name_of(self, metric: str) -> str:
        """The name of the metric whose column has this label."""
        return self.settings.get("columns", {}).get(metric, {}).get("metric", metric)

    def by_class(self, metric: str) -> dict[int | str, ClassSummary]:
        """For a score of segmentations, each class or region that some pair holds. Any other metric has none."""
        check_choice("metric", metric, self.metrics)
        measure = metrics.get(self.name_of(metric)).classes if self.name_of(metric) in metrics.names() else None
        return classes.summarise(metric, [row.scores for row in self.rows], measure.of_counts if measure else None)

    def pooled(self, metric: str) -> float:
        """The Dice or IoU of the whole set: each class's, from its counts in all pairs, and then their mean."""
        return classes.over_classes(self.by_class(metric)).pooled

    def equal(self, metric: str) -> int:
        """How many pairs have an infinite similarity, as equal images have for PSNR. An infinite distance is none."""
        infinite = sum(score == math.inf for score in self.column(metric).values())
        return infinite if infinite and self.is_higher_better(metric) else 0

    def empty(self, metric: str) -> int:
        """How many pairs have nothing to score, as under an empty mask, and so are in no mean."""
        return sum(metric not in row.scores and not row.error for row in self.rows)

    def summary(self, metric: str, *, worst: int = 5) -> Summary:
        """The summary of a metric. The bootstrap is seeded, so a table always has the same interval."""
        column = self.column(metric)
        if not column:
            return Summary(0, math.nan, math.nan, math.nan, [])
        values = np.array(list(column.values()))
        generator = np.random.default_rng(0)
        mean: Any = psnr_of_mean_error if self.equal(metric) else np.mean
        means = sorted(float(mean(generator.choice(values, len(values)))) for _ in range(_RESAMPLES))
        order = sorted(column.items(), key=lambda item: item[1], reverse=not self.is_higher_better(metric))
        tail = _RESAMPLES // 40
        return Summary(len(column), float(mean(values)), means[tail], means[-tail - 1], order[:worst])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rows atomically, as `.csv` or `.jsonl`. The settings of a `.csv` go beside it, to PATH.json."""
        rows = [([row.name], row, self.files.get(row.name, ("", ""))) for row in self.rows]
        write_rows(path, ["name"], self.metrics, rows, {"settings": self.settings, "set_scores": self.set_scores})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Table":
        """Read the rows and the settings that `save` wrote. The rows of several methods are named "METHOD/NAME"."""
        try:
            names, rows, files, about = read_rows(path)
            sets = {
                label: {group: float(score) for group, score in own.items()}
                for label, own in about.get("set_scores", {}).items()
            }
        except (ValueError, KeyError, TypeError, AttributeError, csv.Error) as error:
            raise ValueError(f"cannot read {path} as a table of scores: {error}") from error
        return cls(names, rows, unpaired=[], settings=about.get("settings", {}), files=files, set_scores=sets)
