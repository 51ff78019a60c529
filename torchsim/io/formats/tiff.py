"""TIFF and BigTIFF, with the stacks of ImageJ, OME and tifffile."""

from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

from torchsim.io import axes as array_axes
from torchsim.io.formats import exif, tiff_checks, tiff_metadata, tiff_samples, tiff_writing
from torchsim.io.formats.base import Format, captured_logs, check_size
from torchsim.io.formats.pillow import current_frame
from torchsim.io.formats.tiff_metadata import voxel_of
from torchsim.io.formats.tiff_stacks import ORDER, Stack, of_page, opened
from torchsim.io.metadata import Voxel
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture, join_frames


def _check(stacks: list[Stack]) -> list[str]:
    """Refuse stacks that are too large or not whole, before any is decoded. Returns any notes."""
    total = sum(stack.frames for stack in stacks)
    notes: list[str] = []
    for stack in stacks:
        _, channels, samples, height, width = stack.sizes
        check_size(height, width, frames=total, bands=channels * samples)
        if stack.keyframe.dtype is None:
            raise ValueError(f"its samples of {stack.keyframe.bitspersample} bits are of a kind that cannot be decoded")
        tiff_checks.check_tiles(stack.keyframe, total * channels)
        for page in stack.pages:
            notes += tiff_checks.check_segments(page)
    return notes


def _decode_with_pillow(file: BinaryIO, stack: Stack) -> Picture:
    from PIL.TiffImagePlugin import TiffImageFile

    frames = []
    for page in stack.pages:
        file.seek(0)
        with captured_logs("PIL.TiffImagePlugin"):
            image = TiffImageFile(file)
            image.seek(page.index)
            frames.append(current_frame(image))
    return join_frames(frames)


def _decode(file: BinaryIO, stack: Stack, reading: ReadOptions) -> Picture:
    turn = stack.keyframe.tags.valueof(exif.TAG)
    if tiff_samples.needs_pillow(stack.keyframe):
        # Pillow has turned it. The two quarter turns undo each other, and the rest undo themselves.
        picture = replace(_decode_with_pillow(file, stack), profile=stack.keyframe.iccprofile)
        return exif.oriented(picture, {6: 8, 8: 6}.get(turn, turn)) if reading.ignore_rotation else picture
    frames, channels, samples, height, width = stack.sizes
    array = array_axes.arrange(stack.source.asarray().reshape(stack.shape), stack.axes, ORDER)
    array = array[stack.order] if stack.order else array
    if channels == 1:
        picture = tiff_samples.interpret(array[:, 0], stack.keyframe)
    else:  # A palette is then only the colour that a channel is shown in.
        bands = array.reshape(frames, channels * samples, height, width)
        picture = Picture(bands=bands, white=tiff_samples.white_of(stack.keyframe, bands.dtype))
    is_unexplained = picture.is_rgb and picture.bands.shape[1] == 4 and not stack.keyframe.extrasamples
    if is_unexplained and reading.alpha is None and not picture.is_padded:  # OpenCV writes RGBA so.
        picture = picture.noting(array_axes.undeclared_alpha())
    picture = replace(picture, axes=stack.axes if stack.is_array else None, profile=stack.keyframe.iccprofile)
    return picture if reading.ignore_rotation else exif.oriented(picture, turn)


def _has_a_page_for_each_frame(stack: Stack) -> bool:
    frames, channels, *page = stack.sizes
    return channels == 1 and len(stack.pages) == frames and page == of_page(stack.keyframe).sizes[2:]


def _locate(stacks: list[Stack], index: int) -> tuple[Stack, int]:
    """The least that must be decoded for a frame, and the frame's place in that."""
    for stack in stacks:
        if index < stack.frames:
            break
        index -= stack.frames
    return (stack.page_of(index), 0) if _has_a_page_for_each_frame(stack) else (stack, index)


def read(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The stored numbers of each page. Thumbnails, pyramid levels and masks are not frames."""
    with captured_logs("tifffile"), opened(file, reading.axes) as (tiff, stacks, notes):
        count = sum(stack.frames for stack in stacks)
        chosen = reading.frames_of(count)
        if len(chosen) == count:
            notes += _check(stacks)
            picture = replace(join_frames([_decode(file, stack, reading) for stack in stacks]), depth=stacks[0].depth)
        else:
            stack, place = _locate(stacks, chosen.start)
            notes += _check([stack])
            picture = replace(_decode(file, stack, reading).frame(place), unread=count - 1)
        picture = replace(picture, levels=tiff_samples.declared_levels(tiff, stacks[0].keyframe))
    return picture.noting(*dict.fromkeys(notes))


def stream(file: BinaryIO, reading: ReadOptions) -> Iterator[Picture]:
    """All frames, a page at a time where a page is a frame."""
    with opened(file, reading.axes) as (tiff, stacks, notes):
        levels = tiff_samples.declared_levels(tiff, stacks[0].keyframe)
        for stack in stacks:
            axes = stack.axes if stack.is_array else None
            is_split = stack.frames > 1 and _has_a_page_for_each_frame(stack)
            for part in map(stack.page_of, range(stack.frames)) if is_split else [stack]:
                with captured_logs("tifffile"):
                    told = dict.fromkeys(notes + _check([part]))
                    picture = _decode(file, part, reading)
                yield replace(picture, axes=axes, depth=stack.depth, levels=levels).noting(*told)


def _read_geometry(file: BinaryIO, reading: ReadOptions) -> tuple[bool, Voxel | None]:
    """Whether there are several frames that are not said to be times, and the size of a voxel."""
    with captured_logs("tifffile"), opened(file, reading.axes) as (tiff, stacks, _):
        slices = stacks[0].depth or (1 if "T" in tiff.series[0].axes else sum(stack.frames for stack in stacks))
        return slices > 1, voxel_of(tiff)


TIFF = Format(
    name="TIFF",
    suffixes=(".tif", ".tiff"),
    magic=rb"II[*+]\0|MM\0[*+]",
    read=read,
    stream=stream,
    read_metadata=tiff_metadata.read,
    read_geometry=_read_geometry,
    write=tiff_writing.write,
    alpha=True,
    any_bands=True,
    frames=True,
    keeps_white=lambda picture: (picture.white or 0) + 1 == 2 ** int(picture.white or 0).bit_length(),
    metadata=("profile", "exif", "xmp", "resolution", "voxel", "layout"),
    fit_metadata=tiff_writing.fit_metadata,
    written_space=lambda picture: "RGB" if picture.is_rgb and picture.bands.shape[1] >= 3 else "grey",
)
