"""AVIF, JPEG XL and JPEG 2000, through imagecodecs.

It gives bare samples, such as 0 to 1023 in 16 bits. So the size, the depth and the turn are looked up in the header.
"""

import struct
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from torchsim.io.formats import boxes
from torchsim.io.formats.orientation import turned
from torchsim.io.limits import check_size
from torchsim.io.options import UNDECLARED_ALPHA, Reading
from torchsim.io.picture import Picture, from_pixels, usual_white

_J2K_START = b"\xff\x4f\xff\x51"
_JP2_CMYK = b"\1\0\0\0\0\0\x0c"
_JXL_START = b"\xff\x0a"
JPEG_2000_MAGIC = (b"\0\0\0\x0cjP  \r\n\x87\n", _J2K_START)
JPEG_XL_MAGIC = (b"\0\0\0\x0cJXL \r\n\x87\n", _JXL_START)

_QUARTER_TURNS = (1, 8, 3, 6)  # EXIF's names for turns counter-clockwise.
_MIRRORS = (4, 2)  # Top for bottom, and left for right.
_JXL_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def is_avif(start: bytes) -> bool:
    """Whether a file that starts so lists one of AVIF's brands."""
    brands = start[8 : int.from_bytes(start[:4], "big")]
    return start[4:8] == b"ftyp" and (b"avif" in brands or b"avis" in brands)


def _properties(meta: bytes, kind: bytes, length: int) -> list[bytes]:
    """The contents of the boxes of one kind, if they are `length` bytes long."""
    return [part[:length] for part in meta.split(struct.pack(">I", 8 + length) + kind)[1:]]


def _avif_white(data: bytes, dtype: np.dtype) -> int:
    if dtype == np.uint8:
        return 255
    is_twelve_bit = data[data.index(b"av1C") + 6] & 0x20
    return 4095 if is_twelve_bit else 1023


def read_avif(file: BinaryIO, reading: Reading) -> Picture:
    """The RGB or grey that libavif makes of each frame."""
    import imagecodecs

    data = file.read()
    meta = data[boxes.top_boxes(file).get(b"meta", slice(0))]
    sizes = [struct.unpack(">4xII", size)[::-1] for size in _properties(meta, b"ispe", 12)]
    for height, width in sizes:
        check_size(height, width)
    if _properties(meta, b"clap", 32):
        raise ValueError("it asks to be cropped, which is not done; save it without a clean aperture")
    pixels = imagecodecs.avif_decode(data)
    is_grey_sequence = pixels.ndim == 3 and pixels.shape[:2] not in sizes
    if pixels.ndim == 2 or is_grey_sequence:
        pixels = pixels[..., None]
    picture = from_pixels(pixels.reshape(-1, *pixels.shape[-3:]), white=_avif_white(data, pixels.dtype))
    if len(picture.bands) > 1:
        picture = picture.noting("its frames are libavif's RGB; to score it as a video, copy its stream into an MP4")
    turns = [_QUARTER_TURNS[angle[0] & 3] for angle in _properties(meta, b"irot", 1)[:1]]
    turns += [_MIRRORS[axis[0] & 1] for axis in _properties(meta, b"imir", 1)[:1]]
    for orientation in () if reading.ignore_rotation else turns:
        picture = turned(picture, orientation)
    return picture


def read_jpeg_2000(file: BinaryIO, reading: Reading) -> Picture:
    """A JP2 file or a bare codestream."""
    import imagecodecs

    data = file.read()
    found = {} if data.startswith(_J2K_START) else boxes.top_boxes(file)
    header = data[found.get(b"jp2h", slice(0))]
    if _properties(header, b"colr", 7)[:1] == [_JP2_CMYK]:
        raise ValueError("it is CMYK, which is not read from JPEG 2000; save it as RGB, or as TIFF")
    start = data.index(_J2K_START, found.get(b"jp2c", slice(0, 0)).start)
    right, bottom, left, top, count = struct.unpack_from(">IIII16xH", data, start + 8)
    check_size(bottom - top, right - left, bands=count)
    depths = set(data[start + 42 : start + 42 + 3 * count : 3])
    if len(depths) > 1:
        raise ValueError("its components differ in depth; save them apart")
    pixels = np.atleast_3d(imagecodecs.jpeg2k_decode(data, planar=False))[None]
    is_typical = b"pclr" in header or pixels.dtype.kind == "i"  # A palette has its own depth, and signs have no white.
    white = usual_white(pixels.dtype) if is_typical else 2 ** (depths.pop() + 1) - 1
    bands = pixels.shape[-1]
    if bands in (2, 4) and b"cdef" in header:
        return replace(from_pixels(pixels), white=white)
    picture = Picture(bands=pixels.transpose(0, 3, 1, 2), white=white, is_rgb=bands == 3)
    return picture.noting(UNDECLARED_ALPHA) if bands in (2, 4) and reading.alpha is None else picture


class _Bits:
    """The start of a JPEG XL codestream, whose numbers have their lowest bit first."""

    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data[:64], "little")

    def take(self, count: int = 1) -> int:
        self._rest, value = divmod(self._rest, 1 << count)
        return value

    def one_of(self, *forms: tuple[int, int]) -> int:
        """Two bits choose a least value, and how many more bits are added to it."""
        least, count = forms[self.take(2)]
        return least + self.take(count)

    def size(self, *, is_preview: bool = False) -> tuple[int, int]:
        """A height and a width."""
        in_eights = self.take()

        def side() -> int:
            if is_preview and in_eights:
                return 8 * self.one_of((16, 0), (32, 0), (1, 5), (33, 9))
            if is_preview:
                return self.one_of((1, 6), (65, 8), (321, 10), (1345, 12))
            return 8 * (self.take(5) + 1) if in_eights else self.one_of((1, 9), (1, 13), (1, 18), (1, 30))

        height = side()
        ratio = _JXL_RATIOS[self.take(3)]
        return height, side() if ratio is None else height * ratio[0] // ratio[1]


def _jpeg_xl_bits(header: _Bits) -> int | None:
    """The depth, or None for floats, from the fields after the size."""
    are_defaults = header.take()
    if are_defaults:
        return 8
    has_extra_fields = header.take()
    if has_extra_fields:
        header.take(3)  # The orientation, which the decoder applies.
        for is_preview in (False, True):  # The size to show it at, and that of a preview.
            if header.take():
                header.size(is_preview=is_preview)
        if header.take():
            raise ValueError("it is an animation, which cannot be checked for missing frames; save it as a video")
    are_floats = header.take()
    return None if are_floats else header.one_of((8, 0), (10, 0), (12, 0), (1, 6))


def read_jpeg_xl(file: BinaryIO, reading: Reading) -> Picture:
    """A still image, bare or in its container."""
    import imagecodecs

    data = file.read()
    found = {} if data.startswith(_JXL_START) else boxes.top_boxes(file)
    code = found.get(b"jxlc") or found.get(b"jxlp") or slice(0, 0)
    start = code.start + (4 if b"jxlp" in found else 0)
    header = _Bits(data[start + len(_JXL_START) : start + 64])
    size = header.size()
    check_size(*size)
    bits = _jpeg_xl_bits(header)
    pixels = np.atleast_3d(imagecodecs.jpegxl_decode(data, keeporientation=reading.ignore_rotation))
    if pixels.ndim != 3 or sorted(pixels.shape[:2]) != sorted(size) or pixels.shape[2] > 4:
        raise ValueError("it has channels beside colour and alpha; save it as a TIFF")
    return from_pixels(pixels[None], white=2**bits - 1 if bits and pixels.dtype.kind == "u" else None)
