"""Decoding image files. The format is told from the content, never from the name."""

import math
import os
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import torch
from torch import Tensor

from torchsim.core.checks import times

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile

MAX_PIXELS = 1 << 29
"""The most pixels that a file may claim: 537 million, over three times the largest camera sensors."""

_ORIENTATION = 274
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "PPM", "WEBP", "GIF", "TIFF")


def _check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise ValueError(f"it is {height}×{width}, over the limit of {MAX_PIXELS:,} pixels")


def _open(file: BinaryIO) -> "ImageFile":
    """Read the header. `PIL.Image.open` would apply a pixel limit that is global, and lower than some cameras'."""
    from PIL import Image

    Image.init()
    start = file.read(16)
    for name in _PILLOW_FORMATS:
        factory, accepts = Image.OPEN[name]
        if accepts is not None and accepts(start) is True:
            file.seek(0)
            return factory(file, "")
    raise ValueError("it is not a PNG, JPEG, TIFF, BMP, PNM, WebP, GIF or NumPy file")


def _read_png(file: BinaryIO) -> tuple[np.ndarray, int]:
    """libpng is faster than Pillow, which also cuts 16-bit colour to 8 bits and misreads some transparent levels."""
    import imagecodecs

    file.seek(0)
    _open(file).verify()
    file.seek(0)
    data = memoryview(file.read())
    kept, place, kind, has_metadata = [data[:8]], 8, b"", False
    while kind != b"IEND":  # Only the chunks that hold pixels go to libpng, which logs complaints about the others.
        end, kind = place + 12 + int.from_bytes(data[place : place + 4]), bytes(data[place + 4 : place + 8])
        if end > len(data):
            raise ValueError("it is cut short")
        if kind in (b"IHDR", b"tRNS", b"IDAT", b"IEND"):
            kept.append(data[place:end])
        has_metadata |= kind == b"eXIf" or data[place + 8 : place + 12] in (b"Raw ", b"XML:", b"exif")
        place = end
    file.seek(0)
    # To look for an orientation, Pillow decodes the whole image.
    return imagecodecs.png_decode(b"".join(kept)), _open(file).getexif().get(_ORIENTATION, 1) if has_metadata else 1


def _read_with_pillow(file: BinaryIO) -> tuple[np.ndarray, int]:
    image = _open(file)
    _check_size(image.height, image.width)
    file.seek(0)
    header = file.read(25)
    tile = image.tile[0] if image.tile else None
    if image.format == "PNG" and image.mode != "P" and (header[24] != 8 or not image.info.get("interlace")):
        return _read_png(file)
    if image.format == "PPM" and image.mode == "RGB" and tile and isinstance(tile[3], tuple) and tile[3][-1] > 255:
        file.seek(tile[2])
        count = 3 * image.height * image.width
        samples = np.array(file.read().split()[:count], int) if header[:2] == b"P3" else np.fromfile(file, ">u2", count)
        return np.rint(samples.reshape(image.height, -1, 3) * (65535 / tile[3][-1])).astype(np.uint16), 1
    image.load()
    orientation = image.getexif().get(_ORIENTATION, 1)
    if image.mode == "I":  # A PGM of more than 8 bits, already scaled to 16.
        return np.array(image).astype(np.uint16), orientation
    if image.mode != "F":
        mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + ("A" if image.has_transparency_data else "")
        return np.array(image if image.mode == mode else image.convert(mode)), orientation
    return np.array(image), orientation


def _straight_alpha(pixels: np.ndarray, extras: list[int]) -> np.ndarray:
    """A TIFF's colour, and its alpha if it has one.

    An extra sample is padding (0), premultiplied alpha (1) or alpha (2).
    """
    colours = pixels.shape[-1] - len(extras)
    if colours == 1 and len(extras) > 1 and not any(extras):
        return pixels  # Several bands of equal standing.
    if not any(extras):
        return pixels[..., :colours]
    place = next(place for place, kind in enumerate(extras) if kind)
    pixels = pixels[..., [*range(colours), colours + place]]
    if extras[place] == 1:
        full = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
        straight = pixels[..., :-1] * (full / np.maximum(pixels[..., -1:].astype(float), 1e-12))
        pixels[..., :-1] = straight if pixels.dtype.kind == "f" else np.rint(straight).clip(0, full)
    return pixels


def _read_tiff(file: BinaryIO) -> tuple[np.ndarray, int]:
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        page = tiff.pages.first
        _check_size(page.imagelength, page.imagewidth * page.imagedepth * math.ceil(page.samplesperpixel / 4))
        kinds = tifffile.PHOTOMETRIC
        if page.photometric == kinds.SEPARATED and page.dtype == np.uint16:  # Pillow would keep 8 bits of this CMYK.
            paper = 1 - np.moveaxis(page.asarray(), page.axes.index("S"), -1) / 65535
            return np.rint(65535 * paper[..., :3] * paper[..., 3:4]).astype(np.uint16), int(
                page.tags.valueof(_ORIENTATION, 1)
            )
        if page.photometric not in (kinds.MINISBLACK, kinds.MINISWHITE, kinds.RGB):
            file.seek(0)
            return _read_with_pillow(file)  # Palettes, CMYK and YCbCr.
        pixels = page.asarray()
        if page.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        if pixels.dtype.kind == "u" and page.bitspersample < 8 * pixels.itemsize:
            pixels = np.rint(pixels * (np.iinfo(pixels.dtype).max / (2**page.bitspersample - 1))).astype(pixels.dtype)
        if pixels.dtype.kind in "uf" and page.extrasamples:
            pixels = _straight_alpha(pixels, [int(kind) for kind in page.extrasamples])
        if page.photometric == kinds.MINISWHITE:
            grey = pixels if pixels.ndim == 2 else pixels[..., 0]
            grey[:] = 1 - grey if pixels.dtype.kind == "f" else ~grey
        return pixels, int(page.tags.valueof(_ORIENTATION, 1))


def _read_numpy(path: str | os.PathLike[str]) -> tuple[np.ndarray, int]:
    pixels = np.load(path, mmap_mode="r", allow_pickle=False)
    if pixels.ndim == 3 and not (pixels.shape[2] <= 4 < pixels.shape[0]):
        pixels = np.moveaxis(pixels, 0, -1)
    if pixels.ndim in (2, 3):
        _check_size(*pixels.shape[:2])
    return pixels, 1


def _as_tensor(pixels: np.ndarray, orientation: int) -> Tensor:
    if pixels.ndim not in (2, 3) or pixels.size == 0:
        raise ValueError(f"it holds an array of shape {times(pixels.shape)}, not an image")
    if pixels.dtype.kind == "b":
        pixels = pixels * np.uint8(255)
    elif pixels.dtype.kind != "f" and (pixels.dtype.kind != "u" or pixels.itemsize > 2):
        raise ValueError(f"its samples are {pixels.dtype}, which has no usual range; save uint8, uint16 or floats")
    planes = pixels[None] if pixels.ndim == 2 else np.moveaxis(pixels, -1, 0)
    if orientation in (5, 6, 7, 8):
        planes = planes.swapaxes(1, 2)
    planes = planes[:, :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
    dtype = np.float32 if pixels.dtype.kind == "f" else pixels.dtype.newbyteorder("=")
    return torch.from_numpy(np.array(planes, dtype, order="C"))


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """Read a PNG, JPEG, TIFF, BMP, PBM, PGM, PPM, WebP, GIF or `.npy` file, whatever its extension.

    Returns:
        (C, H, W) of uint8, uint16 or float32, as deep as the file. C is 1 for grey and 3 for colour, and one more if
        the file has alpha. Palettes and CMYK become RGB, EXIF rotation is applied, and colour profiles are not. Of
        several frames or pages, the first is read.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is empty, damaged, not an image, or claims more than 2²⁹ pixels.
    """
    with open(path, "rb") as file:
        start = file.read(8)
        file.seek(0)
        try:
            if not start:
                raise ValueError("it is empty")
            if start.startswith(b"\x93NUMPY"):
                return _as_tensor(*_read_numpy(path))
            is_tiff = start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
            return _as_tensor(*(_read_tiff(file) if is_tiff else _read_with_pillow(file)))
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # On a damaged file the decoders raise nearly every kind of error.
            raise ValueError(f"cannot read {path}: {str(error) or 'it is damaged'}") from error
