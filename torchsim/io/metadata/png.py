"""The metadata of a PNG, from its chunks and to them."""

import struct
import zlib
from fractions import Fraction
from typing import BinaryIO

from torchsim.io.formats import png_chunks
from torchsim.io.formats.png_chunks import Chunk
from torchsim.io.metadata.exif import PREFIX
from torchsim.io.metadata.record import Metadata, Resolution, Timing
from torchsim.io.options import Reading
from torchsim.io.picture import Picture

_INCHES_A_METRE = 1 / 0.0254
_XMP_KEY = b"XML:com.adobe.xmp"
_EXIF_KEYS = (b"Raw profile type exif", b"exif")
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
_NATIVE = {
    **dict.fromkeys((b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI"), "the PNG's gamma and colour tags"),
    **dict.fromkeys(_TEXTS, "the PNG's text"),
    **dict.fromkeys((b"oFFs", b"sCAL", b"pCAL"), "the PNG's offset and scale"),
    b"tIME": "the PNG's time",
}
_READ = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"acTL", b"fcTL", b"fdAT", b"iCCP", b"eXIf", b"pHYs")


def _key(chunk: Chunk) -> bytes | None:
    return bytes(chunk.body[:80]).partition(b"\0")[0] if chunk.kind in _TEXTS else None


def _exif(chunks: list[Chunk]) -> bytes | None:
    found = png_chunks.orientation_data(chunks)
    if "exif" in found:
        return found["exif"].removeprefix(PREFIX)
    if text := found.get("Raw profile type exif"):  # ImageMagick's hexadecimal digits, after three lines of heading.
        return bytes.fromhex("".join(text.split("\n")[3:])).removeprefix(PREFIX)
    return None


def _resolution(chunk: Chunk) -> Resolution:
    across, down, is_metric = struct.unpack(">IIB", chunk.body)
    scale = _INCHES_A_METRE if is_metric else 1
    return Resolution(across / scale, down / scale, bool(is_metric))


def _timing(chunks: list[Chunk], control: Chunk) -> Timing:
    pairs = [struct.unpack_from(">HH", chunk.body, 20) for chunk in chunks if chunk.kind == b"fcTL"]
    return Timing(tuple(Fraction(count, rate or 100) for count, rate in pairs), int.from_bytes(control.body[4:8]))


def profile_of(chunk: Chunk | None) -> bytes | None:
    """The profile in an iCCP chunk."""
    return chunk and png_chunks.text(b"zTXt", bytes(chunk.body).partition(b"\0")[2])


def read(file: BinaryIO, reading: Reading) -> Metadata:
    """All chunks that are not pixels."""
    chunks = png_chunks.split(file.read())
    by_kind = {chunk.kind: chunk for chunk in chunks}
    native: dict[str, list[Chunk]] = {}
    lost = []
    xmp = None
    for chunk in chunks:
        if _key(chunk) == _XMP_KEY:
            xmp = png_chunks.text(chunk.kind, bytes(chunk.body[len(_XMP_KEY) + 1 :]))
        elif chunk.kind in _NATIVE and _key(chunk) not in _EXIF_KEYS:
            native.setdefault(_NATIVE[chunk.kind], []).append(png_chunks.make(chunk.kind, chunk.body))
        elif chunk.kind not in (*_READ, *_TEXTS):
            lost.append(f"the PNG's {chunk.kind.decode('latin-1')} chunk")
    return Metadata(
        profile=profile_of(by_kind.get(b"iCCP")),
        exif=_exif(chunks),
        xmp=xmp,
        resolution=_resolution(by_kind[b"pHYs"]) if b"pHYs" in by_kind else None,
        timing=_timing(chunks, by_kind[b"acTL"]) if b"acTL" in by_kind else None,
        home="PNG",
        native=native,
    ).losing(*lost)


def chunks_of(metadata: Metadata) -> list[Chunk]:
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


def fit(metadata: Metadata, picture: Picture) -> Metadata:
    """Without a resolution that is too fine to be stored."""
    is_too_fine = metadata.resolution and max(_dots_a_metre(metadata.resolution)) >= 2**31
    return metadata.without("resolution") if is_too_fine else metadata
