"""What the commands print: tables, JSON and progress."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchsim.core.jsonlines import json_line


def check_output(option: str, output: str, *inputs: str | None) -> None:
    """Before any work is done, refuse an output file that has no folder or is one of the inputs."""
    if not os.path.isdir(folder := os.path.dirname(output) or "."):
        raise FileNotFoundError(f"cannot write {output}: the folder {folder} does not exist")
    if os.path.exists(output) and any(path and os.path.samefile(output, path) for path in inputs):
        raise ValueError(f"{option} would overwrite {output}, which is an input; choose another name")


def check_plot(path: str | None, *inputs: str | None) -> None:
    """`check_output` for the figure of `--plot`, if one is asked for."""
    if path:
        from torchsim.plot.figures import figure_format

        figure_format(path)
        check_output("--plot", path, *inputs)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print aligned columns, the first to the left and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))


def print_json(result: dict[str, Any]) -> None:
    """Print one line of JSON."""
    print(json_line(result))


@contextmanager
def progress(label: str, show: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Show a bar on standard error, if that is a terminal. Yields `report(done, total)`."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (show and console.is_terminal):
        yield lambda done, total: None
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as bars:
        task = bars.add_task(label, total=None)
        yield lambda done, total: bars.update(task, completed=done, total=total)
