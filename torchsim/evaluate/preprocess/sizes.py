"""Bringing an input and a reference of different sizes to one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsim.core.checks import times
from torchsim.evaluate.preprocess.pairs import Side, Sides

SIZES = ("modcrop", "resize", "resize-target")
_MOST_CROPPED = 63


def _resized(frames: Tensor, size: list[int], white: float | None, nearest: bool) -> Tensor:
    """Bicubic with antialiasing. Whole numbers are rounded, as a saved image's would be."""
    from torchvision.transforms.v2 import InterpolationMode
    from torchvision.transforms.v2.functional import resize

    floats = frames if frames.is_floating_point() else frames.float()
    found = resize(floats, size, InterpolationMode.NEAREST_EXACT if nearest else InterpolationMode.BICUBIC)
    if frames.is_floating_point():
        return found
    return found.round().clamp(0 if white else -torch.inf, white or torch.inf).to(frames.dtype)


def _changed(side: Side, change: Callable[[Tensor], Tensor]) -> Side:
    palette = side.palette
    if palette is not None:
        palette = palette._replace(indices=change(torch.tensor(palette.indices)[:, None])[:, 0].numpy())
    return side._replace(frames=change(side.frames), palette=palette)


def to_one_size(pair: Sides, sizes: str | None, *, nearest: bool) -> Sides:
    """Apply one of SIZES. Masks and labels are resized by taking the `nearest` pixel."""
    x, y = pair.input, pair.target
    size, true_size = list(x.frames.shape[2:]), list(y.frames.shape[2:])
    if size == true_size:
        return pair
    both = f"{x.name} is {times(size)} and {y.name} is {times(true_size)} (height×width)"
    if sizes == "modcrop":
        if not all(0 <= true - own <= min(_MOST_CROPPED, own - 1) for own, true in zip(size, true_size, strict=True)):
            raise ValueError(f"{both}; --modcrop only drops up to {_MOST_CROPPED} rows and columns of the reference")

        def crop(frames: Tensor) -> Tensor:
            return frames[..., : size[0], : size[1]]

        return replace(pair, target=_changed(y, crop), mask=None if pair.mask is None else crop(pair.mask))
    if sizes is None:
        raise ValueError(f"{both}; they must be the same size, unless --modcrop or --resize is set")
    if abs(size[0] * true_size[1] / (size[1] * true_size[0]) - 1) > 0.05:
        pair.notes.add("the reference has other proportions, so resizing has stretched one of the two", x.name)
    if sizes == "resize":
        return replace(pair, input=_changed(x, partial(_resized, size=true_size, white=x.white, nearest=nearest)))
    mask = None if pair.mask is None else _resized(pair.mask, size, white=1, nearest=True)
    geometry = pair.geometry
    if spacing := geometry.spacing:
        height, width = spacing[1] * true_size[0] / size[0], spacing[2] * true_size[1] / size[1]
        geometry = geometry._replace(spacing=(spacing[0], height, width))
    resized = _changed(y, partial(_resized, size=size, white=y.white, nearest=nearest))
    return replace(pair, target=resized, mask=mask, geometry=geometry)
