"""Writing files so that a failure leaves what was there before."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a hidden file beside `path`, which takes its place only when the block ends well."""
    destination = Path(os.path.realpath(path))
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {destination.parent} does not exist")
    if destination.exists() and not destination.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    partial = destination.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if destination.exists():
            partial.chmod(destination.stat().st_mode)
        partial.replace(destination)
    finally:
        partial.unlink(missing_ok=True)
