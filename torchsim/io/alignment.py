"""How two files must be read to stand on one footing, from what each says of itself."""

import os
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchsim.io.formats import nifti, video, video_frames
from torchsim.io.options import Footing, Reading
from torchsim.io.reading import opened, stream_pictures

Path = str | os.PathLike[str]


class Readings(NamedTuple):
    """How to read an input and its reference, and what to tell of that."""

    input: Reading
    target: Reading
    notes: tuple[str, ...] = ()


def _about(path: Path, reading: Reading) -> video_frames.Tags | int | nifti.Placement | None:
    """What a video or a volume says of itself. An error is left for whoever reads the file."""
    try:
        with opened(path) as (file, reader):
            if reader is nifti.read:
                return nifti.placement(file)
            return video.tags(file, reading) if reader is video.read else None
    except (ValueError, OSError, MemoryError, ImportError):
        return None


def _against_rgb(
    tags: video_frames.Tags, reading: Reading, other: Path, its_reading: Reading
) -> tuple[Reading, list[str]]:
    """How to read a video of luma and chroma whose partner is none."""
    try:
        with closing(stream_pictures(other, its_reading)) as pieces:
            bits = 8 * next(pieces).bands.dtype.itemsize
    except (ValueError, OSError, MemoryError, ImportError, StopIteration):
        return reading, []
    footing, notes = video_frames.footing_against_rgb(tags, bits)
    return replace(reading, footing=footing), notes


def _both_on(footing: Footing, readings: Readings, notes: list[str]) -> Readings:
    return Readings(replace(readings.input, footing=footing), replace(readings.target, footing=footing), (*notes,))


def _notes_on_grids(input: nifti.Placement, target: nifti.Placement) -> list[str]:
    notes = []
    if input.towards != target.towards:
        notes.append("the volume's axes lie otherwise than its reference's, and it was turned to match")
        input = input.turned(target.towards)
    tolerance = 1e-3 * target.voxel.min()
    if not np.allclose(input.voxel, target.voxel, rtol=0, atol=tolerance):
        notes.append("the voxels are of another size than the reference's, and were compared as they lie")
    elif input.towards and target.towards and not np.allclose(input.affine, target.affine, rtol=0, atol=10 * tolerance):
        notes.append("the volume lies elsewhere in space than its reference, and was compared voxel by voxel")
    return notes


def on_one_footing(input: Path, target: Path, readings: Readings) -> Readings:
    """Two videos get one depth, layout and set of tags, and a volume is turned as its reference lies."""
    own, theirs = _about(input, readings.input), _about(target, readings.target)
    if isinstance(own, video_frames.Tags) and isinstance(theirs, video_frames.Tags):
        footing, notes = video_frames.common_footing(own, theirs)
        return _both_on(footing._replace(both_have_luma=True), readings, notes)
    if isinstance(own, int) and isinstance(theirs, int) and own != theirs and 8 < max(own, theirs) <= 16:
        footing = Footing(bits=max(own, theirs), chroma=None, matrix=None, is_full=True)
        return _both_on(footing, readings, [video_frames.DEEPENED])
    if isinstance(theirs, video_frames.Tags):
        reading, notes = _against_rgb(theirs, readings.target, input, readings.input)
        return Readings(readings.input, reading, (*notes,))
    if isinstance(own, video_frames.Tags):
        reading, notes = _against_rgb(own, readings.input, target, readings.target)
        return Readings(reading, readings.target, (*notes,))
    if isinstance(theirs, nifti.Placement):  # A mask is read as the reference is, and so is turned too.
        is_placed = isinstance(own, nifti.Placement) and bool(own.towards) == bool(theirs.towards)
        notes = _notes_on_grids(own, theirs) if isinstance(own, nifti.Placement) and is_placed else []
        input_reading, target_reading = [replace(reading, towards=theirs.towards) for reading in readings[:2]]
        return Readings(input_reading, target_reading, (*notes,))
    return readings
