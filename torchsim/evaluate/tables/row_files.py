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
_NOT_METRICS = ("version", "method", "name", "error", "input", "target", "settings")
_FILE_COLUMNS = ("input", "target")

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
    rows: Sequence[tuple[list[str], Row, PairPaths | None]],
    settings: dict[str, Any],
) -> None:
    """Write rows, each after its own cells for the `headings`. It is version 2 if they name their files."""
    text = io.StringIO()
    metrics = [*metrics, *detail_names(metrics, (key for _, row, _ in rows for key in row.scores))]
    columns = _FILE_COLUMNS if any(files for _, _, files in rows) else ()
    version = {"version": 2 if columns else 1}
    if check_table_path(path) == ".jsonl":
        for number, (cells, row, files) in enumerate(rows):
            scores = {metric: row.scores.get(metric) for metric in metrics}
            once = {"settings": settings} if settings and number == 0 else {}
            labels = dict(zip(headings, cells, strict=True))
            paths = dict(zip(columns, files or (None, None), strict=False))
            print(json_line({**version, **labels, **scores, "error": row.error, **paths, **once}), file=text)
        return write_text(path, text.getvalue())
    writer = csv.writer(text)
    writer.writerow([*headings, *metrics, "error", *columns])
    for cells, row, files in rows:
        numbers = [
            f"{row.scores[metric]:.{16 if is_count(metric) else 8}g}" if metric in row.scores else ""
            for metric in metrics
        ]
        writer.writerow(
            [*map(_as_text, cells), *numbers, *map(_as_text, [row.error or "", *(files or ("", ""))[: len(columns)]])]
        )
    with atomic_write(path) as file:  # Unless both files fit, the older two stay.
        file.write(text.getvalue().encode(errors="backslashreplace"))
        file.flush()
        if settings:
            write_text(_settings_path(path), json_line({**version, "settings": settings}) + "\n")


def read_rows(path: str | os.PathLike[str]) -> tuple[list[str], list[Row], dict[str, PairPaths], dict[str, Any]]:
    """The metrics, the rows, their files by name and the settings of a file."""
    check_choice("its extension", Path(path).suffix.lower(), (".csv", ".jsonl"))
    with open(path, encoding="utf-8-sig", newline="") as file:
        if Path(path).suffix.lower() == ".jsonl":
            records = [json.loads(line) for line in file if line.strip()]
            first = records[0] if records else {}
        else:
            records = [{key: _from_text(cell) for key, cell in record.items()} for record in csv.DictReader(file)]
            first = json.loads(_settings_path(path).read_bytes()) if _settings_path(path).exists() else {}
    if first.get("version", 1) not in (1, 2):
        raise ValueError(f"it has version {first['version']!r}, and this torchsim reads versions 1 and 2")
    columns = records[0] if records else {}
    metrics = [key for key in columns if key not in _NOT_METRICS]
    rows = []
    files = {}
    for record in records:
        name = f"{record['method']}/{record['name']}" if "method" in record else record["name"]
        scores = {metric: float(record[metric]) for metric in metrics if record[metric] not in ("", None)}
        rows.append(Row(name, scores, record["error"] or None))
        if record.get("target"):
            files[name] = record["input"], record["target"]
    details = detail_names(metrics, metrics)
    return [metric for metric in metrics if metric not in details], rows, files, first.get("settings", {})
