"""GIF, still or animated."""

import struct
from dataclasses import replace
from io import BytesIO
from typing import BinaryIO

from torchsim.io.formats.base import Format, check_size
from torchsim.io.formats.pillow import read_frames, timing_of
from torchsim.io.metadata import Metadata
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture

_EXTENSION, _IMAGE, _END = b"!,;"
_PROFILE = b"!\xff\x0bICCRGBG1012"


def _palette_length(flags: int) -> int:
    return 3 * (2 << (flags & 7)) if flags & 0x80 else 0


def _after_blocks(data: bytes, place: int) -> int:
    while data[place]:
        place += data[place] + 1
    return place + 1


def _count_frames(data: bytes) -> tuple[int, bool]:
    """The number of frames, and whether the end mark is there. Pillow would take a cut for the end of the animation."""
    width, height, flags = struct.unpack_from("<HHB", data, 6)
    place = 13 + _palette_length(flags)
    frames = 0
    while place < len(data) and data[place] != _END:
        if data[place] == _EXTENSION:
            place = _after_blocks(data, place + 2)
        elif data[place] == _IMAGE:
            left, top, columns, rows, flags = struct.unpack_from("<HHHHB", data, place + 1)
            width, height = max(width, left + columns), max(height, top + rows)
            check_size(height, width)
            place = _after_blocks(data, place + 11 + _palette_length(flags))
            frames += 1
        else:
            place += 1  # Some writers leave a stray byte between blocks.
    return frames, place < len(data)


def _profile(data: bytes) -> bytes | None:
    """The profile in an application extension, whose blocks each start with their length."""
    place = len(data.partition(_PROFILE)[0]) + len(_PROFILE)
    blocks = []
    while place < len(data) and data[place]:
        blocks.append(data[place + 1 : place + 1 + data[place]])
        place += 1 + data[place]
    return b"".join(blocks) or None


def read(file: BinaryIO, reading: ReadOptions) -> Picture:
    """Each frame as it is shown, laid over those before it."""
    from PIL.GifImagePlugin import GifImageFile

    data = file.read()
    try:
        frames, has_end = _count_frames(data)
    except (IndexError, struct.error):
        raise ValueError("it is cut short") from None
    picture = replace(read_frames(GifImageFile(BytesIO(data)), range(frames), reading), profile=_profile(data))
    return picture if has_end else picture.noting("the end mark is missing, so later frames may have been cut off")


def _read_metadata(file: BinaryIO, reading: ReadOptions) -> Metadata:
    """Its timing. A GIF counts its repeats, and so not the first time that it plays."""
    from PIL.GifImagePlugin import GifImageFile

    image = GifImageFile(file)
    repeats = image.info.get("loop")
    lost = ["the GIF's comment"] * ("comment" in image.info)
    return Metadata(timing=timing_of(image, plays=1 if repeats is None else repeats and repeats + 1)).losing(*lost)


GIF = Format(name="GIF", suffixes=(".gif",), magic=rb"GIF8[79]a", read=read, read_metadata=_read_metadata)
