"""Damage to a container or its packets, at which a decoder would stop early, skip ahead or paint over."""

import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

_DAMAGED = "it is damaged or cut short"
_END_TO_END = ("yuv4mpegpipe", "rawvideo", "ivf")  # Their last packet ends where the file does.
_PACKET_SIZES = (188, 192, 204)  # Of a transport stream.
_SYNC = 0x47
_PARSER_DELAY = 2
_SEGMENT = b"\x18\x53\x80\x67"
_CLUSTER = b"\x1f\x43\xb6\x75"
_CHECKSUM = b"\xbf\x84"
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_ONES = 2**32 - 1


def top_boxes(file: BinaryIO) -> dict[bytes, slice]:
    """Where the content of the first box of each kind lies, in MP4 and its kin. One that is cut short is refused."""
    found: dict[bytes, slice] = {}
    place = 0
    end = os.fstat(file.fileno()).st_size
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
    if length != 2**32 - 1 and 8 + length > os.fstat(file.fileno()).st_size:
        raise ValueError("it is cut short")


def _element(file: int, place: int) -> tuple[bytes, int, int | None]:
    """The kind of a Matroska element, where its content starts, and where that ends, if it says."""
    head = os.pread(file, 12, place).ljust(12, b"\0")
    split = 9 - head[0].bit_length()  # Each number starts with as many zero bits as it has further bytes.
    width = 9 - head[split].bit_length()
    unknown = 2 ** (7 * width) - 1
    length = int.from_bytes(head[split : split + width]) & unknown
    start = place + split + width
    return head[:split], start, None if length == unknown else start + length


def _segment(file: int) -> tuple[int, int]:
    """Where the content of a Matroska file lies. One that was written to a pipe does not say, and counts as empty."""
    place = os.pread(file, 1024, 0).find(_SEGMENT)
    _, start, end = _element(file, place) if place >= 0 else (b"", 0, 0)
    return start, end or start


def check_matroska(file: BinaryIO) -> None:
    """Refuse a Matroska or WebM file that is shorter than it says."""
    if _segment(file.fileno())[1] > os.fstat(file.fileno()).st_size:
        raise ValueError("it is cut short")


def _with_intact_clusters(packets: Iterable[Any], file: int) -> Iterator[Any]:
    """FFmpeg writes a checksum for each cluster and reads none. From a damaged one it skips to the next."""
    place, last = _segment(file)
    for packet in packets:
        while place < last and (packet.pos is None or place <= packet.pos):  # The final packet has no place.
            kind, start, end = _element(file, place)
            if len(kind) not in (1, 4) or (end or last) > last:
                raise ValueError(_DAMAGED)
            if kind == _CLUSTER and end and os.pread(file, 2, start) == _CHECKSUM:
                content = memoryview(os.pread(file, end - start, start))
                if zlib.crc32(content[6:]) != int.from_bytes(content[2:6], "little"):
                    raise ValueError(_DAMAGED)
            place = end or last
        yield packet


def _with_intact_slices(packets: Iterable[Any]) -> Iterator[Any]:
    """FFV1's decoder conceals a slice whose CRC fails. If one frame has no remainder, the stream has CRCs."""
    verdicts = set()
    for packet in packets:
        if packet.size:  # This is zlib's CRC with the bits in the other order, and not inverted.
            verdicts.add(zlib.crc32(bytes(packet).translate(_MIRRORED), _ONES) == _ONES)
        if len(verdicts) > 1:
            raise ValueError(_DAMAGED)
        yield packet


def _starts_a_segment(packet: Any, file: int) -> bool:
    """Whether it is a key frame at which a transport stream's continuity counter starts anew."""
    if not packet.is_keyframe or packet.pos is None:
        return False
    head = os.pread(file, 8, packet.pos)
    return head[7 if head[4] == _SYNC else 3] % 16 == 0  # In M2TS a time comes first.


def _with_no_gaps(packets: Iterable[Any], file: int, container: str) -> Iterator[Any]:
    """FFmpeg also marks a packet as corrupt just before the place where transport streams were joined."""
    size = os.fstat(file).st_size
    end = size
    suspects: list[int] = []
    for number, packet in enumerate(packets):
        if packet.is_corrupt and container != "rawvideo":
            suspects.append(number)
        if suspects and container == "mpegts" and _starts_a_segment(packet, file):
            suspects.clear()
        if suspects and (container != "mpegts" or number >= suspects[0] + _PARSER_DELAY):
            raise ValueError(_DAMAGED)
        if packet.size and container in _END_TO_END:
            end = packet.pos + packet.size + (12 if container == "ivf" else 0)
        yield packet
    if suspects or end < size or (container == "mpegts" and all(size % length for length in _PACKET_SIZES)):
        raise ValueError("it is cut short")


def checked_packets(container: Any, video: Any, file: int) -> Iterator[Any]:
    """All of a stream, with the empty packet that makes a decoder give what it has held back.

    `file` is the container's descriptor, which is read without moving it.
    """
    packets = _with_no_gaps(container.demux(video), file, container.format.name)
    if "matroska" in container.format.name:
        packets = _with_intact_clusters(packets, file)
    if video.codec_context.name == "ffv1":
        packets = _with_intact_slices(packets)
    # Theora repeats a frame with an empty packet, which FFmpeg skips.
    return (packet for packet in packets if packet.size or packet.pts is None)
