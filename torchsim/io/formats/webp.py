"""WebP, still or animated."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from io import BytesIO
from typing import BinaryIO

from torchsim.io.formats import pillow
from torchsim.io.formats.base import Format, check_size
from torchsim.io.formats.exif import upright
from torchsim.io.metadata import Metadata
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture, from_pixels

_METADATA = {b"EXIF": "exif", b"XMP ": "xmp"}


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """The kind and the content of each chunk."""
    place = 12
    end = 8 + int.from_bytes(data[4:8], "little")
    if end > len(data):
        raise ValueError("it is cut short")
    while place + 8 <= end:
        length = int.from_bytes(data[place + 4 : place + 8], "little")
        yield data[place : place + 4], memoryview(data)[place + 8 : place + 8 + length]
        place += 8 + length + length % 2


def read(file: BinaryIO, reading: ReadOptions) -> Picture:
    """Each frame as it is shown, laid over those before it."""
    import imagecodecs
    from PIL.WebPImagePlugin import WebPImageFile

    data = file.read()
    chunks = dict(_chunks(data))
    if canvas := chunks.get(b"VP8X"):  # Without this chunk, a side cannot exceed 16384.
        width, height = int.from_bytes(canvas[4:7], "little") + 1, int.from_bytes(canvas[7:10], "little") + 1
        check_size(height, width)
    if b"ANMF" in chunks:
        image = WebPImageFile(BytesIO(data))
        picture = pillow.read_frames(image, range(image.n_frames), reading)
    else:  # Pillow would apply its own pixel limit.
        picture = from_pixels(imagecodecs.webp_decode(data)[None])
    picture = replace(picture, profile=bytes(chunks.get(b"ICCP", b"")))
    return upright(picture, {key: bytes(chunks[kind]) for kind, key in _METADATA.items() if kind in chunks}, reading)


def _read_metadata(file: BinaryIO, reading: ReadOptions) -> Metadata:
    from PIL.WebPImagePlugin import WebPImageFile

    image = WebPImageFile(file)
    return replace(pillow.metadata_of(image), timing=pillow.timing_of(image, plays=image.info["loop"]))


WEBP = Format(
    name="WebP",
    suffixes=(".webp",),
    magic=rb"RIFF....WEBP",
    read=read,
    read_metadata=_read_metadata,
    write=partial(pillow.write, format="WEBP", lossless=True, exact=True),
    most_bits=8,
    alpha=True,
    metadata=("profile", "exif", "xmp"),
    written_space=lambda picture: "RGB",  # It has no grey.
)
