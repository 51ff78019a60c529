"""Several methods on the same references: their means, the best, and how sure each difference is."""

import math
import os
import posixpath
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsim.core.checks import check_choice
from torchsim.evaluate.comparing.row_files import write_rows, write_text
from torchsim.evaluate.comparing.table import Table
from torchsim.evaluate.comparing.typeset import TYPESETTERS, Cell, Sheet, describe_settings

ALL, MEAN_OF_FOLDERS = "(all images)", "(mean of folders)"
_PLACES = {"psnr": 2, "ssim": 4, "ms_ssim": 4}


class Difference(NamedTuple):
    """The mean of one method's scores less another's on the same images, and its 95% interval by Student's t."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Standings:
    """A `Table` for each method. Rows of one name have one reference.

    A mean is taken over the references that every method has a finite score for, so that all are judged on the same
    images. A `group` is one of `groups`, by default all images.
    """

    tables: dict[str, Table]
    settings: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def _first(self) -> Table:
        """One table, for what all have in common."""
        return next(iter(self.tables.values()))

    @property
    def metrics(self) -> list[str]:
        """The names of the metrics."""
        return self._first.metrics

    def _folders(self) -> dict[str, list[str]]:
        folders = defaultdict(list)
        for name in sorted({row.name for table in self.tables.values() for row in table.rows}):
            folders[posixpath.dirname(name) or "."].append(name)
        return folders

    @property
    def groups(self) -> list[str]:
        """Each subfolder, then all images, and then the mean of the subfolders' means. Without subfolders, just all."""
        folders = sorted(self._folders())
        return [*folders, ALL, MEAN_OF_FOLDERS] if len(folders) > 1 else [ALL]

    def _scores(self, metric: str, group: str) -> np.ndarray:
        """The (methods, units) scores that count. A unit is an image, or for the mean of folders a folder."""
        folders = self._folders()
        check_choice("group", group, [*folders, ALL, MEAN_OF_FOLDERS])
        columns = [table.column(metric) for table in self.tables.values()]

        def of_images(names: list[str]) -> np.ndarray:
            shared = [name for name in names if all(name in column for column in columns)]
            scores = np.array([[column[name] for name in shared] for column in columns], float)
            is_finite = (scores != math.inf).all(0)
            return scores[:, is_finite] if is_finite.any() else scores

        if group != MEAN_OF_FOLDERS:
            return of_images(folders.get(group) or [name for names in folders.values() for name in names])
        means = [scores.mean(1) for scores in map(of_images, folders.values()) if scores.size]
        return np.array(means).reshape(-1, len(columns)).T

    def count(self, metric: str, group: str = ALL) -> int:
        """How many images, or folders, a mean is taken over."""
        return self._scores(metric, group).shape[1]

    def means(self, metric: str, group: str = ALL) -> dict[str, float]:
        """Each method's mean, or NaN if no image was scored for all of them."""
        rows = zip(self.tables, self._scores(metric, group), strict=True)
        return {method: float(scores.mean()) if len(scores) else math.nan for method, scores in rows}

    def best(self, metric: str, group: str = ALL) -> list[str]:
        """The method with the best mean, or all those that tie for it."""
        means = self.means(metric, group)
        top = max(means.values()) if self._first.is_higher_better(metric) else min(means.values())
        return [method for method, mean in means.items() if mean == top]

    def difference(self, metric: str, method: str, other: str, group: str = ALL) -> Difference:
        """`method` less `other`. With fewer than two images the interval is NaN."""
        from scipy.special import stdtrit

        for name in (method, other):
            check_choice("method", name, self.tables)
        scores = dict(zip(self.tables, self._scores(metric, group), strict=True))
        with np.errstate(invalid="ignore"):
            gaps = scores[method] - scores[other]
        mean = float(gaps.mean()) if len(gaps) else math.nan
        if len(gaps) < 2 or not math.isfinite(mean):
            return Difference(mean, math.nan, math.nan)
        reach = float(stdtrit(len(gaps) - 1, 0.975) * gaps.std(ddof=1) / math.sqrt(len(gaps)))
        return Difference(mean, mean - reach, mean + reach)

    def left_out(self) -> list[str]:
        """A sentence for each reason why images are not in the means."""
        total, lines = sum(map(len, self._folders().values())), []
        unpaired = {path for table in self.tables.values() for path in table.unpaired}
        if unpaired:
            lines.append(f"Files without a partner: {len(unpaired)}.")
        for metric in self.metrics:
            shared = len(set.intersection(*[set(table.column(metric)) for table in self.tables.values()]))
            if shared < total:
                lines.append(f"Left out of {metric}, as a method has no score: {total - shared} of {total} images.")
            if equal := shared - self.count(metric):
                lines.append(f"Left out of {metric}, as a method equals the reference: {equal} of {total} images.")
        return lines

    def sheet(self, *, exact: bool = False) -> Sheet:
        """The means as text, with the digits that papers print, or with `exact` all that float32 holds."""
        has_groups, rows = len(self.groups) > 1, []
        for group in self.groups:
            found = [(metric, self.means(metric, group), self.best(metric, group)) for metric in self.metrics]
            count = max(self.count(metric, group) for metric in self.metrics)
            for method in self.tables:
                scores = [
                    Cell(_digits(means[method], metric, exact), is_best=method in best and len(self.tables) > 1)
                    for metric, means, best in found
                ]
                rows.append([*[Cell(group)] * has_groups, Cell(method), Cell(str(count)), *scores])
        arrows = {True: "↑", False: "↓"}
        headings = [f"{metric} {arrows[self._first.is_higher_better(metric)]}" for metric in self.metrics]
        notes = [*self.left_out(), describe_settings(self.settings)]
        return Sheet([*["Folder"] * has_groups, "Method", "n", *headings], rows, labels=1 + has_groups, notes=notes)

    def difference_sheet(self, *, exact: bool = False) -> Sheet:
        """For every two methods, the later less the earlier. One whose interval excludes 0 is marked."""
        has_groups, methods, rows = len(self.groups) > 1, list(self.tables), []
        for group in self.groups:
            for other, method in combinations(methods, 2):
                cells = []
                for metric in self.metrics:
                    mean, low, high = self.difference(metric, method, other, group)
                    text, start, end = [_digits(value, metric, exact, sign="+") for value in (mean, low, high)]
                    if not math.isnan(low):
                        text += f" ({start} to {end})"
                    cells.append(Cell(text, is_best=low > 0 or high < 0))
                rows.append([*[Cell(group)] * has_groups, Cell(f"{method} - {other}"), *cells])
        note = "Paired differences with 95% intervals (Student's t). Those marked exclude 0."
        return Sheet([*["Folder"] * has_groups, "Difference", *self.metrics], rows, labels=1 + has_groups, notes=[note])

    def to_json(self) -> dict[str, Any]:
        """By group and metric: the count, the means, the best, and the differences."""
        return {
            group: {
                metric: {
                    "count": self.count(metric, group),
                    "means": self.means(metric, group),
                    "best": self.best(metric, group),
                    "differences": [
                        {"method": method, "other": other, **self.difference(metric, method, other, group)._asdict()}
                        for other, method in combinations(self.tables, 2)
                    ],
                }
                for metric in self.metrics
            }
            for group in self.groups
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the means and differences as `.md` or `.tex`, or every row with its method as `.csv` or `.jsonl`."""
        suffix = Path(path).suffix.lower()
        check_choice(f"the extension of {path}", suffix, (*TYPESETTERS, ".csv", ".jsonl"))
        if suffix in TYPESETTERS:
            sheets = [self.sheet(), *([self.difference_sheet()] if len(self.tables) > 1 else [])]
            return write_text(path, "\n".join(map(TYPESETTERS[suffix], sheets)))
        rows = [([method, row.name], row) for method, table in self.tables.items() for row in table.rows]
        write_rows(path, ["method", "name"], self.metrics, rows, self.settings)


def _digits(value: float, metric: str, exact: bool, sign: str = "") -> str:
    if 0 < abs(value) < 1e-3 and metric not in _PLACES:
        return f"{value:{sign}.{4 if exact else 2}e}"
    return f"{value:{sign}.{6 if exact else _PLACES.get(metric, 4)}f}"
