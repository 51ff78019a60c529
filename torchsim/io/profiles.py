"""Bringing a picture to the colour profile of another, with Little CMS."""

from dataclasses import replace
from functools import lru_cache
from io import BytesIO
from itertools import product
from typing import Any

import numpy as np

from torchsim.io.picture import Picture

_LATTICE = np.array(list(product(range(0, 256, 17), repeat=3)), np.uint8).T[:, None]
_ROUNDING = 2  # The levels by which the many editions of sRGB differ.


def _transformed(frame: np.ndarray, transform: Any) -> np.ndarray:
    from PIL import Image

    image = Image.fromarray(frame[0] if len(frame) == 1 else np.moveaxis(frame, 0, -1))
    return np.moveaxis(np.atleast_3d(transform.apply(image)), -1, 0)


@lru_cache(maxsize=8)
def _transform(source: bytes, target: bytes, bands: int) -> Any:
    """None if the two profiles say the same."""
    from PIL import ImageCms

    mode = "L" if bands == 1 else "RGB"
    intent = ImageCms.Intent.RELATIVE_COLORIMETRIC
    transform = ImageCms.buildTransform(BytesIO(source), BytesIO(target), mode, mode, intent)  # type: ignore[arg-type]
    moves = _transformed(_LATTICE[:bands], transform).astype(int) - _LATTICE[:bands]
    return transform if np.abs(moves).max() > _ROUNDING else None


def in_profile_of(picture: Picture, reference: Picture) -> Picture:
    """The same colours in the reference's numbers. An untagged file is taken as it is."""
    bands = picture.bands.shape[1]
    if not (picture.profile and reference.profile) or picture.profile == reference.profile:
        return picture
    if bands not in (1, 3) or bands != reference.bands.shape[1]:
        return picture
    from PIL.ImageCms import PyCMSError

    refusal = f"{picture.name} and {reference.name} have different colour profiles"
    try:
        transform = _transform(picture.profile, reference.profile, bands)
    except PyCMSError as error:
        raise ValueError(f"{refusal}, which cannot be applied ({error}); save both with the same") from None
    if transform is None:
        return picture
    if picture.bands.dtype != np.uint8 or picture.white != 255:
        raise ValueError(f"{refusal}, and only 8 bits are converted; save both with the same")
    converted = np.stack([_transformed(frame, transform) for frame in picture.bands])
    return replace(picture, bands=converted, palette=None).noting(
        "the colours were converted to the reference's profile"
    )
