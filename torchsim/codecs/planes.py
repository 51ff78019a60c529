"""An image as planes of bytes, by integer arithmetic: grey, or YCbCr with the two chroma planes at half size."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsim.codecs.stream import MAX_PIXELS
from torchsim.core.checks import times
from torchsim.core.images import DataRange, check_tensor, prepare

_TO_YCBCR = np.array([[19595, 38470, 7471], [-11059, -21709, 32768], [32768, -27439, -5329]], np.int32)
_TO_RGB = np.array([[65536, 0, 91881], [65536, -22554, -46802], [65536, 116130, 0]], np.int32)
_MIDDLE = np.array([0, 128, 128], np.int32)
_OVERSHOOT = -0.5, 2.0  # Floats are clipped from as far as noise takes them. The ranges −1..1 and 0..255 go further.


def padded(plane: np.ndarray, multiple: int) -> np.ndarray:
    """A plane with its last row and column repeated up to a multiple."""
    return np.pad(plane, [(0, -side % multiple) for side in plane.shape], "edge")


def enlarged(grid: np.ndarray, factor: int) -> np.ndarray:
    """A grid with each value repeated over a square."""
    return grid.repeat(factor, 0).repeat(factor, 1)


def rectangles(shape: Sequence[int], sides: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """Those with these sides that cover a grid, in reading order. The last of a row or column may be smaller."""
    pairs = zip(shape, sides, strict=True)
    return itertools.product(*[[slice(at, min(at + side, end)) for at in range(0, end, side)] for end, side in pairs])


def to_bytes(image: Tensor, data_range: DataRange) -> np.ndarray:
    """One image as (C, H, W) bytes."""
    is_assumed = data_range is None and check_tensor("image", image).is_floating_point()
    if is_assumed and ((image < _OVERSHOOT[0]) | (image > _OVERSHOOT[1])).any():
        raise ValueError(
            "image has values far outside 0..1, the range taken for floats, and coding would clip them; "
            "pass data_range, such as 255 or (-1, 1), or data_range=1 to clip"
        )
    images = prepare(image, data_range)
    if len(images.data) != 1 or images.data.shape[1] not in (1, 3) or images.data.shape[2:].numel() > MAX_PIXELS:
        raise ValueError(
            f"image must be one image of 1 or 3 channels and at most {MAX_PIXELS:,} pixels, got {times(image.shape)}"
        )
    unit = images.unit()[0].detach().cpu()
    if unit.isnan().any():
        raise ValueError("image holds NaN, which no byte stands for")
    return (unit.clamp(0, 1) * 255).round().byte().numpy()


def plane_shapes(shape: Sequence[int]) -> list[tuple[int, int]]:
    """The shapes of the planes of a (C, H, W) image."""
    channels, height, width = shape
    return [(height, width)] + [(-(-height // 2), -(-width // 2))] * (channels - 1)


def split(pixels: np.ndarray) -> list[np.ndarray]:
    """The planes of (C, H, W) bytes."""
    if len(pixels) == 1:
        return [pixels[0].astype(np.int32)]
    converted = ((np.moveaxis(pixels, 0, -1) @ _TO_YCBCR.T + 32768) >> 16) + _MIDDLE
    luma, *chroma = np.moveaxis(converted, -1, 0).clip(0, 255)
    even = [padded(plane, 2) for plane in chroma]
    return [luma, *[(p[::2, ::2] + p[1::2, ::2] + p[::2, 1::2] + p[1::2, 1::2] + 2) >> 2 for p in even]]


def _doubled(plane: np.ndarray) -> np.ndarray:
    """Twice the rows by linear interpolation, times four, and transposed."""
    edged = np.pad(plane, [(1, 1), (0, 0)], "edge")
    return np.stack([3 * plane + edged[:-2], 3 * plane + edged[2:]], 1).reshape(-1, plane.shape[1]).T


def memory_to_join(shape: Sequence[int]) -> int:
    """The most bytes that the planes of a (C, H, W) image and `join` take."""
    channels, height, width = shape
    return (2 if channels == 1 else 56) * (height + 2) * (width + 2)


def join(planes: Sequence[np.ndarray]) -> Tensor:
    """The inverse of `split`."""
    if len(planes) == 1:
        return torch.from_numpy(planes[0][None].astype(np.uint8))
    luma, *chroma = (plane.astype(np.int32) for plane in planes)
    full = [(_doubled(_doubled(plane))[: luma.shape[0], : luma.shape[1]] + 8) >> 4 for plane in chroma]
    colours = ((np.stack([luma, *full], -1) - _MIDDLE) @ _TO_RGB.T + 32768) >> 16
    return torch.from_numpy(np.ascontiguousarray(np.moveaxis(colours.clip(0, 255), -1, 0), np.uint8))
