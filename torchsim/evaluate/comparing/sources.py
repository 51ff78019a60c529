"""The pairs that a comparison runs over: the files of two folders, or the items of a dataset."""

import os
import unicodedata
from collections import defaultdict
from pathlib import Path, PurePosixPath
from typing import Any

import torch

from torchsim.core.checks import times
from torchsim.core.images import DataRange, as_batch
from torchsim.evaluate.comparing.operands import Pair, Side, usual_white
from torchsim.io.folders import Listing, describe_skipped, list_folder
from torchsim.io.levels import as_tensor
from torchsim.io.notes import Notes
from torchsim.io.options import Reading
from torchsim.io.pairs import read_pictures


def file_pair(
    input: str | os.PathLike[str], target: str | os.PathLike[str], reading: Reading, data_range: DataRange = None
) -> Pair:
    """Every frame and band of two files. Grey is repeated if the other is in colour."""
    notes = Notes()
    pictures = read_pictures(input, target, reading, data_range, notes)
    frames = torch.broadcast_tensors(*(as_tensor(picture.bands) for picture in pictures))
    x, y = (
        Side(picture.name, own, picture.white, picture.palette) for picture, own in zip(pictures, frames, strict=True)
    )
    if len(x.frames) > 1:
        notes.add("there are several frames, and each score is the mean over them", x.name, y.name)
    return Pair(x, y, notes)


def _by_stem(names: list[str]) -> dict[str, list[str]]:
    found = defaultdict(list)
    for name in names:
        found[unicodedata.normalize("NFC", str(PurePosixPath(name).with_suffix("")))].append(name)
    return found


class FolderPairs:
    """The images of two folders, paired by relative path without the extension. A file as `target` serves them all.

    Attributes:
        names: The relative path of each pair's input, in order.
        unpaired: The paths of the images that have no partner.
        skipped: The paths of the files that do not have an image's extension.
    """

    def __init__(
        self,
        input: str | os.PathLike[str],
        target: str | os.PathLike[str],
        data_range: DataRange = None,
        reading: Reading | None = None,
    ) -> None:
        self.input, self.target = Path(input), Path(target)
        self._range, self._reading = data_range, reading or Reading()
        self._files: dict[str, tuple[list[Path], list[Path]]] = {}
        self.unpaired: list[str] = []
        inputs = list_folder(self.input)
        if self.target.is_file():
            self.skipped = [path for path in inputs.skipped if Path(path).resolve() != self.target.resolve()]
            self._pair_with_file(inputs)
        else:
            targets = list_folder(self.target)
            self.skipped = list(dict.fromkeys(inputs.skipped + targets.skipped))
            self._pair_by_stem(inputs, targets)
        self.names = sorted(self._files)
        if not self.names:
            raise ValueError(f"no pairs in {input} and {target}: {self._why_empty()}")

    def _pair_with_file(self, inputs: Listing) -> None:
        for name in inputs.images:
            if (self.input / name).resolve() != self.target.resolve():
                self._files[name] = [self.input / name], [self.target]

    def _pair_by_stem(self, inputs: Listing, targets: Listing) -> None:
        first, second = _by_stem(inputs.images), _by_stem(targets.images)
        for stem in first.keys() & second.keys():
            own, partners = first[stem], second[stem]
            self._files[own[0]] = [self.input / name for name in own], [self.target / name for name in partners]
        for root, stems, other in ((self.input, first, second), (self.target, second, first)):
            self.unpaired += [str(root / name) for stem in stems if stem not in other for name in stems[stem]]

    def _why_empty(self) -> str:
        reason = "the images are not there"
        if self.unpaired:
            reason = f"the images, such as {self.unpaired[0]}, have no partner of the same name"
        return f"{reason}; {describe_skipped(self.skipped)}" if self.skipped else reason

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Pair:
        inputs, targets = self._files[self.names[index]]
        for paths in (inputs, targets):
            if len(paths) > 1:
                raise ValueError(f"ambiguous: {' and '.join(map(str, paths))} differ only in their extension")
        return file_pair(inputs[0], targets[0], self._reading, self._range)

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        return {"input": str(self.input.resolve()), "target": str(self.target.resolve()), **self._reading.given()}

    def stamp(self, index: int) -> list[int]:
        """The sizes and times of a pair's files, which tell whether a stored score still holds."""
        inputs, targets = self._files[self.names[index]]
        states = [path.stat() for path in inputs + targets if path.exists()]
        return [number for state in states for number in (state.st_size, state.st_mtime_ns)]


class DatasetPairs:
    """The items of a map-style dataset, each of which starts with an input and a target, named by their numbers."""

    def __init__(self, dataset: Any) -> None:
        if not hasattr(dataset, "__len__") or isinstance(dataset, torch.utils.data.IterableDataset):
            raise TypeError(
                f"dataset must have a length and be indexable, got {type(dataset).__name__}; for a stream, "
                f"use an Accumulator"
            )
        self._dataset, self.names = dataset, [str(index) for index in range(len(dataset))]
        self.unpaired: list[str] = []
        self.skipped: list[str] = []

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Pair:
        input, target, *_ = self._dataset[index]
        x, y = as_batch("input", input), as_batch("target", target)
        if len(x) != 1 or x.shape != y.shape:
            raise ValueError(
                f"input is {times(input.shape)} and target is {times(target.shape)}; they must be one image each, "
                f"of one shape"
            )
        return Pair(Side("input", x, usual_white(x)), Side("target", y, usual_white(y)), Notes())

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        return {"dataset": type(self._dataset).__name__, "length": len(self)}

    def stamp(self, index: int) -> list[int]:
        """Nothing is known of when an item changes."""
        return []


Source = FolderPairs | DatasetPairs
