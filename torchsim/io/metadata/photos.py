"""The metadata of JPEG, WebP, GIF and BMP, and what can be told of the formats that are never written."""

import re
import struct
from dataclasses import replace
from fractions import Fraction
from typing import Any, BinaryIO

from torchsim.io.formats import boxes
from torchsim.io.metadata.exif import PREFIX
from torchsim.io.metadata.record import NAMES, Metadata, Resolution, Timing

MOST_IN_A_SEGMENT = 65533
XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
_NATIVE_SEGMENTS = {"COM": (0xFE, "the JPEG's comment"), "APP13": (0xED, "the IPTC data")}
_READ_SEGMENTS = (b"JFIF", PREFIX, XMP_PREFIX, b"ICC_PROFILE", b"Adobe")
_COARSEST_STEP = 4  # Its rounding costs less than the gain of any denoising that shows.
_BMP_PROFILE = slice(70, 74)


def _segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def _jpeg_resolution(image: Any) -> Resolution | None:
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


def read_jpeg(file: BinaryIO) -> Metadata:
    """The segments before the first image."""
    from PIL.JpegImagePlugin import JpegImageFile

    image = JpegImageFile(file)
    native: dict[str, list[bytes]] = {}
    lost = []
    xmp = None
    for kind, body in image.applist:
        if body.startswith(XMP_PREFIX):
            xmp = body.removeprefix(XMP_PREFIX)
        elif kind in _NATIVE_SEGMENTS:
            marker, name = _NATIVE_SEGMENTS[kind]
            native.setdefault(name, []).append(_segment(marker, body))
        elif body.startswith(b"MPF\0"):
            lost.append("the JPEG's previews, depth maps and gain maps")
        elif not body.startswith(_READ_SEGMENTS):
            lost.append(f"the JPEG's {kind} segment")
    return Metadata(
        profile=image.info.get("icc_profile"),
        exif=image.info.get("exif", b"").removeprefix(PREFIX) or None,
        xmp=xmp,
        resolution=_jpeg_resolution(image),
        quantisation=tuple(image.quantization[layer[3]] for layer in image.layer),
        home="JPEG",
        native=native,
    ).losing(*lost)


def read_webp(file: BinaryIO) -> Metadata:
    """Its chunks."""
    chunks = list(boxes.webp_chunks(file.read()))
    found = {kind: bytes(body) for kind, body in chunks if kind in (b"ICCP", b"EXIF", b"XMP ", b"ANIM")}
    delays = tuple(Fraction(int.from_bytes(body[12:15], "little"), 1000) for kind, body in chunks if kind == b"ANMF")
    return Metadata(
        profile=found.get(b"ICCP"),
        exif=found.get(b"EXIF", b"").removeprefix(PREFIX) or None,
        xmp=found.get(b"XMP "),
        timing=Timing(delays, int.from_bytes(found[b"ANIM"][4:6], "little")) if delays else None,
    )


def read_gif(file: BinaryIO) -> Metadata:
    """Its timing. A GIF counts its repeats, and so not the first time that it plays."""
    from PIL.GifImagePlugin import GifImageFile
    from PIL.ImageSequence import Iterator

    image = GifImageFile(file)
    repeats = image.info.get("loop")
    lost = ["the GIF's comment"] * ("comment" in image.info)
    delays = tuple(Fraction(round(frame.info.get("duration", 0)), 1000) for frame in Iterator(image))
    return Metadata(timing=Timing(delays, 1 if repeats is None else repeats and repeats + 1)).losing(*lost)


def read_bmp(file: BinaryIO) -> Metadata:
    """Its resolution, and the profile that a header of version 5 may point to."""
    from PIL.BmpImagePlugin import BmpImageFile

    dpi = BmpImageFile(file).info.get("dpi")
    metadata = Metadata(resolution=Resolution(*dpi) if dpi else None)
    file.seek(0)
    header = file.read(138)
    if header[14] != 124 or header[_BMP_PROFILE] != b"DEBM":
        return metadata
    start, length = struct.unpack_from("<II", header, 126)
    file.seek(14 + start)
    return replace(metadata, profile=file.read()[:length])


def read_netpbm(file: BinaryIO) -> Metadata:
    """Nothing, but for the name of a comment."""
    has_comment = re.match(rb"P\d\s+(\d+\s+){0,2}#", file.read(64))
    return Metadata().losing("the header's comment") if has_comment else Metadata()


def read_boxes(file: BinaryIO) -> Metadata:
    """The colour profile of AVIF or JPEG 2000, and the names of what else they hold."""
    data = file.read()
    found = boxes.top_boxes(file) if data[4:8] in (b"ftyp", b"jP  ") else {}
    header = data[found.get(b"meta") or found.get(b"jp2h") or slice(0)]
    profile = None
    if colour := re.search(rb"colr(prof|rICC|[\2\3]..)", header, re.DOTALL):
        profile = header[colour.end() :][: int.from_bytes(header[colour.end() : colour.end() + 4])]
    tags = re.search(rb"colrnclx(....)", header, re.DOTALL)
    signs = {
        NAMES["exif"]: b"Exif" in header,
        NAMES["xmp"]: b"application/rdf+xml" in header,
        NAMES["resolution"]: b"resc" in header or b"resd" in header,
        NAMES["timing"]: b"moov" in found,
        "the colour tags": tags and tags[1] not in (b"\0\1\0\x0d", b"\0\2\0\2"),  # Those are sRGB and unknown.
        "the boxes of EXIF or XML data": found.keys() & {b"uuid", b"xml "},
    }
    return Metadata(profile=profile).losing(*(name for name, is_there in signs.items() if is_there))


def pillow_options(metadata: Metadata, format: str) -> dict[str, Any]:
    """The keywords with which Pillow writes the metadata to a JPEG, a WebP or a BMP."""
    options: dict[str, Any] = {}
    if metadata.profile:
        options["icc_profile"] = metadata.profile
    if metadata.exif:
        options["exif"] = PREFIX + metadata.exif
    if metadata.resolution:
        options["dpi"] = metadata.resolution.across, metadata.resolution.down
    if format == "JPEG":
        packets = [_segment(0xE1, XMP_PREFIX + metadata.xmp)] if metadata.xmp else []
        options |= {"extra": b"".join([*packets, *metadata.native_parts]), "subsampling": "4:4:4"}
        luma, *chroma = metadata.quantisation or ([1] * 64,)  # What was no JPEG gets the finest steps.
        options["qtables"] = [
            [max(min(*steps, _COARSEST_STEP), 1) for steps in zip(*tables, strict=True)]
            for tables in ([luma], chroma or [luma])
        ]
    elif metadata.xmp:
        options["xmp"] = metadata.xmp
    return options
