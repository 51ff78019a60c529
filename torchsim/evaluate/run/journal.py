"""The record from which a killed comparison resumes.

It is the folder OUTPUT.journal: `settings.json`, a file of JSON lines for each process of each run, and the empty file
`finished` once the table is written. Nothing is appended to an older file, so a cut-off line spoils only itself.
"""

import json
import os
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from torchsim.core.files import check_destination, is_read_only, write_text
from torchsim.evaluate.run.scoring import Row
from torchsim.evaluate.tables.table import check_table_path
from torchsim.io.notes import Notes
from torchsim.io.options import option

_VERSION = 3


class Entry(NamedTuple):
    """A row, what was assumed for it, and what its scores rest on: the release, others' metrics and its files."""

    row: Row
    stamp: list[Any]
    notes: Notes


def _entry(line: bytes) -> Entry | None:
    """None for a line that is damaged. Those of versions 1 and 2 have no notes."""
    notes = Notes()
    try:
        name, scores, stamp, *noted = json.loads(line)
        for text, files in noted[0].items() if noted else ():
            notes.add(text, *files)
        return Entry(Row(str(name), {label: float(score) for label, score in scores.items()}, None), stamp, notes)
    except (ValueError, TypeError, AttributeError):
        return None


class Journal:
    """The journal of the table at `output`."""

    def __init__(self, output: str | os.PathLike[str]) -> None:
        self._output = output
        self.folder = Path(f"{os.fspath(output)}.journal")
        self._name = f"rows-{secrets.token_hex(6)}.jsonl"

    def _check_writable(self) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise OSError(
                f"cannot write the journal {self.folder}: it is not a folder; remove it, or choose another name"
            )
        nearest = self.folder if self.folder.exists() else self.folder.parent
        if is_read_only(nearest):
            raise PermissionError(f"cannot write the journal {self.folder}: the folder {nearest} is not writable")

    def _check_settings(self, settings: dict[str, Any]) -> None:
        try:
            stored = dict(json.loads((self.folder / "settings.json").read_bytes()))
        except (ValueError, TypeError):
            raise ValueError(
                f"cannot resume from {self.folder}: its settings are damaged; delete that folder"
            ) from None
        if stored.get("version") in range(1, _VERSION):
            stored["version"] = _VERSION
        for key in settings | stored:  # An option that is not set is in neither.
            if stored.get(key) != settings.get(key):
                raise ValueError(
                    f"cannot resume from {self.folder}: it has {key} {stored.get(key)}, not {settings.get(key)}"
                )

    def begin(self, settings: dict[str, Any], resume: bool) -> dict[str, Entry]:
        """Start a run. Returns each row that an earlier one scored without error."""
        check_table_path(self._output)
        self._check_writable()
        path = self.folder / "settings.json"
        finished = self.folder / "finished"
        settings = json.loads(json.dumps({"version": _VERSION, **settings}, default=lambda value: value.tolist()))
        files = sorted(self.folder.glob("rows-*.jsonl"), key=os.path.getmtime)
        done = {}
        if resume and path.exists():
            self._check_settings(settings)
            entries = (_entry(line) for file in files for line in file.read_bytes().splitlines())
            done = {entry.row.name: entry for entry in entries if entry}
        elif files and not finished.exists():
            raise ValueError(
                f"{self.folder} holds an unfinished run; resume it with {option('resume', True)}, or delete that folder"
            )
        else:
            self.folder.mkdir(exist_ok=True)
            check_destination(path)
            for file in files:
                file.unlink()
        write_text(path, json.dumps(settings))
        finished.unlink(missing_ok=True)
        return done

    def record(self, entries: Iterable[Entry]) -> None:
        """Add rows. Those that failed are left to be tried again."""
        self.folder.mkdir(exist_ok=True)
        with open(self.folder / self._name, "a", encoding="ascii") as file:
            for row, stamp, notes in (entry for entry in entries if not entry.row.error):
                print(json.dumps([row.name, row.scores, stamp, notes.files], default=sorted), file=file)

    def finish(self) -> None:
        """Mark that the table holds every row."""
        (self.folder / "finished").touch()
