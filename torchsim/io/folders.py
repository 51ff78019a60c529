"""Finding the images in a folder."""

import os
from pathlib import Path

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
    ".webp",
    ".gif",
    ".npy",
}


def _raise(error: OSError) -> None:
    raise error


def find_images(folder: str | os.PathLike[str]) -> list[str]:
    """The sorted paths, relative to `folder` and with "/", of the files under it that have an image's extension.

    Hidden files and folders are left out. Links are followed, except back into a folder above them.
    """
    found, above = [], {os.fspath(folder): {os.path.realpath(folder)}}
    for parent, folders, files in os.walk(folder, onerror=_raise, followlinks=True):
        chain = above.pop(parent)
        real = {name: os.path.realpath(os.path.join(parent, name)) for name in folders if not name.startswith(".")}
        folders[:] = [name for name, path in real.items() if path not in chain]
        above.update({os.path.join(parent, name): chain | {real[name]} for name in folders})
        images = [name for name in files if not name.startswith(".") and Path(name).suffix.lower() in _SUFFIXES]
        found += [Path(parent, name).relative_to(folder).as_posix() for name in images]
    return sorted(found)
