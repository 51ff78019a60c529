"""This process: its cores, its cgroups, its standard output, and what it may not do if it is a fork."""

import logging
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import torch

from torchsim.core.internals import linked_function

_IMPORTING_PROCESS = os.getpid()


def is_forked() -> bool:
    """Whether this process is a fork of the one that imported torchsim. GNU OpenMP would then hang."""
    return os.getpid() != _IMPORTING_PROCESS


def cgroups(controller: str) -> list[Path]:
    """The folders of this process's cgroups, v1 and v2, and of their ancestors. A limit in any of them holds.

    Some may not exist: a container may be told its path on the host, and have its own cgroup mounted as the root.
    """
    try:
        lines = Path("/proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
    folders = []
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root = Path("/sys/fs/cgroup", controller if controllers else "")
            own = PurePosixPath(path.lstrip("/"))
            folders += [root / part for part in (own, *own.parents)]
    return folders


def _cpu_quota(cgroup: Path) -> float:
    """How many cores' time a cgroup may take. One without a quota says "max" in v2, and −1 in v1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = [int(word) for name in names for word in (cgroup / name).read_text().split()]
            if quota > 0:
                return quota / period
    return math.inf


def usable_cores() -> int:
    """How many cores this process can keep busy, by its affinity and by the quotas of its cgroups."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min([cores, *map(_cpu_quota, cgroups("cpu"))]))


class _Diversion:
    """Stands for standard output, and keeps back what the threads in `texts` write."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.texts: dict[int, list[str]] = {}

    def write(self, text: str) -> int:
        if (kept := self.texts.get(threading.get_ident())) is None:
            return int(self.stream.write(text))
        kept.append(text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


_diverting = threading.Lock()


@contextmanager
def prints_logged(log: logging.Logger) -> Iterator[None]:
    """Log what this thread prints at the level DEBUG. `redirect_stdout` would take other threads' output too."""
    with _diverting:
        diversion = sys.stdout if isinstance(sys.stdout, _Diversion) else _Diversion(sys.stdout)
        kept = diversion.texts[threading.get_ident()] = []
        if sys.stdout is not None:
            sys.stdout = diversion
    try:
        yield
    finally:
        with _diverting:
            del diversion.texts[threading.get_ident()]
            if not diversion.texts and sys.stdout is diversion:
                sys.stdout = diversion.stream
        if kept:
            log.debug("%s", "".join(kept))


def _set_own_threads(count: int) -> None:
    """`torch.set_num_threads` would also set the count, for good, of each thread that starts meanwhile."""
    setter = linked_function("omp_set_num_threads")
    if setter is not None:
        setter(count)
    if setter is None or torch.get_num_threads() != count:
        torch.set_num_threads(count)
    elif (set_mkl := linked_function("MKL_Set_Num_Threads_Local")) is not None:
        set_mkl(count)


@contextmanager
def at_most_threads(count: int | None) -> Iterator[None]:
    """Run this thread's torch ops on no more than `count` threads. None is no limit."""
    threads = torch.get_num_threads()
    if count is None or threads <= count:
        yield
        return
    _set_own_threads(count)
    try:
        yield
    finally:
        _set_own_threads(threads)
