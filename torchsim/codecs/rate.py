"""Finding the quality at which a stream has a given size."""

import math
from collections.abc import Callable

from torchsim.core.checks import check_number

Progress = Callable[[int, int], None]

_TRIES = 9


def check_quality(quality: float | None, bpp: float | None) -> None:
    """Refuse a quality outside 0..100, a rate that is not positive, or both at once."""
    if quality is not None and bpp is not None:
        raise ValueError(f"give quality or bpp, not both; got {quality} and {bpp}")
    if quality is not None and check_number("quality", quality, 0) > 100:
        raise ValueError(f"quality must be at most 100, got {quality}")
    if bpp is not None:
        check_number("bpp", bpp, 0, exclusive=True)


def at_rate(encode: Callable[[float], bytes], bpp: float, pixels: int, progress: Progress | None = None) -> bytes:
    """The longest stream found that has at most `bpp` bits a pixel. The search stops within 1% of that."""
    budget, quality, low, high, best = bpp * pixels / 8, 50.0, None, None, b""
    for attempt in range(_TRIES):
        data = encode(quality)
        if progress:
            progress(attempt + 1, _TRIES)
        excess = math.log(len(data) / (0.995 * budget))
        if len(data) <= budget:
            best, low = max(best, data, key=len), (quality, excess)
        else:
            high = quality, excess
        if len(best) >= 0.99 * budget or quality == (100 if len(data) <= budget else 0):
            break
        if low and high:  # The logarithm of the size is nearly linear in the quality.
            quality = low[0] + (high[0] - low[0]) * min(max(low[1] / (low[1] - high[1]), 0.1), 0.9)
        else:
            quality = min(max(quality - 35 * 2**attempt * excess, 0), 100)
    if not best:
        raise ValueError(
            f"bpp is {bpp}, but the smallest stream of this image has {8 * len(data) / pixels:.3g} bits a pixel"
        )
    return best
