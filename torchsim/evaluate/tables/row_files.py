"""The files of a table's rows: CSV and JSON lines."""

import csv
import io
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchsim.core.checks import check_choice
from torchsim.core.files import atomic_write, check_destination, write_text
from torchsim.core.jsonlines import json_line
from torchsim.evaluate.run.scoring import Row
from torchsim.evaluate.tables.classes import detail_names, is_count

_FORMULA_STARTS = ("=", "+", "-", "@")
_NOT_METRICS = ("version", "method", "name", "error", "input", "target", "settings", "set_scores")
_VERSION = 2

PairPaths = tuple[str, str]
"""The paths of a pair's input and reference."""


def check_table_path(path: str | os.PathLike[str]) -> str:
    """The extension of a file that a table can be saved to."""
    suffix = Path(path).suffix.lower()
    check_choice(f"the extension of {path}", suffix, (".csv", ".jsonl"))
    check_destination(path, "the rows")
    return suffix


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. A relative path means the same after "./"."""
    return f"./{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) else cell


def _from_text(cell: str) -> str:
    return cell[2:] if cell.startswith("./") and cell[2:].lstrip().startswith(_FORMULA_STARTS) else cell


def _settings_path(path: str | os.PathLike[str]) -> Path:
    """A comment or a further column would trip up the programs that read the CSV."""
    return Path(f"{os.fspath(path)}.json")


def write_rows(
    path: str | os.PathLike[str],
    headings: list[str],
    metrics: list[str],
    rows: Sequence[tuple[list[str], Row, PairPaths]],
    about: dict[str, Any],
) -> None:
    """Write rows, each after its own cells for the `headings`. `about` has the settings, and any scores of sets."""
    text = io.StringIO()
    metrics = [*metrics, *detail_names(metrics, (key for _, row, _ in rows for key in row.scores))]
    about = {key: value for key, value in about.items() if value}
    if check_table_path(path) == ".jsonl":
        for number, (cells, row, files) in enumerate(rows):
            record = {"version": _VERSION, **dict(zip(headings, cells, strict=True))}
            record |= {metric: row.scores.get(metric) for metric in metrics}
            record |= {"error": row.error, "input": files[0] or None, "target": files[1] or None}
            print(json_line(record | ({} if number else about)), file=text)
        return write_text(path, text.getvalue())
    writer = csv.writer(text)
    writer.writerow(map(_as_text, [*headings, *metrics, "error", "input", "target"]))
    for cells, row, files in rows:
        numbers = [f"{row.scores[key]:.{16 if is_count(key) else 8}g}" if key in row.scores else "" for key in metrics]
        writer.writerow([*map(_as_text, cells), *numbers, *map(_as_text, [row.error or "", *files])])
    with atomic_write(path) as file:  # Unless both files fit, the older two stay.
        file.write(text.getvalue().encode(errors="backslashreplace"))
        file.flush()
        if about or _settings_path(path).exists():
            write_text(_settings_path(path), json_line({"version": _VERSION, **about}) + "\n")


def read_rows(path: str | os.PathLike[str]) -> tuple[list[str], list[Row], dict[str, PairPaths], dict[str, Any]]:
    """The metrics, the rows, their files by name, and what the file says `about` them."""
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
    metrics = [key for key in (records[0] if records else {}) if key not in _NOT_METRICS]
    rows = []
    files = {}
    for record in records:
        name = f"{record['method']}/{record['name']}" if "method" in record else record["name"]
        scores = {metric: float(record[metric]) for metric in metrics if record[metric] not in ("", None)}
        rows.append(Row(name, scores, record["error"] or None))
        if record.get("input"):
            files[name] = record["input"], record["target"] or ""
    details = set(detail_names(metrics, metrics))
    return [metric for metric in metrics if metric not in details], rows, files, about
