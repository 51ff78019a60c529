"""Writing TIFF: as the stack that was read, as an OME stack where a voxel's size is known, or as plain pages."""

from io import BytesIO
from typing import Any, BinaryIO

import numpy as np

from torchsim.io.metadata import tiff as tiff_metadata
from torchsim.io.metadata.record import MILLIMETRES
from torchsim.io.picture import Picture, usual_white


def _sample_options(picture: Picture, count: int, *, is_planar: bool = False) -> dict[str, Any]:
    """For pages of `count` samples a pixel. A white that is not its type's own is kept by packing fewer bits."""
    has_alpha = picture.alpha is not None
    is_rgb = picture.is_rgb and count - has_alpha >= 3
    options: dict[str, Any] = {"photometric": "rgb" if is_rgb else "minisblack", "metadata": None}
    if count > 1:
        extras = ["unspecified"] * (count - has_alpha - (3 if is_rgb else 1)) + ["unassalpha"] * has_alpha
        options |= {"planarconfig": "separate" if is_planar else "contig", "extrasamples": extras or None}
    if picture.white and picture.white != usual_white(picture.bands.dtype):
        options["bitspersample"] = int(picture.white).bit_length()
    else:
        options["compression"] = "zlib"
    return options | tiff_metadata.resolution_options(picture.metadata.resolution)


def _write_pages(writer: Any, picture: Picture, first: dict[str, Any]) -> None:
    samples = picture.samples
    options = _sample_options(picture, samples.shape[1])
    for index, frame in enumerate(samples):
        pixels = frame[0] if len(frame) == 1 else np.moveaxis(frame, 0, -1)
        writer.write(pixels.copy(), **options, **({} if index else first))


def _write_as_read(writer: Any, picture: Picture, first: dict[str, Any]) -> None:
    layout = picture.metadata.layout
    count = 1 if len(layout.page) == 2 else layout.page[0 if layout.is_planar else -1]
    options = _sample_options(picture, count, is_planar=layout.is_planar)
    if layout.kind == "imagej" or b"truncated" in layout.description:  # Their readers expect one block of samples.
        options.pop("compression", None)
    if layout.colours is not None and count == 1:
        options |= {"photometric": "palette", "colormap": layout.colours}
    writer.write(layout.pages(picture.samples), **options | first | {"description": layout.description})


def _write_ome(writer: Any, picture: Picture, first: dict[str, Any]) -> None:
    voxel = picture.metadata.voxel
    assert voxel
    described: dict[str, Any] = {"axes": "TZCYX"}
    for axis, side in zip("XYZ", voxel[:3], strict=True):
        if side:
            described |= {f"PhysicalSize{axis}": side * MILLIMETRES[voxel.unit], f"PhysicalSize{axis}Unit": "mm"}
    stack = picture.bands.reshape(-1, picture.depth or 1, *picture.bands.shape[1:])
    first.pop("description", None)
    writer.write(np.ascontiguousarray(stack), **_sample_options(picture, 1) | first | {"metadata": described})


def write(file: BinaryIO, picture: Picture) -> None:
    """Write every frame, with the picture's metadata."""
    import tifffile

    metadata = picture.metadata
    first, directories = tiff_metadata.options_of(metadata)
    is_ome = metadata.layout is None and metadata.voxel is not None
    write_with = _write_as_read if metadata.layout else _write_ome if is_ome else _write_pages
    target = BytesIO() if directories else file
    with tifffile.TiffWriter(
        target, bigtiff=tiff_metadata.is_big(picture), byteorder=metadata.byte_order, ome=is_ome
    ) as writer:
        try:
            write_with(writer, picture, first)
        except NotImplementedError as error:
            raise ValueError("this imagecodecs cannot pack a TIFF's bits; upgrade it, or write .pam") from error
    if directories:
        assert isinstance(target, BytesIO)
        file.write(tiff_metadata.with_directories(target.getvalue(), directories))
