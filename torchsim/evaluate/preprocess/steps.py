"""Noticing that two sequences are out of step, as when one starts a frame late."""

import numpy as np

from torchsim.io.options import option
from torchsim.io.picture import Picture

_FRAMES = 48
_MOST_SHIFT = 8
_GRID = 48


def _thumbnails(picture: Picture, count: int) -> np.ndarray:
    """A grid of pixels from each of the first frames, in grey and with a range of 1."""
    rows, columns = [np.linspace(0, side - 1, _GRID).astype(int) for side in picture.bands.shape[2:]]
    return picture.bands[:count, :, rows[:, None], columns].mean(1, dtype=np.float64) / (picture.white or 1)


class StepCheck:
    """The first frames of an input and of its reference."""

    def __init__(self) -> None:
        self._inputs: list[np.ndarray] = []
        self._targets: list[np.ndarray] = []

    @property
    def is_full(self) -> bool:
        """Whether it has seen as many frames as it looks at."""
        return len(self._targets) >= _FRAMES

    def add(self, input: Picture, target: Picture) -> None:
        """Look at the next frames."""
        self._inputs.extend(_thumbnails(input, _FRAMES - len(self._inputs)))
        self._targets.extend(_thumbnails(target, _FRAMES - len(self._targets)))

    def _errors(self, shift: int) -> list[float]:
        """Of each frame, with the first `shift` of the input left out, or if negative of the reference."""
        pairs = zip(self._inputs[max(shift, 0) :], self._targets[max(-shift, 0) :], strict=False)
        with np.errstate(invalid="ignore"):
            return [np.square(x - y).mean() for x, y in pairs]

    def hint(self) -> str | None:
        """What to tell the user, if with a shift every frame agrees far better than most do without."""
        reach = min(_MOST_SHIFT, min(len(self._inputs), len(self._targets)) // 2 - 1)
        if reach < 1:
            return None
        shift = min(sorted(range(-reach, reach + 1), key=abs), key=lambda shift: max(self._errors(shift)))
        if not max(self._errors(shift)) < np.median(self._errors(0)) / 2:
            return None
        side, name = ("input", "input_frames") if shift > 0 else ("reference", "target_frames")
        return (
            f"the frames seem out of step, and agree better without the {side}'s first {abs(shift)}; "
            f"choose them with {option(name, f'{abs(shift) + 1}:')} and end the other side to match"
        )
