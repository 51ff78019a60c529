"""Writing image files, in a format that can hold all of the image or not at all."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsim.core.checks import check_choice, times
from torchsim.core.files import atomic_write
from torchsim.core.images import as_batch
from torchsim.io.formats import BY_SUFFIX
from torchsim.io.formats.base import Format
from torchsim.io.metadata import NAMES, Metadata, space_of
from torchsim.io.picture import Picture, from_pixels, usual_white

SUFFIXES = tuple(suffix for suffix, format in BY_SUFFIX.items() if format.write)


def suffix_of(path: str | os.PathLike[str]) -> str:
    """The lower-case extension of `path`, with both parts of `.nii.gz`."""
    return ".nii.gz" if Path(path).name.lower().endswith(".nii.gz") else Path(path).suffix.lower()


def check_suffix(path: str | os.PathLike[str]) -> str:
    """The lower-case extension of `path`, which must be one that `write_image` knows."""
    suffix = suffix_of(path)
    check_choice(f"the extension of {path}", suffix, SUFFIXES)
    return suffix


def lost_samples(format: Format, picture: Picture) -> str | None:
    """What of the picture's samples the format would not keep."""
    frames, bands = picture.bands.shape[:2]
    dtype = picture.bands.dtype
    if lost := format.would_lose(picture):
        return lost
    if format.most_bits is not None and dtype not in (np.uint8, np.uint16):
        return "floats" if dtype.kind == "f" else f"samples of {dtype}"
    if format.most_bits is not None and 8 * dtype.itemsize > format.most_bits:
        return "16 bits"
    if picture.alpha is not None and not format.alpha:
        return "alpha"
    if bands not in (1, 3) and not format.any_bands:
        return f"{bands} bands"
    if frames > 1 and not format.frames:
        return f"{frames} frames"
    if picture.white not in (None, usual_white(dtype)) and not format.keeps_white(picture):
        return f"a white level of {picture.white}"
    return None


def check_holds(path: str | os.PathLike[str], picture: Picture) -> None:
    """Refuse a format that could not hold the picture, and name some that could."""
    suffix = check_suffix(path)
    if lost := lost_samples(BY_SUFFIX[suffix], picture):
        able = [
            other for other in (".png", ".tif", ".npy", ".pnm", ".pam") if not lost_samples(BY_SUFFIX[other], picture)
        ]
        advice = f"; use {' or '.join(able[:2])}" if able else ""
        raise ValueError(f"cannot write {path}: {suffix} would not keep {lost}{advice}")


def _says_nothing_new(metadata: Metadata) -> bool:
    """Whether a resolution without a unit says only that pixels are square, or is ImageJ's way to give their size."""
    resolution = metadata.resolution
    if resolution is None or resolution.is_absolute:
        return False
    return metadata.voxel is not None or resolution.across == resolution.down


def fitted_metadata(picture: Picture, format: Format) -> Metadata:
    """The metadata that a writer of `format` is to be given. The rest is counted as lost, by name."""
    metadata = picture.metadata
    layout = metadata.layout
    if layout and ("layout" not in format.metadata or not layout.fits(picture)):
        metadata = replace(metadata, layout=None) if layout.is_plain else metadata.without("layout")
    if metadata.timing and len(metadata.timing.delays) != len(picture.bands):
        metadata = metadata.without("timing")
    if layout is None and (picture.axes or "").count("F") > 1:
        metadata = metadata.losing("the array's several axes of frames, which were joined into one")
    if metadata.layout is None and _says_nothing_new(metadata):
        metadata = replace(metadata, resolution=None)
    for part in NAMES:
        if part not in format.metadata:
            metadata = metadata.without(part)
    if metadata.format != format.name:
        metadata = replace(metadata, native={}, byte_order="<").losing(*metadata.native)
    if metadata.profile and (space := space_of(metadata.profile)) != format.written_space(picture):
        metadata = metadata.without("profile", f"the {space} colour profile, which does not fit the bands written")
    return format.fit_metadata(metadata, picture)


def write_picture(path: str | os.PathLike[str], picture: Picture) -> tuple[str, ...]:
    """Write every frame and band, the alpha and the levels, atomically. Returns the names of the metadata left out."""
    check_holds(path, picture)
    format = BY_SUFFIX[suffix_of(path)]
    assert format.write
    metadata = fitted_metadata(picture, format)
    with atomic_write(path) as file:
        format.write(file, replace(picture, metadata=metadata))
    return metadata.lost


def _as_picture(planes: Tensor, format: Format) -> Picture:
    if planes.is_floating_point() and format.most_bits is None:
        planes = planes.float()
    elif planes.is_floating_point() or planes.dtype == torch.bool:
        planes = (planes.float().nan_to_num(0).clamp(0, 1) * 255).round().byte()
    return from_pixels(np.moveaxis(planes.numpy(), 0, -1)[None])


def write_image(path: str | os.PathLike[str], image: Tensor) -> None:
    """Write an image atomically. A format that would drop channels or 8 of 16 bits is refused, as is a read-only file.

    TIFF and `.npy` keep floats, as float32, any integers and any number of channels; NIfTI keeps one channel of those
    types, and PNG and Netpbm keep uint8 and uint16. Floats in another format are clipped to 0..1 and rounded to 8 bits.
    Only JPEG is lossy.

    Args:
        path: The file, whose extension names the format. Its folder must exist.
        image: (H, W), (C, H, W) or a batch of one. The last of two or four channels is alpha.

    Examples:
        >>> import tempfile
        >>> from torchsim.io import read_image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/ramp.png", torch.tensor([[0, 0.2, 1.5]]))
        ...     read_image(f"{folder}/ramp.png")
        tensor([[[  0,  51, 255]]], dtype=torch.uint8)
    """
    format = BY_SUFFIX[check_suffix(path)]
    batch = as_batch("image", image)
    if len(batch) != 1:
        raise ValueError(f"image must be one image, got {times(image.shape)}")
    is_usual = image.is_floating_point() or image.dtype in (torch.uint8, torch.uint16, torch.bool)
    if not is_usual and format.most_bits is not None:
        raise TypeError(f"image must be uint8, uint16, bool or floats, or go to .tif or .npy; got {image.dtype}")
    write_picture(path, _as_picture(batch[0].detach().cpu(), format))
