"""Reading two files so that they can be compared."""

import os

import torch
from torch import Tensor

from torchsim.core.checks import times
from torchsim.io.reading import read_image


def split_alpha(image: Tensor) -> tuple[Tensor, Tensor | None]:
    """The colour of what `read_image` gave, and its alpha channel if it has one."""
    return (image[:-1], image[-1:]) if len(image) in (2, 4) else (image, None)


def flatten(image: Tensor) -> Tensor:
    """Drop an opaque alpha channel. Lay real transparency over mid-grey, where dark and light content both show."""
    colour, alpha = split_alpha(image)
    if alpha is None:
        return colour
    full = 1 if image.is_floating_point() else torch.iinfo(image.dtype).max
    opacity = alpha.float() / full
    return colour if bool((opacity == 1).all()) else colour.float() / full * opacity + 0.5 * (1 - opacity)


def read_pair(input: str | os.PathLike[str], target: str | os.PathLike[str]) -> tuple[Tensor, Tensor]:
    """Read two files as images of one shape, without alpha. Grey is repeated if the other image is in colour.

    Raises:
        ValueError: Their sizes differ. Nothing is resized.
    """
    x, y = flatten(read_image(input)), flatten(read_image(target))
    if x.shape[1:] != y.shape[1:]:
        raise ValueError(
            f"{input} is {times(x.shape[1:])} and {target} is {times(y.shape[1:])} (height×width); "
            "they must be the same size"
        )
    if len(x) != len(y) and 1 not in (len(x), len(y)):
        raise ValueError(f"{input} has {len(x)} channels and {target} has {len(y)}; they must have as many")
    x, y = torch.broadcast_tensors(x, y)
    return x, y
