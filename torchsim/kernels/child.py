"""Starting the process that compiles CPU kernels for this one, which finds them on disk. Its script is `child_main`."""

import atexit
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

BUSY = 3  # The exit code when another process was compiling the same.
_SCRIPT = Path(__file__).with_name("child_main.py")


class Job(NamedTuple):
    """An op's name, the number of a variant, and the file that is locked by whoever compiles it."""

    operation: str
    variant: int
    lock: str


@contextmanager
def locked(path: str, timeout: float) -> Iterator[bool]:
    """Hold a lock between processes. Yields False if another has kept it, and True also where files have no locks."""
    import filelock

    with ExitStack() as stack:
        is_mine = True
        try:
            # A soft lock is a file that would outlast a killed holder, and keep everyone out.
            stack.enter_context(filelock.FileLock(path, timeout=timeout, fallback_to_soft=False))
        except filelock.Timeout:
            is_mine = False
        except (OSError, NotImplementedError):
            pass
        yield is_mine


class Child:
    """A process at work on some jobs. It ends with this one, however that ends.

    Raises:
        OSError: It could not be started.
    """

    def __init__(self, jobs: Sequence[Job]) -> None:
        # In a frozen or embedding program, `sys.executable` would start that program again.
        if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
            raise OSError("there is no Python to start")
        paths = [*map(os.path.abspath, sys.path), str(Path(__file__).parents[2])]
        self._process = subprocess.Popen(
            [sys.executable, "-P", _SCRIPT, json.dumps({"paths": paths, "jobs": jobs})],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""},
            start_new_session=True,  # A Ctrl-C that the caller survives must not end it.
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        _children.add(self)

    def is_running(self) -> bool:
        """Whether it is still at work."""
        return self._process.poll() is None

    def gave_way(self) -> bool:
        """Whether it has ended because another process was compiling the same."""
        return self._process.poll() == BUSY

    def stop(self) -> None:
        """End it at once. The kernels that it has finished stay on disk."""
        self._process.kill()
        self._process.wait()
        self._let_go()

    def _let_go(self) -> None:
        assert self._process.stdin is not None
        self._process.stdin.close()
        self._process.poll()
        _children.discard(self)


_children: set[Child] = set()


@atexit.register
def _stop_all() -> None:
    for child in list(_children):
        child.stop()


def _disown_all() -> None:
    """A fork that held the pipe open would keep the child alive after its parent."""
    for child in list(_children):
        child._let_go()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
