"""Netpbm: PBM, PGM and PPM as text or bytes, PAM and PFM. A file may hold several images, one after another."""

import re
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import BinaryIO, NamedTuple

import numpy as np

from torchsim.io.formats.base import Format, Rank, check_size
from torchsim.io.metadata import Metadata
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture, join_frames

_MAGIC = re.compile(rb"P[1-7fF][\s#]")
_COMMENT = re.compile(rb"#[^\r\n]*")
_FIELD = re.compile(rb"(?:\s|#[^\r\n]*[\r\n])*([^\s#]+)(?:#[^\r\n]*)?\s")
_SPACE = re.compile(rb"\s*")
_NEXT_IMAGE = re.compile(rb"#[^\r\n]*|(P)")
_BITMAPS = b"P1", b"P4"
_TEXT = b"P1", b"P2", b"P3"
_FLOATS = b"Pf", b"PF"
_COLOUR = b"P3", b"P6", b"PF"


class _Header(NamedTuple):
    magic: bytes
    height: int
    width: int
    depth: int
    maxval: float
    """For PFM, the scale, whose sign is the byte order."""
    kind: bytes
    """PAM's word for the samples, such as RGB_ALPHA."""
    end: int


def _pam_header(data: bytes, start: int) -> _Header:
    end = data.find(b"ENDHDR\n", start)
    if end < 0:
        raise ValueError("it is cut short")
    lines = [line.split(None, 1) for line in _COMMENT.sub(b"", data[start:end]).splitlines()]
    fields = {line[0]: line[1].strip() for line in lines if len(line) == 2}
    try:
        height, width, depth, maxval = (int(fields[key]) for key in (b"HEIGHT", b"WIDTH", b"DEPTH", b"MAXVAL"))
    except (KeyError, ValueError):
        raise ValueError("its header lacks one of WIDTH, HEIGHT, DEPTH and MAXVAL") from None
    return _Header(b"P7", height, width, depth, maxval, fields.get(b"TUPLTYPE", b""), end + len(b"ENDHDR\n"))


def _header(data: bytes, start: int) -> _Header:
    magic = data[start : start + 2]
    place = start + 2
    if magic == b"P7":
        return _pam_header(data, place)
    fields = []
    for _ in range(2 if magic in _BITMAPS else 3):
        field = _FIELD.match(data, place)
        if not field:
            raise ValueError("it is cut short")
        fields.append(field[1])
        place = field.end()
    try:
        width, height = int(fields[0]), int(fields[1])
        maxval = 1 if magic in _BITMAPS else float(fields[2])
    except ValueError:
        raise ValueError("its header holds something other than numbers") from None
    depth, kind = (3, b"RGB") if magic in _COLOUR else (1, b"GRAYSCALE")
    return _Header(magic, height, width, depth, maxval, kind, place)


def _take(data: bytes, start: int, dtype: str, count: int) -> tuple[np.ndarray, int]:
    end = start + count * np.dtype(dtype).itemsize
    if end > len(data):
        raise ValueError("it is cut short")
    return np.frombuffer(data, dtype, count, start), end


def _text_samples(data: bytes, header: _Header, count: int) -> tuple[np.ndarray, int]:
    following = (found.start() for found in _NEXT_IMAGE.finditer(data, header.end) if found[1])
    end = next(following, len(data))
    text = _COMMENT.sub(b"", data[header.end : end])
    if header.magic == b"P1":  # Its digits need no space between them.
        samples = np.frombuffer(b"".join(text.split()), np.uint8)[:count] - ord("0")
    else:
        samples = np.fromiter((int(word[0]) for word in islice(re.finditer(rb"\S+", text), count)), np.int64)
    if len(samples) < count:
        raise ValueError("it is cut short")
    return samples, end


def _samples(data: bytes, header: _Header) -> tuple[np.ndarray, int]:
    """(H, W, S) samples, and where they end."""
    shape = header.height, header.width, header.depth
    count = header.height * header.width * header.depth
    if header.magic in _FLOATS:
        samples, end = _take(data, header.end, "<f4" if header.maxval < 0 else ">f4", count)
        return samples.reshape(shape)[::-1].astype(np.float32), end
    if not 1 <= header.maxval <= 65535:
        raise ValueError(f"its maxval is {header.maxval:g}, and must be from 1 to 65535")
    if header.magic in _TEXT:
        samples, end = _text_samples(data, header, count)
    elif header.magic == b"P4":
        packed, end = _take(data, header.end, "u1", header.height * -(-header.width // 8))
        samples = np.unpackbits(packed.reshape(header.height, -1), axis=1, count=header.width)
    else:
        samples, end = _take(data, header.end, ">u2" if header.maxval > 255 else "u1", count)
    if samples.min() < 0 or samples.max() > header.maxval:
        raise ValueError(f"it holds samples outside 0 to its maxval, {header.maxval:g}")
    if header.magic in _BITMAPS:
        samples = 1 - samples  # In a bitmap, 1 is ink.
    return samples.reshape(shape).astype(np.uint16 if header.maxval > 255 else np.uint8, copy=False), end


def _picture(pixels: np.ndarray, header: _Header) -> Picture:
    samples = np.moveaxis(pixels, -1, 0)[None]
    has_alpha = header.kind.endswith(b"_ALPHA") and header.depth > 1
    return Picture(
        bands=samples[:, :-1] if has_alpha else samples,
        alpha=samples[:, -1:] if has_alpha else None,
        white=1 if header.magic in _FLOATS else int(header.maxval),
        is_linear=header.magic in _FLOATS,
        is_rgb=header.kind.startswith(b"RGB"),
    )


def read(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The stored numbers, with maxval as white."""
    data = file.read()
    place = 0
    images: list[Picture] = []
    while _MAGIC.match(data, place):
        header = _header(data, place)
        check_size(header.height, header.width, bands=header.depth)
        pixels, end = _samples(data, header)
        images.append(_picture(pixels, header))
        space = _SPACE.match(data, end)
        place = space.end() if space else end
    chosen = [images[index] for index in reading.frames_of(len(images))]
    picture = join_frames(chosen, unread=len(images) - len(chosen))
    return picture if place == len(data) else picture.noting("the bytes that follow the last image were left out")


def write(file: BinaryIO, picture: Picture, *, as_pam: bool = False) -> None:
    """Write each frame, with white as maxval: as PAM, or else as PGM or PPM by the bands."""
    samples = picture.samples
    maxval = int(picture.white or 0)
    _, depth, height, width = samples.shape
    if as_pam:
        kind = {1: "GRAYSCALE", 3: "RGB"}.get(picture.bands.shape[1], "BANDS")
        kind += "" if picture.alpha is None else "_ALPHA"
        header = f"P7\nWIDTH {width}\nHEIGHT {height}\nDEPTH {depth}\nMAXVAL {maxval}\nTUPLTYPE {kind}\nENDHDR\n"
    else:
        header = f"{'P5' if depth == 1 else 'P6'}\n{width} {height}\n{maxval}\n"
    for frame in samples:
        file.write(header.encode())
        file.write(np.moveaxis(frame, 0, -1).astype(">u2" if maxval > 255 else "u1").tobytes())


def _read_metadata(file: BinaryIO, reading: ReadOptions) -> Metadata:
    """Nothing, but for the name of a comment."""
    has_comment = re.match(rb"P\d\s+(\d+\s+){0,2}#", file.read(64))
    return Metadata().losing("the header's comment") if has_comment else Metadata()


PNM = Format(
    name="Netpbm",
    suffixes=(".pgm", ".ppm", ".pnm"),
    magic=_MAGIC.pattern,
    read=read,
    read_metadata=_read_metadata,
    write=write,
    most_bits=16,
    frames=True,
    keeps_white=lambda picture: True,
)
PAM = replace(PNM, suffixes=(".pam",), write=partial(write, as_pam=True), alpha=True, any_bands=True)
PBM = replace(PNM, suffixes=(".pbm",), write=None)
PFM = replace(PNM, suffixes=(".pfm",), write=None, rank=Rank.OTHER)
