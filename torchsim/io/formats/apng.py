"""The frames of an animated PNG, and how they are laid over each other."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from torchsim.io.formats import png_chunks
from torchsim.io.formats.png_chunks import Chunk, Header
from torchsim.io.metadata import Timing
from torchsim.io.picture import Picture

_CLEAR = 1
_RESTORE = 2
_MOST_SHORT = 2**16 - 1


class FrameChunk(NamedTuple):
    """A rectangle of pixels still to be decoded. An image that is no part of the animation has no `place`."""

    header: Header
    data: list[Chunk]
    place: tuple[slice, slice] | None = None
    disposal: int = 0
    blends: bool = False


def _controlled(header: Header, control: Chunk) -> FrameChunk:
    _, width, height, left, top, _, _, disposal, blend = struct.unpack(">IIIIIHHBB", control.body)
    if left + width > header.width or top + height > header.height:
        raise ValueError("one of its frames lies outside the image")
    place = slice(top, top + height), slice(left, left + width)
    return FrameChunk(header._replace(width=width, height=height), [], place, disposal, bool(blend))


def find_frames(header: Header, chunks: list[Chunk]) -> list[FrameChunk]:
    """Every image in the file. A still PNG has one."""
    declared = next((int.from_bytes(chunk.body[:4]) for chunk in chunks if chunk.kind == b"acTL"), 0)
    frames: list[FrameChunk] = []
    for chunk in chunks:
        if chunk.kind == b"IDAT":
            frames = frames or [FrameChunk(header, [])]
            frames[0].data.append(chunk)
        elif chunk.kind == b"fcTL" and declared:
            frames.append(_controlled(header, chunk))
        elif chunk.kind == b"fdAT" and declared and frames:
            frames[-1].data.append(png_chunks.make(b"IDAT", chunk.body[4:]))
    if not frames or sum(frame.place is not None for frame in frames) < declared:
        raise ValueError("some of its image data is missing")
    return frames


def _over(top: np.ndarray, bottom: np.ndarray, white: float) -> np.ndarray:
    """Lay (1, S, H, W) samples that end in alpha over others."""
    upper = top[:, -1:] / white
    lower = bottom[:, -1:] / white * (1 - upper)
    opacity = upper + lower
    colour = (top[:, :-1] * upper + bottom[:, :-1] * lower) / np.maximum(opacity, 1e-12)
    return np.rint(np.concatenate([colour, opacity * white], axis=1))


def play(header: Header, frames: list[FrameChunk], decode: Callable[[FrameChunk], Picture]) -> Iterator[Picture]:
    """Each frame as it is shown."""
    canvas = None
    for frame in frames:
        part = decode(frame)
        if frame.place is None:
            yield part
            continue
        assert part.white
        samples = np.concatenate([part.bands, part.alpha_or_opaque], axis=1)
        if canvas is None:
            canvas = np.zeros((*samples.shape[:2], header.height, header.width), samples.dtype)
        region = canvas[:, :, *frame.place]
        before = region.copy()
        region[:] = _over(samples, before, part.white) if frame.blends and before[:, -1].any() else samples
        shown = canvas.copy()
        has_alpha = part.alpha is not None or (shown[:, -1] != part.white).any()
        yield replace(part, bands=shown[:, :-1], alpha=shown[:, -1:] if has_alpha else None, palette=None)
        if frame.disposal == _CLEAR:
            region[:] = 0
        elif frame.disposal == _RESTORE:
            region[:] = before


def _delay(seconds: Fraction) -> tuple[int, int]:
    """A ratio of two 16-bit numbers."""
    seconds = min(seconds, Fraction(_MOST_SHORT))
    return seconds.limit_denominator(_MOST_SHORT // (int(seconds) + 1) or 1).as_integer_ratio()


def animate(stills: list[bytes], timing: Timing | None = None) -> bytes:
    """One file from the PNGs of frames of one size and type, by default shown for a tenth of a second each."""
    delays, plays = timing or Timing((Fraction(1, 10),) * len(stills), plays=0)
    chunks = [png_chunks.make(b"acTL", struct.pack(">II", len(stills), plays))]
    for index, still in enumerate(stills):
        delay = _delay(delays[index])
        first, *rest = png_chunks.split(still)
        header = Header.parse(first)
        data = b"".join(chunk.body for chunk in rest if chunk.kind == b"IDAT")
        control = struct.pack(">IIIIIHHBB", max(2 * index - 1, 0), header.width, header.height, 0, 0, *delay, 0, 0)
        chunks.append(png_chunks.make(b"fcTL", control))
        if index == 0:
            chunks.append(png_chunks.make(b"IDAT", data))
        else:
            chunks.append(png_chunks.make(b"fdAT", (2 * index).to_bytes(4) + data))
    return png_chunks.join(header, chunks)
