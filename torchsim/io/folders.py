"""Finding the images in a folder."""

import os
import re
import unicodedata
import warnings
from collections import Counter
from pathlib import Path, PurePosixPath

from torchsim.io.formats import BY_SUFFIX
from torchsim.io.formats.base import Rank

_MOST_NAMED = 10


def _raise(error: OSError) -> None:
    raise error


def _of_ranks(names: list[str], first: Rank, second: Rank) -> set[str]:
    """The names of the `first` rank, and those of the `second` whose stems are not among them."""
    suffixes = [tuple(suffix for suffix, own in BY_SUFFIX.items() if own.rank == rank) for rank in (first, second)]
    found, others = ({name for name in names if name.lower().endswith(ends)} for ends in suffixes)
    stems = set(map(stem_of, found)) if others else ()
    return found | {name for name in others if stem_of(name) not in stems}


def list_folder(
    folder: str | os.PathLike[str], *, every_kind: bool = False, volumes: bool = False
) -> tuple[list[str], list[str]]:
    """The sorted names of the images under `folder`, relative to it and with "/", and the paths of the other files.

    Hidden files are neither. Links are followed, except back into a folder above them.
    With `every_kind`, no file that can be read is taken for a second copy of another. With `volumes`, no NIfTI is.
    """
    names = []
    above = {os.fspath(folder): {os.path.realpath(folder)}}
    for parent, folders, files in os.walk(folder, onerror=_raise, followlinks=True):
        chain = above.pop(parent)
        real = {name: os.path.realpath(os.path.join(parent, name)) for name in folders if not name.startswith(".")}
        folders[:] = [name for name, path in real.items() if path not in chain]
        above.update({os.path.join(parent, name): chain | {real[name]} for name in folders})
        relative = Path(parent).relative_to(folder).parts
        names += ["/".join([*relative, name]) for name in files if not name.startswith(".")]
    images = _of_ranks(names, Rank.IMAGE, Rank.CODED) or _of_ranks(names, Rank.OTHER, Rank.RARE)
    always = tuple(BY_SUFFIX) if every_kind else (".nii", ".nii.gz") if volumes else ()
    images |= {name for name in names if name.lower().endswith(always)}
    return sorted(images), sorted(str(Path(folder, name)) for name in names if name not in images)


def find_images(folder: str | os.PathLike[str], *, every_kind: bool = False) -> list[str]:
    """The images of `list_folder`, with a warning of the other files."""
    names, skipped = list_folder(folder, every_kind=every_kind)
    if skipped:
        warnings.warn(describe_skipped(skipped), stacklevel=1)
    return names


def frame_files(folder: str | os.PathLike[str]) -> tuple[list[Path], list[str]]:
    """The images of a folder as the frames of a video, in the order of the one number that differs, and any notes."""
    names = list_folder(folder)[0]
    parts = [re.split(r"(\d+)", name) for name in names]
    differing = [place for place, column in enumerate(zip(*parts, strict=False)) if len(set(column)) > 1]
    if len(names) == 1:
        return [Path(folder, names[0])], []
    numbers = [int(own[differing[0]]) for own in parts] if len(differing) == 1 and differing[0] % 2 else []
    if len(set(numbers)) < len(names) or len(set(map(len, parts))) != 1:
        raise ValueError(
            f"the images in {folder} are no frames of one video, whose names would differ only in a number"
        )
    has_gaps = max(numbers) - min(numbers) >= len(numbers)
    ordered = [Path(folder, name) for _, name in sorted(zip(numbers, names, strict=True))]
    return ordered, ["the numbers of the frames have gaps, which were closed up"] * has_gaps


def stem_of(name: str) -> str:
    """A path without its extension, in one form of Unicode."""
    bare = name[:-3] if name.lower().endswith(".nii.gz") else name
    return unicodedata.normalize("NFC", str(PurePosixPath(bare).with_suffix("")))


def describe_skipped(paths: list[str]) -> str:
    """One line that counts the files and names them. Of many, it names the first few and counts each extension."""
    named = ", ".join(paths[:_MOST_NAMED])
    if rest := paths[_MOST_NAMED:]:
        counts = Counter(Path(path).suffix.lower() or "without extension" for path in rest)
        kinds = ", ".join(f"{count} {suffix}" for suffix, count in counts.most_common())
        named += f" and {len(rest)} more ({kinds})"
    return f"skipped {len(paths)} file{'s' * (len(paths) > 1)} not taken for images: {named}"
