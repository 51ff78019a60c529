"""How two files must be read so that their samples correspond, from what each says of itself."""

from contextlib import closing, suppress
from dataclasses import replace

from torchsim.core.files import PathLike
from torchsim.io.formats import grids, video_frames
from torchsim.io.formats.video_frames import FrameInfo
from torchsim.io.options import PixelFormat, ReadOptions, VoxelGrid
from torchsim.io.reading import opened, stream_pictures

_UNREADABLE = (ValueError, OSError, MemoryError, ImportError, StopIteration)
"""These are left for whoever reads the file."""


def _header(path: PathLike, reading: ReadOptions) -> FrameInfo | VoxelGrid | None:
    """What a video or a volume says of itself."""
    with suppress(*_UNREADABLE), opened(path) as (file, format):
        return format.read_header(file, reading)
    return None


def _against_rgb(tags: PixelFormat, other: PathLike, its_reading: ReadOptions) -> tuple[PixelFormat | None, list[str]]:
    """The format for a video of luma and chroma whose partner is none."""
    with suppress(*_UNREADABLE), closing(stream_pictures(other, its_reading)) as pieces:
        return video_frames.format_against_rgb(tags, bits=8 * next(pieces).bands.dtype.itemsize)
    return None, []


def _of_two_videos(own: FrameInfo, theirs: FrameInfo) -> tuple[PixelFormat | None, list[str]]:
    for tag, name in own.colour.items():
        if theirs.colour.get(tag, name) != name:
            raise ValueError(
                f"it has the {tag} {name} and its reference {theirs.colour[tag]}, so equal samples are different "
                "colours; convert one to match the other"
            )
    if own.tags and theirs.tags:
        common, notes = video_frames.common_format(own.tags, theirs.tags)
        return common._replace(both_have_luma=True), notes
    bits = max(own.bits, theirs.bits)
    if not (own.tags or theirs.tags) and own.bits != theirs.bits and 8 < bits <= 16:
        return PixelFormat(bits=bits, chroma=None, matrix=None, is_full=True), [video_frames.DEEPENED]
    return None, []


def aligned_readings(
    input: PathLike, target: PathLike, reading: ReadOptions, target_reading: ReadOptions
) -> tuple[ReadOptions, ReadOptions, tuple[str, ...]]:
    """Give two videos a common pixel format, and a volume its reference's grid.

    Returns:
        How to read the input, how to read the target and any mask, and notes on the input.

    Raises:
        ValueError: Two videos name different transfers or primaries, or a volume does not fit its reference's grid.
    """
    own, theirs = _header(input, reading), _header(target, target_reading)
    try:
        if isinstance(own, FrameInfo) and isinstance(theirs, FrameInfo):
            common, notes = _of_two_videos(own, theirs)
            if common:
                return replace(reading, pixel_format=common), replace(target_reading, pixel_format=common), (*notes,)
        if isinstance(theirs, VoxelGrid):
            grid_notes = grids.fit(own, theirs)[1] if isinstance(own, VoxelGrid) else ()
            return replace(reading, grid=theirs), replace(target_reading, grid=theirs), grid_notes
    except ValueError as error:
        raise ValueError(f"cannot compare {input} with {target}: {error}") from None
    if isinstance(theirs, FrameInfo) and theirs.tags:
        common, notes = _against_rgb(theirs.tags, input, reading)
        return reading, replace(target_reading, pixel_format=common), (*notes,)
    if isinstance(own, FrameInfo) and own.tags:
        common, notes = _against_rgb(own.tags, target, target_reading)
        return replace(reading, pixel_format=common), target_reading, (*notes,)
    return reading, target_reading, ()
