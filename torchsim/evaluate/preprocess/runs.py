"""Reading an input in step with its reference, a few frames at a time, so that their length costs no memory."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np

from torchsim.core.files import PathLike
from torchsim.io.formats.base import MAX_PIXELS
from torchsim.io.levels import LEAST_DEEP_PEAK
from torchsim.io.options import ReadOptions, option
from torchsim.io.pairs import axes_hint
from torchsim.io.picture import Picture, join_frames
from torchsim.io.reading import stream_pictures

_FRAMES = 48
_MOST_SHIFT = 8
_GRID = 48
RUN_PIXELS = 1 << 21
_ALL = slice(0, None)


def _thumbnails(picture: Picture, count: int) -> np.ndarray:
    """A grid of pixels from each of the first frames, in grey and with a range of 1."""
    rows, columns = [np.linspace(0, side - 1, _GRID).astype(int) for side in picture.bands.shape[2:]]
    return picture.bands[:count, :, rows[:, None], columns].mean(1, dtype=np.float64) / (picture.white or 1)


def _offset_hint(inputs: list[np.ndarray], targets: list[np.ndarray]) -> str | None:
    """What to tell the user, if with a shift every frame agrees far better than most do without."""

    def errors(shift: int) -> list[float]:
        """Of each frame, with the first `shift` of the input left out, or if negative of the reference."""
        pairs = zip(inputs[max(shift, 0) :], targets[max(-shift, 0) :], strict=False)
        with np.errstate(invalid="ignore"):
            return [np.square(x - y).mean() for x, y in pairs]

    reach = min(_MOST_SHIFT, min(len(inputs), len(targets)) // 2 - 1)
    if reach < 1:
        return None
    shift = min(sorted(range(-reach, reach + 1), key=abs), key=lambda shift: max(errors(shift)))
    if not max(errors(shift)) < np.median(errors(0)) / 2:
        return None
    side, name = ("input", "input_frames") if shift > 0 else ("reference", "target_frames")
    return (
        f"the frames seem out of step, and agree better without the {side}'s first {abs(shift)}; "
        f"choose them with {option(name, f'{abs(shift) + 1}:')} and end the other side to match"
    )


def _frames(path: PathLike, reading: ReadOptions, chosen: slice) -> Generator[Picture, None, None]:
    count = 0
    with closing(stream_pictures(path, reading)) as pieces:
        for piece in pieces:
            for index in range(len(piece.bands)):
                count += 1
                if count > chosen.start:
                    frame = piece if len(piece.bands) == 1 else piece.frame(index)
                    yield frame if chosen == _ALL else replace(frame, depth=None)
                if count == chosen.stop:
                    return
    if chosen != _ALL and (count <= chosen.start or chosen.stop):
        raise ValueError(f"{path} has no frame {chosen.stop or chosen.start + 1}; its last is frame {count}")


def _peak(frames: Iterator[Picture]) -> float:
    """The greatest value, or the first that leaves no doubt of the range."""
    peak = 0.0
    for frame in frames:
        peak = max(peak, frame.bands.max().item())
        if peak >= (LEAST_DEEP_PEAK if frame.white == 65535 else frame.white / 4 if frame.white else 256):
            break
    return peak


class FrameReader:
    """The `chosen` frames of a file. `taken` counts those that have been given out, and `next` is the one after."""

    def __init__(self, path: PathLike, reading: ReadOptions, chosen: slice) -> None:
        self.name = str(path)
        self.taken = 0
        self._frames = _frames(path, reading, chosen)
        self.next = next(self._frames, None)
        self._again = _frames(path, reading, chosen)
        self._peak: float | None = None
        self._seen: tuple[list[np.ndarray], list[np.ndarray]] = [], []  # Thumbnails of both sides' first frames.

    def run_length(self, *, whole: bool) -> int:
        """The frames of about RUN_PIXELS, or more than the whole file may hold."""
        pixels = self.next.bands[0, 0].size if self.next else 1
        return MAX_PIXELS // pixels + 1 if whole else max(RUN_PIXELS // pixels, 1)

    def take(self, count: int) -> Picture:
        """The next `count` frames, or all that are left."""
        assert self.next
        frames = [self.next, *islice(self._frames, count - 1)]
        self.next = next(self._frames, None)
        self.taken += len(frames)
        if len(frames) * frames[0].bands[0, 0].size > MAX_PIXELS:
            raise ValueError(f"{self.name} is over the limit of {MAX_PIXELS:,} pixels; choose fewer frames")
        if self.next and self._peak is None and not self.next.is_video:  # One dark run says nothing of the levels.
            with closing(self._again):
                self._peak = _peak(self._again)
        try:
            return replace(join_frames(frames), unread=0, peak=self._peak)
        except ValueError as error:
            raise ValueError(f"cannot read {self.name}: {error}") from None

    def take_beside(self, target: Picture, reference: "FrameReader") -> Picture:
        """The frames that go with the run that the reference has just given."""
        picture = self.take(len(target.bands))
        is_in_step = self.taken == reference.taken and (self.next is None) == (reference.next is None)
        hint = None
        is_volume = target.geometry and target.geometry.is_volume  # Labels may well be shifted.
        if not is_volume and len(self._seen[1]) < _FRAMES and (reference.taken > 1 or reference.next):
            for seen, run in zip(self._seen, (picture, target), strict=True):
                seen.extend(_thumbnails(run, _FRAMES - len(seen)))
            if len(self._seen[1]) == _FRAMES or not (reference.next and is_in_step):
                hint = _offset_hint(*self._seen)
        if is_in_step:
            return picture.noting(hint) if hint else picture
        count = self.taken + (self.next is not None) + sum(1 for _ in self._frames)
        options = f"{option('frame')}, {option('input_frames')} or {option('target_frames')}"
        raise ValueError(
            f"{self.name} has {count} frame{'s' * (count > 1)} and {target.name} has "
            f"{'more' if reference.next else reference.taken}; "
            f"{hint or f'they must have as many, or be chosen with {options}'}{axes_hint(picture, target)}"
        )

    def close(self) -> None:
        """Close the file."""
        self._frames.close()


def read_runs(paths: Iterable[PathLike], reading: ReadOptions, chosen: slice) -> Iterator[Picture]:
    """The `chosen` frames of one file after another, a few at a time."""
    for path in paths:
        with closing(FrameReader(path, reading, chosen)) as reader:
            while reader.next:
                yield reader.take(reader.run_length(whole=False))
