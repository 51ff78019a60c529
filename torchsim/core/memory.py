"""Knowing when work would take more memory than there is, or has."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager

import torch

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


@contextmanager
def refused_if_too_large(what: str) -> Iterator[None]:
    """Turn running out of memory into a `ValueError` about `what`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise ValueError(f"{what} is too large for the memory that this process can get: {error}") from None
