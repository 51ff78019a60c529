"""Where compiled CPU kernels lie on disk, so that they are only ever used with the sources that they were built from.

Numba dates its cache by the file of the entry point alone, and trusts what it reads. Here each compiled signature is
one file, named after the sources of its family and of the toolkit, and checked by a digest. A file that is stale,
damaged or cannot be written costs a compilation and nothing else. Nothing here loads Numba.
"""

import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path

from torchsim.core.files import atomic_write, is_read_only

_KERNELS = Path(__file__).parents[1]
_PYTHON = f"py{sys.version_info.major}{sys.version_info.minor}"
_DIGEST_BYTES = hashlib.sha256().digest_size


def _short_digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _candidates(family: str) -> list[Path]:
    from platformdirs import user_cache_dir

    own = Path(f"torchsim-{_short_digest(os.fsencode(_KERNELS))}", family)  # Installations do not clear each other's.
    folders = [_KERNELS / family / "__pycache__"]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folders.insert(0, chosen / own)
    if os.path.isabs(users := user_cache_dir()):
        folders.append(users / own)
    return folders


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return not is_read_only(folder)
    except OSError:
        return False


class Store:
    """The compiled code of one family, as its sources now stand.

    Attributes:
        writable: The first folder that can be written, if any. Those before it are still read, as one is that was
            filled when an image was built.
    """

    def __init__(self, family: str) -> None:
        parts = _KERNELS / "toolkit", _KERNELS / family, _KERNELS / family / "cpu"
        sources = sorted(path for folder in parts for path in folder.glob("*.py"))
        self._ending = f"{_short_digest(*map(Path.read_bytes, sources))}.{_PYTHON}.nbc"
        self._folders: list[Path] = []
        self.writable: Path | None = None
        for folder in _candidates(family) if sources else ():
            self._folders.append(folder)
            if _is_writable(folder):
                self.writable = folder
                break

    def files(self) -> set[Path]:
        """All that is there."""
        found: set[Path] = set()
        for folder in self._folders:
            with suppress(OSError):
                found.update(folder.glob(f"*.{self._ending}"))
        return found

    def _name(self, kernel: str, key: str) -> str:
        return f"{kernel}.{_short_digest(key.encode())}.{self._ending}"

    def read(self, kernel: str, key: str) -> bytes | None:
        """What was written for a kernel under a key, if it is whole."""
        for folder in self._folders:
            with suppress(OSError):
                stored = (folder / self._name(kernel, key)).read_bytes()
                digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
                if hashlib.sha256(content).digest() == digest:
                    return content
        return None

    def write(self, kernel: str, key: str, content: bytes) -> None:
        """Keep a kernel's code if there is room, and clear what other sources gave."""
        if self.writable is None:
            return
        with suppress(OSError):
            for path in self.writable.glob(f"*.{_PYTHON}.nbc"):
                if not path.name.endswith(self._ending):
                    path.unlink(missing_ok=True)
            with atomic_write(self.writable / self._name(kernel, key)) as file:
                file.write(hashlib.sha256(content).digest() + content)
