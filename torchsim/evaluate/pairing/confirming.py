"""Asking the pictures whether a guess about names has paired them rightly."""

import posixpath
from collections import defaultdict
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

import numpy as np

from torchsim.core.processes import usable_cores
from torchsim.evaluate.pairing.names import Guess
from torchsim.io.options import Reading
from torchsim.io.reading import stream_pictures

_SIDE = 24
_MOST_FRAMES = 64
_MOST_THREADS = 8
_LEAST_LIKENESS = 0.3  # Unrelated photographs lie about 0, and a result of the same scene far above.
_CLEAR_LIKENESS = 0.5


def _shrunk(plane: np.ndarray) -> np.ndarray:
    """The means of _SIDE × _SIDE cells, whatever the size."""
    for axis, side in enumerate(plane.shape):
        starts = np.arange(_SIDE) * side // _SIDE
        lengths = np.maximum(np.diff(starts, append=side), 1)
        plane = np.add.reduceat(plane, starts, axis, dtype=np.float64) / np.expand_dims(lengths, 1 - axis)
    return plane


def sketch(path: Path, reading: Reading) -> np.ndarray | None:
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


class Witnesses:
    """The pictures of a folder by stem, each read once when it is first needed."""

    def __init__(self, root: Path, names: Mapping[str, str], reading: Reading) -> None:
        self._root = root
        self._names = names
        self._reading = reading
        self._sketches: dict[str, np.ndarray | None] = {}
        self._by_folder: defaultdict[str, list[str]] = defaultdict(list)
        for stem in names:
            self._by_folder[posixpath.dirname(stem)].append(stem)

    def path(self, stem: str) -> Path:
        """The file of a stem."""
        return self._root / self._names[stem]

    def within(self, folder: str) -> list[str]:
        """The stems in one subfolder."""
        return self._by_folder[folder]

    def sketches(self, stems: Iterable[str]) -> dict[str, np.ndarray]:
        """Of those files that can be read."""
        stems = list(stems)
        missing = [stem for stem in stems if stem not in self._sketches]

        def read(stem: str) -> None:
            if stem not in self._sketches:
                self._sketches[stem] = sketch(self.path(stem), self._reading)

        if len(missing) > 2:
            # Once the main thread has ended, a pool takes no work.
            with suppress(RuntimeError), ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS)) as pool:
                list(pool.map(read, missing))
        for stem in missing:
            read(stem)
        return {stem: found for stem in stems if (found := self._sketches[stem]) is not None}


def _refusal(guess: Guess, evidence: str) -> ValueError:
    own, other = [form.replace("NAME", "{name}") for form in (guess.input_form, guess.target_form)]
    return ValueError(
        f"by their names, {guess.input_form} would go with {guess.target_form}, but {evidence}; say how the files pair "
        f"with --pattern and --target-pattern, which for that guess would be '{own}' and '{other}'"
    )


def confirm(guess: Guess, inputs: Witnesses, targets: Witnesses) -> list[Path]:
    """Refuse a guess that a file clearly contradicts, or that no more than half bear out. Returns those in doubt."""
    by_folder: defaultdict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for stem, own in inputs.sketches(guess.partners).items():
        by_folder[posixpath.dirname(stem)][stem] = own
    confirmed = 0
    silent = []
    for folder, sketches in by_folder.items():
        references = targets.sketches(targets.within(folder))
        stems = list(references)
        matrix = np.array(list(references.values()))
        for stem, own in sketches.items():
            partner = guess.partners[stem]
            if partner not in references:
                continue
            likenesses = matrix @ own
            nearest = int(likenesses.argmax())
            to_partner = float(references[partner] @ own)
            is_far_nearer = 1 - to_partner > 1.5 * (1 - likenesses[nearest]) + 1e-3
            if likenesses[nearest] >= _CLEAR_LIKENESS and is_far_nearer:
                files = inputs.path(stem), targets.path(stems[nearest]), targets.path(partner)
                raise _refusal(guess, "{} looks like {} and not like {}".format(*files))
            if to_partner >= _LEAST_LIKENESS:
                confirmed += 1
            else:
                silent.append(stem)
    if len(silent) >= max(confirmed, 1):
        own_file = inputs.path(silent[0])
        partner_file = targets.path(guess.partners[silent[0]])
        raise _refusal(guess, f"{own_file} does not look like {partner_file}")
    return [inputs.path(stem) for stem in silent]
