"""Reading a reference and its inputs in step, a few frames at a time, so that their length costs no memory."""

import os
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import NamedTuple

from torchsim.io.options import Reading
from torchsim.io.picture import Picture, join_frames, one_frame
from torchsim.io.reading import read_picture, stream_pictures

RUN_PIXELS = 1 << 21
_FAILURES = (ValueError, OSError, MemoryError, ImportError)

Path = str | os.PathLike[str]


class Run(NamedTuple):
    """The same frames of the reference and of each input, or what went wrong with that input, by its number."""

    target: Picture
    inputs: dict[int, Picture | Exception]
    start: int
    is_last: bool


class _Frames:
    """The frames of a file that have not been taken yet."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.name, self._pieces = str(path), stream_pictures(path, reading)
        self._waiting: deque[Picture] = deque()

    def peek(self) -> Picture | None:
        """The next frame, if there is one."""
        if not self._waiting and (piece := next(self._pieces, None)):
            count = len(piece.bands)
            self._waiting += [piece] if count == 1 else [one_frame(piece, index) for index in range(count)]
        return self._waiting[0] if self._waiting else None

    def take(self, count: int) -> Picture:
        """The next `count` frames, or all that are left."""
        frames: list[Picture] = []
        while len(frames) < count and self.peek():
            frames.append(self._waiting.popleft())
        try:
            if not frames:
                raise ValueError("it holds no frames")
            return replace(join_frames(frames), unread=0)
        except ValueError as error:
            raise ValueError(f"cannot read {self.name}: {error}") from None

    def count_rest(self) -> int:
        """Use up the frames, and count them."""
        count = 0
        while self.peek():
            self._waiting.popleft()
            count += 1
        return count

    def close(self) -> None:
        self._pieces.close()


def _in_step(frames: _Frames, target: Picture, start: int, length: int, is_last: bool) -> Picture:
    """The input's frames for a run of the reference."""
    picture = frames.take(length)
    taken, wanted = len(picture.bands), len(target.bands)
    if taken == wanted and (frames.peek() is None) == is_last:
        return picture
    count = start + taken + frames.count_rest()
    other = start + wanted if is_last else "more"
    hint = ", or their axes must be set with --axes" if any(len(p.axes or "") > 2 for p in (picture, target)) else ""
    raise ValueError(
        f"{frames.name} has {count} frame{'s' * (count > 1)} and {target.name} has {other}; "
        f"they must have as many, or one must be chosen with --frame{hint}"
    )


def read_whole(inputs: Sequence[Path], target: Path, reading: Reading) -> Generator[Run, None, None]:
    """All frames as one run. An error of the reference is raised."""
    reference = read_picture(target, reading)
    pictures: dict[int, Picture | Exception] = {}
    for number, path in enumerate(inputs):
        try:
            pictures[number] = read_picture(path, reading)
        except _FAILURES as error:
            pictures[number] = error
    yield Run(reference, pictures, start=0, is_last=True)


def read_runs(inputs: Sequence[Path], target: Path, reading: Reading) -> Generator[Run, None, None]:
    """Runs of about RUN_PIXELS. An input that has failed is left out of the later ones."""
    with ExitStack() as files:
        reference, *others = [files.enter_context(closing(_Frames(path, reading))) for path in (target, *inputs)]
        sound, first = dict(enumerate(others)), reference.peek()
        start, is_last = 0, False
        length = max(RUN_PIXELS // first.bands[0, 0].size, 1) if first else 1
        while sound and not is_last:
            picture, is_last = reference.take(length), reference.peek() is None
            pictures: dict[int, Picture | Exception] = {}
            for number, frames in list(sound.items()):
                try:
                    pictures[number] = _in_step(frames, picture, start, length, is_last)
                except _FAILURES as error:
                    pictures[number] = error
                    del sound[number]
            yield Run(picture, pictures, start, is_last)
            start += length
