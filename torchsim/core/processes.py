"""This process: its cores, and what it may not do if it is a fork."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_IMPORTING_PROCESS = os.getpid()


def is_forked() -> bool:
    """Whether this process is a fork of the one that imported torchsim. GNU OpenMP would then hang."""
    return os.getpid() != _IMPORTING_PROCESS


def usable_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def at_most_threads(count: int | None) -> Iterator[None]:
    """Run torch's ops on no more than `count` threads. None is no limit."""
    threads = torch.get_num_threads()
    if count is None or threads <= count:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
