"""The file of a feature index: a NumPy `.npz` archive of a JSON header and the vectors, with no pickle in it."""

import json
import os
import zipfile
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchsim.core.files import atomic_write
from torchsim.core.memory import refused_if_too_large

_FORMAT = "torchsim feature index"
_VERSIONS = 1, 2
_MOST_COMPRESSION = 100  # Vectors hardly compress. This only leaves room for an archive that was packed again.


class Archive(NamedTuple):
    """All that is stored of an index."""

    metric: str
    options: dict[str, Any]
    keys: list[str]
    features: np.ndarray
    downsample: int = 1
    whitening: np.ndarray | None = None


def write_archive(path: str | os.PathLike[str], archive: Archive) -> None:
    """Write the file atomically."""
    header = {
        "format": _FORMAT,
        "version": _VERSIONS[-1],
        "metric": archive.metric,
        "options": archive.options,
        "keys": archive.keys,
        "downsample": archive.downsample,
    }
    arrays: dict[str, Any] = {"features": archive.features}
    if archive.whitening is not None:
        arrays["whitening"] = archive.whitening
    text = json.dumps(header, default=lambda value: value.tolist())  # An option may be a tensor or a NumPy number.
    with atomic_write(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def _read_arrays(file: BinaryIO) -> tuple[Any, np.ndarray, np.ndarray | None]:
    if not zipfile.is_zipfile(file):
        raise ValueError("it is not an archive")
    with zipfile.ZipFile(file) as members:
        size = sum(member.file_size for member in members.infolist())
    if size > _MOST_COMPRESSION * file.seek(0, os.SEEK_END):
        raise ValueError(f"it claims to unpack to {size:,} bytes")
    file.seek(0)
    with refused_if_too_large("it"), np.load(file, allow_pickle=False) as arrays:
        whitening = np.asarray(arrays["whitening"]) if "whitening" in arrays else None
        return json.loads(arrays["header"].tobytes()), np.asarray(arrays["features"]), whitening


def read_archive(file: BinaryIO) -> Archive:
    """Read the file, and check that its parts are of the right kinds. Any fault raises `ValueError`."""
    try:
        header, features, whitening = _read_arrays(file)
    except Exception as error:  # On a damaged file, the readers of ZIP, NumPy and JSON raise nearly every kind.
        raise ValueError(str(error) or "it is damaged") from error
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError("it is an archive of something else")
    if header.get("version") not in _VERSIONS:
        raise ValueError(f"it is version {header.get('version')!r} of {_FORMAT!r}; upgrade torchsim")
    for name, kind in {"metric": str, "options": dict, "keys": list}.items():
        if not isinstance(header.get(name), kind):
            raise ValueError(f"its header has no {name}")
    if features.ndim != 2 or len(features) != len(header["keys"]) or features.dtype != np.float32:
        raise ValueError("its vectors do not fit its header")
    if whitening is not None and (whitening.shape != features.shape[1:] * 2 or whitening.dtype != np.float32):
        raise ValueError("its whitening does not fit its vectors")
    keys = list(map(str, header["keys"]))
    return Archive(header["metric"], header["options"], keys, features, header.get("downsample", 1), whitening)
