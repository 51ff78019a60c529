"""How much a file may ask to have allocated. Every reader asks here before it decodes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

MAX_PIXELS = 1 << 29
"""The most pixels that a file may claim: 537 million, over three times the largest camera sensors."""


_most_in_a_frame = ContextVar("most_in_a_frame", default=MAX_PIXELS)


@contextmanager
def frames_limited_to(pixels: int) -> Iterator[None]:
    """Refuse larger frames too, for a job that could not use them once they were decoded."""
    token = _most_in_a_frame.set(pixels)
    try:
        yield
    finally:
        _most_in_a_frame.reset(token)


def check_size(height: int, width: int, *, frames: int = 1, bands: int = 1) -> None:
    """Refuse an image that is empty or over the limit. Every frame counts, and every four bands count as a pixel."""
    if min(height, width, frames, bands) < 1:
        raise ValueError("it holds no pixels")
    is_within = height * width * frames * math.ceil(bands / 4) <= MAX_PIXELS
    if is_within and height * width <= _most_in_a_frame.get():
        return
    limit = _most_in_a_frame.get() if is_within else MAX_PIXELS
    size = f"{height}×{width}"
    if bands > 4:
        size += f" in {bands} bands"
    if frames > 1:
        size += f" in {frames} frames"
    raise ValueError(f"it is {size}, over the limit of {limit:,} pixels; split it into smaller files")
