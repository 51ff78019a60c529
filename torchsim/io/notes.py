"""Saying what was assumed: one warning for each assumption, however many files it was made for."""

import warnings
from collections.abc import Iterable, Mapping

from torchsim.core.ranges import caller_level


class Notes:
    """Assumptions, each with the files that it was made for."""

    def __init__(self) -> None:
        self.files: dict[str, set[str]] = {}

    def add(self, text: str, *files: str) -> None:
        """Record an assumption."""
        self.files.setdefault(text, set()).update(files)

    def add_each(self, texts: Iterable[str], file: str) -> None:
        """Record the assumptions made for one file."""
        for text in texts:
            self.add(text, file)

    def update(self, other: "Notes") -> None:
        """Take in what was assumed elsewhere, such as in a worker."""
        for text, files in other.files.items():
            self.add(text, *files)

    def warn(self) -> None:
        """Give each assumption as a warning."""
        for text, files in self.files.items():
            listed = (
                " and ".join(sorted(files)) if len(files) <= 2 else f"{min(files)} and {len(files) - 1} other files"
            )
            warnings.warn(f"{listed}: {text}" if files else text, stacklevel=caller_level())


def warn_of(assumed: Mapping[str, Iterable[str]]) -> None:
    """Tell at once what was assumed for each of some files."""
    notes = Notes()
    for file, texts in assumed.items():
        notes.add_each(texts, file)
    notes.warn()
