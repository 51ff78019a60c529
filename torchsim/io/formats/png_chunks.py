"""The container of PNG: its chunks and its header."""

import struct
import zlib
from collections.abc import Iterable
from typing import NamedTuple

SIGNATURE = b"\x89PNG\r\n\x1a\n"
GREY = 0
PALETTE = 3
_SAMPLES = {GREY: 1, 2: 3, PALETTE: 1, 4: 2, 6: 4}
_NEEDED = {b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"acTL", b"fcTL", b"fdAT"}
_MOST_TEXT = 1 << 24


class Chunk(NamedTuple):
    """A chunk's type, its content, and the whole of it with length and checksum."""

    kind: bytes
    body: memoryview
    whole: memoryview


class Header(NamedTuple):
    """The fields of IHDR."""

    width: int
    height: int
    bits: int
    colour_type: int
    compression: int = 0
    filter: int = 0
    interlace: int = 0

    @classmethod
    def parse(cls, chunk: Chunk) -> "Header":
        """The header in a file's first chunk."""
        if chunk.kind != b"IHDR" or len(chunk.body) != 13 or chunk.body[9] not in _SAMPLES:
            raise ValueError("its header is damaged")
        return cls(*struct.unpack(">IIBBBBB", chunk.body))

    @property
    def pixel_bytes(self) -> int:
        """The least that the pixels take before compression."""
        return self.height * self.width * _SAMPLES[self.colour_type] * self.bits // 8


def split(data: bytes) -> list[Chunk]:
    """The chunks before IEND. Those that the pixels depend on have their checksums checked."""
    view = memoryview(data)
    place = len(SIGNATURE)
    chunks: list[Chunk] = []
    while True:
        kind = data[place + 4 : place + 8]
        end = place + 12 + int.from_bytes(data[place : place + 4])
        if end > len(data):
            raise ValueError("it is cut short")
        if kind == b"IEND":
            return chunks
        # libpng checks IDAT itself.
        if kind in _NEEDED - {b"IDAT"} and zlib.crc32(view[place + 4 : end - 4]) != int.from_bytes(data[end - 4 : end]):
            raise ValueError(f"its {kind.decode()} chunk is damaged")
        chunks.append(Chunk(kind, view[place + 8 : end - 4], view[place:end]))
        place = end


def make(kind: bytes, body: bytes | memoryview) -> Chunk:
    """A new chunk."""
    whole = memoryview(len(body).to_bytes(4) + kind + body + zlib.crc32(body, zlib.crc32(kind)).to_bytes(4))
    return Chunk(kind, whole[8:-4], whole)


def join(header: Header, chunks: Iterable[Chunk]) -> bytes:
    """A whole file."""
    every = [make(b"IHDR", struct.pack(">IIBBBBB", *header)), *chunks, make(b"IEND", b"")]
    return b"".join([SIGNATURE, *(chunk.whole for chunk in every)])


def text(kind: bytes, content: bytes) -> bytes:
    """The text that follows a keyword."""
    if kind == b"tEXt":
        return content
    is_compressed = kind == b"zTXt" or content[:1] == b"\1"
    stored = content[1:] if kind == b"zTXt" else content[2:].split(b"\0", 2)[-1]
    try:
        return zlib.decompressobj().decompress(stored, _MOST_TEXT) if is_compressed else stored
    except zlib.error:
        return b""
