"""Denoising a file that is read whole: an image, an animation, a stack or a NIfTI volume."""

import argparse
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from torchsim.cli.denoising.frames import Denoiser
from torchsim.cli.output import progress
from torchsim.cli.reading_options import read_options
from torchsim.core.images import DataRange
from torchsim.denoise.pieces import is_long_job, run_length, runs, sample_of, shots
from torchsim.io.clips import writing as clips
from torchsim.io.clips.reading import as_clip
from torchsim.io.levels import as_bytes, as_stored, check_levels, no_range_error, range_ends
from torchsim.io.notes import Notes
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture, usual_white
from torchsim.io.reading import read_metadata, read_picture
from torchsim.io.writing import check_holds, suffix_of, write_picture

_TIFF = (".tif", ".tiff")


def _read(path: str, suffix: str, reading: ReadOptions) -> Picture:
    """The picture as it is to be written to a file with this extension."""
    picture = as_bytes(read_picture(path, reading))
    metadata = read_metadata(path, reading)
    picture = replace(picture, metadata=metadata)
    if suffix not in (*_TIFF, ".npy", ".pam"):
        picture = picture.without_padding()
    if metadata.layout and metadata.layout.colours is not None and picture.palette and suffix in _TIFF:
        measured = picture.palette.indices[:, None]
        indexed = replace(picture, bands=measured, white=usual_white(measured.dtype), is_rgb=False)
        picture = indexed if metadata.layout.fits(indexed) else picture
    is_scaled = metadata.header is not None and metadata.header.get_data_dtype().itemsize <= 2
    if is_scaled and picture.bands.dtype == np.float64:  # Scaling adds no precision.
        picture = replace(picture, bands=picture.bands.astype(np.float32))
    depth = picture.depth if picture.depth and len(picture.bands) % picture.depth == 0 else None
    return replace(picture, depth=depth, palette=None)


def _ends_of(picture: Picture, given: DataRange) -> tuple[tuple[float, float], list[str]]:
    """The range to denoise with, and any notes. Denoising changes no level, so one that is unknown is not refused."""
    if given is not None:
        return range_ends(given), []
    if picture.white is None and picture.metadata.header is None:
        raise no_range_error(picture.name)
    with suppress(ValueError):
        if picture.bands.dtype.kind == "f":
            check_levels([replace(picture, levels=picture.white and (0, picture.white))])  # type: ignore[arg-type]
        if picture.white:
            return range_ends(picture.white), []
    values = picture.bands[np.isfinite(picture.bands)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0, 1)
    ends = low, high if high > low else low + max(abs(low), 1)
    return ends, ["it has no white level, so the range of its values was taken; for another, set --data-range"]


def _frames_of_a_volume(picture: Picture) -> list[int]:
    """How many frames each volume has. Time points, channels and the series of a file are apart."""
    count = len(picture.bands)
    layout = picture.metadata.layout
    if layout and sum(stack.frames for stack in layout.stacks) == count:
        return [stack.run for stack in layout.stacks for _ in range(stack.frames // stack.run)]
    depth = picture.depth if picture.depth and picture.depth > 1 else count
    return [depth] * (count // depth)


def _denoise(picture: Picture, result: np.ndarray, denoiser: Denoiser) -> None:
    count, _, height, width = picture.bands.shape
    depths = _frames_of_a_volume(picture) if denoiser.joins_frames else [1] * count
    if max(depths) > 1:
        volumes = np.split(picture.bands, np.cumsum(depths)[:-1])
        depths = [len(list(shot)) for volume in volumes for shot in shots(volume, denoiser.level_of)]
    is_long = len(denoiser.pieces_of(max(depths), height, width)) > 1 or is_long_job(count, height, width)
    with progress("Denoising", piped=is_long) as report:

        def advance(start: int, length: int, share: float) -> None:
            report(round(1000 * (start + share * length)), 1000 * count)

        for depth in depths:
            start = denoiser.frames
            volume = picture.bands[start : start + depth]
            model = denoiser.model_of(volume[sample_of(depth, height, width)])
            for indices, kept in runs(range(depth), run_length(height, width), denoiser.context):
                place = slice(start + indices[kept][0], start + indices[kept][-1] + 1)
                run = volume[indices[0] : indices[-1] + 1]
                told = partial(advance, place.start, place.stop - place.start)
                result[place] = denoiser.denoised(run, kept, model, picture.white, told)
            denoiser.count(model, depth)
            denoiser.volumes += depth > 1


def _with_holes(picture: Picture) -> Picture:
    """The picture with NaN for its no-data value, in floats that hold its samples exactly."""
    if picture.metadata.no_data is None:
        return picture
    bands = picture.bands.astype(np.result_type(picture.bands.dtype, np.float32))
    with np.errstate(over="ignore"):
        bands[picture.bands == picture.metadata.no_data] = np.nan
    return replace(picture, bands=bands)


def _with_no_data(values: np.ndarray, picture: Picture) -> np.ndarray:
    """The inverse of `_with_holes`. A sample that would become the no-data value stops one step short of it."""
    before = picture.bands
    stored = as_stored(np.where(np.isnan(values), before, values), before.dtype, picture.white)
    with np.errstate(over="ignore"):
        holes, is_lost = before == picture.metadata.no_data, stored == picture.metadata.no_data
    is_lost &= ~holes
    lost, was = stored[is_lost], before[is_lost]
    stored[is_lost] = np.nextafter(lost, was) if before.dtype.kind == "f" else np.where(was > lost, lost + 1, lost - 1)
    return np.where(holes, before, stored)


def denoise_picture(source: str, output: str, arguments: argparse.Namespace) -> tuple[Denoiser, Sequence[str]]:
    """Whatever can be refused is refused before the work. Returns what did that, and the names of what was not kept."""
    suffix = suffix_of(output)
    reading = read_options(arguments)
    picture = _read(source, suffix, reading)
    notes = Notes()
    notes.add_each(picture.notes, source)
    is_video = suffix in clips.SUFFIXES
    result = replace(picture, bands=np.empty(picture.bands.shape, picture.bands.dtype))
    if is_video:
        clip, frames = as_clip(replace(result, white=picture.white or usual_white(picture.bands.dtype)), output)
        clips.check_holds_clip(output, clip)
        notes.add_each(clip.notes, source)
    else:
        check_holds(output, picture)
    holed = _with_holes(picture)
    ends, assumed = _ends_of(holed if picture.bands.dtype.kind == "f" else picture, arguments.data_range)
    notes.add_each(assumed, source)
    if picture.alpha is not None and suffix == ".npy" and arguments.alpha != "last":
        notes.add("alpha is the last band, which this format cannot say; read it with --alpha last", output)
    notes.warn()

    denoiser = Denoiser(arguments, ends)
    values = result.bands if holed is picture else np.empty_like(holed.bands)
    _denoise(holed, values, denoiser)
    if holed is not picture:
        result.bands[...] = _with_no_data(values, picture)
    if is_video:
        return denoiser, clips.write_clip(output, clip, frames, source=None, reading=reading)
    return denoiser, write_picture(output, result)
