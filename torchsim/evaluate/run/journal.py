"""The record from which a killed comparison resumes.

It is the folder OUTPUT.journal: `settings.json`, a file of JSON lines for each process of each run, and the empty file
`finished` once the table is written. Nothing is appended to an older file, so a cut-off line spoils only itself.
"""

import json
import os
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchsim.core.files import atomic_write, check_destination, is_read_only
from torchsim.evaluate.run.scoring import Row

_VERSION = 2
_REVISED = {"ape_gh", "lebc_distance"}  # Their values changed while journals were of version 1.

Stamp = list[Any]
"""What a row's scores rest on: the release, any registered metrics, and the contents of its files."""


def still_holds(row: Row, stored: Stamp, now: Stamp) -> bool:
    """Version 1 stamped files by size and time, which proves nothing, and a dataset's rows not at all."""
    is_own_metrics_on_a_dataset = len(now) == 1
    return stored == now or (stored == [] and is_own_metrics_on_a_dataset and not _REVISED & row.scores.keys())


class Journal:
    """The journal of the table at `output`."""

    def __init__(self, output: str | os.PathLike[str]) -> None:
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

    def begin(self, settings: dict[str, Any], resume: bool) -> dict[str, tuple[Row, Stamp]]:
        """Start a run. Returns each row that an earlier one scored without error, with the stamp of its files."""
        self._check_writable()
        path = self.folder / "settings.json"
        finished = self.folder / "finished"
        settings = json.loads(json.dumps({"version": _VERSION, **settings}, default=lambda value: value.tolist()))
        files = sorted(self.folder.glob("rows-*.jsonl"), key=os.path.getmtime)
        done = {}
        if resume and path.exists():
            stored = json.loads(path.read_bytes())
            if stored.get("version") == 1:
                stored["version"] = _VERSION
            for key in settings | stored:  # An option that is not set is in neither.
                if stored.get(key) != settings.get(key):
                    raise ValueError(
                        f"cannot resume from {self.folder}: it has {key} {stored.get(key)}, not {settings.get(key)}"
                    )
            for line in (line for file in files for line in file.read_bytes().splitlines()):
                try:
                    name, scores, stamp = json.loads(line)
                except ValueError:
                    continue
                done[name] = Row(name, scores, None), stamp
        elif files and not finished.exists():
            raise ValueError(f"{self.folder} holds an unfinished run; resume it (--resume), or delete that folder")
        else:
            self.folder.mkdir(exist_ok=True)
            check_destination(path)
            for file in files:
                file.unlink()
        with atomic_write(path) as out:
            out.write(json.dumps(settings).encode())
        finished.unlink(missing_ok=True)
        return done

    def record(self, rows: Iterable[tuple[Row, Stamp]]) -> None:
        """Add rows with their stamps. Those that failed are left to be tried again."""
        self.folder.mkdir(exist_ok=True)
        with open(self.folder / self._name, "a", encoding="ascii") as file:
            file.writelines(json.dumps([row.name, row.scores, stamp]) + "\n" for row, stamp in rows if not row.error)

    def finish(self) -> None:
        """Mark that the table holds every row."""
        (self.folder / "finished").touch()
