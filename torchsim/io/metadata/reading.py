"""Reading the metadata of a file of any format."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import BinaryIO

from torchsim.io.formats import bmp, coded, exr, gif, jpeg, netpbm, nifti, png, radiance, tiff, video, webp
from torchsim.io.metadata import exif, photos
from torchsim.io.metadata import png as png_metadata
from torchsim.io.metadata import tiff as tiff_metadata
from torchsim.io.metadata.record import Metadata
from torchsim.io.options import Reading
from torchsim.io.reading import opened


def _of_nifti(file: BinaryIO) -> Metadata:
    header = nifti.header(file)
    return Metadata(header=header, voxel=nifti.voxel_of(header) if nifti.unit_of(header) else None)


def _only_named(name: str) -> Callable[[BinaryIO], Metadata]:
    return lambda file: Metadata().losing(name)


_READERS: dict[object, Callable[[BinaryIO], Metadata]] = {
    png.read: png_metadata.read,
    jpeg.read: photos.read_jpeg,
    webp.read: photos.read_webp,
    gif.read: photos.read_gif,
    bmp.read: photos.read_bmp,
    netpbm.read: photos.read_netpbm,
    nifti.read: _of_nifti,
    coded.read_avif: photos.read_boxes,
    coded.read_jpeg_2000: photos.read_boxes,
    coded.read_jpeg_xl: _only_named("any colour profile, EXIF or XMP data of the JPEG XL"),
    exr.read: _only_named("the OpenEXR header's attributes"),
    radiance.read: _only_named("the Radiance header's attributes"),
    video.read: _only_named("the video's timing, its colour tags and any sound"),
}


def read_metadata(path: str | os.PathLike[str], reading: Reading) -> Metadata:
    """What a file says beside the samples that `read_picture` gives for the same `reading`."""
    with opened(path) as (file, reader):
        try:
            if reader is tiff.read:
                metadata = tiff_metadata.read(file, reading.axes)
            else:
                metadata = _READERS[reader](file) if reader in _READERS else Metadata()
        except (MemoryError, ImportError):
            raise
        except Exception:  # On damaged data the parsers raise nearly every kind of error, and the pixels may be good.
            return Metadata().losing("the metadata, which are damaged")
    if metadata.resolution and not all(0 < side < math.inf for side in metadata.resolution[:2]):
        metadata = replace(metadata, resolution=None)  # Writers put 0 for "unknown".
    if metadata.timing and len(metadata.timing.delays) < 2:
        metadata = replace(metadata, timing=None)
    if metadata.header is not None and reading.frame is not None:
        return replace(metadata, header=nifti.header_of_slice(metadata.header, reading.frame - 1))
    return metadata if reading.ignore_rotation else exif.upright(metadata)
