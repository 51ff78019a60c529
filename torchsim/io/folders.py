"""Finding the images in a folder."""

import os
import unicodedata
from collections import Counter
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_SUFFIXES = {
    ".png",
    ".jpg",
    ".jpeg",
    ".jpe",
    ".jfif",
    ".tif",
    ".tiff",
    ".bmp",
    ".pbm",
    ".pgm",
    ".ppm",
    ".pnm",
    ".pam",
    ".webp",
    ".gif",
    ".npy",
}
_OTHER_SUFFIXES = (".exr", ".hdr", ".pfm", ".nii", ".nii.gz", ".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".y4m")
"""These count only in a folder without ordinary images. Beside those they are mostly a preview or a second copy."""
_MOST_NAMED = 10


class Listing(NamedTuple):
    """The files under a folder.

    Attributes:
        images: The sorted paths of those with an image's extension, relative to the folder and with "/".
        skipped: The sorted paths of the others, starting with the folder.
    """

    images: list[str]
    skipped: list[str]


def _raise(error: OSError) -> None:
    raise error


def list_folder(folder: str | os.PathLike[str]) -> Listing:
    """The files under `folder`, but for hidden ones. Links are followed, except back into a folder above them."""
    names = []
    above = {os.fspath(folder): {os.path.realpath(folder)}}
    for parent, folders, files in os.walk(folder, onerror=_raise, followlinks=True):
        chain = above.pop(parent)
        real = {name: os.path.realpath(os.path.join(parent, name)) for name in folders if not name.startswith(".")}
        folders[:] = [name for name, path in real.items() if path not in chain]
        above.update({os.path.join(parent, name): chain | {real[name]} for name in folders})
        relative = Path(parent).relative_to(folder).parts
        names += ["/".join([*relative, name]) for name in files if not name.startswith(".")]
    images = {name for name in names if os.path.splitext(name)[1].lower() in _SUFFIXES}
    images = images or {name for name in names if name.lower().endswith(_OTHER_SUFFIXES)}
    return Listing(sorted(images), sorted(str(Path(folder, name)) for name in names if name not in images))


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
