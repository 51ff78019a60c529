"""Reading an image file. The format is told from the content, and only raw video from the name."""

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from torchsim.core.files import add_inputs, open_regular
from torchsim.io.folders import frame_files
from torchsim.io.formats import (
    bmp,
    coded,
    exr,
    gif,
    jpeg,
    netpbm,
    nifti,
    npy,
    png,
    png_chunks,
    radiance,
    tiff,
    video,
    webp,
)
from torchsim.io.options import Reading
from torchsim.io.picture import Picture, one_frame

_READERS = {
    (png_chunks.SIGNATURE,): png.read,
    (b"\xff\xd8\xff",): jpeg.read,
    tiff.MAGIC: tiff.read,
    (b"BM",): bmp.read,
    (b"GIF87a", b"GIF89a"): gif.read,
    (b"\x93NUMPY",): npy.read,
    (exr.MAGIC,): exr.read,
    radiance.MAGIC: radiance.read,
    coded.JPEG_XL_MAGIC: coded.read_jpeg_xl,
    coded.JPEG_2000_MAGIC: coded.read_jpeg_2000,
}
_STREAMS: dict[object, Callable[[BinaryIO, Reading], Iterator[Picture]]] = {
    tiff.read: tiff.stream,
    nifti.read: nifti.stream,
    video.read: video.stream,
}
_START_BYTES = 348


def _reader_for(start: bytes) -> Callable[[BinaryIO, Reading], Picture]:
    if not start:
        raise ValueError("it is empty")
    for signatures, reader in _READERS.items():
        if start.startswith(signatures):
            return reader
    if start.startswith(b"RIFF") and start[8:12] == b"WEBP":
        return webp.read
    if netpbm.MAGIC.match(start):
        return netpbm.read
    if nifti.is_nifti(start):
        return nifti.read
    return coded.read_avif if coded.is_avif(start) else video.read


def _native(samples: np.ndarray) -> np.ndarray:
    """Samples as numbers in this machine's byte order, and floats as float32 or float64."""
    if samples.dtype == np.uint8:
        return samples
    kind = samples.dtype.kind
    if kind not in "buif":
        raise ValueError(f"its samples are {samples.dtype}; save real numbers")
    if kind == "b":
        return samples.astype(np.uint8)
    if kind == "f":
        return samples.astype(np.float32 if samples.itemsize <= 4 else np.float64, copy=False)
    return samples.astype(samples.dtype.newbyteorder("="), copy=False)


def _as_asked(picture: Picture, reading: Reading, name: str) -> Picture:
    """Apply what the user says of frames and alpha."""
    if not picture.unread and reading.frame is not None:
        picture = one_frame(picture, reading.frames_of(len(picture.bands)).start)
    bands = _native(picture.bands)
    alpha = None if picture.alpha is None else _native(picture.alpha)
    picture = replace(picture, bands=bands, alpha=alpha, name=name)
    if reading.alpha == "data" and picture.alpha is not None:
        return replace(picture, bands=picture.samples, alpha=None, is_rgb=False, palette=None)
    if reading.alpha == "last" and picture.alpha is None and bands.shape[1] in (2, 4):
        return replace(picture, bands=bands[:, :-1], alpha=bands[:, -1:], is_rgb=bands.shape[1] == 4)
    return picture


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[BinaryIO, Callable[[BinaryIO, Reading], Picture]]]:
    """A file and its reader. Whatever goes wrong in decoding becomes a `ValueError` that names the file."""
    add_inputs([path])
    with open_regular(path) as file:
        start = file.read(_START_BYTES)
        file.seek(0)
        try:
            yield file, video.read if start and video.bare_format(path) else _reader_for(start)
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # On a damaged file the decoders raise nearly every kind of error.
            raise ValueError(f"cannot read {path}: {str(error) or 'it is damaged'}") from error


def read_picture(path: str | os.PathLike[str], reading: Reading) -> Picture:
    """All that a file says. It raises what `read_image` raises, and warns of nothing: the notes are in the result."""
    with opened(path) as (file, reader):
        return _as_asked(reader(file, reading), reading, name=str(path))


def stream_pictures(path: str | os.PathLike[str], reading: Reading) -> Generator[Picture, None, None]:
    """What `read_picture` gives, in pieces of a few frames where the format allows. A folder is its frames."""
    if os.path.isdir(path):
        files, notes = frame_files(path)
        for name in files:
            yield replace(read_picture(name, reading), name=str(path)).noting(*notes)
        return
    with opened(path) as (file, reader):
        is_streamed = reader in _STREAMS and reading.frame is None
        for picture in _STREAMS[reader](file, reading) if is_streamed else [reader(file, reading)]:
            yield _as_asked(picture, reading, name=str(path))


def is_video(path: str | os.PathLike[str]) -> bool:
    """Whether a file can be opened, and is nothing else that is read."""
    try:
        with opened(path) as (_, reader):
            return reader is video.read
    except (OSError, ValueError):
        return False
