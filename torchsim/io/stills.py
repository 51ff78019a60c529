"""Reading a file as one opaque image, for the jobs that take one."""

import os
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsim.core.images import DataRange, prepare
from torchsim.io.levels import (
    as_bytes,
    as_tensor,
    flatten,
    no_range_error,
    stretched,
    unapplied_levels,
    with_mask_white,
)
from torchsim.io.notes import Notes
from torchsim.io.options import Reading
from torchsim.io.picture import Picture, usual_white
from torchsim.io.reading import read_picture
from torchsim.io.spelling import errors_for_python


def read_still(path: str | os.PathLike[str], notes: Notes, reading: Reading, data_range: DataRange = None) -> Tensor:
    """A (C, H, W) image whose range is its type's usual one. What had to be assumed is added to `notes`."""
    picture = read_picture(path, replace(reading, frame=reading.frame or 1))
    if picture.unread and reading.frame is None:
        picture = picture.noting("only the first frame was used; for another, set --frame")
    if picture.is_padded:
        picture = replace(picture, bands=picture.bands[:, :3])
    if data_range is None:
        picture = as_bytes(with_mask_white(picture))
    picture = flatten(picture, reading.background, data_range)
    notes.add_each(picture.notes, picture.name)
    image = as_tensor(picture.bands[0])
    data_range = picture.levels if data_range is None else data_range
    if data_range is not None:
        return prepare(image, data_range).unit()[0]
    if picture.white is None:
        raise no_range_error(picture.name)
    if picture.white != usual_white(picture.bands.dtype):
        return image.float() / picture.white
    return image


def read_for_grey(path: str | os.PathLike[str], notes: Notes, reading: Reading, data_range: DataRange = None) -> Tensor:
    """`read_still` for a job that works on grey, which is the luma of three bands and the mean of any other number."""
    image = read_still(path, notes, reading, data_range)
    if len(image) not in (1, 3):
        notes.add("the bands were averaged to grey", str(path))
    return image


def whole_range_tensor(samples: np.ndarray, white: float | None) -> Tensor:
    """Samples as `read_image` gives them: stretched to their type's range, in a type that torch computes with."""
    samples = stretched(samples, white)
    dtype = samples.dtype
    if dtype.kind == "f":
        dtype = np.dtype(np.float32)
    elif dtype.kind == "u" and dtype.itemsize > 2:
        dtype = np.dtype(np.int64 if samples.max() < 2**63 else np.float64)
    return torch.from_numpy(np.array(samples, dtype, order="C"))


def _as_frames(picture: Picture) -> Tensor:
    """(F, C, H, W) without padding. The caller's caller is warned of what had to be assumed."""
    notes = Notes()
    notes.add_each(picture.notes + unapplied_levels(picture), picture.name)
    notes.warn(stacklevel=3, in_python=True)
    return whole_range_tensor(picture.bands[:, :3] if picture.is_padded else picture.bands, picture.white)


def read_image(
    path: str | os.PathLike[str], *, axes: str | None = None, frame: int | None = None, raw: str | None = None
) -> Tensor:
    """Read an image, a slice of a volume or a frame of a video, by its content. The manual lists the formats.

    Args:
        path: The file.
        axes: The axes of an array that names none, in the letters F (frames), C (bands), H and W, such as "HWC".
        frame: Which frame or page to read, counted from 1. By default it is the first.
        raw: The size and the format of a `.yuv` file, such as "1920x1080:yuv420p".

    Returns:
        (C, H, W) of uint8, uint16 or float32, as deep as the file, or of its own type for signed and wider integers.
        C is 1 for grey, 3 for colour or the number of the file's bands, and one more if the file has alpha. Levels
        are stretched so that white is the type's largest value. Palettes and CMYK become RGB, EXIF rotation is
        applied, and colour profiles are not.

    Warns:
        UserWarning: The file has more frames or pages than the first, which is read, or something had to be assumed.

    Raises:
        OSError: The file cannot be opened.
        ModuleNotFoundError: Its format needs an extra that is not installed.
        ValueError: It is empty, damaged, not an image, or claims more than 2²⁹ pixels.

    Examples:
        A file with four levels, whose white becomes 255:

        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "ramp.pgm")
        ...     _ = path.write_text("P2 4 1 3  0 1 2 3")
        ...     read_image(path)
        tensor([[[  0,  85, 170, 255]]], dtype=torch.uint8)
    """
    with errors_for_python():
        picture = read_picture(path, Reading(axes=axes, frame=1 if frame is None else frame, alpha="data", raw=raw))
    if picture.unread and frame is None:
        picture = picture.noting(f"only the first of {picture.unread + 1} frames was read")
    return _as_frames(picture)[0]


def read_frames(path: str | os.PathLike[str]) -> Tensor:
    """Every frame of a file as (F, C, H, W), each as `read_image` gives it."""
    with errors_for_python():
        return _as_frames(read_picture(path, Reading(alpha="data")))
