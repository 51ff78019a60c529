"""JPEG, and the MPO files that hold several."""

import struct
from dataclasses import replace
from io import BytesIO
from typing import Any, BinaryIO

import numpy as np

from torchsim.io.formats import pillow
from torchsim.io.formats.base import Format, check_size
from torchsim.io.formats.exif import PREFIX, upright
from torchsim.io.metadata import NAMES, Metadata, Resolution
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture

END = b"\xff\xd9"
_SCAN = 0xDA
_FRAME_HEADERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_MP_ENTRIES = 0xB002
_MOST_PIXELS_A_BYTE = 8 * 64  # With Huffman codes, a block of 8×8 takes at least one bit.
_FEW_PIXELS = 1 << 24
_MOST_IN_A_SEGMENT = 65533
_XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
_NATIVE_SEGMENTS = {"COM": (0xFE, "the JPEG's comment"), "APP13": (0xED, "the IPTC data")}
_READ_SEGMENTS = (b"JFIF", PREFIX, _XMP_PREFIX, b"ICC_PROFILE", b"Adobe")
_COARSEST_STEP = 4  # Its rounding costs less than the gain of any denoising that shows.


def _find_marker(data: bytes, kinds: set[int]) -> int | None:
    """The place of the first header segment of one of these kinds."""
    place = 2
    while place + 4 <= len(data) and data[place] == 0xFF:
        if data[place + 1] in kinds:
            return place
        is_filler = data[place + 1] == 0xFF
        place += 1 if is_filler else 2 + int.from_bytes(data[place + 2 : place + 4])
    return None


def declared_pixels(data: bytes) -> int:
    """How many pixels a stream says that it holds, or 0 if it does not say."""
    place = _find_marker(data, _FRAME_HEADERS)
    if place is None:
        return 0
    return int.from_bytes(data[place + 5 : place + 7]) * int.from_bytes(data[place + 7 : place + 9])


def _check_complete(data: bytes, first: np.ndarray) -> None:
    """Refuse a stream that was cut and then closed, whose missing blocks libjpeg fills with mid-grey.

    More bytes before the end mark change such an image, and do not change a whole one.
    """
    from PIL.JpegImagePlugin import JpegImageFile

    scan = _find_marker(data, {_SCAN})
    if scan is None or (first[:, -1, -1] != 128).any():
        return
    end = data.find(END, scan)
    if end < 0:
        return
    longer = pillow.current_frame(JpegImageFile(BytesIO(data[:end] + b"\x55" * 64 + END)))
    if not np.array_equal(longer.bands[0], first):
        raise ValueError("it is cut short")


def _full_frames(image: Any) -> tuple[list[int], tuple[str, ...]]:
    """The places of an MPO's images that are like its first, and notes. The others are previews and depth maps."""
    places = [0]
    first = image.size, image.mode
    for place, entry in enumerate(image.mpinfo[_MP_ENTRIES][1:], 1):
        kind = entry["Attribute"]["MPType"]
        if "Thumbnail" in kind:
            continue
        try:
            image.seek(place)
        except (ValueError, SyntaxError, OSError):
            if kind.startswith("Multi-Frame"):
                raise ValueError("it is cut short") from None
            # Editors drop the extra images, and keep the list of them.
            return places, ("some of the images that the file lists are not in it",)
        if (image.size, image.mode) == first:
            places.append(place)
    return places, ()


def read(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The photograph, or each view of a stereo photograph."""
    from PIL.JpegImagePlugin import jpeg_factory

    data = file.read()
    image = jpeg_factory(BytesIO(data))
    metadata = dict(image.info)
    check_size(image.height, image.width)
    if image.height * image.width > max(_MOST_PIXELS_A_BYTE * len(data), _FEW_PIXELS):
        raise ValueError("it is cut short")
    places, notes = _full_frames(jpeg_factory(BytesIO(data))) if image.format == "MPO" else ([0], ())
    picture = pillow.read_frames(image, places, reading).noting(*notes)
    if reading.frame in (None, 1):
        _check_complete(data, picture.bands[0])
    return upright(replace(picture, profile=metadata.get("icc_profile")), metadata, reading)


def _resolution(image: Any) -> Resolution | None:
    """That of the JFIF header, or else of the EXIF data. Pillow says 72 where they say nothing."""
    across, down = image.info.get("jfif_density", (1, 1))
    unit = image.info.get("jfif_unit")
    if unit in (1, 2):
        scale = 2.54 if unit == 2 else 1
        return Resolution(scale * across, scale * down)
    exif = image.getexif()
    if exif.get(282) and exif.get(283) and exif.get(296, 2) in (2, 3):
        scale = 2.54 if exif.get(296) == 3 else 1
        return Resolution(scale * float(exif[282]), scale * float(exif[283]))
    return None if across == down else Resolution(across, down, is_absolute=False)


def _read_metadata(file: BinaryIO, reading: ReadOptions) -> Metadata:
    """The segments before the first image."""
    from PIL.JpegImagePlugin import JpegImageFile

    image = JpegImageFile(file)
    native: dict[str, list[bytes]] = {}
    lost = []
    for kind, body in image.applist:
        if kind in _NATIVE_SEGMENTS:
            marker, name = _NATIVE_SEGMENTS[kind]
            native.setdefault(name, []).append(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body)
        elif body.startswith(b"MPF\0"):
            lost.append("the JPEG's previews, depth maps and gain maps")
        elif not body.startswith(_READ_SEGMENTS):
            lost.append(f"the JPEG's {kind} segment")
    tables = tuple(image.quantization[layer[3]] for layer in image.layer)
    metadata = pillow.metadata_of(image).losing(*lost)
    return replace(metadata, resolution=_resolution(image), quantisation=tables, format="JPEG", native=native)


def _fit_metadata(metadata: Metadata, picture: Picture) -> Metadata:
    if (dots := metadata.resolution) and not (dots.is_absolute and all(1 <= side < 2**16 for side in dots[:2])):
        metadata = metadata.without("resolution")
    for part, prefix in (("exif", PREFIX), ("xmp", _XMP_PREFIX)):
        if len(prefix) + len(getattr(metadata, part) or b"") > _MOST_IN_A_SEGMENT:
            metadata = metadata.without(part, f"{NAMES[part]}, which are too long for a JPEG")
    return metadata


def _write(file: BinaryIO, picture: Picture) -> None:
    luma, *chroma = picture.metadata.quantisation or ([1] * 64,)  # What was no JPEG gets the finest steps.
    qtables = [
        [max(min(*steps, _COARSEST_STEP), 1) for steps in zip(*tables, strict=True)]
        for tables in ([luma], chroma or [luma])
    ]
    segments = b"".join(picture.metadata.native_parts)
    pillow.write(file, picture, format="JPEG", subsampling="4:4:4", qtables=qtables, extra=segments)


JPEG = Format(
    name="JPEG",
    suffixes=(".jpg", ".jpeg", ".jpe", ".jfif"),
    magic=rb"\xff\xd8\xff",
    read=read,
    read_metadata=_read_metadata,
    write=_write,
    most_bits=8,
    metadata=("profile", "exif", "xmp", "resolution"),
    fit_metadata=_fit_metadata,
)
