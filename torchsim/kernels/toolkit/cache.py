"""Keeping compiled kernels on disk, so that they are only ever used with the sources that they were built from.

Numba dates its cache by the file of the entry point alone, and trusts what it reads. Here each compiled signature is
one file, named after all kernel sources and checked by a digest. A file that is stale, damaged or cannot be written
costs a compilation and nothing else.
"""

import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import FunctionCache

from torchsim.core.files import atomic_write

_DIGEST_BYTES = hashlib.sha256().digest_size


def _digest_of_sources() -> str | None:
    """A name for this version of the kernels and of their compiler, or None if the sources are not on disk."""
    folder = Path(__file__).parent
    sources = sorted(folder.parent.rglob("*.py"))
    if not sources:
        return None
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    for path in sources:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


_SOURCES = _digest_of_sources()


def _name_of(kernel: Callable[..., Any]) -> str:
    return f"{kernel.__module__.removeprefix('torchsim.kernels.')}.{kernel.__name__}"


class _Files:
    """The files of one kernel. Numba calls `load` and `save` with a key for the signature and the processor."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder = folder
        self._kernel = _name_of(function)
        self._python = f"py{sys.version_info.major}{sys.version_info.minor}"

    def _path(self, key: Any) -> Path:
        signature = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._kernel}-{_SOURCES}.{self._python}.{signature}.nbc"

    def load(self, key: Any) -> Any:
        stored = self._path(key).read_bytes()
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        return pickle.loads(content) if hashlib.sha256(content).digest() == digest else None

    def save(self, key: Any, compiled: Any) -> None:
        for path in self._folder.glob(f"{self._kernel}-*.{self._python}.*nb[ci]"):
            if f"-{_SOURCES}." not in path.name:
                path.unlink(missing_ok=True)
        content = serialize.dumps(compiled)
        with atomic_write(self._path(key)) as file:
            file.write(hashlib.sha256(content).digest() + content)


class KernelCache(FunctionCache):
    """Numba's choice of folder and its way of storing machine code, with the files above.

    Raises:
        RuntimeError: There is no writable folder, or no sources to name the files after.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        if _SOURCES is None:
            raise RuntimeError("the sources of the kernels are not on disk")
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path), function)
        self._kernel = _name_of(function)

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        with suppress(OSError):
            if (compiled := super().load_overload(signature, target_context)) is not None:
                return compiled
        logging.getLogger("torchsim.kernels").info("Compiling the CPU kernel %s, once for this machine", self._kernel)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
