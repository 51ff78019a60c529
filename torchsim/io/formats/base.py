"""What the formats share: the record in which each describes itself, the limit on size, and quiet decoders."""

import logging
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, BinaryIO, NamedTuple

from torchsim.io.metadata import Metadata, Voxel
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture

MAX_PIXELS = 1 << 29
"""The most pixels that a file may claim: 537 million, over three times the largest camera sensors."""


_LOCK = threading.Lock()


class Rank(IntEnum):
    """When a file in a folder counts. Beside those of an earlier rank, it is mostly a preview or a second copy."""

    IMAGE = 0
    CODED = 1
    """Unless an image has its name, which is then its decoded copy."""
    OTHER = 2
    """Only in a folder without the first two."""
    RARE = 3
    """Likewise, and unless one of the third rank has its name."""


class Encoding(NamedTuple):
    """FFmpeg's names for a container and a codec, the codec's options, and its layouts in place of planar ones."""

    container: str
    codec: str
    options: dict[str, str]
    layouts: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class Format:
    """A file format.

    Attributes:
        name: What `Metadata.format` calls it.
        suffixes: Its extensions, which choose it for writing and find it in folders.
        rank: When it counts in a folder.
        magic: A pattern for the first bytes of a file, which choose it for reading.
        read: Decodes the frames that are asked for, and only those where the format allows. It raises `ValueError`
            with a reason that can follow "cannot read PATH: ".
        stream: Gives all frames a few at a time, in a format that holds long sequences.
        read_metadata: What the file says beside its samples.
        read_geometry: Whether its frames are the slices of a volume, and the size of a voxel.
        read_header: What `aligned_readings` must know of a video or a volume.
        is_video: Whether FFmpeg decodes it.
        write: Writes a picture that it can hold. None if it is only read, or written as a clip.
        encoding: How a clip is written.
        most_bits: Those of the unsigned integers that it holds, or None for numbers of any type.
        alpha, any_bands, frames: Whether it holds alpha, other than one or three bands, and several frames.
        keeps_white: Whether it can say that white is the picture's, where that is not its type's own.
        would_lose: What else of a picture's samples it would not keep, if anything.
        metadata: The fields of `Metadata` that it holds.
        fit_metadata: Takes out those values of them that it cannot hold.
        written_space: The colour space that it writes a picture in, which a profile must describe.
    """

    name: str
    suffixes: tuple[str, ...]
    rank: Rank = Rank.IMAGE
    magic: bytes
    read: Callable[[BinaryIO, ReadOptions], Picture]
    stream: Callable[[BinaryIO, ReadOptions], Iterator[Picture]] | None = None
    read_metadata: Callable[[BinaryIO, ReadOptions], Metadata] = lambda file, reading: Metadata()
    read_geometry: Callable[[BinaryIO, ReadOptions], tuple[bool, Voxel | None]] = lambda file, reading: (False, None)
    read_header: Callable[[BinaryIO, ReadOptions], Any] = lambda file, reading: None
    is_video: bool = False
    write: Callable[[BinaryIO, Picture], None] | None = None
    encoding: Encoding | None = None
    most_bits: int | None = None
    alpha: bool = False
    any_bands: bool = False
    frames: bool = False
    keeps_white: Callable[[Picture], bool] = lambda picture: False
    would_lose: Callable[[Picture], str | None] = lambda picture: None
    metadata: tuple[str, ...] = ()
    fit_metadata: Callable[[Metadata, Picture], Metadata] = lambda metadata, picture: metadata
    written_space: Callable[[Picture], str] = lambda picture: "RGB" if picture.bands.shape[1] >= 3 else "grey"


def unkept_metadata(name: str) -> Callable[[BinaryIO, ReadOptions], Metadata]:
    """`Format.read_metadata` for a format whose metadata are never carried over."""
    return lambda file, reading: Metadata().losing(name)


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


@contextmanager
def captured_logs(logger_name: str) -> Iterator[list[str]]:
    """Collect the complaints that this thread logs to a library's logger, in place of showing them."""
    logger = logging.getLogger(logger_name)
    thread = threading.get_ident()
    messages: list[str] = []

    def is_shown(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread or record.levelno < logging.WARNING:
            return True
        messages.append(record.getMessage())
        return False

    with _LOCK:  # A new list each time, as another thread may be going through the old one.
        logger.filters = [*logger.filters, is_shown]
    try:
        yield messages
    finally:
        with _LOCK:
            logger.filters = [other for other in logger.filters if other is not is_shown]
