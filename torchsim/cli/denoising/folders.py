"""Denoising each file of a folder into another folder."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from torchsim.core import fingerprints
from torchsim.core.errors import describe_error, is_bad_input
from torchsim.core.extras import MissingExtraError
from torchsim.core.files import add_inputs, check_not_input, is_read_only
from torchsim.io import writing
from torchsim.io.clips import writing as clips
from torchsim.io.clips.reading import read_clip
from torchsim.io.folders import find_images
from torchsim.io.options import ReadOptions
from torchsim.io.reading import is_video

SUFFIXES = (*writing.SUFFIXES, *clips.SUFFIXES)
_RECORD = ".torchsim-results"
"""Where OUT lies inside IN, this file in OUT has the digest of each result. Any other image there is an original."""


def _check_folders(source: Path, output: Path) -> None:
    if output.exists() and not output.is_dir():
        raise ValueError(f"IN is a folder, so OUT must be one, and {output} is a file")
    if output.exists() and output.samefile(source):
        raise ValueError(f"OUT would overwrite the files in {source}, which are the input; choose another folder")
    if not output.exists() and writing.suffix_of(output) in SUFFIXES:
        raise ValueError(f"IN is a folder, so OUT must be one, and {output} is the name of a file")
    if output.exists() and is_read_only(output):
        raise PermissionError(f"cannot write to {output}: the folder is not writable; choose another folder")


def _names(source: Path, record: Path | None) -> list[str]:
    """The files to denoise, which the recorded results of an earlier run are not."""
    names = find_images(source, every_kind=True)
    if record and record.exists():
        results = set(record.read_text("ascii").split())
        inside = [name for name in names if (source / name).resolve().is_relative_to(record.parent.resolve())]
        names = sorted(set(names) - {name for name in inside if fingerprints.of_file(source / name) in results})
    if not names:
        raise ValueError(f"{source} holds no images, volumes or videos")
    return names


def _changes_codec(path: Path) -> bool:
    """Whether the video's own extension would have it written in a lossy codec that is not its own."""
    codec = clips.LOSSY_CODECS.get(writing.suffix_of(path))
    with suppress(ValueError, OSError, MissingExtraError):  # Denoising it tells of that.
        return codec is not None and read_clip(path, ReadOptions()).codec != codec
    return False


def _output_name(source: Path, name: str) -> str:
    """The same name, with the extension of a lossless format after it if its own format or codec is only read."""
    if writing.suffix_of(name) in SUFFIXES and not _changes_codec(source / name):
        return name
    added = ".mkv" if is_video(source / name) else ".png" if name.lower().endswith(".gif") else ".tif"
    warnings.warn(f"files whose format or codec is not written get {added} after their names", stacklevel=1)
    return name + added


def denoise_folder(source: Path, output: Path, denoise_file: Callable[[str, str], None]) -> None:
    """A file that fails is named, and the rest are still done. Any failure is raised at the end."""
    _check_folders(source, output)
    record = output / _RECORD if output.resolve().is_relative_to(source.resolve()) else None
    results = {name: _output_name(source, name) for name in _names(source, record)}
    add_inputs(source / name for name in results)
    for own in results.values():
        check_not_input(output / own, "OUT")
    failed = 0
    for name, own in results.items():
        path = str(source / name)
        try:
            if own != name and own in results:
                raise ValueError(f"its result would have the name of that of {own}; rename one of them")
            for folder in reversed(Path(own).parents):  # As private as those that they mirror.
                (output / folder).mkdir((source / folder).stat().st_mode & 0o777 | 0o700, parents=True, exist_ok=True)
            denoise_file(path, str(output / own))
            if record:
                with open(record, "a", encoding="ascii") as file:
                    print(fingerprints.of_file(output / own), file=file)
        except Exception as error:
            if not is_bad_input(error):
                raise
            failed += 1
            cause = describe_error(error)
            print(f"torchsim denoise: {cause if path in cause else f'{path}: {cause}'}", file=sys.stderr)
    if failed:
        raise ValueError(f"{failed} of {len(results)} files could not be denoised")
