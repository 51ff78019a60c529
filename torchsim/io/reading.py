"""Reading an image file. The format is told from the content, and only raw video from the name."""

import math
import os
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from torchsim.core.files import add_inputs, open_regular
from torchsim.io.folders import frame_files
from torchsim.io.formats import FORMATS, video
from torchsim.io.formats.base import Format
from torchsim.io.formats.exif import upright_metadata
from torchsim.io.metadata import Metadata, space_of
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Geometry, Picture

_START_BYTES = 348


def _format_of(path: str | os.PathLike[str], start: bytes) -> Format:
    if not start:
        raise ValueError("it is empty")
    if video.bare_format(path):
        return video.VIDEO
    return next(format for format in FORMATS if re.match(format.magic, start, re.DOTALL))


def _native(samples: np.ndarray) -> np.ndarray:
    """Samples as numbers in this machine's byte order, and floats as float32 or float64."""
    kind = samples.dtype.kind
    if kind not in "buif":
        raise ValueError(f"its samples are {samples.dtype}; save real numbers")
    if kind == "b":
        return samples.astype(np.uint8)
    if kind == "f":
        return samples.astype(np.float32 if samples.itemsize <= 4 else np.float64, copy=False)
    return samples.astype(samples.dtype.newbyteorder("="), copy=False)


def _own_profile(picture: Picture) -> bytes | None:
    """None if the profile describes other samples than were read, as that of CMYK does."""
    space = "RGB" if picture.bands.shape[1] >= 3 else "grey"
    return picture.profile if picture.profile and space_of(picture.profile) == space else None


def _as_asked(picture: Picture, reading: ReadOptions, name: str) -> Picture:
    """Apply what the user says of frames and alpha."""
    if not picture.unread and reading.frame is not None:
        picture = picture.frame(reading.frames_of(len(picture.bands)).start)
    picture = replace(picture.map(_native), name=name, profile=_own_profile(picture))
    if reading.alpha == "data" and picture.alpha is not None:
        return replace(picture, bands=picture.samples, alpha=None, is_rgb=False, palette=None)
    return picture.with_alpha() if reading.alpha == "last" else picture


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[BinaryIO, Format]]:
    """A file and its format. Whatever goes wrong in decoding becomes a `ValueError` that names the file."""
    add_inputs([path])
    with open_regular(path) as file:
        start = file.read(_START_BYTES)
        file.seek(0)
        try:
            yield file, _format_of(path, start)
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # On a damaged file the decoders raise nearly every kind of error.
            raise ValueError(f"cannot read {path}: {str(error) or 'it is damaged'}") from error


def read_picture(path: str | os.PathLike[str], reading: ReadOptions) -> Picture:
    """All that a file says. It raises what `read_image` raises, and warns of nothing: the notes are in the result."""
    with opened(path) as (file, format):
        return _as_asked(format.read(file, reading), reading, name=str(path))


def stream_pictures(path: str | os.PathLike[str], reading: ReadOptions) -> Generator[Picture, None, None]:
    """What `read_picture` gives, in pieces of a few frames where the format allows. A folder is its frames."""
    if os.path.isdir(path):
        files, notes = frame_files(path)
        for name in files:
            yield replace(read_picture(name, reading), name=str(path)).noting(*notes)
        return
    with opened(path) as (file, format):
        stream = format.stream if reading.frame is None else None
        for picture in stream(file, reading) if stream else [format.read(file, reading)]:
            yield _as_asked(picture, reading, name=str(path))


def read_metadata(path: str | os.PathLike[str], reading: ReadOptions) -> Metadata:
    """What a file says beside the samples that `read_picture` gives for the same `reading`."""
    with opened(path) as (file, format):
        try:
            metadata = format.read_metadata(file, reading)
        except (MemoryError, ImportError):
            raise
        except Exception:  # On damaged data the parsers raise nearly every kind of error, and the pixels may be good.
            return Metadata().losing("the metadata, which are damaged")
    if metadata.resolution and not all(0 < side < math.inf for side in metadata.resolution[:2]):
        metadata = replace(metadata, resolution=None)  # Writers put 0 for "unknown".
    if metadata.timing and len(metadata.timing.delays) < 2:
        metadata = replace(metadata, timing=None)
    return metadata if reading.ignore_rotation else upright_metadata(metadata)


def read_geometry(path: str | os.PathLike[str], reading: ReadOptions) -> Geometry:
    """What a file says, without decoding it. A folder of frames says nothing."""
    if os.path.isdir(path):
        return Geometry()
    with opened(path) as (file, format):
        is_volume, voxel = format.read_geometry(file, reading)
    if voxel is None or not math.isfinite(voxel.height + voxel.width):
        return Geometry(is_volume)
    depth = voxel.depth if voxel.depth and math.isfinite(voxel.depth) else None
    return Geometry(is_volume, (depth, voxel.height, voxel.width), voxel.unit)


def is_video(path: str | os.PathLike[str]) -> bool:
    """Whether a file can be opened, and is nothing else that is read."""
    try:
        with opened(path) as (_, format):
            return format.is_video
    except (OSError, ValueError):
        return False
