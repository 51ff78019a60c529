"""NIfTI volumes, plain or gzipped. A frame is a slice across the third axis, and further axes hold further volumes."""

import gzip
import math
import re
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from torchsim.core.extras import import_extra
from torchsim.io.formats import grids
from torchsim.io.formats.base import Format, Rank, captured_logs, check_size
from torchsim.io.levels import as_stored
from torchsim.io.metadata import MILLIMETRES, Metadata, Voxel
from torchsim.io.options import ReadOptions, VoxelGrid
from torchsim.io.picture import Picture, join_frames

_GZIP = b"\x1f\x8b"
_GZIP_LEVEL = 4
_MAGIC = re.compile(rb".{344}n\+1\0|....(n\+2\0)", re.DOTALL)


def _unit_of(header: Any) -> str:
    """The symbol of the unit of length, or "" if the header names none."""
    return {1: "m", 2: "mm", 3: "µm"}.get(int(header["xyzt_units"]) % 8, "")


def _voxel_of(header: Any) -> Voxel | None:
    """Without a unit it is taken to be in millimetres, as NIfTI's readers take it."""
    height, width, depth = map(abs, map(float, header["pixdim"][1:4]))
    return Voxel(width, height, depth or None, _unit_of(header) or "mm") if height and width else None


class _Slices:
    """An open file, whose slices are read as they are asked for."""

    def __init__(self, file: BinaryIO, reference: VoxelGrid | None = None) -> None:
        source: Any = gzip.GzipFile(fileobj=file) if file.read(2) == _GZIP else file
        file.seek(0)
        start = source.read(348)
        source.seek(0)
        if not (magic := _MAGIC.match(start)):
            raise ValueError("it is gzipped, and holds no NIfTI volume")
        nibabel = import_extra("nibabel", extra="volumes", purpose="reading NIfTI")
        version = nibabel.Nifti2Image if magic[1] else nibabel.Nifti1Image
        with captured_logs("nibabel.global"):
            image = version.from_stream(source)
        self.image = image
        self.data = image.dataobj
        self.shape = (*image.shape, 1, 1)[: max(image.ndim, 3)]
        self.count = math.prod(self.shape[2:])
        is_coded = bool(image.header["sform_code"] or image.header["qform_code"])
        self.grid = VoxelGrid(
            affine=tuple(map(tuple, image.affine.tolist())),
            shape=self.shape[:3],
            millimetres=MILLIMETRES.get(_unit_of(image.header)),
            has_orientation=is_coded and None not in nibabel.aff2axcodes(image.affine),
        )
        turn, self.notes = grids.fit(self.grid, reference) if reference else (None, ())
        if turn is not None:  # Its slices then run across the stored ones.
            check_size(*self.shape[:2], frames=self.count)
            self.data = nibabel.apply_orientation(np.asarray(self.data).reshape(self.shape), turn)
            self.shape = self.data.shape
            self.count = math.prod(self.shape[2:])

    def __getitem__(self, index: int) -> Picture:
        place = np.unravel_index(index, self.shape[2:], order="F")
        samples = np.asarray(self.data[(slice(None), slice(None), *map(int, place))[: self.data.ndim]])
        samples = samples.reshape(self.shape[:2])
        bands = np.stack([samples[name] for name in samples.dtype.names]) if samples.dtype.names else samples[None]
        white = 255 if bands.dtype == np.uint8 else None  # Any other numbers are measurements.
        return Picture(bands=bands[None], white=white, is_rgb=len(bands) > 1, depth=self.shape[2], notes=self.notes)


def _header_of_slice(whole: Any, index: int) -> Any:
    """The header of one frame by itself, which stays where it lay."""
    shape = (*whole.get_data_shape(), 1, 1)[:3]
    step = np.eye(4)
    step[2, 3] = index % shape[2]
    own = whole.copy()
    own.set_data_shape((*shape[:2], 1))
    if whole["qform_code"]:
        own.set_qform(whole.get_qform() @ step, int(whole["qform_code"]))
    if whole["sform_code"]:
        own.set_sform(whole.get_sform() @ step, int(whole["sform_code"]))
    return own


def stream(file: BinaryIO, reading: ReadOptions) -> Iterator[Picture]:
    """Each slice, with the file's own scaling applied."""
    slices = _Slices(file, reading.grid)
    check_size(*slices.shape[:2], frames=min(slices.count, 1))
    yield from map(slices.__getitem__, range(slices.count))


def read(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The slices that are asked for."""
    slices = _Slices(file, reading.grid)
    chosen = reading.frames_of(slices.count)
    check_size(*slices.shape[:2], frames=len(chosen))
    picture = join_frames([slices[index] for index in chosen], unread=slices.count - len(chosen))
    return replace(picture, depth=None) if picture.unread else picture


def _new_header(picture: Picture) -> Any:
    """For a picture from another format, which does not say where it lies."""
    nibabel = import_extra("nibabel", extra="volumes", purpose="writing NIfTI")
    frames, bands, height, width = picture.bands.shape
    depth = picture.depth or frames
    shape = (height, width, depth) if depth == frames else (height, width, depth, frames // depth)
    new = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    new.set_data_shape(shape)
    new.set_data_dtype("RGB" if bands == 3 else picture.bands.dtype)
    if voxel := picture.metadata.voxel:
        scale = MILLIMETRES[voxel.unit]
        new["pixdim"][1:4] = scale * voxel.height, scale * voxel.width, scale * (voxel.depth or 0) or 1
        new.set_xyzt_units("mm")
    return new


def _stored(frame: np.ndarray, header: Any) -> np.ndarray:
    """A (C, H, W) frame in the header's type and scaling."""
    dtype = header.get_data_dtype()
    if dtype.names:
        return np.rec.fromarrays(list(frame), dtype=dtype)
    slope, intercept = header.get_slope_inter()
    if slope not in (None, 1) or intercept:
        return as_stored((frame[0].astype(np.float64) - intercept) / slope, dtype)
    return frame[0].astype(dtype)


def write(file: BinaryIO, picture: Picture, *, gzipped: bool = False) -> None:
    """Write the slices under the header that they were read with, which nibabel's images would scale anew."""
    own = _new_header(picture) if picture.metadata.header is None else picture.metadata.header.copy()
    own.set_data_offset(0)  # Writing then sets it to just after the extensions.
    target: Any
    with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) if gzipped else nullcontext(file) as target:
        own.write_to(target)
        target.write(bytes(own.get_data_offset() - target.tell()))
        for frame in picture.samples:
            target.write(_stored(frame, own).tobytes(order="F"))


def _read_geometry(file: BinaryIO, reading: ReadOptions) -> tuple[bool, Voxel | None]:
    """Whether there are several slices, and the size of a voxel."""
    slices = _Slices(file)
    return slices.shape[2] > 1, _voxel_of(slices.image.header)


def _read_metadata(file: BinaryIO, reading: ReadOptions) -> Metadata:
    """nibabel's header, with the scaling that it takes out on reading."""
    image = _Slices(file).image
    header = image.header.copy()
    header.set_slope_inter(image.dataobj.slope, image.dataobj.inter)
    if reading.frame is not None:
        header = _header_of_slice(header, reading.frame - 1)
    return Metadata(header=header, voxel=_voxel_of(header) if _unit_of(header) else None)


def _would_lose(picture: Picture) -> str | None:
    """A header that was read says how its own bands and alpha are stored."""
    bands = picture.bands.shape[1]
    if picture.metadata.header is not None:
        return None
    if bands > 1 and not (bands == 3 and picture.is_rgb and picture.bands.dtype == np.uint8):
        return f"{bands} bands of {picture.bands.dtype}"
    return None if picture.alpha is None else "alpha"


NIFTI = Format(
    name="NIfTI",
    suffixes=(".nii",),
    rank=Rank.OTHER,
    magic=_MAGIC.pattern,
    read=read,
    stream=stream,
    read_metadata=_read_metadata,
    read_geometry=_read_geometry,
    read_header=lambda file, reading: _Slices(file).grid,
    write=write,
    alpha=True,
    any_bands=True,
    frames=True,
    keeps_white=lambda picture: picture.metadata.header is not None,
    would_lose=_would_lose,
    metadata=("voxel", "header"),
)
GZIPPED_NIFTI = replace(NIFTI, suffixes=(".nii.gz",), magic=_GZIP, write=partial(write, gzipped=True))
