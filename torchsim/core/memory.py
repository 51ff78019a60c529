"""Refusing stored data that would take more memory than there is, before the work starts."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager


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
        if isinstance(error, RuntimeError) and "allocate memory" not in str(error):  # That is how torch says it.
            raise
        raise ValueError(f"{what} is too large for the memory that this process can get: {error}") from None
