"""Writing TIFF: as the stack that was read, as an OME stack where a voxel's size is known, or as plain pages."""

import struct
from io import BytesIO
from typing import Any, BinaryIO

import numpy as np

from torchsim.io.formats import exif
from torchsim.io.formats.base import captured_logs
from torchsim.io.formats.tiff_metadata import OF_IMAGEJ, XMP
from torchsim.io.metadata import MILLIMETRES, Metadata
from torchsim.io.picture import Picture, usual_white

_MOST_CLASSIC_BYTES = 2**32 - 2**26
_BYTE = 1
_ASCII = 2
_SHORT = 3
_LONG = 4
_PLACEHOLDERS = {exif.CAMERA: exif.CAMERA - 1, exif.PLACE: exif.PLACE + 1}
"""tifffile writes no directories, so unassigned tags hold their places in the order."""


def _is_big(picture: Picture) -> bool:
    """Whether the picture needs a BigTIFF."""
    return picture.bands.nbytes + (0 if picture.alpha is None else picture.alpha.nbytes) > _MOST_CLASSIC_BYTES


def fit_metadata(metadata: Metadata, picture: Picture) -> Metadata:
    """Without the tags that would mislead or cannot be written."""
    if metadata.resolution and max(metadata.resolution[:2]) >= 2**32:
        metadata = metadata.without("resolution")
    is_packed = picture.white not in (None, usual_white(picture.bands.dtype))
    is_wide = picture.bands.dtype.str[1:] in ("i8", "u8")
    if metadata.layout is None and (picture.is_rgb or is_packed or is_wide or picture.alpha is not None):
        metadata = metadata.without("voxel")  # Only OME could give it, which is not written for these.
    if metadata.layout is None:
        metadata = metadata.without(OF_IMAGEJ)
    try:
        tags = exif.as_tags(metadata.exif) if metadata.exif else {}
    except ValueError:
        return metadata.without("exif", "the damaged EXIF data")
    return metadata.without("exif") if _is_big(picture) and tags.keys() & _PLACEHOLDERS else metadata


def _text(value: Any) -> bytes:
    return value if isinstance(value, bytes) else str(value).encode()


def _options_of(metadata: Metadata) -> tuple[dict[str, Any], dict[int, Any]]:
    """tifffile's keywords for the first page, and the directories that `_with_directories` must then add."""
    tags = exif.as_tags(metadata.exif) if metadata.exif else {}
    directories = {code: tags.pop(code) for code in _PLACEHOLDERS if code in tags}
    extras = [*metadata.native_parts, *((_PLACEHOLDERS[code], _LONG, 1, 0, True) for code in directories)]
    options: dict[str, Any] = {}
    for code, value in tags.items():
        if code in (exif.DESCRIPTION, 305):
            options["description" if code == exif.DESCRIPTION else "software"] = _text(value)
        elif code == exif.TAG:
            extras.append((code, _SHORT, 1, value, True))
        else:
            extras.append((code, _ASCII, 0, _text(value), True))
    if metadata.profile:
        options["iccprofile"] = metadata.profile
    if metadata.xmp:
        extras.append((XMP, _BYTE, len(metadata.xmp), metadata.xmp, True))
    return options | {"extratags": extras}, directories


def _with_directories(written: bytes, directories: dict[int, Any]) -> bytearray:
    """A classic TIFF with the EXIF directories appended, and the tags that stood in for them pointing there."""
    import tifffile

    data = bytearray(written)
    with captured_logs("tifffile"), tifffile.TiffFile(BytesIO(written)) as tiff:
        for code, tags in directories.items():
            data += bytes(len(data) % 2)
            place = tiff.pages.first.tags[_PLACEHOLDERS[code]].offset
            struct.pack_into(f"{tiff.byteorder}HHII", data, place, code, _LONG, 1, len(data))
            data += exif.directory(code, tags, tiff.byteorder, start=len(data))
    return data


def _sample_options(picture: Picture, count: int, *, is_planar: bool = False) -> dict[str, Any]:
    """For pages of `count` samples a pixel. A white that is not its type's own is kept by packing fewer bits."""
    has_alpha = picture.alpha is not None
    is_rgb = picture.is_rgb and count - has_alpha >= 3
    options: dict[str, Any] = {"photometric": "rgb" if is_rgb else "minisblack", "metadata": None}
    if count > 1:
        extras = ["unspecified"] * (count - has_alpha - (3 if is_rgb else 1)) + ["unassalpha"] * has_alpha
        options |= {"planarconfig": "separate" if is_planar else "contig", "extrasamples": extras or None}
    if picture.white and picture.white != usual_white(picture.bands.dtype):
        options["bitspersample"] = int(picture.white).bit_length()
    else:
        options["compression"] = "zlib"
    if resolution := picture.metadata.resolution:
        options |= {"resolution": resolution[:2], "resolutionunit": "INCH" if resolution.is_absolute else "NONE"}
    return options


def _write_pages(writer: Any, picture: Picture, first: dict[str, Any]) -> None:
    samples = picture.samples
    options = _sample_options(picture, samples.shape[1])
    for index, frame in enumerate(samples):
        pixels = frame[0] if len(frame) == 1 else np.moveaxis(frame, 0, -1)
        writer.write(pixels.copy(), **options, **({} if index else first))


def _write_as_read(writer: Any, picture: Picture, first: dict[str, Any]) -> None:
    layout = picture.metadata.layout
    count = 1 if len(layout.page) == 2 else layout.page[0 if layout.is_planar else -1]
    options = _sample_options(picture, count, is_planar=layout.is_planar)
    if layout.kind == "imagej" or b"truncated" in layout.description:  # Their readers expect one block of samples.
        options.pop("compression", None)
    if layout.colours is not None and count == 1:
        options |= {"photometric": "palette", "colormap": layout.colours}
    writer.write(layout.pages(picture.samples), **options | first | {"description": layout.description})


def _write_ome(writer: Any, picture: Picture, first: dict[str, Any]) -> None:
    voxel = picture.metadata.voxel
    assert voxel
    described: dict[str, Any] = {"axes": "TZCYX"}
    for axis, side in zip("XYZ", voxel[:3], strict=True):
        if side:
            described |= {f"PhysicalSize{axis}": side * MILLIMETRES[voxel.unit], f"PhysicalSize{axis}Unit": "mm"}
    stack = picture.bands.reshape(-1, picture.depth or 1, *picture.bands.shape[1:])
    first.pop("description", None)
    writer.write(np.ascontiguousarray(stack), **_sample_options(picture, 1) | first | {"metadata": described})


def write(file: BinaryIO, picture: Picture) -> None:
    """Write every frame, with the picture's metadata."""
    import tifffile

    metadata = picture.metadata
    first, directories = _options_of(metadata)
    is_ome = metadata.layout is None and metadata.voxel is not None
    write_with = _write_as_read if metadata.layout else _write_ome if is_ome else _write_pages
    target = BytesIO() if directories else file
    with tifffile.TiffWriter(target, bigtiff=_is_big(picture), byteorder=metadata.byte_order, ome=is_ome) as writer:
        try:
            write_with(writer, picture, first)
        except NotImplementedError as error:
            raise ValueError("this imagecodecs cannot pack a TIFF's bits; upgrade it, or write .pam") from error
    if directories:
        assert isinstance(target, BytesIO)
        file.write(_with_directories(target.getvalue(), directories))
