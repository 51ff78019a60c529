"""Bringing an input and a reference of different sizes to one."""

from dataclasses import replace

import numpy as np
import torch

from torchsim.io.levels import as_stored
from torchsim.io.options import option
from torchsim.io.pairs import axes_hint, describe_sizes
from torchsim.io.picture import Picture

SIZES = ("modcrop", "resize", "resize-target")
_MOST_CROPPED = 63


def _resized(picture: Picture, size: tuple[int, ...], nearest: bool) -> Picture:
    """Bicubic with antialiasing. Whole numbers are rounded, as a saved image's would be."""
    from torchvision.transforms.v2 import InterpolationMode
    from torchvision.transforms.v2.functional import resize

    def change(samples: np.ndarray, nearest: bool) -> np.ndarray:
        floats = torch.from_numpy(np.array(samples, np.result_type(samples, np.float32), order="C"))
        found = resize(floats, list(size), InterpolationMode.NEAREST_EXACT if nearest else InterpolationMode.BICUBIC)
        return as_stored(found.numpy(), samples.dtype, None if nearest else picture.white)

    if picture.geometry and (spacing := picture.geometry.spacing):
        height, width = [
            step * old / new for step, old, new in zip(spacing[1:], picture.bands.shape[2:], size, strict=True)
        ]
        picture = replace(picture, geometry=picture.geometry._replace(spacing=(spacing[0], height, width)))
    return picture.map(lambda samples: change(samples, nearest or samples is not picture.bands))


def to_one_size(x: Picture, y: Picture, sizes: str | None, *, nearest: bool) -> tuple[Picture, Picture]:
    """Apply one of SIZES. Masks and labels are resized by taking the `nearest` pixel."""
    size, true_size = x.bands.shape[2:], y.bands.shape[2:]
    if size == true_size:
        return x, y
    modcrop = option("sizes", "modcrop")
    if sizes is None:
        advice = axes_hint(x, y) or f", unless {modcrop} or {option('sizes', 'resize')} is set"
        raise ValueError(f"{describe_sizes(x, y)}; they must be the same size{advice}")
    if sizes == "modcrop":
        if not all(0 <= true - own <= min(_MOST_CROPPED, own - 1) for own, true in zip(size, true_size, strict=True)):
            raise ValueError(
                f"{describe_sizes(x, y)}; {modcrop} only drops up to {_MOST_CROPPED} rows and columns of the reference"
            )
        return x, y.map(lambda samples: samples[..., : size[0], : size[1]])
    if abs(size[0] * true_size[1] / (size[1] * true_size[0]) - 1) > 0.05:
        x = x.noting("the reference has other proportions, so resizing has stretched one of the two")
    return (_resized(x, true_size, nearest), y) if sizes == "resize" else (x, _resized(y, size, nearest))
