"""The experiment that judges metrics against a CSV file of ratings."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsim import metrics as known_metrics
from torchsim.core.text import describe_lookalike
from torchsim.evaluate.configs.reading import check_key, split_rows
from torchsim.evaluate.options import RunOptions
from torchsim.evaluate.plan import Plan
from torchsim.evaluate.preprocess.sources import FolderPairs
from torchsim.evaluate.ratings.spreadsheets import Record, read_records
from torchsim.evaluate.ratings.statistics import correlate, fit_product, scale_ratings, screen_subjects
from torchsim.evaluate.run.runner import score_one
from torchsim.io.notes import Notes

Item = tuple[str, str]


def _item(record: Record) -> Item:
    return record.text("input").replace("\\", "/"), record.text("target").replace("\\", "/")


def _mean_ratings(records: list[Record], sign: int) -> tuple[dict[Item, float], str]:
    """Each pair's rating, with higher better, and a note on the screening."""
    items = {item: place for place, item in enumerate(dict.fromkeys(map(_item, records)))}
    by_subject = "subject" in records[0].cells
    names = dict.fromkeys(record.text("subject") if by_subject else "" for record in records)
    subjects = {name: place for place, name in enumerate(names)}
    raw = np.full((len(subjects), len(items)), np.nan)
    seconds = np.zeros(len(subjects))
    series: defaultdict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for record in records:
        row = subjects[record.cells.get("subject", "")]
        column = items[_item(record)]
        if not np.isnan(raw[row, column]):
            raise ValueError(
                f"{record.place} rates {record.cells['input']} again; each subject's row needs its own subject"
            )
        raw[row, column] = sign * record.number("rating")
        seconds[row] += record.number("seconds") if "seconds" in record.cells else 0
        if record.cells.get("series") and "level" in record.cells:
            series[record.cells["series"], record.cells["target"]][column] = record.number("level")
    scaled = scale_ratings(raw)
    note = ""
    if by_subject:
        kept = screen_subjects(
            scaled,
            seconds=seconds if "seconds" in records[0].cells else None,
            originals=[place for (input, target), place in items.items() if input == target],
            series=[sorted(levels, key=levels.__getitem__) for levels in series.values()],
        ).kept
        scaled = scaled[kept]
        note = ", ".join(name for name, place in subjects.items() if not kept[place]) or "none"
    means = zip(items, scaled.nanmean(0).tolist(), strict=True)
    return {item: mean for item, mean in means if item[0] != item[1] and not np.isnan(mean)}, note


def _check_files(folder: Path, records: list[Record], items: Collection[Item]) -> None:
    """Before any pair is scored, name the line of a file that is not there."""
    for record in (record for record in records if _item(record) in items):
        for name in _item(record):
            if not (folder / name).is_file():
                lookalike = describe_lookalike(name)
                cause = f"; the name holds {lookalike}" if lookalike else ""
                raise FileNotFoundError(f"{record.place} names {name!r}, and there is no such file in {folder}{cause}")


def _score(folder: Path, items: list[Item], plans: dict[str, Plan], notes: Notes) -> dict[str, list[float]]:
    """Each row's score of each pair of files."""
    scores: defaultdict[str, list[float]] = defaultdict(list)
    for input, target in items:
        for label, plan in plans.items():
            row, outcome = score_one(FolderPairs([folder / input], folder / target, plan), torch.device("cpu"))
            scores[label] += [row.scores[column] for column in plan.columns]
            notes.update(outcome.notes)
    return scores


def ratings(
    data: Path,
    *,
    file: str,
    rows: dict[str, dict[str, Any]],
    product: list[str] | None = None,
    higher_is_better: bool = True,
    encoding: str | None = None,
    axes: str | None = None,
    alpha: str | None = None,
    background: str | None = None,
    frame: int | None = None,
) -> Iterator[list[str]]:
    """Each metric's agreement with the ratings in `file`, and that of the fitted product of the rows in `product`."""
    chosen = split_rows(rows, "metric", known_metrics.names(), lambda name: known_metrics.get(name).options)
    for label in product or ():
        check_key(label, rows, "row in product")
    run = RunOptions(axes=axes, alpha=alpha, background=background, frame=frame)
    plans = {label: Plan([name], run | {"options": options}) for label, (name, options) in chosen.items()}
    notes = Notes()
    records = read_records(data / file, ("input", "target", "rating"), encoding)
    for present, absent in (("series", "level"), ("level", "series")):
        if present in records[0].cells and absent not in records[0].cells and "subject" in records[0].cells:
            notes.add(f"the column {present!r} was not used, as there is no column {absent!r}", str(data / file))
    means, rejected = _mean_ratings(records, 1 if higher_is_better else -1)
    _check_files((data / file).parent, records, means)
    scores = _score((data / file).parent, list(means), plans, notes)
    opinions = list(means.values())
    notes.warn()
    yield [f"{len(means)} pairs" + (f"; subjects rejected: {rejected}" if rejected else ""), "Pearson", "Spearman"]
    for label in chosen:
        try:
            agreement = correlate(scores[label], opinions)
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
        yield [label, f"{agreement.pearson:.3f}", f"{agreement.spearman:.3f}"]
    if product:
        fitted = fit_product(np.transpose([scores[label] for label in product]), opinions)
        formula = " · ".join(f"{label}^{power:.2f}" for label, power in zip(product, fitted.exponents, strict=True))
        yield [formula, f"{fitted.pearson:.3f}", f"{fitted.spearman:.3f}"]
