"""The container that both codecs write. docs/codecs.md gives its layout. Its sections are compressed as in:

Deutsch (1996), "DEFLATE compressed data format specification version 1.3", https://doi.org/10.17487/RFC1951
"""

import struct
import zlib
from collections.abc import Sequence

import numpy as np

_VERSION = 1
_HEADER = struct.Struct(">4sBBII")
MAX_PIXELS = 1 << 28


def padded_pixels(height: int, width: int, multiple: int) -> int:
    """The pixels of a plane once it is padded to whole blocks, which is what a codec works on. Too many are refused."""
    count = (height + -height % multiple) * (width + -width % multiple)
    if count > 2 * MAX_PIXELS:
        raise ValueError(
            f"a stream of {height}×{width} fills {count:,} pixels of whole blocks, over the limit of {2 * MAX_PIXELS:,}"
        )
    return count


def _deflate(content: bytes, strategy: int) -> bytes:
    coder = zlib.compressobj(9, zlib.DEFLATED, -15, 9, strategy)
    return coder.compress(content) + coder.flush()


def write_stream(magic: bytes, shape: Sequence[int], sections: Sequence[np.ndarray]) -> bytes:
    """A stream for a (C, H, W) image. Each section is bytes, under Huffman codes of its own."""
    strategies = zlib.Z_HUFFMAN_ONLY, zlib.Z_RLE, zlib.Z_FILTERED
    coded = [min((_deflate(part.astype(np.uint8).tobytes(), way) for way in strategies), key=len) for part in sections]
    body = _HEADER.pack(magic, _VERSION, *shape) + b"".join(coded)
    return body + zlib.crc32(body).to_bytes(4, "big")


def require(condition: object, what: str) -> None:
    """Refuse a stream in which `condition` does not hold."""
    if not condition:
        raise ValueError(f"the stream is damaged: {what}")


class Reader:
    """The sections of a stream, in order. Nothing is allocated for a size until the bytes for it have been found."""

    def __init__(self, data: bytes, magic: bytes, codec: str) -> None:
        if not isinstance(data, (bytes, bytearray, memoryview)):
            raise TypeError(f"data must be bytes, got {type(data).__name__}")
        data = bytes(data)
        if not data.startswith(magic):
            raise ValueError(f"this is not a stream of the {codec} codec, which starts with {magic!r}")
        require(len(data) >= _HEADER.size + 4, "it is cut short")
        _, version, *self.shape = _HEADER.unpack_from(data)
        if version != _VERSION:
            raise ValueError(f"the stream has version {version}, and this torchsim reads version {_VERSION}")
        require(
            zlib.crc32(data[:-4]).to_bytes(4, "big") == data[-4:], "its checksum is wrong, so it was cut or altered"
        )
        require(self.shape[0] in (1, 3) and 0 < self.shape[1] * self.shape[2] <= MAX_PIXELS, "its size is impossible")
        self._rest = data[_HEADER.size : -4]

    def take(self, count: int, *, exact: bool = True) -> np.ndarray:
        """The next section, as int64. It must hold `count` bytes, or unless `exact` no more."""
        decoder = zlib.decompressobj(-15)
        try:
            content = decoder.decompress(self._rest, count + 1)
        except zlib.error as error:
            raise ValueError(f"the stream is damaged: {error}") from error
        is_right = len(content) == count if exact else len(content) <= count
        require(decoder.eof and is_right, "a section has the wrong length")
        self._rest = decoder.unused_data
        return np.frombuffer(content, np.uint8).astype(np.int64)

    def finish(self) -> None:
        """Refuse bytes that are left over."""
        require(not self._rest, "it goes on past its last section")
