"""AVIF, JPEG XL and JPEG 2000, through imagecodecs.

It gives bare samples, such as 0 to 1023 in 16 bits. So the size, the depth and the turn are looked up in the header.
"""

import re
import struct
from dataclasses import replace
from io import BytesIO
from typing import BinaryIO

import numpy as np

from torchsim.io.axes import undeclared_alpha
from torchsim.io.formats import containers, pillow
from torchsim.io.formats.base import Format, Rank, check_size, unkept_metadata
from torchsim.io.formats.exif import upright
from torchsim.io.metadata import NAMES, Metadata, space_of
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture, from_pixels, usual_white

_J2K_START = b"\xff\x4f\xff\x51"
_JP2_SRGB = b"\1\0\0\0\0\0\x10"
_JP2_GREY = b"\1\0\0\0\0\0\x11"
_JP2_CMYK = b"\1\0\0\0\0\0\x0c"
_JP2_PROFILE = re.compile(rb"colr[\2\3]..", re.DOTALL)
_JXL_START = b"\xff\x0a"
_JXL_CHANNELS = "it has channels beside colour and alpha; save it as a TIFF"
_JXL_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def _properties(meta: bytes, kind: bytes, length: int) -> list[bytes]:
    """The contents of the boxes of one kind, if they are `length` bytes long."""
    return [part[:length] for part in meta.split(struct.pack(">I", 8 + length) + kind)[1:]]


def _avif_white(data: bytes, dtype: np.dtype) -> int:
    if dtype == np.uint8:
        return 255
    is_twelve_bit = data[data.index(b"av1C") + 6] & 0x20
    return 4095 if is_twelve_bit else 1023


def _read_avif(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The RGB or grey that libavif makes of each frame."""
    import imagecodecs
    from PIL.AvifImagePlugin import AvifImageFile

    data = file.read()
    meta = data[containers.top_boxes(file).get(b"meta", slice(0))]
    for size in _properties(meta, b"ispe", 12):
        check_size(*struct.unpack(">4xII", size)[::-1])
    if _properties(meta, b"clap", 32):
        raise ValueError("it asks to be cropped, which is not done; save it without a clean aperture")
    image = AvifImageFile(BytesIO(data))
    check_size(image.height, image.width, frames=image.n_frames)
    pixels = imagecodecs.avif_decode(data).reshape(image.n_frames, image.height, image.width, -1)
    picture = replace(from_pixels(pixels, white=_avif_white(data, pixels.dtype)), profile=image.info.get("icc_profile"))
    if len(picture.bands) > 1:
        picture = picture.noting("its frames are libavif's RGB; to score it as a video, copy its stream into an MP4")
    return upright(picture, {"exif": image.info.get("exif")}, reading)  # Pillow puts the container's turn there.


def _avif_metadata(file: BinaryIO, reading: ReadOptions) -> Metadata:
    from PIL.AvifImagePlugin import AvifImageFile

    data = file.read()
    image = AvifImageFile(BytesIO(data))
    tags = re.search(rb"colrnclx(....)", data[containers.top_boxes(file).get(b"meta", slice(0))], re.DOTALL)
    is_tagged = tags is not None and tags[1] not in (b"\0\1\0\x0d", b"\0\2\0\2")  # Those are sRGB and unknown.
    return replace(pillow.metadata_of(image), timing=pillow.timing_of(image, plays=0)).losing(
        *["the colour tags"] * is_tagged
    )


def _jp2_profile(header: bytes) -> bytes | None:
    found = _JP2_PROFILE.search(header)
    return found and header[found.end() :][: int.from_bytes(header[found.end() : found.end() + 4])]


def _jp2_metadata(file: BinaryIO, reading: ReadOptions) -> Metadata:
    """The colour profile, and the names of what else it holds."""
    data = file.read()
    found = {} if data.startswith(_J2K_START) else containers.top_boxes(file)
    header = data[found.get(b"jp2h", slice(0))]
    signs = {
        NAMES["resolution"]: b"resc" in header or b"resd" in header,
        "the boxes of EXIF or XML data": found.keys() & {b"uuid", b"xml "},
    }
    return Metadata(profile=_jp2_profile(header)).losing(*(name for name, is_there in signs.items() if is_there))


def _read_jpeg_2000(file: BinaryIO, reading: ReadOptions) -> Picture:
    """A JP2 file or a bare codestream."""
    import imagecodecs

    data = file.read()
    found = {} if data.startswith(_J2K_START) else containers.top_boxes(file)
    header = data[found.get(b"jp2h", slice(0))]
    profile = _jp2_profile(header)
    if _properties(header, b"colr", 7)[:1] == [_JP2_CMYK] or (profile and space_of(profile) == "CMYK"):
        raise ValueError("it is CMYK, which is not read from JPEG 2000; save it as RGB, or as TIFF")
    start = data.index(_J2K_START, found.get(b"jp2c", slice(0, 0)).start)
    right, bottom, left, top, count = struct.unpack_from(">IIII16xH", data, start + 8)
    check_size(bottom - top, right - left, bands=count)
    depths = set(data[start + 42 : start + 42 + 3 * count : 3])
    if len(depths) > 1:
        raise ValueError("its components differ in depth; save them apart")
    if profile:  # The decoder would convert the colours to sRGB, unless told that they are so.
        place = data.index(b"colr", found[b"jp2h"].start) + 4
        data = data[:place] + (_JP2_GREY if space_of(profile) == "grey" else _JP2_SRGB) + data[place + len(_JP2_GREY) :]
    pixels = np.atleast_3d(imagecodecs.jpeg2k_decode(data, planar=False))[None]
    is_typical = b"pclr" in header or pixels.dtype.kind == "i"  # A palette has its own depth, and signs have no white.
    white = usual_white(pixels.dtype) if is_typical else 2 ** (depths.pop() + 1) - 1
    bands = pixels.shape[-1]
    if bands in (2, 4) and b"cdef" in header:
        return replace(from_pixels(pixels), white=white, profile=profile)
    picture = Picture(bands=pixels.transpose(0, 3, 1, 2), white=white, is_rgb=bands == 3, profile=profile)
    return picture.noting(undeclared_alpha()) if bands in (2, 4) and reading.alpha is None else picture


class _Bits:
    """The start of a JPEG XL codestream, whose numbers have their lowest bit first."""

    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")

    def take(self, count: int = 1) -> int:
        self._rest, value = divmod(self._rest, 1 << count)
        return value

    def one_of(self, *forms: tuple[int, int]) -> int:
        """Two bits choose a least value, and how many more bits are added to it."""
        least, count = forms[self.take(2)]
        return least + self.take(count)

    def depth(self) -> int | None:
        """The bits of a sample, or None for floats."""
        if not self.take():
            return self.one_of((8, 0), (10, 0), (12, 0), (1, 6))
        self.one_of((32, 0), (16, 0), (24, 0), (1, 6))
        self.take(4)  # The bits of the exponent.
        return None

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


def _skip_alpha(header: _Bits) -> None:
    """Pass over the description of an extra channel."""
    are_defaults = header.take()
    if are_defaults:
        return
    if header.one_of((0, 0), (1, 0), (2, 4), (18, 6)):
        raise ValueError(_JXL_CHANNELS)
    header.depth()
    header.one_of((0, 0), (3, 0), (4, 0), (1, 3))  # Its subsampling.
    header.take(8 * header.one_of((0, 0), (0, 4), (16, 5), (48, 10)) + 1)  # Its name, and whether it is premultiplied.


def _jpeg_xl_bits(header: _Bits) -> int | None:
    """The depth, or None for floats, from the fields after the size. What would be decoded wrongly is refused."""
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
    bits = header.depth()
    header.take()  # Whether buffers of 16 bits suffice.
    for _ in range(header.one_of((0, 0), (1, 0), (2, 4), (1, 12))):
        _skip_alpha(header)
    is_xyb, is_srgb = header.take(), header.take()
    if is_xyb and not is_srgb and header.take():
        raise ValueError(
            "it is lossy JPEG XL with a colour profile, and the decoder would give other colours than the profile's; "
            "decode it to PNG with djxl"
        )
    return bits


def _read_jpeg_xl(file: BinaryIO, reading: ReadOptions) -> Picture:
    """A still image, bare or in its container."""
    import imagecodecs

    data = file.read()
    found = {} if data.startswith(_JXL_START) else containers.top_boxes(file)
    code = found.get(b"jxlc") or found.get(b"jxlp") or slice(0, 0)
    start = code.start + (4 if b"jxlp" in found else 0)
    header = _Bits(data[start + len(_JXL_START) : start + 2048])
    size = header.size()
    check_size(*size)
    bits = _jpeg_xl_bits(header)
    pixels = np.atleast_3d(imagecodecs.jpegxl_decode(data, keeporientation=reading.ignore_rotation))
    if pixels.ndim != 3 or sorted(pixels.shape[:2]) != sorted(size) or pixels.shape[2] > 4:
        raise ValueError(_JXL_CHANNELS)
    return from_pixels(pixels[None], white=2**bits - 1 if bits and pixels.dtype.kind == "u" else None)


AVIF = Format(
    name="AVIF",
    suffixes=(".avif",),
    rank=Rank.CODED,
    # Any of its brands, which end where the next box's length starts.
    magic=rb"....ftyp(?:avi[fs]|.{8}(?:(?!\0)....)*?avi[fs])",
    read=_read_avif,
    read_metadata=_avif_metadata,
)
JPEG_2000 = Format(
    name="JPEG 2000",
    suffixes=(".jp2", ".j2k", ".j2c", ".jpx", ".jpf"),
    rank=Rank.CODED,
    magic=rb"\0\0\0\x0cjP  \r\n\x87\n|" + _J2K_START,
    read=_read_jpeg_2000,
    read_metadata=_jp2_metadata,
)
JPEG_XL = Format(
    name="JPEG XL",
    suffixes=(".jxl",),
    rank=Rank.CODED,
    magic=rb"\0\0\0\x0cJXL \r\n\x87\n|" + _JXL_START,
    read=_read_jpeg_xl,
    read_metadata=unkept_metadata("any colour profile, EXIF or XMP data of the JPEG XL"),
)
