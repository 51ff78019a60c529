"""Reading one frame of a file as a tensor."""

import os
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsim.core.images import DataRange
from torchsim.io.alpha import composite
from torchsim.io.levels import check_levels, on_usual_range, resolve_levels, stretched
from torchsim.io.notes import Notes, warn_of
from torchsim.io.options import ReadOptions, option
from torchsim.io.picture import Picture
from torchsim.io.reading import read_picture


def read_frame(path: str | os.PathLike[str], reading: ReadOptions) -> Picture:
    """The frame that is asked for, or else the first."""
    picture = read_picture(path, replace(reading, frame=reading.frame or 1))
    if picture.unread and reading.frame is None:
        return picture.noting(
            f"only the first of {picture.unread + 1} frames was read; for another, set {option('frame')}"
        )
    return picture


def read_still(
    path: str | os.PathLike[str],
    notes: Notes,
    reading: ReadOptions,
    data_range: DataRange = None,
    *,
    for_grey: bool = False,
) -> Tensor:
    """An opaque (C, H, W) image whose range is its type's usual one. What had to be assumed is added to `notes`.

    A job `for_grey` takes the luma of three bands, and the mean of any other number.
    """
    picture = read_frame(path, reading).without_padding()
    (picture,) = composite(resolve_levels([picture], data_range), reading.background)
    if data_range is None:
        check_levels([picture])
    notes.add_each(picture.notes, picture.name)
    if for_grey and picture.bands.shape[1] not in (1, 3):
        notes.add("the bands were averaged to grey", picture.name)
    return on_usual_range(picture)[0]


def as_image(picture: Picture, *, is_stored: bool = False) -> Tensor:
    """A frame for a caller in Python: its stored numbers, or with its levels brought to those of a type."""
    if not is_stored and picture.levels:
        if picture.levels != (0, picture.white):
            return on_usual_range(picture)[0].float()
        picture = stretched(picture)
    dtype = picture.bands.dtype
    if dtype.kind == "f":
        dtype = np.dtype(np.float32)
    elif dtype.kind == "u" and dtype.itemsize > 2:
        dtype = np.dtype(np.int64 if picture.bands.max() < 2**63 else np.float64)
    return torch.from_numpy(np.array(picture.bands[0], dtype, order="C"))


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
        are stretched so that white is the type's largest value. Those that a file declares apart from its type
        become floats from 0 to 1. Palettes and CMYK become RGB, EXIF rotation is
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
    picture = read_frame(path, ReadOptions(axes=axes, frame=frame, alpha="data", raw=raw)).without_padding()
    if picture.levels:
        (picture,) = resolve_levels([picture], None)
    elif picture.white:  # By itself it may be labels, so it is not taken for a mask.
        picture = replace(picture, levels=(0, picture.white))
    warn_of({picture.name: picture.notes})
    return as_image(picture)
