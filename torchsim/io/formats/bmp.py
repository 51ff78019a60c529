"""BMP."""

import struct
from dataclasses import replace
from functools import partial
from io import BytesIO
from typing import BinaryIO

import numpy as np

from torchsim.io.formats import pillow, png
from torchsim.io.formats.base import Format, check_size
from torchsim.io.metadata import Metadata, Resolution
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture, from_palette

_FILE_HEADER = 14
_CORE_HEADER = 12


def _with_palette(data: bytes, header: int, bits: int, is_grey: bool) -> Picture:
    from PIL.BmpImagePlugin import BmpImageFile

    if header == _CORE_HEADER:
        entry = 3
        count = 1 << bits
    else:
        entry = 4
        count = struct.unpack_from("<I", data, 46)[0] or 1 << bits
    start = _FILE_HEADER + header
    entries = np.frombuffer(data, np.uint8, count * entry, start).reshape(count, entry)
    # Pillow guesses the depth of a grey palette from its length, often wrongly. With a red entry it gives the indices.
    reddened = data[:start] + b"\0\0\xff" + data[start + 3 :]
    indices = np.asarray(BmpImageFile(BytesIO(reddened)))
    picture = from_palette(indices[None], entries[:, 2::-1].T)
    return replace(picture, bands=picture.bands[:, :1], is_rgb=False) if is_grey else picture


def _has_unused_byte(data: bytes, pixels: int) -> bool:
    """Whether the fourth bytes of 32-bit pixels vary. Some programs keep alpha there without saying so."""
    (start,) = struct.unpack_from("<I", data, 10)
    fourth = np.frombuffer(data, np.uint8)[start + 3 : start + 4 * pixels : 4]
    return bool(fourth.min() != fourth.max())


def _profile(data: bytes) -> bytes | None:
    """The profile that a header of version 5 may point to."""
    if data[_FILE_HEADER] != 124 or data[70:74] != b"DEBM":
        return None
    start, length = struct.unpack_from("<II", data, 126)
    return data[_FILE_HEADER + start : _FILE_HEADER + start + length]


def read(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The picture, with alpha only if the header has a mask for it and it is in use."""
    from PIL.BmpImagePlugin import BmpImageFile

    data = file.read()
    image = BmpImageFile(BytesIO(data))
    check_size(image.height, image.width)
    (header,) = struct.unpack_from("<I", data, _FILE_HEADER)
    (bits,) = struct.unpack_from("<H", data, 24 if header == _CORE_HEADER else 28)
    is_run_length_coded = image.info["compression"] in (1, 2)
    if not is_run_length_coded and image.height * image.width * bits > 8 * len(data):
        raise ValueError("it is cut short")
    if bits <= 8:
        return replace(_with_palette(data, header, bits, is_grey=image.mode in ("1", "L")), profile=_profile(data))
    picture = replace(pillow.current_frame(image), profile=_profile(data))
    if picture.alpha is not None and not picture.alpha.any():
        return replace(picture, alpha=None)  # Writers that know no alpha leave its bits at 0.
    if bits == 32 and image.info["compression"] == 0 and _has_unused_byte(data, image.height * image.width):
        return picture.noting("the fourth byte of each pixel is not declared as alpha, and was left out")
    return picture


def _read_metadata(file: BinaryIO, reading: ReadOptions) -> Metadata:
    from PIL.BmpImagePlugin import BmpImageFile

    data = file.read()
    dpi = BmpImageFile(BytesIO(data)).info.get("dpi")
    return Metadata(profile=_profile(data), resolution=Resolution(*dpi) if dpi else None)


def _fit_metadata(metadata: Metadata, picture: Picture) -> Metadata:
    """It counts dots to the metre as PNG does, but only with that unit."""
    is_relative = metadata.resolution and not metadata.resolution.is_absolute
    return metadata.without("resolution") if is_relative else png.fit_metadata(metadata, picture)


BMP = Format(
    name="BMP",
    suffixes=(".bmp",),
    magic=b"BM",
    read=read,
    read_metadata=_read_metadata,
    write=partial(pillow.write, format="BMP"),
    most_bits=8,
    metadata=("resolution",),
    fit_metadata=_fit_metadata,
)
