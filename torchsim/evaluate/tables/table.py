"""The result of comparing many pairs: its rows, its summary and its files."""

import csv
import io
import json
import math
import os
import posixpath
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsim import metrics
from torchsim.core.checks import check_choice
from torchsim.core.files import PathLike, atomic_write, check_destination, write_text
from torchsim.core.jsonlines import json_line
from torchsim.evaluate.run.scoring import Row
from torchsim.evaluate.tables import classes
from torchsim.evaluate.tables.captions import recorded_column
from torchsim.evaluate.tables.classes import ClassSummary, detail_names, is_count
from torchsim.evaluate.tables.means import psnr_of_mean_error

ALL = "(all images)"
_RESAMPLES = 1000
_FORMULA_STARTS = ("=", "+", "-", "@")
_NOT_METRICS = ("version", "method", "name", "error", "input", "target", "settings", "set_scores")
_VERSION = 2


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
        return recorded_column(self.settings, metric)[0]["metric"]

    def by_class(self, metric: str) -> dict[int | str, ClassSummary]:
        """For a score of segmentations, each class or region that some pair holds. Any other metric has none."""
        check_choice("metric", metric, self.metrics)
        _, known = recorded_column(self.settings, metric)
        of_counts = known.classes.of_counts if known and known.classes else None
        return classes.summarise(metric, [row.scores for row in self.rows], of_counts)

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
        write_rows(path, {"": self}, self.settings, with_methods=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Table":
        """Read the rows and the settings that `save` wrote. The rows of several methods are named "METHOD/NAME"."""
        try:
            return _read_table(path)
        except (ValueError, KeyError, TypeError, AttributeError, csv.Error) as error:
            raise ValueError(f"cannot read {path} as a table of scores: {error}") from error


def check_table_path(path: str | os.PathLike[str]) -> str:
    """The extension of a file that a table can be saved to."""
    suffix = Path(path).suffix.lower()
    check_choice(f"the extension of {path}", suffix, (".csv", ".jsonl"))
    check_destination(path, "the rows")
    return suffix


def _as_text(cell: str | float | None, digits: int = 8) -> str:
    """A spreadsheet would run a cell that starts like a formula. A relative path means the same after "./"."""
    if not isinstance(cell, str):
        return "" if cell is None else f"{cell:.{digits}g}"
    return f"./{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) else cell


def _from_text(cell: str) -> str:
    return cell[2:] if cell.startswith("./") and cell[2:].lstrip().startswith(_FORMULA_STARTS) else cell


def _settings_path(path: str | os.PathLike[str]) -> Path:
    """A comment or a further column would trip up the programs that read the CSV."""
    return Path(f"{os.fspath(path)}.json")


def write_rows(path: PathLike, tables: dict[str, Table], settings: dict[str, Any], *, with_methods: bool) -> None:
    """Write the rows of each method's table, with the settings and any scores of sets."""
    labels = next(iter(tables.values())).metrics
    keys = labels + detail_names(labels, (key for own in tables.values() for row in own.rows for key in row.scores))
    records: list[dict[str, Any]] = []
    sets: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for method, table in tables.items():
        for name, scores, error in table.rows:
            input, target = table.files.get(name, ("", ""))
            record = {"method": method, "name": name} if with_methods else {"name": name}
            numbers = {key: scores.get(key) for key in keys}
            records.append(record | numbers | {"error": error, "input": input or None, "target": target or None})
        for label, own in table.set_scores.items():
            sets[label] |= {f"{method}/{group}" if with_methods else group: score for group, score in own.items()}
    about = {key: value for key, value in {"settings": settings, "set_scores": sets}.items() if value}
    if check_table_path(path) == ".jsonl":
        lines = [{"version": _VERSION} | record | ({} if number else about) for number, record in enumerate(records)]
        return write_text(path, "".join(json_line(line) + "\n" for line in lines))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_as_text, [*["method"] * with_methods, "name", *keys, "error", "input", "target"]))
    writer.writerows([_as_text(value, 16 if is_count(key) else 8) for key, value in own.items()] for own in records)
    with atomic_write(path) as file:  # Unless both files fit, the older two stay.
        file.write(text.getvalue().encode(errors="backslashreplace"))
        file.flush()
        if about or _settings_path(path).exists():
            write_text(_settings_path(path), json_line({"version": _VERSION, **about}) + "\n")


def _read_table(path: PathLike) -> Table:
    check_choice("its extension", Path(path).suffix.lower(), (".csv", ".jsonl"))
    with open(path, encoding="utf-8-sig", newline="") as file:
        if Path(path).suffix.lower() == ".jsonl":
            records = [json.loads(line) for line in file if line.strip()]
            about = records[0] if records else {}
        else:
            records = [{_from_text(key): _from_text(cell) for key, cell in own.items()} for own in csv.DictReader(file)]
            about = json.loads(_settings_path(path).read_bytes()) if _settings_path(path).exists() else {}
    if about.get("version", 1) not in (1, 2):
        raise ValueError(f"it has version {about['version']!r}, and this torchsim reads versions 1 and 2")
    keys = [key for key in (records[0] if records else {}) if key not in _NOT_METRICS]
    rows = []
    files = {}
    for record in records:
        name = f"{record['method']}/{record['name']}" if "method" in record else record["name"]
        scores = {metric: float(record[metric]) for metric in keys if record[metric] not in ("", None)}
        rows.append(Row(name, scores, record["error"] or None))
        if record.get("input"):
            files[name] = record["input"], record["target"] or ""
    details = set(detail_names(keys, keys))
    sets = {label: {group: float(own[group]) for group in own} for label, own in about.get("set_scores", {}).items()}
    labels = [metric for metric in keys if metric not in details]
    return Table(labels, rows, unpaired=[], settings=about.get("settings", {}), files=files, set_scores=sets)
