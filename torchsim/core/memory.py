"""Knowing when work would take more memory than there is, or has."""

import math
import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from torchsim.core.processes import cgroups

_TRIFLE = 1 << 26
_MODEST_MACHINE = 8 << 30  # The bytes taken to be free where the system does not say.
_SIGNS = "CPUAllocator", "bad_alloc", "allocate memory", "MPS backend out of memory"


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. On a CPU and on MPS, torch tells that only in the text of its error."""
    is_from_torch = isinstance(error, RuntimeError) and any(sign in str(error) for sign in _SIGNS)
    return is_from_torch or isinstance(error, (MemoryError, torch.OutOfMemoryError))


def reserve(size: int) -> None:
    """Raise `MemoryError` at once if this process could not get `size` bytes. None of them is touched or kept."""
    try:
        mmap.mmap(-1, max(size, 1), access=mmap.ACCESS_COPY).close()
    except (OSError, OverflowError):
        raise MemoryError(f"it takes about {size / 1e6:,.0f} MB") from None


def _number_in(path: str | Path, pattern: str = r"^(\d+)") -> float:
    """A number in one of Linux's files about memory, or infinity if there is none."""
    try:
        found = re.search(pattern, Path(path).read_text(), re.MULTILINE)
    except OSError:
        return math.inf
    return int(found[1]) if found else math.inf


def _available() -> float:
    """The bytes that the machine has free, or all that this job or container may use, whichever is less."""
    free = 1024 * _number_in("/proc/meminfo", r"^MemAvailable: *(\d+)")
    limits = [cgroup / name for cgroup in cgroups("memory") for name in ("memory.max", "memory.limit_in_bytes")]
    return min([_MODEST_MACHINE if free == math.inf else free, *map(_number_in, limits)])


def has_room_for(size: int) -> bool:
    """Whether `size` more bytes would leave most of the memory to the caller and to other processes."""
    if size < _TRIFLE:
        return True
    try:
        reserve(2 * size)
    except MemoryError:
        return False
    return size <= _available() / 4


@contextmanager
def refused_if_too_large(what: str) -> Iterator[None]:
    """Turn running out of memory into a `ValueError` about `what`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise ValueError(f"{what} is too large for the memory that this process can get: {error}") from None
