"""Reading two files so that they can be compared."""

import os
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsim.core.checks import times
from torchsim.core.images import DataRange
from torchsim.io.alignment import aligned_readings
from torchsim.io.levels import as_bytes, flatten, is_one_bit, range_ends, unapplied_levels, with_mask_white
from torchsim.io.notes import Notes
from torchsim.io.options import Reading
from torchsim.io.picture import Picture, usual_white
from torchsim.io.reading import read_picture
from torchsim.io.spelling import errors_for_python
from torchsim.io.stills import whole_range_tensor


def _without_padding(picture: Picture, other: Picture) -> Picture:
    """A blank fourth band is padding, unless the other file has something else there."""
    if not picture.is_padded:
        return picture
    if other.bands.shape[1] == 4 and not np.array_equal(picture.bands[:, 3], other.bands[:, 3]):
        return picture
    if other.bands.shape[1] == 4 and not other.is_padded:
        return picture
    return replace(picture, bands=picture.bands[:, :3])


def with_levels(picture: Picture, data_range: DataRange) -> Picture:
    """One bit has no levels of its own: it is the black and the white of whatever range is in use."""
    if data_range is None:
        return as_bytes(with_mask_white(picture))
    if not is_one_bit(picture) or picture.alpha is not None or range_ends(data_range) == (0, 255):
        return as_bytes(picture)
    return replace(picture, bands=np.array(range_ends(data_range), np.float32)[picture.bands])


def axes_hint(x: Picture, y: Picture) -> str:
    """What to add to the refusal of unlike pictures, if one is an array whose axes may have been misread."""
    return ", or their axes must be set with --axes" if any(len(p.axes or "") > 2 for p in (x, y)) else ""


def _check_alike(x: Picture, y: Picture, notes: Notes, any_size: bool) -> None:
    frames, bands, *size = x.bands.shape
    other_frames, other_bands, *other_size = y.bands.shape
    hint = axes_hint(x, y)
    if x.layout != y.layout and None not in (x.layout, y.layout):
        raise ValueError(f"{x.name} has {x.layout} and {y.name} has {y.layout}; convert one to match the other")
    if size != other_size and not any_size:
        raise ValueError(
            f"{x.name} is {times(size)} and {y.name} is {times(other_size)} (height×width); "
            f"they must be the same size{hint}"
        )
    if frames != other_frames:
        raise ValueError(
            f"{x.name} has {frames} frame{'s' * (frames > 1)} and {y.name} has {other_frames}; "
            f"they must have as many, or one must be chosen with --frame{hint}"
        )
    if bands != other_bands and 1 not in (bands, other_bands):
        raise ValueError(f"{x.name} has {bands} channels and {y.name} has {other_bands}; they must have as many{hint}")
    if x.depth != y.depth and None not in (x.depth, y.depth):
        notes.add("the slices are grouped into other volumes than the reference's, whose grouping was used", x.name)
    if bands != other_bands and 3 not in (bands, other_bands):
        notes.add("the one band was compared with each band of the other file", x.name if bands == 1 else y.name)


def opaque_pair(
    x: Picture, y: Picture, reading: Reading, data_range: DataRange, notes: Notes, any_size: bool = False
) -> list[Picture]:
    """Two pictures without alpha, of as many frames and unless `any_size` of one size. One may be grey and one not."""
    unpadded = _without_padding(x, y), _without_padding(y, x)
    pair = [flatten(picture, reading.background, data_range) for picture in unpadded]
    _check_alike(pair[0], pair[1], notes, any_size)
    for picture in pair:
        notes.add_each(picture.notes, picture.name)
    return pair


def read_pair(
    input: str | os.PathLike[str],
    target: str | os.PathLike[str],
    *,
    data_range: DataRange = None,
    axes: str | None = None,
    alpha: str | None = None,
    background: str | None = None,
    frame: int | None = None,
    ignore_rotation: bool = False,
    raw: str | None = None,
) -> tuple[Tensor, Tensor]:
    """Read two files so that a metric can compare them.

    Args:
        input, target: The files, of any formats that `read_image` reads.
        data_range: The range that the images will be scored with. With it they hold the stored numbers, and it says
            where the background's colour lies. Without it, levels are stretched as by `read_image`.
        axes: The axes of an array that names none, in the letters F (frames), C (bands), H and W, such as "HWC".
        alpha: "last" takes the last of two or four bands for alpha. "data" takes alpha for one more band.
        background: The colour to lay transparent images over, such as "white". By default it is mid-grey.
        frame: Which frame or page to read, counted from 1. By default it is the first.
        ignore_rotation: Leave the pixels as they are stored, whatever the EXIF data say.
        raw: The size and the format of `.yuv` files, such as "1920x1080:yuv420p".

    Returns:
        The input and the target as (C, H, W) images of one shape, without alpha, in the types that `read_image` gives.
        Grey is repeated if the other is in colour.

    Warns:
        UserWarning: Frames were left out, or something had to be assumed.

    Raises:
        ValueError: Their sizes differ. Nothing is resized.

    Examples:
        >>> import pathlib, tempfile
        >>> from torchsim.io import write_image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     grey, colour = pathlib.Path(folder, "grey.png"), pathlib.Path(folder, "colour.png")
        ...     write_image(grey, torch.full((1, 1), 0.2))
        ...     write_image(colour, torch.tensor([1.0, 0, 0]).view(3, 1, 1))
        ...     [image.flatten().tolist() for image in read_pair(grey, colour)]
        [[51, 51, 51], [255, 0, 0]]
    """
    reading = Reading(
        axes=axes,
        alpha=alpha,
        background=background,
        frame=1 if frame is None else frame,
        ignore_rotation=ignore_rotation,
        raw=raw,
    )
    notes = Notes()
    reading, target_reading, told = aligned_readings(input, target, reading, reading)
    notes.add_each(told, str(input))
    with errors_for_python():
        x, y = as_bytes(read_picture(input, reading)), as_bytes(read_picture(target, target_reading))
        pictures = opaque_pair(x, y, reading, data_range, notes)
    images = []
    for picture in pictures:
        if data_range is None:
            notes.add_each(unapplied_levels(picture), picture.name)
        if picture.unread and frame is None:
            notes.add(f"only the first of {picture.unread + 1} frames was read", picture.name)
        # A range that is the type's own asks for stretched levels too.
        is_stretched = data_range is None or range_ends(data_range) == (0, usual_white(picture.bands.dtype))
        images.append(whole_range_tensor(picture.bands[0], picture.white if is_stretched else None))
    notes.warn(stacklevel=2, in_python=True)
    first, second = torch.broadcast_tensors(*images)
    return first, second
