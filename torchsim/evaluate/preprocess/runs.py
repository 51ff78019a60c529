"""Reading a reference and its inputs in step, a few frames at a time, so that their length costs no memory."""

import os
import sys
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import NamedTuple

from torchsim.evaluate.preprocess.steps import StepCheck
from torchsim.io.limits import MAX_PIXELS
from torchsim.io.options import Reading
from torchsim.io.pairs import axes_hint
from torchsim.io.picture import Picture, join_frames, one_frame
from torchsim.io.reading import stream_pictures

RUN_PIXELS = 1 << 21
_FAILURES = (ValueError, OSError, MemoryError, ImportError)

Path = str | os.PathLike[str]


_ALL = slice(0, None)


class Excerpt(NamedTuple):
    """Some `frames` of a file, and how to read them."""

    path: Path
    reading: Reading
    frames: slice = _ALL


class Run(NamedTuple):
    """The same frames of the reference and of each input, or what went wrong with that input, by its number."""

    target: Picture
    inputs: dict[int, Picture | Exception]
    start: int
    is_last: bool


class _Frames:
    """The frames of a file that have not been taken yet."""

    def __init__(self, excerpt: Excerpt) -> None:
        self.name = str(excerpt.path)
        self._pieces = stream_pictures(excerpt.path, excerpt.reading)
        self._frames = self._chosen(excerpt.frames)
        self._waiting: deque[Picture] = deque()

    def _chosen(self, frames: slice) -> Iterator[Picture]:
        count = 0
        for piece in self._pieces:
            for index in range(len(piece.bands)):
                count += 1
                if count > frames.start:
                    frame = piece if len(piece.bands) == 1 else one_frame(piece, index)
                    yield frame if frames == _ALL else replace(frame, depth=None)
                if count == frames.stop:
                    return
        if frames != _ALL and (count <= frames.start or frames.stop):
            raise ValueError(f"{self.name} has no frame {frames.stop or frames.start + 1}; its last is frame {count}")

    def peek(self) -> Picture | None:
        """The next frame, if there is one."""
        if not self._waiting and (frame := next(self._frames, None)):
            self._waiting.append(frame)
        return self._waiting[0] if self._waiting else None

    def take(self, count: int) -> Picture:
        """The next `count` frames, or all that are left."""
        frames: list[Picture] = []
        while len(frames) < count and (frame := self.peek()):
            frames.append(self._waiting.popleft())
            if len(frames) * frame.bands[0, 0].size > MAX_PIXELS:
                raise ValueError(f"{self.name} is over the limit of {MAX_PIXELS:,} pixels; choose fewer frames")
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


def _in_step(
    frames: _Frames, check: StepCheck | None, target: Picture, start: int, length: int, is_last: bool
) -> Picture:
    """The input's frames for a run of the reference."""
    picture = frames.take(length)
    taken, wanted = len(picture.bands), len(target.bands)
    is_in_step = taken == wanted and (frames.peek() is None) == is_last
    is_lone_frame = is_last and start + wanted == 1
    hint = None
    if check is not None and not (check.is_full or is_lone_frame):
        check.add(picture, target)
        hint = check.hint() if check.is_full or is_last or not is_in_step else None
    if is_in_step:
        return picture.noting(hint) if hint else picture
    count = start + taken + frames.count_rest()
    other = start + wanted if is_last else "more"
    advice = "they must have as many, or be chosen with --frame, --input-frames or --target-frames"
    raise ValueError(
        f"{frames.name} has {count} frame{'s' * (count > 1)} and {target.name} has {other}; "
        f"{hint or advice}{axes_hint(picture, target)}"
    )


def read_runs(
    inputs: Sequence[Excerpt], target: Excerpt, *, whole: bool = False, hints: bool = True
) -> Generator[Run, None, None]:
    """Runs of about RUN_PIXELS, or the `whole` as one. An error of the reference is raised.

    An input that has failed is left out of the later runs. `hints` tells where the frames seem out of step.
    """
    with ExitStack() as files:
        reference, *others = [files.enter_context(closing(_Frames(excerpt))) for excerpt in (target, *inputs)]
        sound = dict(enumerate(others))
        first = reference.peek()
        checks = [StepCheck() if hints else None for _ in others]
        start = 0
        is_last = False
        length = sys.maxsize if whole or not first else max(RUN_PIXELS // first.bands[0, 0].size, 1)
        while sound and not is_last:
            picture = reference.take(length)
            is_last = reference.peek() is None
            pictures: dict[int, Picture | Exception] = {}
            for number, frames in list(sound.items()):
                try:
                    pictures[number] = _in_step(frames, checks[number], picture, start, length, is_last)
                except _FAILURES as error:
                    pictures[number] = error
                    del sound[number]
            yield Run(picture, pictures, start, is_last)
            start += length
