"""What the commands print: tables, JSON and progress."""

import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

JSON_VERSION = 1


def refuse_to_overwrite(option: str, output: str, *inputs: str | None) -> None:
    """Refuse an output file that is one of the inputs."""
    if os.path.exists(output) and any(path and os.path.samefile(output, path) for path in inputs):
        raise ValueError(f"{option} would overwrite {output}, which is an input; choose another name")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print aligned columns, the first to the left and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))


def _portable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_portable(item) for item in value]
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: dict[str, Any]) -> None:
    """Print one line of strict JSON, which has no infinity: that and NaN become the strings "Infinity" and "NaN"."""
    print(json.dumps(_portable({"version": JSON_VERSION, **result})))


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar on standard error, if that is a terminal. Yields `report(done, total)`."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal) as bars:
        task = bars.add_task(label, total=None)
        yield lambda done, total: bars.update(task, completed=done, total=total)
