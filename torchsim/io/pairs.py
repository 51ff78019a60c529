"""Reading two files so that they can be compared."""

import os

import torch
from torch import Tensor

from torchsim.core.checks import times
from torchsim.core.images import DataRange, prepare
from torchsim.io.reading import read_image


def split_alpha(image: Tensor) -> tuple[Tensor, Tensor | None]:
    """The colour of what `read_image` gave, and its alpha channel if it has one."""
    return (image[:-1], image[-1:]) if len(image) in (2, 4) else (image, None)


def flatten(image: Tensor, data_range: DataRange = None) -> Tensor:
    """Drop an opaque alpha channel. Lay real transparency over mid-grey, where dark and light content both show.

    The result keeps the image's type and units.
    """
    colour, alpha = split_alpha(image)
    if alpha is None:
        return colour
    full = 1 if image.is_floating_point() else torch.iinfo(image.dtype).max
    opacity = alpha.float() / full
    if (opacity == 1).all():
        return colour
    _, low, width, _ = prepare(colour, full if data_range is None else data_range)
    mixed = colour.float() * opacity + (low + width * 128 / 255) * (1 - opacity)
    return mixed if image.is_floating_point() else mixed.round().clamp(0, full).to(image.dtype)


def read_pair(
    input: str | os.PathLike[str], target: str | os.PathLike[str], *, data_range: DataRange = None
) -> tuple[Tensor, Tensor]:
    """Read two files as images of one shape, without alpha. Grey is repeated if the other image is in colour.

    `data_range` says where mid-grey lies, for transparent images that do not use their type's whole range.

    Raises:
        ValueError: Their sizes differ. Nothing is resized.
    """
    x, y = flatten(read_image(input), data_range), flatten(read_image(target), data_range)
    if x.shape[1:] != y.shape[1:]:
        raise ValueError(
            f"{input} is {times(x.shape[1:])} and {target} is {times(y.shape[1:])} (height×width); "
            "they must be the same size"
        )
    if len(x) != len(y) and 1 not in (len(x), len(y)):
        raise ValueError(f"{input} has {len(x)} channels and {target} has {len(y)}; they must have as many")
    x, y = torch.broadcast_tensors(x, y)
    return x, y
