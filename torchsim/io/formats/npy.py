"""NumPy's `.npy`: a bare array, which says nothing of its axes or of alpha."""

from typing import BinaryIO

import numpy as np

from torchsim.core.checks import times
from torchsim.io import axes as array_axes
from torchsim.io.formats.base import Format, check_size
from torchsim.io.options import Reading
from torchsim.io.picture import Picture, usual_white


def _guess(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return "HW"
    frames = "F" * (len(shape) - 3)
    return frames + ("HWC" if array_axes.has_bands_last(shape) else "CHW")


def read(file: BinaryIO, reading: Reading) -> Picture:
    """The array, with the axes that `reading` gives or else the likeliest. Its samples stay on disk until used."""
    array = np.load(file.name, mmap_mode="r", allow_pickle=False)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"it holds an array of shape {times(array.shape)}, not an image")
    notes = []
    if reading.axes and array.ndim > 2:
        axes = array_axes.check_fit(reading.axes, array.shape)
    else:
        axes = _guess(array.shape)
        if not array_axes.is_plain_image(array.shape):
            notes.append(array_axes.guess_note(axes))
    frames, bands, height, width = array_axes.sizes(array.shape, axes)
    check_size(height, width, frames=len(reading.frames_of(frames)), bands=bands)
    if bands in (2, 4) and reading.alpha is None:
        notes.append(array_axes.undeclared_alpha())
    return Picture(
        bands=array_axes.arrange(array, axes),
        white=usual_white(array.dtype),
        is_rgb=bands == 3,
        axes=axes,
        notes=tuple(notes),
    )


def write(file: BinaryIO, picture: Picture) -> None:
    """Write the samples in the order of axes that they were read in, or else with the bands first."""
    samples = picture.samples
    axes = "FCHW" if len(samples) > 1 else "CHW"
    if picture.axes and picture.axes.count("F") <= 1:
        axes = picture.axes
    shape = tuple(array_axes.sizes(samples.shape, "FCHW", order=axes))
    np.save(file, np.ascontiguousarray(array_axes.unarrange(samples, shape, axes)))


def _read_geometry(file: BinaryIO, reading: Reading) -> tuple[bool, None]:
    """Whether there are several frames. An array gives no size of a voxel."""
    shape = np.load(file.name, mmap_mode="r", allow_pickle=False).shape
    axes = array_axes.check_fit(reading.axes, shape) if reading.axes and len(shape) > 2 else _guess(shape)
    return len(shape) > 2 and array_axes.sizes(shape, axes)[0] > 1, None


NPY = Format(
    name="NumPy",
    suffixes=(".npy",),
    magic=rb"\x93NUMPY",
    read=read,
    read_geometry=_read_geometry,
    write=write,
    alpha=True,
    any_bands=True,
    frames=True,
)
