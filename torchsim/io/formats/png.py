"""PNG, still or animated, through libpng. Pillow is slower, cuts 16-bit colour to 8 bits and accepts missing rows."""

import re
import zlib
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import BinaryIO

import numpy as np

from torchsim.io.formats import apng, png_chunks
from torchsim.io.formats.base import Format
from torchsim.io.formats.logs import held_back
from torchsim.io.formats.orientation import upright
from torchsim.io.formats.png_chunks import GREY, PALETTE, Chunk, Header
from torchsim.io.limits import check_size
from torchsim.io.metadata import png as png_metadata
from torchsim.io.options import Reading
from torchsim.io.picture import Picture, from_palette, from_pixels, join_frames

_PACKED_WHITES = (1, 3, 15)
"""The white of grey with 1, 2 and 4 bits."""
_BEST_DEFLATE_RATIO = 1032
_AFTER_HEADER = 33


def _pixels(header: Header, chunks: list[Chunk]) -> np.ndarray:
    """(H, W, S) stored numbers."""
    import imagecodecs

    if header.pixel_bytes > _BEST_DEFLATE_RATIO * sum(len(chunk.body) for chunk in chunks):
        raise ValueError("some of its image data is missing")
    with held_back("imagecodecs"):  # libpng logs advice to programmers on every interlaced file.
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


def read(file: BinaryIO, reading: Reading) -> Picture:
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
    picture = replace(picture, profile=png_metadata.profile_of(by_kind.get(b"iCCP")))
    return upright(picture, png_chunks.orientation_data(chunks), reading)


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
    described = [chunk.whole for chunk in png_metadata.chunks_of(picture.metadata)]
    file.writelines([data[:_AFTER_HEADER], *described, data[_AFTER_HEADER:]])


PNG = Format(
    name="PNG",
    suffixes=(".png",),
    magic=re.escape(png_chunks.SIGNATURE),
    read=read,
    read_metadata=png_metadata.read,
    write=write,
    most_bits=16,
    alpha=True,
    frames=True,
    keeps_white=lambda picture: picture.white in _PACKED_WHITES and picture.samples.shape[1] == 1,
    metadata=("profile", "exif", "xmp", "resolution", "timing"),
    fit_metadata=png_metadata.fit,
)
