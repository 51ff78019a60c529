"""This process: its cores, and what it may not do if it is a fork."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchsim.core.internals import linked_function

_IMPORTING_PROCESS = os.getpid()


def is_forked() -> bool:
    """Whether this process is a fork of the one that imported torchsim. GNU OpenMP would then hang."""
    return os.getpid() != _IMPORTING_PROCESS


def usable_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
