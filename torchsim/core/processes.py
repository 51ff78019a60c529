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
def one_thread_if_forked() -> Iterator[None]:
    """Keep torch's ops from hanging in a fork that has not been set to one thread."""
    threads = torch.get_num_threads()
    if threads == 1 or not is_forked():
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
