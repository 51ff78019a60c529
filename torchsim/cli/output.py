"""What the commands print: tables, JSON and progress."""

import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

from torchsim.core.internals import linked_function
from torchsim.core.jsonlines import json_line


class CheckFailedError(Exception):
    """A command did its work, and the images did not pass the check that it was asked for."""


def as_flag(name: str, value: object) -> str:
    """An option of the library as the command line has it."""
    flag = f"--{value}" if name == "sizes" else f"--{name.replace('_', '-')}"
    return flag if name == "sizes" or value is None or value is True else f"{flag} {value}"


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Send to standard error what other people's code prints, in Python, in C or in a process of its own."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        if (flush_c_streams := linked_function("fflush")) is not None:
            flush_c_streams(None)
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def plain_warnings(command: str) -> Iterator[None]:
    """Print each warning once, as one line of standard error without Python's file, class and source."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        line = " ".join(str(message).split())
        if line not in shown:
            shown.add(line)
            print(f"torchsim {command}: {line}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def logging_compilation() -> Iterator[None]:
    """Say on standard error when a kernel is being compiled."""
    logger = logging.getLogger("torchsim.kernels")
    handler = logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print aligned columns, the first to the left and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))


def print_json(result: dict[str, Any]) -> None:
    """Print one line of JSON."""
    print(json_line(result))


def _in_tenths(label: str) -> Callable[[int, int], None]:
    shown = set()

    def report(done: int, total: int) -> None:
        if 10 * done // total not in shown:
            shown.add(10 * done // total)
            print(f"{label}: {done / total:.0%}", file=sys.stderr, flush=True)

    return report


@contextmanager
def progress(label: str, show: bool = True, *, piped: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Yields `report(done, total)`, for a bar on standard error. Off a terminal, `piped` asks for a line a tenth."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (show and console.is_terminal):
        yield _in_tenths(label) if show and piped else lambda done, total: None
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as bars:
        task = bars.add_task(label, total=None)
        yield lambda done, total: bars.update(task, completed=done, total=total)
