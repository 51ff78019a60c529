"""Running a kernel on as many threads as torch uses.

After each of torch's own parallel ops its OpenMP threads spin for milliseconds, and would take cores from a second
pool. So kernels borrow those very threads where torch runs on GNU OpenMP, and those never enter Python: see
`team`. Elsewhere, and in a forked child, where that runtime would hang, they run on a pool of Python threads.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from torchsim.core.internals import linked_function
from torchsim.core.processes import is_forked
from torchsim.kernels.toolkit import team
from torchsim.kernels.toolkit.memory import real_type

_LINE = team.CACHE_LINE // 4  # So many floats of either type fill whole cache lines.
_compiled: set[tuple[object, ...]] = set()


@cache
def _openmp() -> int | None:
    """The address of the `GOMP_parallel` that torch is linked against, if any."""
    parallel = linked_function("GOMP_parallel") if sys.platform == "linux" else None
    return None if parallel is None else ctypes.cast(parallel, ctypes.c_void_p).value


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchsim")


def _in_pool(work: Callable[[], None], threads: int) -> None:
    others = []
    try:
        with suppress(RuntimeError):  # Once the main thread has ended, a pool takes no work. This thread does it all.
            for _ in range(threads - 1):
                others.append(_pool(os.getpid()).submit(work))
        work()
    finally:
        for other in others:
            if not other.cancel():
                other.result()


def _in_team(work: Callable[[], None], counter: np.ndarray, threads: int) -> None:
    """The team has torch's size, and those without a seat leave at once.

    GNU OpenMP wakes all of its threads for a smaller team too, and ends the rest, which torch's next op starts anew.
    """
    counter[team.PARALLEL] = _openmp()
    counter[team.THREADS] = threads
    work()


def _prepared(seats: int, scratch: int, dtype: torch.dtype) -> tuple[np.ndarray, np.ndarray]:
    """A kernel's first two arguments."""
    pitch = (scratch // _LINE + 2) * _LINE
    counter = np.zeros(team.COUNTER_LENGTH, np.int64)
    counter[team.SEATS] = seats
    counter[team.PITCH] = pitch
    return counter, np.empty(seats * pitch + _LINE, real_type(dtype))


def run(kernel: Callable[..., None], args: Sequence[Any], *, jobs: int, dtype: torch.dtype, scratch: int = 0) -> None:
    """Call `kernel(counter, memory, *args)` on each thread, to take job numbers with `claim` until none are left.

    `memory` is an array of `scratch` zeros of `dtype` that the thread has to itself, aligned to a cache line. `jobs`
    is only how many threads are worth using: the kernel may have more.
    """
    threads = torch.get_num_threads()
    if threads == 1 or jobs <= 1:
        return kernel(*_prepared(1, scratch, dtype), *args)
    types = kernel, dtype, *[arg.dtype for arg in args if isinstance(arg, np.ndarray)]
    if types not in _compiled:
        # With no jobs left a call only compiles, which is best done here, where errors and Ctrl-C reach the caller.
        counter, memory = _prepared(1, scratch, dtype)
        counter[team.NEXT_JOB] = team.PAST_ALL
        kernel(counter, memory, *args)
        _compiled.add(types)
    seats = min(threads, jobs)
    counter, memory = _prepared(seats, scratch, dtype)
    work = partial(kernel, counter, memory, *args)
    if is_forked() or _openmp() is None:
        _in_pool(work, seats)
    else:
        _in_team(work, counter, threads)
