"""Denoising a large image piece by piece, so that the memory needed does not grow with it."""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

_MOST_SIDE = 1024


class Piece(NamedTuple):
    """Indices of the last two axes: the `area` to denoise, the part of the result that is `kept`, and its `place`."""

    area: tuple[slice, slice]
    kept: tuple[slice, slice]
    place: tuple[slice, slice]


def _spans(side: int, margin: int) -> Iterator[tuple[slice, slice, slice]]:
    count = math.ceil(side / _MOST_SIDE)
    for start, end in pairwise(side * number // count for number in range(count + 1)):
        first = max(start - margin, 0)
        yield slice(first, min(end + margin, side)), slice(start - first, end - first), slice(start, end)


def pieces(height: int, width: int, margin: int) -> list[Piece]:
    """Pieces of nearly equal size that cover an image, each with a `margin` that is denoised and then dropped."""
    return [
        Piece(*zip(down, across, strict=True))
        for down, across in product(_spans(height, margin), _spans(width, margin))
    ]
