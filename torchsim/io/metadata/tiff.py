"""The metadata of a TIFF, from the tags of its first page and to them."""

import struct
from dataclasses import replace
from io import BytesIO
from typing import Any, BinaryIO

from torchsim.io.formats import orientation
from torchsim.io.formats.logs import held_back
from torchsim.io.formats.tiff_stacks import opened
from torchsim.io.metadata import exif
from torchsim.io.metadata.record import NAMES, Metadata, Resolution
from torchsim.io.metadata.tiff_layout import layout_of, voxel_of
from torchsim.io.options import Reading
from torchsim.io.picture import Picture, usual_white

_PROFILE = 34675
_XMP = 700
_NO_DATA = 42113
_MOST_CLASSIC_BYTES = 2**32 - 2**26
_BYTE = 1
_ASCII = 2
_SHORT = 3
_LONG = 4
_INCHES = {2: 1.0, 3: 1 / 2.54, 4: 1 / 25.4, 5: 1 / 25400}  # Of each unit of resolution.
_OF_PIXELS = {*range(254, 267), 273, *range(277, 285), 292, 293, 296, 297, 317, 320, *range(322, 326), 332}
_OF_PIXELS |= {*range(338, 342), 347, *range(512, 533), 32997, 32998}
_READ = {*_OF_PIXELS, *exif.TEXTS, exif.DESCRIPTION, exif.CAMERA, exif.PLACE, orientation.TAG, _PROFILE, _XMP}
_OF_IMAGEJ = "ImageJ's labels, colours and overlays"
_OF_MAPS = "the GeoTIFF tags"
_NATIVE = {
    **dict.fromkeys((50838, 50839), _OF_IMAGEJ),
    **dict.fromkeys((33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113), _OF_MAPS),
    **dict.fromkeys((269, 285, 286, 287), "the TIFF's names and position"),
    **dict.fromkeys((301, 318, 319), "the TIFF's colour tags"),
    33723: "the IPTC data",
}
_STAND_INS = {exif.CAMERA: exif.CAMERA - 1, exif.PLACE: exif.PLACE + 1}
"""tifffile writes no directories, so unassigned tags hold their places in the order."""


def _stored(file: BinaryIO, tag: Any) -> bytes:
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)


def _resolution(page: Any) -> Resolution | None:
    across, down = page.resolution
    inches = _INCHES.get(page.resolutionunit)
    if 282 not in page.tags or (inches is None and across == down == 1):
        return None
    return Resolution(across / (inches or 1), down / (inches or 1), is_absolute=inches is not None)


def _no_data(page: Any) -> float | None:
    try:
        return float(page.tags[_NO_DATA].value.replace(",", "."))
    except (KeyError, AttributeError, ValueError):
        return None


def _tags(file: BinaryIO, page: Any) -> Metadata:
    native: dict[str, list[tuple[Any, ...]]] = {}
    lost = []
    for tag in page.tags.values():
        if tag.code in _NATIVE:
            copy = tag.code, int(tag.dtype), tag.count, _stored(file, tag), True
            native.setdefault(_NATIVE[tag.code], []).append(copy)
        elif tag.code not in _READ:
            lost.append("the TIFF's smaller copies" if tag.name == "SubIFDs" else f"the TIFF tag {tag.name}")
    profile, xmp = (_stored(file, page.tags[code]) if code in page.tags else None for code in (_PROFILE, _XMP))
    return Metadata(profile=profile, xmp=xmp, resolution=_resolution(page), home="TIFF", native=native).losing(*lost)


def read(file: BinaryIO, reading: Reading) -> Metadata:
    """The tags of the first page, and how the stacks lie."""
    with held_back("tifffile"), opened(file, reading.axes) as (tiff, stacks, _):
        page = tiff.pages.first
        tag = page.tags.get(exif.DESCRIPTION)
        layout = layout_of(tiff, stacks, _stored(file, tag).rstrip(b"\0")) if tag else None
        metadata = replace(_tags(file, page), voxel=voxel_of(tiff), no_data=_no_data(page), byte_order=tiff.byteorder)
        is_described = tiff.series[0].kind not in ("generic", "uniform") or tiff.is_imagej or tiff.is_ome
        if is_described and layout is None:
            metadata = metadata.losing(NAMES["layout"])
        has_exif = any(code in page.tags for code in {*exif.TEXTS, exif.CAMERA, exif.PLACE, orientation.TAG} - {305})
        is_turned = page.tags.valueof(orientation.TAG, 1) != 1
    metadata = replace(metadata, layout=layout)
    if is_turned and _OF_MAPS in metadata.native:
        metadata = _dropped(metadata, _OF_MAPS)
    if not has_exif and (is_described or tag is None):
        return metadata
    try:
        return replace(metadata, exif=exif.of_tiff(file, with_description=not is_described))
    except ValueError:
        return metadata.losing(NAMES["exif"])


def _dropped(metadata: Metadata, name: str) -> Metadata:
    return replace(metadata, native={key: tags for key, tags in metadata.native.items() if key != name}).losing(name)


def is_big(picture: Picture) -> bool:
    """Whether the picture needs a BigTIFF."""
    return picture.bands.nbytes + (0 if picture.alpha is None else picture.alpha.nbytes) > _MOST_CLASSIC_BYTES


def fit(metadata: Metadata, picture: Picture) -> Metadata:
    """Without the tags that would mislead or cannot be written."""
    if metadata.resolution and max(metadata.resolution[:2]) >= 2**32:
        metadata = metadata.without("resolution")
    is_packed = picture.white not in (None, usual_white(picture.bands.dtype))
    is_wide = picture.bands.dtype.str[1:] in ("i8", "u8")
    if metadata.layout is None and (picture.is_rgb or is_packed or is_wide or picture.alpha is not None):
        metadata = metadata.without("voxel")  # Only OME could give it, which is not written for these.
    if metadata.layout is None and _OF_IMAGEJ in metadata.native:
        metadata = _dropped(metadata, _OF_IMAGEJ)
    try:
        tags = exif.as_tags(metadata.exif) if metadata.exif else {}
    except ValueError:
        return metadata.without("exif", "the damaged EXIF data")
    return metadata.without("exif") if is_big(picture) and tags.keys() & _STAND_INS else metadata


def _text(value: Any) -> bytes:
    return value if isinstance(value, bytes) else str(value).encode()


def options_of(metadata: Metadata) -> tuple[dict[str, Any], dict[int, Any]]:
    """tifffile's keywords for the first page, and the directories that `with_directories` must then add."""
    tags = exif.as_tags(metadata.exif) if metadata.exif else {}
    directories = {code: tags.pop(code) for code in _STAND_INS if code in tags}
    extras = [*metadata.native_parts, *((_STAND_INS[code], _LONG, 1, 0, True) for code in directories)]
    options: dict[str, Any] = {}
    for code, value in tags.items():
        if code in (exif.DESCRIPTION, 305):
            options["description" if code == exif.DESCRIPTION else "software"] = _text(value)
        elif code == orientation.TAG:
            extras.append((code, _SHORT, 1, value, True))
        else:
            extras.append((code, _ASCII, 0, _text(value), True))
    if metadata.profile:
        options["iccprofile"] = metadata.profile
    if metadata.xmp:
        extras.append((_XMP, _BYTE, len(metadata.xmp), metadata.xmp, True))
    return options | {"extratags": extras}, directories


def resolution_options(resolution: Resolution | None) -> dict[str, Any]:
    """tifffile's keywords for every page."""
    if resolution is None:
        return {}
    return {"resolution": resolution[:2], "resolutionunit": "INCH" if resolution.is_absolute else "NONE"}


def with_directories(written: bytes, directories: dict[int, Any]) -> bytearray:
    """A classic TIFF with the EXIF directories appended, and the tags that stood in for them pointing there."""
    import tifffile

    data = bytearray(written)
    with held_back("tifffile"), tifffile.TiffFile(BytesIO(written)) as tiff:
        for code, tags in directories.items():
            data += bytes(len(data) % 2)
            place = tiff.pages.first.tags[_STAND_INS[code]].offset
            struct.pack_into(f"{tiff.byteorder}HHII", data, place, code, _LONG, 1, len(data))
            data += exif.directory(code, tags, tiff.byteorder, start=len(data))
    return data
