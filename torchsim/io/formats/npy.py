"""NumPy's `.npy`: a bare array, which says nothing of its axes or of alpha."""

from typing import BinaryIO

import numpy as np

from torchsim.core.checks import times
from torchsim.io import axes as array_axes
from torchsim.io.formats.base import Format, check_size
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture, usual_white


def _open(file: BinaryIO, reading: ReadOptions) -> tuple[np.ndarray, str]:
    """The array, whose samples stay on disk until used, and the axes that `reading` gives or else the likeliest."""
    array = np.load(file.name, mmap_mode="r", allow_pickle=False)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"it holds an array of shape {times(array.shape)}, not an image")
    if array.ndim == 2:
        return array, "HW"
    if reading.axes:
        return array, array_axes.check_fit(reading.axes, array.shape)
    return array, "F" * (array.ndim - 3) + ("HWC" if array_axes.has_bands_last(array.shape) else "CHW")


def read(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The array, with a note wherever its shape leaves a doubt."""
    array, axes = _open(file, reading)
    notes = [] if reading.axes or array_axes.is_plain_image(array.shape) else [array_axes.guess_note(axes)]
    frames, bands, height, width = array_axes.sizes(array.shape, axes)
    check_size(height, width, frames=len(reading.frames_of(frames)), bands=bands)
    if bands in (2, 4) and reading.alpha is None:
        notes.append(array_axes.undeclared_alpha())
    samples = array_axes.arrange(array, axes)
    return Picture(bands=samples, white=usual_white(array.dtype), is_rgb=bands == 3, axes=axes).noting(*notes)


def write(file: BinaryIO, picture: Picture) -> None:
    """Write the samples in the order of axes that they were read in, or else with the bands first."""
    samples = picture.samples
    axes = "FCHW" if len(samples) > 1 else "CHW"
    if picture.axes and picture.axes.count("F") <= 1:
        axes = picture.axes
    shape = tuple(array_axes.sizes(samples.shape, "FCHW", order=axes))
    np.save(file, np.ascontiguousarray(array_axes.unarrange(samples, shape, axes)))


def _read_geometry(file: BinaryIO, reading: ReadOptions) -> tuple[bool, None]:
    """Whether there are several frames. An array gives no size of a voxel."""
    array, axes = _open(file, reading)
    return array_axes.sizes(array.shape, axes)[0] > 1, None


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
