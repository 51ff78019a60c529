"""The result of comparing many pairs: its rows, its summary and its files."""

import csv
import io
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsim import metrics
from torchsim.core.checks import check_choice
from torchsim.core.files import atomic_write, check_destination
from torchsim.core.jsonlines import json_line
from torchsim.evaluate.comparing.scoring import Row

_RESAMPLES = 1000


class Summary(NamedTuple):
    """A metric over the pairs that have a score: the mean, its 95% bootstrap interval, and the worst pairs."""

    pairs: int
    mean: float
    low: float
    high: float
    worst: list[tuple[str, float]]


def check_table_path(path: str | os.PathLike[str]) -> str:
    """The extension of a file that a table can be saved to."""
    suffix = Path(path).suffix.lower()
    check_choice(f"the extension of {path}", suffix, (".csv", ".jsonl"))
    check_destination(path)
    return suffix


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. A relative path means the same after "./"."""
    return f"./{cell}" if cell.lstrip()[:1] in ("=", "+", "-", "@") else cell


@dataclass(frozen=True)
class Table:
    """A row for each pair, in name order.

    Attributes:
        metrics: The names of the columns.
        rows: Each has a `name`, its `scores` by metric, and an `error` that says why any is missing.
        unpaired: The files that had no partner.
        skipped: The files that were passed over, as they do not have an image's extension.
    """

    metrics: list[str]
    rows: list[Row]
    unpaired: list[str]
    skipped: list[str] = field(default_factory=list)

    def column(self, metric: str) -> dict[str, float]:
        """The scores of a metric by name, for the pairs that have one."""
        check_choice("metric", metric, self.metrics)
        return {row.name: row.scores[metric] for row in self.rows if metric in row.scores}

    def summary(self, metric: str, *, worst: int = 5) -> Summary:
        """The summary of a metric. The bootstrap is seeded, so a table always has the same interval."""
        column = self.column(metric)
        if not column:
            return Summary(0, math.nan, math.nan, math.nan, [])
        values, generator = np.array(list(column.values())), np.random.default_rng(0)
        means = sorted(float(generator.choice(values, len(values)).mean()) for _ in range(_RESAMPLES))
        order = sorted(column.items(), key=lambda item: item[1], reverse=not metrics.get(metric).higher_is_better)
        tail = _RESAMPLES // 40
        return Summary(len(values), float(values.mean()), means[tail], means[-tail - 1], order[:worst])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rows atomically, as `.csv` or `.jsonl`."""
        text = io.StringIO()
        if check_table_path(path) == ".jsonl":
            for name, scores, error in self.rows:
                print(
                    json_line({"name": name, **{key: scores.get(key) for key in self.metrics}, "error": error}),
                    file=text,
                )
        else:
            writer = csv.writer(text)
            writer.writerow(["name", *self.metrics, "error"])
            for name, scores, error in self.rows:
                cells = [f"{scores[key]:.8g}" if key in scores else "" for key in self.metrics]
                writer.writerow([_as_text(name), *cells, _as_text(error or "")])
        with atomic_write(path) as file:
            file.write(text.getvalue().encode(errors="backslashreplace"))
