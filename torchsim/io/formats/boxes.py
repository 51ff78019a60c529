"""The lengths that containers declare, which tell whether a file is whole. Their decoders would just stop early."""

import os
import struct
from typing import BinaryIO


def _size_of(file: BinaryIO) -> int:
    return file.seek(0, os.SEEK_END)


def top_boxes(file: BinaryIO) -> dict[bytes, slice]:
    """Where the content of the first box of each kind lies, in MP4 and its kin. One that is cut short is refused."""
    found: dict[bytes, slice] = {}
    place = 0
    end = _size_of(file)
    while place + 8 <= end:
        file.seek(place)
        length, kind = struct.unpack(">I4s", file.read(8))
        if length == 1:
            length = int.from_bytes(file.read(8), "big")
        length = length or end - place
        if length < 8 or not all(32 <= letter < 127 for letter in kind):  # Some programs append data of their own.
            break
        if place + length > end:
            raise ValueError("it is cut short")
        found.setdefault(kind, slice(file.tell(), place + length))
        place += length
    return found


def check_riff(file: BinaryIO) -> None:
    """Refuse an AVI that is shorter than it says. One that was written to a pipe does not say."""
    file.seek(4)
    length = int.from_bytes(file.read(4), "little")
    if length != 2**32 - 1 and 8 + length > _size_of(file):
        raise ValueError("it is cut short")
