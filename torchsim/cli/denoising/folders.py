"""Denoising each file of a folder into another folder."""

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

from torchsim.core.extras import MissingExtraError
from torchsim.core.files import is_read_only
from torchsim.core.memory import is_out_of_memory
from torchsim.evaluate.comparing.scoring import describe_error
from torchsim.io import writing
from torchsim.io.clips import writing as clips
from torchsim.io.folders import describe_skipped, list_folder
from torchsim.io.reading import is_video

SUFFIXES = (*writing.SUFFIXES, *clips.SUFFIXES)


def _check_folders(source: Path, output: Path) -> None:
    if output.exists() and not output.is_dir():
        raise ValueError(f"IN is a folder, so OUT must be one, and {output} is a file")
    if output.exists() and output.samefile(source):
        raise ValueError(f"OUT would overwrite the files in {source}, which are the input; choose another folder")
    if not output.exists() and writing.suffix_of(output) in SUFFIXES:
        raise ValueError(f"IN is a folder, so OUT must be one, and {output} is the name of a file")
    if output.exists() and is_read_only(output):
        raise PermissionError(f"cannot write to {output}: the folder is not writable; choose another folder")


def _names(source: Path, output: Path) -> list[str]:
    """The files to denoise. Where OUT lies inside IN, the results of an earlier run are not among them."""
    names, skipped = list_folder(source, every_kind=True)
    if output.resolve().is_relative_to(source.resolve()):
        names = [name for name in names if not (source / name).resolve().is_relative_to(output.resolve())]
    if skipped:
        warnings.warn(describe_skipped(skipped), stacklevel=1)
    if not names:
        raise ValueError(f"{source} holds no images, volumes or videos")
    return names


def _output_name(source: Path, name: str) -> str:
    """The same name, with one more extension if its format is only read."""
    if writing.suffix_of(name) in SUFFIXES:
        return name
    added = ".mkv" if is_video(source / name) else ".png" if name.lower().endswith(".gif") else ".tif"
    warnings.warn(
        f"{writing.suffix_of(name)} is not written, so such files get {added} after their names", stacklevel=1
    )
    return name + added


def denoise_folder(source: Path, output: Path, denoise_file: Callable[[str, str], None]) -> None:
    """A file that fails is named, and the rest are still done. Any failure is raised at the end."""
    _check_folders(source, output)
    names = _names(source, output)
    inputs = {os.path.realpath(source / name) for name in names}
    output.mkdir(parents=True, exist_ok=True)
    failed = 0
    for name in names:
        path = str(source / name)
        try:
            own = _output_name(source, name)
            if os.path.realpath(output / own) in inputs:
                raise ValueError(f"OUT would overwrite {output / own}, which is an input; choose another folder")
            if own != name and own in names:
                raise ValueError(f"its result would have the name of that of {own}; rename one of them")
            (output / own).parent.mkdir(parents=True, exist_ok=True)
            denoise_file(path, str(output / own))
        except Exception as error:
            if not isinstance(error, (ValueError, OSError, Warning, MissingExtraError)) and not is_out_of_memory(error):
                raise
            failed += 1
            cause = describe_error(error)
            print(f"torchsim denoise: {cause if path in cause else f'{path}: {cause}'}", file=sys.stderr)
    if failed:
        raise ValueError(f"{failed} of {len(names)} files could not be denoised")
