"""Getting a CPU kernel ready without holding up the caller.

Until a kernel is ready its definition answers. A job that is not trifling loads the kernel from disk, and if it is not
there, a child process compiles it. The choice follows from sizes and not from a clock, so with the kernels on disk a
program meets them at the same call in every run.
"""

import importlib
import logging
import os
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import torch

from torchsim.core.backends import chosen_backend, compile_policy
from torchsim.core.memory import has_room_for
from torchsim.core.processes import is_forked, usable_cores
from torchsim.kernels.child import Child, Job, locked
from torchsim.kernels.toolkit.store import Store

# Work is counted as a share of a kernel's `large`.
_LEAST_WORK = 1 / 20_000  # Of one call, however small its input.
_WORTH_LOADING_NUMBA = 1 / 32

_FLOATS_PER_VALUE = 32  # What a definition may hold for each value of its input.
_BETWEEN_LOOKS = 0.25  # Seconds.
_LONGEST_LOCK = 600  # A process that keeps a lock for longer has been stopped.

_log = logging.getLogger("torchsim.kernels")


class NoCompilerError(Exception):
    """Numba does not work on this machine, which has been said already."""


class _NotOnDiskError(Exception):
    """Some of a kernel's code has not been compiled."""


class _Process:
    """What all builds in a process share.

    Attributes:
        lock: Held by the one thread that is loading or compiling.
        child, building: The one child process, if any, and what it compiles.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.child: Child | None = None
        self.building: Build | None = None


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(  # A fork in the middle of another thread's loading would wait for Numba's locks forever.
        before=lambda: _process.lock.acquire(),
        after_in_parent=lambda: _process.lock.release(),
        after_in_child=lambda: _Process.__init__(_process),
    )


@cache
def numba_loads() -> bool:
    """Whether Numba and the toolkit that is built on it work here. If they fail, that is said once."""
    try:
        importlib.import_module("torchsim.kernels.toolkit.simd")
        return not importlib.import_module("numba").config.DISABLE_JIT
    except (MemoryError, TimeoutError):
        raise
    except Exception as error:  # Beside the wrong NumPy or LLVM, or after an interrupted import, it fails in many ways.
        warnings.warn(f"Numba does not load ({error}), so torchsim runs without its CPU kernels", stacklevel=2)
        return False


def threads_for_definitions() -> int | None:
    """The most threads that a definition should take when it stands in for a kernel, or None for no limit."""
    if is_forked():  # With more, it would hang where the kernel would not.
        return 1
    # Threads that share a core with the child hold up the rest at every op, which takes four times as long.
    is_compiling = _process.child is not None and threading.current_thread() is threading.main_thread()
    return max(usable_cores() - 1, 1) if is_compiling else None


def _is_told_to_wait() -> bool:
    """Whether the caller wants the kernel from the first call on, so that a run can be repeated to the bit."""
    return compile_policy() == "wait" or chosen_backend() == "fused" or torch.are_deterministic_algorithms_enabled()


def _refuse_to_compile() -> None:
    raise _NotOnDiskError


@dataclass(eq=False)
class Build:
    """The compiled code of one variant of an operation and of its gradient, which become ready together.

    Attributes:
        title: What messages call it.
        path, large: Those of its `Numba` kernel.
        operation, number: The op's name, and the place of this variant among its own.
        variant: A tuple that starts with a type.
        examples: Calls that between them run all of the code.
    """

    title: str
    path: str
    operation: str
    number: int
    variant: tuple[Any, ...]
    large: int
    examples: list[Callable[[], object]] = field(default_factory=list)
    is_loaded: bool = False
    _work: float = 0
    _next_look: float = 0
    _files_tried: set[Path] = field(default_factory=set)
    _has_no_child: bool = False

    def is_ready(self, args: Sequence[Any]) -> bool:
        """Whether the kernel is to answer a call."""
        if self.is_loaded:
            return True
        values = max(arg.numel() for arg in args if isinstance(arg, torch.Tensor))
        self._work += max(values / self.large, _LEAST_WORK)
        is_worth_loading = self._work >= _WORTH_LOADING_NUMBA or numba_loads.cache_info().currsize > 0
        if _is_told_to_wait():
            self.wait()
        elif values > self.large:
            self.wait("this call would take longer without it")
        elif not has_room_for(values * _FLOATS_PER_VALUE * max(self.variant[0].itemsize, 4)):
            self.wait("this call might not fit in memory without it")
        elif self._has_no_child and self._work > 1:
            self.wait("no other process can compile it here")
        elif is_worth_loading and time.monotonic() >= self._next_look and _process.lock.acquire(blocking=False):
            try:
                self._look()
            finally:
                _process.lock.release()
        return self.is_loaded

    def _store(self) -> Store:
        return Store(family=self.path.partition(".")[0])

    def _look(self) -> None:
        """Load the code if it has come to be on disk, and else see that somebody compiles it."""
        self._next_look = time.monotonic() + _BETWEEN_LOOKS
        if _process.child is not None and not _process.child.is_running():
            _dismiss_child()
        if _process.building is self:
            return
        files = self._store().files()
        if files != self._files_tried and self.load_from_disk():
            return
        self._files_tried = files
        if _process.child is None and not self._has_no_child:
            self._start_child(self.job())

    def job(self) -> Job | None:
        """What a child must be told to compile this, or None if it would have nowhere to write."""
        folder = self._store().writable
        if folder is None:
            return None
        name = "-".join([self.path.split(".")[2], *map(str, self.variant)])
        return Job(self.operation, self.number, lock=str(folder.absolute() / f"{name}.lock"))

    def _start_child(self, job: Job | None) -> None:
        if job is None:
            self._has_no_child = True
            return
        with locked(job.lock, timeout=0) as is_free:
            if not is_free:  # Another rank or worker is compiling it.
                return
        try:
            _process.child = Child([job])
        except OSError:
            self._has_no_child = True
        else:
            _process.building = self
            _log.info("Compiling the %s kernel in the background, once for this machine", self.title)

    def load(self, on_miss: Callable[[], None]) -> None:
        """Bring all the code into this process. `on_miss` is called before each part that has to be compiled."""
        if not numba_loads():
            raise NoCompilerError("Numba does not load")
        from torchsim.kernels.toolkit.cache import before_compiling

        with before_compiling(on_miss), torch.no_grad():
            for example in self.examples:
                example()
        self.is_loaded = True

    def load_from_disk(self) -> bool:
        """Load the code if it is all there, and say whether it is."""
        if not self.is_loaded:
            with suppress(_NotOnDiskError):
                self.load(on_miss=_refuse_to_compile)
        return self.is_loaded

    def wait(self, reason: str | None = None) -> None:
        """Load the code, or compile it here, or wait for the process that is. A `reason` is told to the user."""
        with _process.lock:
            if self.load_from_disk():
                return
            if reason is None:
                _log.info("Compiling the %s kernel, once for this machine", self.title)
            else:
                _log.warning("torchsim is waiting for its %s kernel to compile, as %s", self.title, reason)
            job = self.job()
            with nullcontext() if job is None else locked(job.lock, timeout=_LONGEST_LOCK):
                self.load(on_miss=lambda: None)
            if _process.building is self:
                _dismiss_child()


def _dismiss_child() -> None:
    """A child gets one try, unless it gave way to another process."""
    child = _process.child
    build = _process.building
    assert child is not None
    assert build is not None
    build._has_no_child = not child.gave_way()
    child.stop()
    _process.child = _process.building = None
