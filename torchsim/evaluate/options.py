"""The options of a comparison. Each is spelt once, here, for commands, configs, tables and journals."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

import torch

from torchsim.io.options import ReadOptions
from torchsim.structural.preprocess import Luma


class RunOptions(TypedDict, total=False):
    """The keyword options of a comparison.

    Attributes:
        options: Options such as `preset`. Each goes to those of the metrics that take it, but a `threshold` only
            to those of masks, if there are any.
        data_range: The range of the stored numbers, which may also stand in `options`. It may be "max" or "span":
            each reference's largest value, or that less its least.
        single: More columns, from functions of the input alone: by label, or as "LABEL=package.module:name(...)".
        sets: Scores of a whole method, given likewise. Each is an object with torchmetrics' `update(images,
            real=...)` and `compute()`, or its class.
        regions: By name, the labels that each region joins. The scores of segmentations take these for the classes.
        include_background: False leaves class 0 out of the scores of labels.
        round: Clamp floats to the range and round them to 8 bits first, as BasicSR does.
        luma: Score the Y of BT.601 YCbCr (16 to 235), as papers on super-resolution do, or with "full" the
            rounded grey of MATLAB's `rgb2gray`. Grey images stay as they are, and LPIPS, DISTS, Wasserstein
            distortion, FLIP and registered metrics still get RGB.
        crop: Drop this many pixels from each border.
        output: A `.csv` or `.jsonl` file to write, with a journal beside it.
        resume: Keep the rows in that journal whose files and metrics are the same. Other settings are refused.
        device: By default CUDA, else MPS, else the CPU.
        batch_size: How many pairs are read together, 8 by default. Those of one size are scored together.
        workers: How many processes decode; on a CPU they also score. By default there is one for each core
            where they can be forked. Elsewhere threads decode files, and a dataset is read in this process.
        distributed: Share the pairs between the ranks of `torch.distributed`. Every rank must call, and gets the table.
        progress: Called as `progress(done, total)` for this rank's share.
        axes: For files, the axes of an array that names none, such as "HWC". See `io.read_pair`.
        alpha: For files, "last" takes the last of two or four bands for alpha, and "data" scores alpha as a band.
        background: For files, the colour to lay transparent images over, such as "white". By default it is mid-grey,
            or black if that would hide the difference.
        frame: For files, score only this frame, counted from 1. By default a score is the mean over all frames.
        ignore_rotation: For files, leave the pixels as they are stored, whatever the EXIF data say.
        pattern, target_pattern: For folders, how the inputs and the references are named, without the extension.
            `{name}` is the part that they share, and `*` is any text, as in "{name}_x4". Each is "{name}" by default.
        masks: For files, one mask, or a folder of masks that pair with the references by name. What is 0 is left out.
        strict: For folders, look at every file that can be read, and raise `ValueError` before any work if one has
            no partner.
        sizes: Where sizes differ, "modcrop" crops the reference from its top left corner. "resize" and
            "resize-target" bring the input or the reference to the other's size, by bicubic interpolation.
        volume: Score a file's frames as the slices of a volume, with 3-D windows.
        clip: Clip both images to the range first, as papers do with a CT window.
        input_frames, target_frames: For files, the frames of each side to score, as "FIRST:LAST", counted from 1 and
            with both ends. Either may be left out, as in "2:".
        raw, target_raw: For `.yuv` files, the size and FFmpeg's name for the format, such as "1920x1080:yuv420p". The
            second is for references that differ from the inputs.
    """

    options: Mapping[str, Any]
    data_range: float | tuple[float, float] | str | None
    single: Sequence[str] | Mapping[str, Any]
    sets: Sequence[str] | Mapping[str, Any]
    regions: Mapping[str, Sequence[int]]
    include_background: bool
    round: bool
    luma: Luma
    crop: int
    output: str | os.PathLike[str] | None
    resume: bool
    device: str | torch.device | None
    batch_size: int
    workers: int | None
    distributed: bool
    progress: Callable[[int, int], None] | None
    axes: str | None
    alpha: str | None
    background: str | None
    frame: int | None
    ignore_rotation: bool
    pattern: str | None
    target_pattern: str | None
    masks: str | os.PathLike[str] | None
    strict: bool
    sizes: str | None
    volume: bool
    clip: bool
    input_frames: str | None
    target_frames: str | None
    raw: str | None
    target_raw: str | None


FOR_PROGRAMS = ("batch_size", "workers", "distributed", "progress")
"""What a config cannot set."""
_FOR_FOLDERS = ("pattern", "target_pattern", "masks", "input_frames", "target_frames", "target_raw")
FOR_FILES = (*ReadOptions.__annotations__, *_FOR_FOLDERS)
"""What a dataset has no use for."""
_NO_BEARING_ON_SCORES = ("output", "resume", "device", "strict", *FOR_PROGRAMS)
_OF_COLUMNS = ("options", "data_range", "single", "sets", "include_background")


def recorded(run: RunOptions) -> dict[str, Any]:
    """The options that are set and that scores depend on, but for those of the metrics."""
    given = {name: value for name, value in run.items() if value and name not in (*_NO_BEARING_ON_SCORES, *_OF_COLUMNS)}
    return {name: os.fspath(value) if isinstance(value, os.PathLike) else value for name, value in given.items()}
