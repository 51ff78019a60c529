"""The one way to open a file and the one way to write one: whole or not at all, and never over an input."""

import errno
import io
import os
import secrets
import signal
import stat
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_WRITE_BITS = 0o222
_OUT_OF_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@dataclass
class _Job:
    """The device and inode of each input, the option that names each output, and the permissions that it may have."""

    inputs: set[tuple[int, int]] = field(default_factory=set)
    outputs: dict[Path, str] = field(default_factory=dict)
    mode: int = 0o7777


_job: ContextVar[_Job | None] = ContextVar("job", default=None)
_partials: set[Path] = set()


@contextmanager
def guarding_inputs(paths: Iterable[PathLike] = ()) -> Iterator[None]:
    """In this block no input is written over, and no output is open to those who may not read the inputs.

    The inputs are `paths`, and those given to `add_inputs`, as every image that is read is. A block inside another
    guards the inputs of both, and its outputs are as private as its own.
    """
    outer = _job.get()
    token = _job.set(_Job(outer.inputs, outer.outputs) if outer else _Job())
    try:
        add_inputs(paths)
        yield
    finally:
        _job.reset(token)


def add_inputs(paths: Iterable[PathLike]) -> None:
    """Name files that will be read, so that an output is refused before the work and not after it."""
    if (job := _job.get()) is None:
        return
    for path in paths:
        with suppress(OSError):  # Whoever reads it tells of that.
            status = os.stat(path)
            if stat.S_ISREG(status.st_mode):
                job.inputs.add((status.st_dev, status.st_ino))
                job.mode &= ~(0 if status.st_mode & stat.S_IRGRP else stat.S_IRWXG)
                job.mode &= ~(0 if status.st_mode & stat.S_IROTH else stat.S_IRWXO)


def open_regular(path: PathLike) -> BinaryIO:
    """Open a file to read. A pipe or a device is refused, since opening it could wait for ever."""
    mode = os.stat(path).st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        raise OSError(f"cannot read {path}: it is a pipe or a device, and not a regular file")
    return open(path, "rb")


def is_read_only(path: Path) -> bool:
    """Whether a file or folder may not be written. Having no write bits counts even for root, who could."""
    if sys.platform == "win32" and path.is_dir():  # There the attribute only marks a folder as customised.
        return False
    return not path.stat().st_mode & _WRITE_BITS or not os.access(path, os.W_OK)


def check_not_input(path: PathLike, option: str | None = None) -> None:
    """Refuse an output that is an input, under any name, or that another `option` names too."""
    if (job := _job.get()) is None:
        return
    status = os.stat(path) if os.path.exists(path) else None
    if status and (status.st_dev, status.st_ino) in job.inputs:
        raise ValueError(f"{option or 'writing'} would overwrite {path}, which is an input; choose another name")
    if option and (other := job.outputs.setdefault(Path(os.path.realpath(path)), option)) != option:
        raise ValueError(f"{path} is named for both {other} and {option}; give each its own file")


def check_destination(path: PathLike, option: str | None = None) -> Path:
    """Refuse a path that `atomic_write` could not or should not write. Returns it with its links followed."""
    check_not_input(path, option)
    destination = Path(os.path.realpath(path))
    folder = destination.parent
    try:
        has_folder = folder.is_dir()
        exists = destination.exists()
    except OSError as error:
        raise _named(error, path) from error
    if not has_folder:
        raise FileNotFoundError(f"cannot write {path}: the folder {folder} does not exist")
    if exists and not destination.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    if exists and is_read_only(destination):
        raise PermissionError(f"cannot write {path}: it is read-only; make it writable, or choose another name")
    if is_read_only(folder):
        raise PermissionError(f"cannot write {path}: the folder {folder} is not writable; choose another folder")
    return destination


def _named(error: OSError, path: PathLike) -> OSError:
    """The system's error, told of the path that the user gave."""
    cause = error.strerror
    if error.errno in _OUT_OF_ROOM:
        cause = f"the disk has no room for it ({cause}); free some space, or choose another place"
    named = type(error)(f"cannot write {path}: {cause}")
    named.errno = error.errno
    return named


class _CheckedFile(io.FileIO):
    """A file that keeps the error of a failed write, which a library may swallow or rename."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            raise

    def fileno(self) -> int:
        """Given the descriptor, Pillow and NumPy write to it themselves, and can miss a short write."""
        raise io.UnsupportedOperation("fileno")

    def sync(self) -> None:
        os.fsync(super().fileno())


def _remove_partials_and_end(number: int, _frame: object) -> None:
    for partial in list(_partials):
        partial.unlink(missing_ok=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextmanager
def _removed_afterwards(partial: Path) -> Iterator[None]:
    """Also if a signal ends the process. Where a program handles those itself, its handler stays."""
    is_main = threading.current_thread() is threading.main_thread()
    signals = [number for number in _ENDING_SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    _partials.add(partial)
    try:
        for number in signals:
            signal.signal(number, _remove_partials_and_end)
        yield
    finally:
        if os.path.exists(partial):
            partial.unlink()
        _partials.discard(partial)
        for number in signals:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a hidden file beside `path`, which takes its place only when the block ends well."""
    destination = check_destination(path)
    partial = destination.with_name(f".{secrets.token_hex(6)}.partial")
    is_new = not destination.exists()
    mode = (0o666 if is_new else destination.stat().st_mode) & (_job.get() or _Job()).mode
    raw = None
    try:
        with _removed_afterwards(partial):
            raw = _CheckedFile(str(partial), "xb", opener=lambda name, flags: os.open(name, flags, mode))
            with io.BufferedWriter(raw) as file:
                yield file
                file.flush()
                raw.sync()
            if raw.failure:
                raise raw.failure
            if not is_new:  # Opening has applied the umask, which is only for new files.
                partial.chmod(mode)
            partial.replace(destination)
    except Exception as error:
        cause = raw.failure if raw and raw.failure else error
        if not isinstance(cause, OSError) or not cause.strerror or cause.filename not in (None, str(partial), partial):
            raise
        raise _named(cause, path) from error


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 atomically."""
    with atomic_write(path) as file:
        file.write(text.encode(errors="backslashreplace"))
