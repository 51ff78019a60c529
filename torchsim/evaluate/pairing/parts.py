"""Paths with named parts, such as out/{scene}/renders, each of which stands for several folders."""

import glob
import os
import re
from pathlib import Path

_PART = re.compile(r"\{([A-Za-z_]\w*)\}")


def part_names(place: str | os.PathLike[str]) -> list[str]:
    """The names in a path, sorted. One that exists as it is written has none."""
    return [] if os.path.lexists(place) else sorted(set(_PART.findall(os.fspath(place))))


def without_parts(place: str | os.PathLike[str]) -> str:
    """The path without the folders that hold a name, or else as it is."""
    kept = [folder for folder in Path(place).parts if not (part_names(place) and _PART.search(folder))]
    return os.path.join(*kept) if kept else os.fspath(place)


def find_parts(place: str | os.PathLike[str]) -> tuple[dict[str, Path], dict[str, Path]]:
    """The folders that fit, and those that fit only as far as the last name, such as a scene whose run has crashed.

    Each is under the values of its parts, joined by "/" in the order of their names.
    """
    path = Path(place)
    whole = _fitting(place)
    if not whole:
        raise FileNotFoundError(f"no folder fits {place}")
    start = next(folder for folder in (*reversed(path.parents), path) if part_names(folder) == part_names(place))
    return whole, {values: folder for values, folder in _fitting(start).items() if values not in whole}


def _fitting(place: str | os.PathLike[str]) -> dict[str, Path]:
    text = Path(place).as_posix()
    names = part_names(place)
    pieces = _PART.split(text)
    wildcard = "*".join(map(glob.escape, pieces[::2]))
    pattern = re.escape(pieces[0])
    seen = set()
    for name, after in zip(pieces[1::2], pieces[2::2], strict=True):
        pattern += (f"(?P={name})" if name in seen else f"(?P<{name}>[^/]+)") + re.escape(after)
        seen.add(name)
    matches = [re.fullmatch(pattern, Path(found).as_posix()) for found in sorted(glob.glob(wildcard))]
    return {"/".join(map(match.group, names)): Path(match[0]) for match in matches if match and os.path.isdir(match[0])}
