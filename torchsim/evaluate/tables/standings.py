"""Several methods on the same references: their means, the best, and how sure each difference is."""

import math
import os
import posixpath
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsim.core.checks import check_choice
from torchsim.core.files import check_destination, write_text
from torchsim.evaluate.tables.classes import ClassSummary, class_sheet
from torchsim.evaluate.tables.paper import PAPER_SETTERS, Paper, ranked, titles_of
from torchsim.evaluate.tables.row_files import write_rows
from torchsim.evaluate.tables.table import Table
from torchsim.evaluate.tables.typeset import TYPESETTERS, Cell, Sheet, describe_settings

ALL = "(all images)"
MEAN_OF_FOLDERS = "(mean of folders)"
_PLACES = {"psnr": 2, "ssim": 4, "ms_ssim": 4}


def check_sheet_path(path: str | os.PathLike[str], option: str | None = None) -> None:
    """Refuse a file that a table of means cannot be written to."""
    check_choice(f"the extension of {option or path}", Path(path).suffix.lower(), TYPESETTERS)
    check_destination(path, option)


class Difference(NamedTuple):
    """The mean of one method's scores less another's on the same images, and its 95% interval by Student's t."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class _Scores:
    """One metric's scores in one group, by method. Each is of an image, or for the mean of folders of a folder."""

    by_method: dict[str, np.ndarray]
    is_higher_better: bool

    def count(self) -> int:
        return len(next(iter(self.by_method.values())))

    def means(self) -> dict[str, float]:
        return {method: float(scores.mean()) if len(scores) else math.nan for method, scores in self.by_method.items()}

    def best(self) -> list[str]:
        means = self.means()
        top = max(means.values()) if self.is_higher_better else min(means.values())
        return [method for method, mean in means.items() if mean == top]

    def difference(self, method: str, other: str) -> Difference:
        from scipy.special import stdtrit

        with np.errstate(invalid="ignore"):
            gaps = self.by_method[method] - self.by_method[other]
            mean = float(gaps.mean()) if len(gaps) else math.nan
        if len(gaps) < 2 or not math.isfinite(mean):
            return Difference(mean, math.nan, math.nan)
        reach = float(stdtrit(len(gaps) - 1, 0.975) * gaps.std(ddof=1) / math.sqrt(len(gaps)))
        return Difference(mean, mean - reach, mean + reach)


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
        """The names in each subfolder, or in each of a config's data sets, which keep their order."""
        datasets = list(self.settings.get("datasets", ()))
        folders: dict[str, list[str]] = defaultdict(list, {dataset: [] for dataset in datasets})
        for name in sorted({row.name for table in self.tables.values() for row in table.rows}):
            holding = [dataset for dataset in datasets if name.startswith(f"{dataset}/")]
            folders[max(holding, key=len) if holding else posixpath.dirname(name) or "."].append(name)
        return folders

    @property
    def groups(self) -> list[str]:
        """Each subfolder, then all images, and then the mean of the subfolders' means. Without subfolders, just all."""
        folders = list(self._folders()) if "datasets" in self.settings else sorted(self._folders())
        return [*folders, ALL, MEAN_OF_FOLDERS] if len(folders) > 1 or any(map(self._is_by_folder, folders)) else [ALL]

    def _of_group(self, metric: str, group: str) -> _Scores:
        groups = self._by_group(metric)
        check_choice("group", group, groups)
        return groups[group]

    def _is_by_folder(self, dataset: str) -> bool:
        """Whether a data set's mean is that of its subfolders' means."""
        return self.settings.get("datasets", {}).get(dataset, {}).get("mean") == "folders"

    def _by_group(self, metric: str) -> dict[str, _Scores]:
        """The scores that count in every group, from one pass over the rows."""
        folders = self._folders()
        columns = [table.column(metric) for table in self.tables.values()]
        is_higher_better = self._first.is_higher_better(metric)

        def without_equals(scores: np.ndarray) -> np.ndarray:
            is_unequal = (scores != math.inf).all(0)  # An infinite distance is a bad score, and counts.
            return scores[:, is_unequal] if is_higher_better and is_unequal.any() else scores

        def of_images(names: list[str]) -> np.ndarray:
            shared = [name for name in names if all(name in column for column in columns)]
            return without_equals(np.array([[column[name] for name in shared] for column in columns], float))

        def of_means(groups: Iterable[np.ndarray]) -> np.ndarray:
            means = [scores.mean(1) for scores in groups if scores.size]
            return without_equals(np.array(means).reshape(-1, len(columns)).T)

        found = {
            folder: of_means(map(of_images, _by_folder(names))) if self._is_by_folder(folder) else of_images(names)
            for folder, names in folders.items()
        }
        found[MEAN_OF_FOLDERS] = of_means(found.values())
        found[ALL] = of_images([name for names in folders.values() for name in names])
        return {
            group: _Scores(dict(zip(self.tables, scores, strict=True)), is_higher_better)
            for group, scores in found.items()
        }

    def _each_group(self) -> dict[str, dict[str, _Scores]]:
        """By group and then by metric."""
        by_metric = {metric: self._by_group(metric) for metric in self.metrics}
        return {group: {metric: found[group] for metric, found in by_metric.items()} for group in self.groups}

    def count(self, metric: str, group: str = ALL) -> int:
        """How many images, or folders, a mean is taken over."""
        return self._of_group(metric, group).count()

    def means(self, metric: str, group: str = ALL) -> dict[str, float]:
        """Each method's mean, or NaN if no image was scored for all of them."""
        return self._of_group(metric, group).means()

    def best(self, metric: str, group: str = ALL) -> list[str]:
        """The method with the best mean, or all those that tie for it."""
        return self._of_group(metric, group).best()

    def difference(self, metric: str, method: str, other: str, group: str = ALL) -> Difference:
        """`method` less `other`. With fewer than two images the interval is NaN."""
        for name in (method, other):
            check_choice("method", name, self.tables)
        return self._of_group(metric, group).difference(method, other)

    def left_out(self) -> list[str]:
        """A sentence for each reason why images are not in the means."""
        total = sum(map(len, self._folders().values()))
        lines = []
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
        has_groups = len(self.groups) > 1
        rows = []
        for group, by_metric in self._each_group().items():
            found = [(metric, own.means(), own.best()) for metric, own in by_metric.items()]
            count = max(own.count() for own in by_metric.values())
            for method in self.tables:
                scores = [
                    Cell(
                        _digits(means[method], self._first.name_of(metric), exact),
                        is_best=method in best and len(self.tables) > 1,
                    )
                    for metric, means, best in found
                ]
                rows.append([*[Cell(group)] * has_groups, Cell(method), Cell(str(count)), *scores])
        arrows = {True: "↑", False: "↓"}
        headings = [f"{metric} {arrows[self._first.is_higher_better(metric)]}" for metric in self.metrics]
        notes = [*self.left_out(), describe_settings(self.settings)]
        return Sheet([*["Folder"] * has_groups, "Method", "n", *headings], rows, labels=1 + has_groups, notes=notes)

    def difference_sheet(self, *, exact: bool = False) -> Sheet:
        """For every two methods, the later less the earlier. One whose interval excludes 0 is marked."""
        has_groups = len(self.groups) > 1
        methods = list(self.tables)
        rows = []
        for group, by_metric in self._each_group().items():
            for other, method in combinations(methods, 2):
                cells = []
                for metric, own in by_metric.items():
                    mean, low, high = own.difference(method, other)
                    text, start, end = [
                        _digits(value, self._first.name_of(metric), exact, sign="+") for value in (mean, low, high)
                    ]
                    if not math.isnan(low):
                        text += f" ({start} to {end})"
                    cells.append(Cell(text, is_best=low > 0 or high < 0))
                rows.append([*[Cell(group)] * has_groups, Cell(f"{method} - {other}"), *cells])
        note = "Paired differences with 95% intervals (Student's t). Those marked exclude 0."
        return Sheet([*["Folder"] * has_groups, "Difference", *self.metrics], rows, labels=1 + has_groups, notes=[note])

    def by_class(self, metric: str, group: str = ALL) -> dict[str, dict[int, ClassSummary]]:
        """Each method's `Table.by_class`, over the images of a subfolder, or all, that every method has a score for."""
        folders = self._folders()
        check_choice("group", group, [*folders, ALL])
        shared = set.intersection(*[set(table.column(metric)) for table in self.tables.values()])
        shared = shared if group == ALL else shared.intersection(folders[group])
        return {
            method: replace(table, rows=[row for row in table.rows if row.name in shared]).by_class(metric)
            for method, table in self.tables.items()
        }

    def class_sheets(self, *, exact: bool = False) -> list[Sheet]:
        """A sheet of each class's scores, if some metric has them."""
        chosen = [metric for metric in self.metrics if any(table.by_class(metric) for table in self.tables.values())]
        if not chosen:
            return []
        groups = [group for group in self.groups if group != MEAN_OF_FOLDERS]
        found = {group: {metric: self.by_class(metric, group) for metric in chosen} for group in groups}
        return [class_sheet(found, lambda value, metric: _digits(value, metric, exact))]

    def to_json(self) -> dict[str, Any]:
        """By group and metric: the count, the means, the best, and the differences."""
        return {
            group: {
                metric: {
                    "count": own.count(),
                    "means": own.means(),
                    "best": own.best(),
                    "differences": [
                        {"method": method, "other": other, **own.difference(method, other)._asdict()}
                        for other, method in combinations(self.tables, 2)
                    ],
                }
                for metric, own in by_metric.items()
            }
            for group, by_metric in self._each_group().items()
        }

    def _paper(self) -> Paper:
        """Subfolders, such as scenes, are followed by their mean. A config's data sets are not."""
        datasets = list(self.settings.get("datasets", ()))
        groups = {folder: folder for folder in self.groups[:-2]}
        if not groups:
            groups[ALL] = datasets[0] if datasets else ""
        elif not datasets:
            groups[MEAN_OF_FOLDERS] = "Mean"
        titles = titles_of(self.metrics, self.settings)
        each_group = self._each_group()
        scores: dict[str, Any] = {title: {} for title in groups.values()}
        for (group, title), metric in product(groups.items(), self.metrics):
            own = each_group[group][metric]
            name = self._first.name_of(metric)
            texts = {method: _digits(mean, name, exact=False) for method, mean in own.means().items()}
            heading = f"{titles[metric]} {'↑' if own.is_higher_better else '↓'}"
            scores[title][heading] = ranked(texts, own.is_higher_better)
        return Paper(scores, caption=" ".join([*self.left_out(), describe_settings(self.settings, titles)]))

    def save(self, path: str | os.PathLike[str], *, layout: str = "long") -> None:
        """Write the means as `.md` or `.tex`, or every row with its method as `.csv` or `.jsonl`.

        The "long" layout has a row for each subfolder and method, and then the differences. The "paper" layout has a
        row for each method, a group of columns for each subfolder, and the best two marked.
        """
        suffix = Path(path).suffix.lower()
        check_choice("layout", layout, ("long", "paper"))
        if layout == "paper":
            check_sheet_path(path)
            return write_text(path, PAPER_SETTERS[suffix](self._paper()))
        check_choice(f"the extension of {path}", suffix, (*TYPESETTERS, ".csv", ".jsonl"))
        if suffix in TYPESETTERS:
            sheets = [self.sheet(), *([self.difference_sheet()] if len(self.tables) > 1 else [])]
            sheets += self.class_sheets()
            return write_text(path, "\n".join(map(TYPESETTERS[suffix], sheets)))
        rows = [
            ([method, row.name], row, table.files.get(row.name))
            for method, table in self.tables.items()
            for row in table.rows
        ]
        write_rows(path, ["method", "name"], self.metrics, rows, self.settings)


def _by_folder(names: list[str]) -> list[list[str]]:
    folders = defaultdict(list)
    for name in names:
        folders[posixpath.dirname(name)].append(name)
    return list(folders.values())


def _digits(value: float, metric: str, exact: bool, sign: str = "") -> str:
    if 0 < abs(value) < 1e-3 and metric not in _PLACES:
        return f"{value:{sign}.{4 if exact else 2}e}"
    return f"{value:{sign}.{6 if exact else _PLACES.get(metric, 4)}f}"
