"""Several methods on the same references: their means by subfolder, as numbers and as sheets."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, product
from pathlib import Path
from typing import Any

from torchsim.core.checks import check_choice
from torchsim.core.files import check_destination, write_text
from torchsim.evaluate.tables.captions import describe_settings, recorded_column, titles_of
from torchsim.evaluate.tables.classes import ClassSummary, class_sheet
from torchsim.evaluate.tables.means import Difference, GroupScores
from torchsim.evaluate.tables.table import ALL, Table, folder_of, write_rows
from torchsim.evaluate.tables.typeset import TYPESETTERS, Cell, Sheet
from torchsim.io.options import option

MEAN_OF_FOLDERS = "(mean of folders)"


def sheet_outputs(table: list[str] | str | None, paper: list[str] | str | None) -> list[tuple[str, str]]:
    """Each file that these two options name, with its layout. One that cannot be written is refused."""
    outputs = []
    for name, layout, paths in (("table", "long", table), ("paper", "paper", paper)):
        for path in [paths] if isinstance(paths, str) else paths or ():
            check_choice(f"the extension of {option(name)}", Path(path).suffix.lower(), TYPESETTERS)
            check_destination(path, option(name))
            outputs.append((path, layout))
    return outputs


def _by_folder(names: Iterable[str]) -> dict[str, list[str]]:
    folders = defaultdict(list)
    for name in names:
        folders[folder_of(name)].append(name)
    return folders


def _of_means(groups: dict[str, GroupScores]) -> GroupScores:
    """Each group counts as one image, if every method has a mean of it."""
    first = next(iter(groups.values()))
    means = {name: own.means() for name, own in groups.items() if not any(map(math.isnan, own.means().values()))}
    by_method = {method: {name: own[method] for name, own in means.items()} for method in first.by_method}
    return GroupScores(by_method, first.is_higher_better, all(groups[name].is_shared for name in means))


def _ranked(texts: list[str], higher_is_better: bool, *, is_contest: bool) -> list[Cell]:
    """Numbers as they are printed, with the best two marked. Those that print alike tie."""
    values = {float(text) for text in texts if text != "nan"}
    top = sorted(values, reverse=higher_is_better)[:2] if is_contest and len(texts) > 1 else []
    return [Cell(text.replace("nan", "-"), top.index(float(text)) + 1 if float(text) in top else 0) for text in texts]


@dataclass(frozen=True)
class Standings:
    """A `Table` for each method. Rows of one name have one reference.

    A mean is taken over the references that no method lacks or has failed on, so that all are judged on the same
    images. If there is none, each method has its own. A `group` is one of `groups`, by default all images.
    """

    tables: dict[str, Table]
    settings: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def _first(self) -> Table:
        """One table, for what all have in common."""
        return next(iter(self.tables.values()))

    @property
    def metrics(self) -> list[str]:
        """The labels of the columns, and then those of the scores of whole sets."""
        return [*self._first.metrics, *self._first.set_scores]

    @cached_property
    def _folders(self) -> dict[str, list[str]]:
        """The names in each subfolder, or in each of a config's data sets, which keep their order."""
        names = sorted({row.name for table in self.tables.values() for row in table.rows})
        folders: dict[str, list[str]] = {dataset: [] for dataset in self.settings.get("datasets", ())}
        for name in names if folders else ():
            folders[max((dataset for dataset in folders if name.startswith(f"{dataset}/")), key=len)].append(name)
        return folders or dict(sorted(_by_folder(names).items()))

    def _is_by_folder(self, dataset: str) -> bool:
        """Whether a data set's mean is that of its subfolders' means."""
        return self.settings.get("datasets", {}).get(dataset, {}).get("mean") == "folders"

    @property
    def groups(self) -> list[str]:
        """Each subfolder, then all images, and then the mean of the subfolders' means. Without subfolders, just all."""
        has_several = len(self._folders) > 1 or any(map(self._is_by_folder, self._folders))
        has_scores = self._first.metrics or any(own.keys() - {ALL} for own in self._first.set_scores.values())
        return [*self._folders, ALL, MEAN_OF_FOLDERS] if has_several and has_scores else [ALL]

    def _shared(self, metric: str) -> set[str]:
        """The images that every method has a score for, or nothing to score in."""
        return set.intersection(
            *[
                {row.name for row in table.rows if metric in row.scores or not row.error}
                for table in self.tables.values()
            ]
        )

    def _of_set(self, metric: str, group: str, names: list[str]) -> GroupScores:
        """Files that pair with references are in a set only if every method has them."""
        rows = {method: {row.name for row in table.rows}.intersection(names) for method, table in self.tables.items()}
        are_paired = any(target for _, target in self._first.files.values())
        common = set.intersection(*rows.values()) if are_paired else None
        scores = {method: table.set_scores[metric] for method, table in self.tables.items()}
        by_method = {method: {group: own[group]} if group in own else {} for method, own in scores.items()}
        sizes = {method: len(common or own) for method, own in rows.items()}
        return GroupScores(by_method, self._first.is_higher_better(metric), sizes=sizes)

    def _by_group(self, metric: str) -> dict[str, GroupScores]:
        groups = self._folders | {ALL: [name for names in self._folders.values() for name in names]}
        if metric in self._first.set_scores:
            found = {group: self._of_set(metric, group, names) for group, names in groups.items()}
        else:
            columns = {method: table.column(metric) for method, table in self.tables.items()}
            shared = self._shared(metric)

            def of_images(names: list[str]) -> GroupScores:
                common = [name for name in names if name in shared]
                by_method = {
                    m: {name: own[name] for name in common or names if name in own} for m, own in columns.items()
                }
                return GroupScores(by_method, self._first.is_higher_better(metric), is_shared=bool(common))

            found = {group: of_images(names) for group, names in groups.items()}
            for group in filter(self._is_by_folder, self._folders):
                found[group] = _of_means({name: of_images(own) for name, own in _by_folder(groups[group]).items()})
        return found | {MEAN_OF_FOLDERS: _of_means({folder: found[folder] for folder in self._folders or found})}

    @cached_property
    def _scores(self) -> dict[str, dict[str, GroupScores]]:
        """By metric and then by group."""
        return {metric: self._by_group(metric) for metric in self.metrics}

    def _of_group(self, metric: str, group: str) -> GroupScores:
        check_choice("metric", metric, self.metrics)
        check_choice("group", group, self._scores[metric])
        return self._scores[metric][group]

    def count(self, metric: str, group: str = ALL) -> int:
        """How many images, or folders, a mean is taken over."""
        return self._of_group(metric, group).count()

    def means(self, metric: str, group: str = ALL) -> dict[str, float]:
        """Each method's mean. If some image's PSNR is infinite, that of every method is the PSNR of its mean error."""
        return self._of_group(metric, group).means()

    def best(self, metric: str, group: str = ALL) -> list[str]:
        """The method with the best mean, or all those that tie for it. Of methods that share no image, none is."""
        return self._of_group(metric, group).best()

    def difference(self, metric: str, method: str, other: str, group: str = ALL) -> Difference:
        """`method` less `other`. With fewer than two images the interval is NaN."""
        for name in (method, other):
            check_choice("method", name, self.tables)
        return self._of_group(metric, group).difference(method, other)

    def left_out(self) -> list[str]:
        """A sentence for each reason why images are not in the means, or why those are not the usual ones."""
        total = sum(map(len, self._folders.values()))
        lines = []
        if unpaired := {path for table in self.tables.values() for path in table.unpaired}:
            references = total + self.settings.get("missing", 0)
            lines.append(f"Files without a partner: {len(unpaired)}.")
            lines += [f"There are results for {total} of {references} references."] * (references > total)
        for metric in self._first.metrics:
            groups = [self._scores[metric][group] for group in self.groups]
            if len(self.tables) > 1 and not all(own.is_shared for own in groups):
                lines.append(f"Where the methods have no image in common, each one's {metric} is over its own.")
            if 0 < (shared := len(self._shared(metric))) < total:
                lines.append(f"Left out of {metric}, as a method has no score: {total - shared} of {total} images.")
            if empty := max(table.empty(metric) for table in self.tables.values()):
                most = "up to " * (len(self.tables) > 1)
                lines.append(f"Left out of {metric}, as there is nothing to score: {most}{empty} of {total} images.")
            if any(own.has_exact() and min(own.means().values()) < math.inf for own in groups):
                lines.append(f"Where a method equals a reference, {metric} is that of the mean error for every method.")
        return lines

    def _digits(self, value: float, label: str, exact: bool, sign: str = "") -> str:
        column, metric = recorded_column(self._first.settings, label)
        if 0 < abs(value) < 1e-3 and column["metric"] not in ("psnr", "ssim", "ms_ssim"):
            return f"{value:{sign}.{4 if exact else 2}e}"
        return f"{value:{sign}.{6 if exact else metric.decimals if metric else 4}f}"

    def heading(self, metric: str, title: str | None = None, group: str = ALL) -> str:
        """A column's label or `title`, with the unit of its distances or of its tolerance if that is not the pixel."""
        units = self.settings.get("units", {}) | self.settings.get("datasets", {}).get(group, {}).get("units", {})
        return (title or metric) + (f" ({units[metric]})" if metric in units else "")

    def _arrow(self, metric: str) -> str:
        return "↑" if self._first.is_higher_better(metric) else "↓"

    def sheet(self, *, exact: bool = False) -> Sheet:
        """The means as text, with the digits that papers print, or with `exact` all that float32 holds."""
        has_groups = len(self.groups) > 1
        rows = []
        for group in self.groups:
            found = {metric: self._scores[metric][group] for metric in self.metrics}
            means = {metric: (own.means(), own.best() if len(self.tables) > 1 else []) for metric, own in found.items()}
            for method in self.tables:
                count = max(own.size(method) for own in found.values())
                scores = [
                    Cell("-" if math.isnan(own[method]) else self._digits(own[method], metric, exact), method in best)
                    for metric, (own, best) in means.items()
                ]
                rows.append([*[Cell(group)] * has_groups, Cell(method), Cell(str(count)), *scores])
        headings = [f"{self.heading(metric)} {self._arrow(metric)}" for metric in self.metrics]
        notes = [*self.left_out(), describe_settings(self.settings)]
        return Sheet([*["Folder"] * has_groups, "Method", "n", *headings], rows, labels=1 + has_groups, notes=notes)

    def difference_sheet(self, *, exact: bool = False) -> Sheet:
        """For every two methods, the later less the earlier. One whose interval excludes 0 is marked."""
        has_groups = len(self.groups) > 1
        rows = []
        for group, (other, method) in product(self.groups, combinations(self.tables, 2)):
            cells = []
            for metric in self.metrics:
                mean, low, high = found = self._scores[metric][group].difference(method, other)
                text, start, end = [self._digits(value, metric, exact, sign="+") for value in found]
                text = "" if math.isnan(mean) else text if math.isnan(low) else f"{text} ({start} to {end})"
                cells.append(Cell(text, low > 0 or high < 0))
            rows.append([*[Cell(group)] * has_groups, Cell(f"{method} - {other}"), *cells])
        note = "Paired differences with 95% intervals (Student's t). Those marked exclude 0."
        return Sheet([*["Folder"] * has_groups, "Difference", *self.metrics], rows, labels=1 + has_groups, notes=[note])

    def by_class(self, metric: str, group: str = ALL) -> dict[str, dict[int | str, ClassSummary]]:
        """Each method's `Table.by_class`, over those images of a subfolder, or of all, that its mean is over."""
        check_choice("group", group, [*self._folders, ALL])
        shared = self._shared(metric)
        names = set(self._folders[group]) if group != ALL else {name for own in self._folders.values() for name in own}
        names = names & shared or names
        return {
            method: replace(table, rows=[row for row in table.rows if row.name in names]).by_class(metric)
            for method, table in self.tables.items()
        }

    def _with_classes(self) -> list[str]:
        return [
            metric for metric in self._first.metrics if any(table.by_class(metric) for table in self.tables.values())
        ]

    def class_sheets(self, *, exact: bool = False) -> list[Sheet]:
        """A sheet of each class's scores, if some metric has them."""
        chosen = self._with_classes()
        if not chosen:
            return []
        groups = [group for group in self.groups if group != MEAN_OF_FOLDERS]
        found = {group: {metric: self.by_class(metric, group) for metric in chosen} for group in groups}
        titles = {metric: self.heading(metric) for metric in chosen}
        return [class_sheet(found, lambda value, metric: self._digits(value, metric, exact), titles)]

    def to_json(self) -> dict[str, Any]:
        """By group and metric: the count, the means, the best, and the differences."""

        def described(own: GroupScores) -> dict[str, Any]:
            differences = [
                {"method": method, "other": other, **own.difference(method, other)._asdict()}
                for other, method in combinations(self.tables, 2)
            ]
            return {"count": own.count(), "means": own.means(), "best": own.best(), "differences": differences}

        return {
            group: {metric: described(self._scores[metric][group]) for metric in self.metrics} for group in self.groups
        }

    def _paper(self) -> Sheet:
        """Subfolders, such as scenes, are followed by their mean. A config's data sets are not."""
        datasets = list(self.settings.get("datasets", ()))
        groups = {folder: folder for folder in self.groups[:-2]}
        if not groups:
            groups[ALL] = datasets[0] if datasets else ""
        elif not datasets:
            groups[MEAN_OF_FOLDERS] = "Mean"
        titles = titles_of(self.metrics, self.settings)
        headings = ["Method"]
        columns = [list(map(Cell, self.tables))]
        for group, metric in product(groups, self.metrics):
            own = self._scores[metric][group]
            texts = [self._digits(mean, metric, exact=False) for mean in own.means().values()]
            headings.append(f"{self.heading(metric, titles[metric], group)} {self._arrow(metric)}")
            columns.append(_ranked(texts, own.is_higher_better, is_contest=own.is_shared))
        by_image = [
            f"{titles[metric]} is the mean over images of each one's mean over its classes, and is not pooled."
            for metric in self._with_classes()
        ]
        notes = [*self.left_out(), *by_image, describe_settings(self.settings, titles)]
        rows = list(map(list, zip(*columns, strict=True)))
        return Sheet(headings, rows, 1, notes, groups=[title for title in groups.values() for _ in self.metrics])

    def sheets(self) -> list[Sheet]:
        """The means, any differences, and any scores of classes."""
        return [self.sheet(), *([self.difference_sheet()] if len(self.tables) > 1 else []), *self.class_sheets()]

    def save_rows(self, path: str | os.PathLike[str]) -> None:
        """Write every row as `.csv` or `.jsonl`, with its method if there are several."""
        write_rows(path, self.tables, self.settings, with_methods=len(self.tables) > 1)

    def save(self, path: str | os.PathLike[str], *, layout: str = "long") -> None:
        """Write the means as `.md` or `.tex`, or every row with its method as `.csv` or `.jsonl`.

        The "long" layout has a row for each subfolder and method, and then the differences. The "paper" layout has a
        row for each method, a group of columns for each subfolder, and the best two marked.
        """
        suffix = Path(path).suffix.lower()
        check_choice("layout", layout, ("long", "paper"))
        row_suffixes = (".csv", ".jsonl") if layout == "long" else ()
        check_choice(f"the extension of {path}", suffix, (*TYPESETTERS, *row_suffixes))
        if suffix in row_suffixes:
            return write_rows(path, self.tables, self.settings, with_methods=True)
        write_text(path, "\n".join(map(TYPESETTERS[suffix], self.sheets() if layout == "long" else [self._paper()])))
