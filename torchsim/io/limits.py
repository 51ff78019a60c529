"""How much a file may ask to have allocated. Every reader asks here before it decodes."""

import math

MAX_PIXELS = 1 << 29
"""The most pixels that a file may claim: 537 million, over three times the largest camera sensors."""


def check_size(height: int, width: int, *, frames: int = 1, bands: int = 1) -> None:
    """Refuse an image that is empty or over the limit. Every frame counts, and every four bands count as a pixel."""
    if min(height, width, frames, bands) < 1:
        raise ValueError("it holds no pixels")
    if height * width * frames * math.ceil(bands / 4) <= MAX_PIXELS:
        return
    size = f"{height}×{width}"
    if bands > 4:
        size += f" in {bands} bands"
    if frames > 1:
        size += f" in {frames} frames"
    raise ValueError(f"it is {size}, over the limit of {MAX_PIXELS:,} pixels; split it into smaller files")
