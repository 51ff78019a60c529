"""Numba's cache of machine code, kept in a family's `Store`."""

import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult

from torchsim.kernels.toolkit.store import Store


class _State(threading.local):
    on_miss: Callable[[], None] | None = None


_state = _State()
unplanned: list[str] = []
"""What was needed outside `before_compiling`. A kernel's example should have foreseen each of these."""


@contextmanager
def before_compiling(on_miss: Callable[[], None]) -> Iterator[None]:
    """In this thread, call `on_miss` whenever code is not in the store. It may raise, and nothing is then compiled."""
    _state.on_miss = on_miss
    try:
        yield
    finally:
        _state.on_miss = None


class KernelCache(FunctionCache):
    """The cache of one entry point, in Numba's way of storing machine code. Its `Store` knows the sources."""

    def __init__(self, function: Callable[..., Any]) -> None:
        family, _, module = function.__module__.removeprefix("torchsim.kernels.").partition(".cpu.")
        self._name = f"{module}.{function.__name__}"
        self._store = Store(family)
        self._cache_path = str(self._store.writable)

    def _key(self, signature: Any, codegen: Any) -> str:
        return repr((signature, codegen.magic_tuple(), numba.__version__, llvmlite.__version__))

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        if _state.on_miss is None:
            unplanned.append(f"{self._name}{signature}")
        content = self._store.read(self._name, self._key(signature, target_context.codegen()))
        if content is not None:
            target_context.refresh()
            return CompileResult._rebuild(target_context, *pickle.loads(content))
        if _state.on_miss is not None:
            _state.on_miss()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # Those are addresses in this process.
            self._store.write(self._name, self._key(signature, compiled.codegen), serialize.dumps(compiled._reduce()))
