"""Asking the pictures whether a guess about names has paired them rightly."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import cache
from itertools import islice
from pathlib import Path
from posixpath import dirname

import numpy as np

from torchsim.core.processes import usable_cores
from torchsim.evaluate.pairing.names import Guess
from torchsim.io.options import ReadOptions, option
from torchsim.io.reading import stream_pictures

_SIDE = 24
_MOST_FRAMES = 64
_MOST_SAMPLED = 64  # A guess is right or wrong as a whole, so that a sample of the files tells.
_LEAST_CORRELATION = 0.3  # Unrelated photographs lie about 0, and a result of the same scene far above.
_CLEAR_CORRELATION = 0.5


def _shrunk(plane: np.ndarray) -> np.ndarray:
    """The means of _SIDE × _SIDE cells, whatever the size."""
    for axis, side in enumerate(plane.shape):
        starts = np.arange(_SIDE) * side // _SIDE
        lengths = np.maximum(np.diff(starts, append=side), 1)
        plane = np.add.reduceat(plane, starts, axis, dtype=np.float64) / np.expand_dims(lengths, 1 - axis)
    return plane


def edge_signature(path: Path, reading: ReadOptions) -> np.ndarray | None:
    """A unit vector of a picture's coarse edges, which size, brightness, contrast and noise hardly move.

    It is None for a file that cannot be read, whose own row will say why.
    """
    try:
        with closing(stream_pictures(path, reading)) as pieces, np.errstate(invalid="ignore", over="ignore"):
            frames = ((frame, piece.white) for piece in pieces for frame in piece.bands)
            small = [
                sum(_shrunk(np.nan_to_num(band, posinf=0, neginf=0)) for band in frame) / (len(frame) * (white or 1))
                for frame, white in islice(frames, _MOST_FRAMES)
            ]
    except (ValueError, OSError, MemoryError, ImportError):
        return None
    if not small:
        return None
    grey = np.mean(small, 0)
    edges = np.concatenate([np.diff(grey, axis=axis).ravel() for axis in (0, 1)])
    edges = np.sign(edges) * np.sqrt(np.abs(edges))  # So that one strong edge, such as a horizon, does not decide.
    level = np.pi * grey.mean()
    vector = np.concatenate([edges, [1e-3 * np.cos(level), 1e-3 * np.sin(level)]])  # The level tells flat ones apart.
    return (vector / np.linalg.norm(vector)).astype(np.float32)


class EdgeSignatures:
    """The pictures of a folder by stem, each read once when it is first needed."""

    def __init__(self, paths: Mapping[str, Path], reading: ReadOptions) -> None:
        self.paths = paths
        self._read = cache(lambda stem: edge_signature(paths[stem], reading))

    def of(self, stems: Sequence[str]) -> dict[str, np.ndarray]:
        """Of those files that can be read."""
        # After the main thread has ended, a pool takes no work.
        with suppress(RuntimeError), ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(self._read, stems))
        return {stem: found for stem in stems if (found := self._read(stem)) is not None}


def _refusal(guess: Guess, evidence: str) -> ValueError:
    own, other = [form.replace("NAME", "{name}") for form in (guess.input_form, guess.target_form)]
    return ValueError(
        f"by their names, {guess.input_form} would go with {guess.target_form}, but {evidence}; say how the files pair "
        f"with {option('pattern')} and {option('target_pattern')}, which for that guess would be '{own}' and '{other}'"
    )


def _sample(guess: Guess, targets: EdgeSignatures) -> tuple[list[str], list[str]]:
    """Evenly spread inputs, and their partners with each one's neighbours by name."""
    stems = sorted(guess.partners)[:: -(-len(guess.partners) // _MOST_SAMPLED)]
    every = sorted(targets.paths)
    reach = max(_MOST_SAMPLED // len(stems), 1)
    places = [bisect_left(every, guess.partners[stem]) for stem in stems]
    return stems, sorted({near for place in places for near in every[max(place - reach, 0) : place + reach + 1]})


def verify_guess(guess: Guess, inputs: EdgeSignatures, targets: EdgeSignatures) -> list[Path]:
    """Refuse a guess that a file clearly contradicts, or that no more than half bear out. Returns those in doubt."""
    stems, neighbours = _sample(guess, targets)
    references = targets.of(neighbours)
    confirmed = 0
    silent = []
    for stem, own in inputs.of(stems).items():
        partner = guess.partners[stem]
        correlation = {other: found @ own for other, found in references.items() if dirname(other) == dirname(stem)}
        if partner not in correlation:
            continue
        nearest = max(correlation, key=correlation.__getitem__)
        if (
            correlation[nearest] >= _CLEAR_CORRELATION
            and 1 - correlation[partner] > 1.5 * (1 - correlation[nearest]) + 1e-3
        ):
            files = inputs.paths[stem], targets.paths[nearest], targets.paths[partner]
            raise _refusal(guess, "{} looks like {} and not like {}".format(*files))
        if correlation[partner] >= _LEAST_CORRELATION:
            confirmed += 1
        else:
            silent.append(stem)
    if len(silent) >= max(confirmed, 1):
        raise _refusal(
            guess, f"{inputs.paths[silent[0]]} does not look like {targets.paths[guess.partners[silent[0]]]}"
        )
    return [inputs.paths[stem] for stem in silent]
