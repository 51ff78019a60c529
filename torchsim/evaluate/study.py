"""The experiment that judges metrics against a CSV file of ratings."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchsim import metrics as known_metrics
from torchsim.evaluate.config import check_key, split_row
from torchsim.evaluate.ratings import correlate, fit_product, scale_ratings, screen_subjects
from torchsim.evaluate.spreadsheets import Record, read_records
from torchsim.io import read_pair

Item = tuple[str, str]


def _item(record: Record) -> Item:
    return record.text("input").replace("\\", "/"), record.text("target").replace("\\", "/")


def _mean_ratings(records: list[Record], sign: int) -> tuple[dict[Item, float], str]:
    """Each pair's rating, with higher better, and a note on the screening."""
    items = {item: place for place, item in enumerate(dict.fromkeys(map(_item, records)))}
    by_subject = "subject" in records[0].cells
    subjects = {
        name: place
        for place, name in enumerate(dict.fromkeys(r.text("subject") if by_subject else "" for r in records))
    }
    raw, seconds, series = np.full((len(subjects), len(items)), np.nan), np.zeros(len(subjects)), defaultdict(dict)  # type: ignore[var-annotated]
    for record in records:
        row, column = subjects[record.cells.get("subject", "")], items[_item(record)]
        if not np.isnan(raw[row, column]):
            raise ValueError(
                f"{record.place} rates {record.cells['input']} again; each subject's row needs its own subject"
            )
        raw[row, column] = sign * record.number("rating")
        seconds[row] += record.number("seconds") if "seconds" in record.cells else 0
        if record.cells.get("series") and "level" in record.cells:
            series[record.cells["series"], record.cells["target"]][column] = record.number("level")
    scaled, note = scale_ratings(raw), ""
    if by_subject:
        kept = screen_subjects(
            scaled,
            seconds=seconds if "seconds" in records[0].cells else None,
            originals=[place for (input, target), place in items.items() if input == target],
            series=[sorted(levels, key=levels.__getitem__) for levels in series.values()],
        ).kept
        scaled, note = scaled[kept], ", ".join(name for name, place in subjects.items() if not kept[place]) or "none"
    means = zip(items, scaled.nanmean(0).tolist(), strict=True)
    return {item: mean for item, mean in means if item[0] != item[1] and not np.isnan(mean)}, note


def ratings(
    data: Path,
    *,
    file: str,
    rows: dict[str, dict[str, Any]],
    product: list[str] | None = None,
    higher_is_better: bool = True,
    encoding: str | None = None,
) -> Iterator[list[str]]:
    """Each metric's agreement with the ratings in `file`, and that of the fitted product of the rows in `product`."""
    chosen = {
        label: split_row(row, "metric", known_metrics.names(), lambda name: known_metrics.get(name).options)
        for label, row in rows.items()
    }
    for label in product or ():
        check_key(label, rows, "row in product")
    means, rejected = _mean_ratings(
        read_records(data / file, ("input", "target", "rating"), encoding), 1 if higher_is_better else -1
    )
    folder, scores, opinions = (data / file).parent, defaultdict(list), list(means.values())
    for input, target in means:
        pair = read_pair(folder / input, folder / target)
        for label, (name, options) in chosen.items():
            scores[label].append(float(known_metrics.get(name)(*pair, **options)))
    yield [f"{len(means)} pairs" + (f"; subjects rejected: {rejected}" if rejected else ""), "Pearson", "Spearman"]
    for label in chosen:
        try:
            yield [label, *(f"{value:.3f}" for value in correlate(scores[label], opinions)[:2])]
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
    if product:
        fitted = fit_product(np.transpose([scores[label] for label in product]), opinions)
        formula = " · ".join(f"{label}^{power:.2f}" for label, power in zip(product, fitted.exponents, strict=True))
        yield [formula, f"{fitted.pearson:.3f}", f"{fitted.spearman:.3f}"]
