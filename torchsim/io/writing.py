"""Encoding image files."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsim.core.checks import check_choice, times
from torchsim.core.files import atomic_write
from torchsim.core.images import as_batch

_PILLOW = {".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP", ".webp": "WEBP", ".pgm": "PPM", ".ppm": "PPM"}
_SUFFIXES = (".png", ".tif", ".tiff", ".npy", *_PILLOW)


def check_suffix(path: str | os.PathLike[str]) -> str:
    """The lower-case extension of `path`, which must be one that `write_image` knows."""
    suffix = Path(path).suffix.lower()
    check_choice(f"the extension of {path}", suffix, _SUFFIXES)
    return suffix


def check_writable(path: str | os.PathLike[str], image: Tensor) -> torch.dtype:
    """Refuse a file that could not hold the image. Returns the type that it would be stored as."""
    suffix, batch = check_suffix(path), as_batch("image", image)
    if len(batch) != 1 or (batch.shape[1] > 4 and suffix != ".npy"):
        raise ValueError(f"image must be one image of 1 to 4 channels, got {times(image.shape)}")
    if not image.is_floating_point() and image.dtype not in (torch.uint8, torch.uint16, torch.bool):
        raise TypeError(f"image must be uint8, uint16, bool or floats, got {image.dtype}")
    if suffix in _PILLOW and (image.dtype == torch.uint16 or (batch.shape[1] in (2, 4) and suffix != ".webp")):
        lost = "16 bits" if image.dtype == torch.uint16 else "alpha"
        raise ValueError(f"cannot write {path}: {suffix} would not keep {lost}; use .png or .tif")
    if image.is_floating_point() and suffix in (".tif", ".tiff", ".npy"):
        return torch.float32
    return torch.uint16 if image.dtype == torch.uint16 else torch.uint8


def write_image(path: str | os.PathLike[str], image: Tensor) -> None:
    """Write a (C, H, W) or (H, W) image atomically, in the format that the extension names.

    TIFF and `.npy` keep uint8, uint16 and floats; PNG keeps uint8 and uint16. Floats in another format are clipped to
    0..1 and rounded to 8 bits. Only JPEG is lossy. A format that would drop alpha or 8 of 16 bits is refused.
    """
    suffix, dtype = check_suffix(path), check_writable(path, image)
    planes = as_batch("image", image)[0].detach().cpu()
    if dtype == torch.uint8 and planes.dtype != dtype:
        planes = (planes.float().nan_to_num(0).clamp(0, 1) * 255).round()
    planes, alpha = planes.to(dtype), len(planes) in (2, 4)
    pixels = (planes[0].numpy() if len(planes) == 1 else np.moveaxis(planes.numpy(), 0, -1)).copy()
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, planes.numpy())
        elif suffix == ".png":
            import imagecodecs

            file.write(imagecodecs.png_encode(pixels))
        elif suffix in _PILLOW:
            from PIL import Image

            Image.fromarray(pixels).save(file, _PILLOW[suffix], quality=95, lossless=True, exact=True)
        else:
            import tifffile

            kind, extra = "rgb" if len(planes) > 2 else "minisblack", ["unassalpha"] if alpha else None
            tifffile.imwrite(file, pixels, photometric=kind, extrasamples=extra, compression="zlib", metadata=None)
