"""PNG, still or animated, through libpng. Pillow is slower, cuts 16-bit colour to 8 bits and accepts missing rows."""

import re
import struct
import zlib
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import islice
from typing import Any, BinaryIO

import numpy as np

from torchsim.io.formats import apng, png_chunks
from torchsim.io.formats.base import Format, captured_logs, check_size
from torchsim.io.formats.exif import PREFIX, upright
from torchsim.io.formats.png_chunks import GREY, PALETTE, Chunk, Header
from torchsim.io.metadata import Metadata, Resolution, Timing
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture, from_palette, from_pixels, join_frames

_PACKED_WHITES = (1, 3, 15)
"""The white of grey with 1, 2 and 4 bits."""
_BEST_DEFLATE_RATIO = 1032
_AFTER_HEADER = 33
_INCHES_A_METRE = 1 / 0.0254
_XMP_KEY = b"XML:com.adobe.xmp"
_INFO_KEYS = (_XMP_KEY, b"exif", b"Raw profile type exif")
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
_NATIVE = {
    **dict.fromkeys((b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI"), "the PNG's gamma and colour tags"),
    **dict.fromkeys(_TEXTS, "the PNG's text"),
    **dict.fromkeys((b"oFFs", b"sCAL", b"pCAL"), "the PNG's offset and scale"),
    b"tIME": "the PNG's time",
}
_READ = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"acTL", b"fcTL", b"fdAT", b"iCCP", b"eXIf", b"pHYs")


def _pixels(header: Header, chunks: list[Chunk]) -> np.ndarray:
    """(H, W, S) stored numbers."""
    import imagecodecs

    if header.pixel_bytes > _BEST_DEFLATE_RATIO * sum(len(chunk.body) for chunk in chunks):
        raise ValueError("some of its image data is missing")
    with captured_logs("imagecodecs"):  # libpng logs advice to programmers on every interlaced file.
        pixels = imagecodecs.png_decode(png_chunks.join(header, chunks))
    if header.bits < 8:
        pixels //= 255 // (2**header.bits - 1)  # libpng stretches these to a byte.
    return pixels.reshape(header.height, header.width, -1)


def _decode(frame: apng.FrameChunk, palette: Chunk | None, transparency: Chunk | None) -> Picture:
    header = frame.header
    if header.colour_type != PALETTE:
        chunks = [transparency, *frame.data] if transparency else frame.data
        return from_pixels(_pixels(header, chunks)[None], white=2**header.bits - 1)
    if palette is None:
        raise ValueError("its palette is missing")
    indices = _pixels(header._replace(colour_type=GREY), frame.data)[None, :, :, 0]
    colours = np.frombuffer(palette.body, np.uint8).reshape(-1, 3).T.copy()
    opacities = None
    if transparency:
        opacities = np.frombuffer(bytes(transparency.body).ljust(256, b"\xff"), np.uint8)
    return from_palette(indices, colours, opacities)


def read(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The stored numbers of each frame. Gamma, profiles and significant bits are advice, and are not applied."""
    chunks = png_chunks.split(file.read())
    header = Header.parse(chunks[0])
    frames = apng.find_frames(header, chunks)
    chosen = reading.frames_of(len(frames))
    check_size(header.height, header.width, frames=len(chosen))
    by_kind = {chunk.kind: chunk for chunk in chunks}
    decode = partial(_decode, palette=by_kind.get(b"PLTE"), transparency=by_kind.get(b"tRNS"))
    shown = list(islice(apng.play(header, frames, decode), chosen.start, chosen.stop))
    picture = join_frames(shown, unread=len(frames) - len(chosen))
    picture = replace(picture, profile=_profile(by_kind.get(b"iCCP")))
    return upright(picture, _info(chunks), reading)


def _encode_packed(plane: np.ndarray, bits: int) -> bytes:
    height, width = plane.shape
    digits = np.unpackbits(plane[..., None], axis=-1)[..., -bits:]
    rows = np.packbits(digits.reshape(height, -1), axis=1)
    unfiltered = np.pad(rows, [(0, 0), (1, 0)])
    data = png_chunks.make(b"IDAT", zlib.compress(unfiltered.tobytes()))
    return png_chunks.join(Header(width, height, bits, GREY), [data])


def _encode(frame: np.ndarray, white: float | None) -> bytes:
    import imagecodecs

    if white in _PACKED_WHITES:
        return _encode_packed(frame[0], int(white).bit_length())
    pixels = frame[0] if len(frame) == 1 else np.moveaxis(frame, 0, -1)
    return bytes(imagecodecs.png_encode(pixels.copy()))


def write(file: BinaryIO, picture: Picture) -> None:
    """Write grey or RGB, with any alpha. Several frames make an animation."""
    stills = [_encode(frame, picture.white) for frame in picture.samples]
    data = memoryview(stills[0] if len(stills) == 1 else apng.animate(stills, picture.metadata.timing))
    described = [chunk.whole for chunk in _metadata_chunks(picture.metadata)]
    file.writelines([data[:_AFTER_HEADER], *described, data[_AFTER_HEADER:]])


def _key(chunk: Chunk) -> bytes | None:
    return bytes(chunk.body[:80]).partition(b"\0")[0] if chunk.kind in _TEXTS else None


def _info(chunks: list[Chunk]) -> dict[str, Any]:
    """The EXIF and XMP data, under the keys that Pillow gives them. No other text is unpacked."""
    found: dict[str, Any] = {}
    for chunk in chunks:
        key = _key(chunk)
        if chunk.kind == b"eXIf":
            found["exif"] = bytes(chunk.body)
        elif key and key in _INFO_KEYS:
            content = png_chunks.text(chunk.kind, bytes(chunk.body[len(key) + 1 :]))
            found[key.decode()] = content if key == b"exif" else content.decode("latin-1")
    return found


def _resolution(chunk: Chunk) -> Resolution:
    across, down, is_metric = struct.unpack(">IIB", chunk.body)
    scale = _INCHES_A_METRE if is_metric else 1
    return Resolution(across / scale, down / scale, bool(is_metric))


def _timing(chunks: list[Chunk], control: Chunk) -> Timing:
    pairs = [struct.unpack_from(">HH", chunk.body, 20) for chunk in chunks if chunk.kind == b"fcTL"]
    return Timing(tuple(Fraction(count, rate or 100) for count, rate in pairs), int.from_bytes(control.body[4:8]))


def _profile(chunk: Chunk | None) -> bytes | None:
    """The profile in an iCCP chunk."""
    return chunk and png_chunks.text(b"zTXt", bytes(chunk.body).partition(b"\0")[2])


def _read_metadata(file: BinaryIO, reading: ReadOptions) -> Metadata:
    """All chunks that are not pixels."""
    chunks = png_chunks.split(file.read())
    by_kind = {chunk.kind: chunk for chunk in chunks}
    native: dict[str, list[Chunk]] = {}
    lost = []
    for chunk in chunks:
        if chunk.kind in _NATIVE and _key(chunk) not in _INFO_KEYS:
            native.setdefault(_NATIVE[chunk.kind], []).append(png_chunks.make(chunk.kind, chunk.body))
        elif chunk.kind not in (*_READ, *_TEXTS):
            lost.append(f"the PNG's {chunk.kind.decode('latin-1')} chunk")
    info = _info(chunks)
    digits = "".join(info.get("Raw profile type exif", "").split("\n")[3:])  # ImageMagick's, after a heading.
    return Metadata(
        profile=_profile(by_kind.get(b"iCCP")),
        exif=info.get("exif", bytes.fromhex(digits)).removeprefix(PREFIX) or None,
        xmp=info.get(_XMP_KEY.decode(), "").encode("latin-1") or None,
        resolution=_resolution(by_kind[b"pHYs"]) if b"pHYs" in by_kind else None,
        timing=_timing(chunks, by_kind[b"acTL"]) if b"acTL" in by_kind else None,
        format="PNG",
        native=native,
    ).losing(*lost)


def _metadata_chunks(metadata: Metadata) -> list[Chunk]:
    """The chunks that go between the header and the pixels."""
    bodies = {}
    if metadata.profile:
        bodies[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(metadata.profile)
    if metadata.exif:
        bodies[b"eXIf"] = metadata.exif
    if metadata.xmp:
        bodies[b"iTXt"] = _XMP_KEY + bytes(5) + metadata.xmp
    if resolution := metadata.resolution:
        sides = _dots_a_metre(resolution)
        bodies[b"pHYs"] = struct.pack(">IIB", *sides, resolution.is_absolute)
    return [*(png_chunks.make(kind, body) for kind, body in bodies.items()), *metadata.native_parts]


def _dots_a_metre(resolution: Resolution) -> tuple[int, int]:
    """The two whole numbers that are stored. Without a unit, only their ratio counts."""
    if resolution.is_absolute:
        return round(resolution.across * _INCHES_A_METRE), round(resolution.down * _INCHES_A_METRE)
    return Fraction(resolution.across / resolution.down).limit_denominator(10_000).as_integer_ratio()


def fit_metadata(metadata: Metadata, picture: Picture) -> Metadata:
    """Without a resolution that is too fine to be stored."""
    is_too_fine = metadata.resolution and max(_dots_a_metre(metadata.resolution)) >= 2**31
    return metadata.without("resolution") if is_too_fine else metadata


PNG = Format(
    name="PNG",
    suffixes=(".png",),
    magic=re.escape(png_chunks.SIGNATURE),
    read=read,
    read_metadata=_read_metadata,
    write=write,
    most_bits=16,
    alpha=True,
    frames=True,
    keeps_white=lambda picture: picture.white in _PACKED_WHITES and picture.samples.shape[1] == 1,
    metadata=("profile", "exif", "xmp", "resolution", "timing"),
    fit_metadata=fit_metadata,
)
