"""EXIF and XMP data: turning a picture as they say, marking them upright afterwards, and EXIF as the tags of a TIFF."""

import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from torchsim.io.metadata import Metadata
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture

TAG = 274
PREFIX = b"Exif\0\0"
CAMERA, PLACE = 34665, 34853
"""The tags that point to directories of their own."""
TEXTS = (271, 272, 305, 306, 315, 316, 33432)
"""Make, model, software, date, artist, computer and copyright."""
DESCRIPTION = 270
_SOFTWARE = 305
_INTEROPERABILITY = 40965
_ACROSS_AND_DOWN = ((256, 257), (282, 283), (40962, 40963), (41486, 41487))
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))(\d)""")
_SHORT = 3


def oriented_planes(planes: np.ndarray, orientation: object) -> np.ndarray:
    """An array whose last two axes are a picture's, upright."""
    if orientation in (5, 6, 7, 8):
        planes = planes.swapaxes(-2, -1)
    if orientation in (3, 4, 7, 8):
        planes = planes[..., ::-1, :]
    if orientation in (2, 3, 6, 7):
        planes = planes[..., ::-1]
    return planes


def oriented(picture: Picture, orientation: object) -> Picture:
    """The picture upright. An orientation that is not one of 2 to 8 leaves it as it is."""
    return picture.map(lambda planes: oriented_planes(planes, orientation))


def upright(picture: Picture, metadata: dict[Any, Any], reading: ReadOptions) -> Picture:
    """The picture turned as `metadata` says, which has the keys of a Pillow image's `info`."""
    if not metadata or reading.ignore_rotation:
        return picture
    from PIL import Image

    holder = Image.Image()
    holder.info = metadata
    try:
        orientation = holder.getexif().get(TAG)
    except Exception:  # On damaged data the parser raises nearly every kind of error, and the pixels are still good.
        return picture.noting("the EXIF data are damaged, so no rotation was applied")
    return oriented(picture, orientation)


@contextmanager
def _parsing() -> Iterator[None]:
    """On damaged data Pillow warns, or raises nearly any kind of error. Each becomes a `ValueError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            yield
    except Exception as error:
        raise ValueError("the EXIF data are damaged") from error


def _entries(data: bytearray, order: str, start: int) -> tuple[dict[int, int], int]:
    """Where each tag of a directory lies, and where the link to the next directory does."""
    (count,) = struct.unpack_from(f"{order}H", data, start)
    end = start + 2 + 12 * count
    return {struct.unpack_from(f"{order}H", data, place)[0]: place for place in range(start + 2, end, 12)}, end


def _swap_sides(data: bytearray, entries: dict[int, int]) -> None:
    for across, down in _ACROSS_AND_DOWN:
        if across in entries and down in entries:
            first, second = (slice(entries[tag] + 2, entries[tag] + 12) for tag in (across, down))
            data[first], data[second] = data[second], data[first]


def _upright_exif(exif: bytes) -> tuple[bytes, int | None, bool]:
    """The data, the orientation that they had, and whether a thumbnail was unlinked, which would lie on its side.

    They are changed in place, since a maker's notes hold offsets that no other program can move.
    """
    data = bytearray(exif)
    order = {b"II": "<", b"MM": ">"}[exif[:2]]
    entries, link = _entries(data, order, struct.unpack_from(f"{order}I", data, 4)[0])
    if TAG not in entries:
        return exif, None, False
    (kind,) = struct.unpack_from(f"{order}H", data, entries[TAG] + 2)
    form = order + ("H" if kind == _SHORT else "I")
    (orientation,) = struct.unpack_from(form, data, entries[TAG] + 8)
    if not 2 <= orientation <= 8:
        return exif, orientation, False
    struct.pack_into(form, data, entries[TAG] + 8, 1)
    if orientation >= 5:
        _swap_sides(data, entries)
    if orientation >= 5 and CAMERA in entries:
        (start,) = struct.unpack_from(f"{order}I", data, entries[CAMERA] + 8)
        _swap_sides(data, _entries(data, order, start)[0])
    has_thumbnail = any(data[link : link + 4])
    data[link : link + 4] = bytes(4)
    return bytes(data), orientation, has_thumbnail


def upright_metadata(metadata: Metadata) -> Metadata:
    """The metadata of a picture that the reader has turned, so that no viewer turns it again."""
    orientation = None
    if metadata.exif:
        try:
            exif, orientation, had_thumbnail = _upright_exif(metadata.exif)
        except (struct.error, KeyError):
            metadata = metadata.without("exif", "the damaged EXIF data")
        else:
            metadata = replace(metadata, exif=exif).losing(*["the EXIF thumbnail"] * had_thumbnail)
    if metadata.xmp and (found := _XMP_ORIENTATION.search(metadata.xmp)):
        orientation = orientation or int(found[2])
        metadata = replace(metadata, xmp=_XMP_ORIENTATION.sub(rb"\g<1>1", metadata.xmp))
    if orientation not in (5, 6, 7, 8):
        return metadata
    resolution = metadata.resolution
    voxel = metadata.voxel
    return replace(
        metadata,
        resolution=resolution and resolution._replace(across=resolution.down, down=resolution.across),
        voxel=voxel and voxel._replace(width=voxel.height, height=voxel.width),
    )


def _as_stored(value: Any) -> Any:
    """Pillow decodes text as Latin-1, and would write all that is not ASCII as question marks."""
    return value.encode("latin-1", "replace") if isinstance(value, str) else value


def _tags(exif: Any, codes: tuple[int, ...]) -> dict[int, Any]:
    """Some tags of the first directory, and the directories below it as dictionaries."""
    tags = {code: _as_stored(exif[code]) for code in codes if code in exif}
    tags |= {code: dict(exif.get_ifd(code)) for code in (CAMERA, PLACE) if code in exif}
    if _INTEROPERABILITY in tags.get(CAMERA, ()):
        tags[CAMERA][_INTEROPERABILITY] = dict(exif.get_ifd(_INTEROPERABILITY))
    return {code: value for code, value in tags.items() if value}


def of_tiff(file: BinaryIO, *, with_description: bool) -> bytes | None:
    """The tags of a TIFF's first page that other formats hold as EXIF data."""
    from PIL import Image

    file.seek(0)
    header = file.read(16)
    if header[2:4] == b"\0+":  # Pillow does not read the directories of a big-endian BigTIFF.
        raise ValueError("the EXIF data cannot be read")
    with _parsing():
        file.seek(0)
        source, result = Image.Exif(), Image.Exif()
        source.bigtiff = header[2] == ord("+")
        source.endian = "<" if header[:2] == b"II" else ">"
        (start,) = struct.unpack_from(source.endian + ("8xQ" if source.bigtiff else "4xI"), header)
        source.load_from_fp(file, start)
        tags = _tags(source, (*TEXTS, TAG, *[DESCRIPTION] * with_description))
        if tags.get(TAG) == 1:
            del tags[TAG]
        result.update(tags)
        return result.tobytes().removeprefix(PREFIX) if tags.keys() - {_SOFTWARE} else None


def as_tags(exif: bytes) -> dict[int, Any]:
    """The tags for a TIFF's first page, with `CAMERA` and `PLACE` as dictionaries."""
    from PIL import Image

    with _parsing():
        parsed = Image.Exif()
        parsed.load(PREFIX + exif)
        tags = _tags(parsed, (*TEXTS, TAG, DESCRIPTION))
        for code in tags.keys() & {CAMERA, PLACE}:
            directory(code, tags[code], "<", start=8)  # What cannot be packed is found before any work is done.
        return tags


def directory(code: int, tags: dict[int, Any], order: str, *, start: int) -> bytes:
    """`CAMERA` or `PLACE`, packed to lie at `start` in a classic TIFF."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    packed = ImageFileDirectory_v2(b"II*\0\0\0\0\0" if order == "<" else b"MM\0*\0\0\0\0", group=code)
    packed.update(tags)
    return packed.tobytes(start)
