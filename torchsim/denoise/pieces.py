"""Denoising a large image, a volume or a video piece by piece, so that the memory needed does not grow with it."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice, pairwise, product
from typing import NamedTuple, TypeVar

from torchsim.denoise.strength import JUMP

FRAMES_OF_A_RUN = 16
"""How many frames are denoised together, beside their context."""
_MOST_SIDE = 1024
_SIDES_OF_A_VOLUME = 3  # A piece of a volume is so many times narrower than one of an image.
_MOST_SAMPLED = 1 << 23
_LONG_JOB = 1 << 22
_Frame = TypeVar("_Frame")


class Piece(NamedTuple):
    """Indices of the last two axes: the `area` to denoise, the part of the result that is `kept`, and its `place`."""

    area: tuple[slice, slice]
    kept: tuple[slice, slice]
    place: tuple[slice, slice]


def _slices(side: int, margin: int, most: int) -> Iterator[tuple[slice, slice, slice]]:
    count = math.ceil(side / most)
    for start, end in pairwise(side * number // count for number in range(count + 1)):
        first = max(start - margin, 0)
        yield slice(first, min(end + margin, side)), slice(start - first, end - first), slice(start, end)


def pieces(height: int, width: int, margin: int, *, is_volume: bool = False) -> list[Piece]:
    """Pieces of nearly equal size that cover an image, each with a `margin` that is denoised and then dropped."""
    most = _MOST_SIDE // _SIDES_OF_A_VOLUME if is_volume else _MOST_SIDE
    return [
        Piece(*zip(down, across, strict=True))
        for down, across in product(_slices(height, margin, most), _slices(width, margin, most))
    ]


def run_length(height: int, width: int) -> int:
    """How many slices of a volume to take together. Small ones come in longer runs, which waste less on context."""
    piece = (_MOST_SIDE // _SIDES_OF_A_VOLUME) ** 2
    return max(FRAMES_OF_A_RUN * piece // (height * width), FRAMES_OF_A_RUN)


def runs(frames: Iterable[_Frame], length: int, margin: int) -> Iterator[tuple[list[_Frame], slice]]:
    """Runs of frames with a `margin` of context on each side, and the part of each that is kept.

    That part has `length` frames, or at the end up to `margin` more.
    """
    source = iter(frames)
    held: list[_Frame] = []
    start = 0
    while True:
        end = start + length
        held = held + list(islice(source, end + margin + 1 - len(held)))  # One more tells whether this is the end.
        if len(held) <= end + margin:
            break
        yield held[:-1], slice(start, end)
        start = min(margin, end)
        held = held[end - start :]
    if held:
        yield held, slice(start, len(held))


def shots(frames: Iterable[_Frame], level_of: Callable[[_Frame], float]) -> Iterator[Iterator[_Frame]]:
    """The stretches of frames whose level of noise stays near that of their first."""
    first = math.nan

    def level_of_the_shot(frame: _Frame) -> float:
        nonlocal first
        level = level_of(frame)
        if not first / JUMP <= level <= first * JUMP:
            first = level
        return first

    return (shot for _, shot in groupby(frames, level_of_the_shot))


def sample_of(depth: int, height: int, width: int) -> slice:
    """The slices from which to estimate a volume's noise: all, or of a large one some that are evenly spaced."""
    step = min(math.ceil(depth * height * width / _MOST_SAMPLED), depth)
    return slice(step // 2, None, step)


def is_long_job(frames: int, height: int, width: int) -> bool:
    """Whether so many frames take long enough for progress to be worth telling of."""
    return frames * height * width > _LONG_JOB
