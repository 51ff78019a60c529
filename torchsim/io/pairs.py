"""Reading two files so that they can be compared."""

import os
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchsim.core.checks import times
from torchsim.core.images import DataRange
from torchsim.io.alignment import aligned_readings
from torchsim.io.alpha import composite
from torchsim.io.levels import check_levels, on_usual_range, resolve_levels
from torchsim.io.notes import warn_of
from torchsim.io.options import ReadOptions, option
from torchsim.io.picture import Picture
from torchsim.io.profiles import in_profile_of
from torchsim.io.stills import as_image, read_frame


def _without_padding(picture: Picture, other: Picture) -> Picture:
    """A blank fourth band is padding, unless the other file has something else there."""
    is_data = other.bands.shape[1] == 4 and not (
        other.is_padded and np.array_equal(picture.bands[:, -1], other.bands[:, 3])
    )
    return picture if is_data else picture.without_padding()


def axes_hint(x: Picture, y: Picture) -> str:
    """What to add to the refusal of unlike pictures, if one is an array whose axes may have been misread."""
    return f", or their axes must be set with {option('axes')}" if any(len(p.axes or "") > 2 for p in (x, y)) else ""


def describe_sizes(x: Picture, y: Picture) -> str:
    """The start of the refusal of two sizes."""
    return f"{x.name} is {times(x.bands.shape[2:])} and {y.name} is {times(y.bands.shape[2:])} (height×width)"


def match_pair(x: Picture, y: Picture, background: str | None, data_range: DataRange) -> tuple[Picture, Picture]:
    """An input and its reference with settled levels, one profile, no alpha, and as many bands. Sizes may differ."""
    if x.channels != y.channels and None not in (x.channels, y.channels):
        raise ValueError(f"{x.name} has {x.channels} and {y.name} has {y.channels}; convert one to match the other")
    x, y = _without_padding(x, y), _without_padding(y, x)
    x, y = composite(resolve_levels([in_profile_of(x, y), y], data_range), background)
    bands = x.bands.shape[1], y.bands.shape[1]
    if bands in ((1, 3), (3, 1)):
        x, y = [replace(p, bands=np.broadcast_to(p.bands, (len(p.bands), 3, *p.bands.shape[2:]))) for p in (x, y)]
    elif bands[0] != bands[1]:
        raise ValueError(
            f"{x.name} has {bands[0]} channels and {y.name} has {bands[1]}; they must have as many{axes_hint(x, y)}"
        )
    return x, y


def _as_image(picture: Picture, data_range: DataRange) -> Tensor:
    """Floats where stretching would round the levels by enough to show in a score."""
    is_rounded = picture.white and 255 % picture.white and not (255 < picture.white < 4096 or picture.white == 65535)
    if data_range is None and is_rounded:
        return on_usual_range(picture)[0]
    return as_image(picture, is_stored=data_range is not None)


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
            where the background's colour lies. Without it, white is that of each image's type, as by `read_image`.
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
        ValueError: Their sizes differ, or their values do not fit their types and no `data_range` is given.

    Examples:
        >>> import pathlib, tempfile, torch
        >>> from torchsim.io import write_image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     grey, colour = pathlib.Path(folder, "grey.png"), pathlib.Path(folder, "colour.png")
        ...     write_image(grey, torch.full((1, 1), 0.2))
        ...     write_image(colour, torch.tensor([1.0, 0, 0]).view(3, 1, 1))
        ...     [image.flatten().tolist() for image in read_pair(grey, colour)]
        [[51, 51, 51], [255, 0, 0]]
    """
    reading = ReadOptions(
        axes=axes, alpha=alpha, background=background, frame=frame, ignore_rotation=ignore_rotation, raw=raw
    )
    reading, target_reading, assumed = aligned_readings(input, target, reading, reading)
    x, y = read_frame(input, reading).noting(*assumed), read_frame(target, target_reading)
    x, y = match_pair(x, y, background, data_range)
    if x.bands.shape != y.bands.shape:
        raise ValueError(f"{describe_sizes(x, y)}; they must be the same size{axes_hint(x, y)}")
    if data_range is None and (x.levels or y.levels):  # Without any, they may be labels, and else a metric asks.
        check_levels([x, y])
    warn_of({x.name: x.notes, y.name: y.notes})
    return _as_image(x, data_range), _as_image(y, data_range)
