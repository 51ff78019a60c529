"""Reading a file as one opaque image, for the jobs that take one."""

import os
from dataclasses import replace

from torch import Tensor

from torchsim.core.images import DataRange, prepare
from torchsim.io.levels import as_bytes, as_tensor, flatten, no_range_error, with_mask_white
from torchsim.io.notes import Notes
from torchsim.io.options import Reading
from torchsim.io.picture import usual_white
from torchsim.io.reading import read_picture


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
