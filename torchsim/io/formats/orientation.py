"""Turning a picture the way that its EXIF or XMP data say."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchsim.io.options import Reading
from torchsim.io.picture import Picture

TAG = 274


def turned_planes(planes: np.ndarray, orientation: object) -> np.ndarray:
    """An array whose last two axes are a picture's, upright."""
    if orientation in (5, 6, 7, 8):
        planes = planes.swapaxes(-2, -1)
    if orientation in (3, 4, 7, 8):
        planes = planes[..., ::-1, :]
    if orientation in (2, 3, 6, 7):
        planes = planes[..., ::-1]
    return planes


def turned(picture: Picture, orientation: object) -> Picture:
    """The picture upright. An orientation that is not one of 2 to 8 leaves it as it is."""
    palette = picture.palette
    return replace(
        picture,
        bands=turned_planes(picture.bands, orientation),
        alpha=None if picture.alpha is None else turned_planes(picture.alpha, orientation),
        palette=palette and palette._replace(indices=turned_planes(palette.indices, orientation)),
    )


def turned_back(picture: Picture, orientation: object) -> Picture:
    """The inverse of `turned`."""
    is_quarter_turn = orientation in (6, 8)  # Those undo each other, and the rest undo themselves.
    opposite = 8 if orientation == 6 else 6
    return turned(picture, opposite if is_quarter_turn else orientation)


def upright(picture: Picture, metadata: dict[Any, Any], reading: Reading) -> Picture:
    """The picture turned as `metadata` says, which has the keys of a Pillow image's `info`."""
    if not metadata or reading.ignore_rotation:
        return picture
    from PIL import Image

    holder = Image.Image()
    holder.info = metadata
    try:
        orientation = holder.getexif().get(TAG)
    except Exception:  # On damaged data the parser raises nearly every kind of error, and the pixels are still good.
        return picture.noting("the EXIF data are damaged, so no rotation was applied")
    return turned(picture, orientation)
