"""The pairs that a comparison runs over: the files of two folders, or the items of a dataset."""

import os
import unicodedata
from collections import defaultdict
from pathlib import Path, PurePosixPath
from typing import Any

import torch
from torch import Tensor

from torchsim.core.checks import times
from torchsim.core.images import DataRange, as_batch
from torchsim.io import read_pair
from torchsim.io.folders import find_images


def _by_stem(folder: Path) -> dict[str, list[str]]:
    found = defaultdict(list)
    for name in find_images(folder):
        found[unicodedata.normalize("NFC", str(PurePosixPath(name).with_suffix("")))].append(name)
    return found


class FolderPairs:
    """The images of two folders, paired by relative path without the extension. A file as `target` serves them all.

    Attributes:
        names: The relative path of each pair's input, in order.
        unpaired: The paths of the files that have no partner.
    """

    def __init__(
        self, input: str | os.PathLike[str], target: str | os.PathLike[str], data_range: DataRange = None
    ) -> None:
        self.input, self.target, self._range = Path(input), Path(target), data_range
        if self.target.is_file():
            files = {name: ([self.input / name], [self.target]) for name in find_images(self.input)}
            self._files = {name: pair for name, pair in files.items() if pair[0][0].resolve() != self.target.resolve()}
            self.unpaired: list[str] = []
        else:
            first, second = _by_stem(self.input), _by_stem(self.target)
            self._files = {
                first[stem][0]: (
                    [self.input / name for name in first[stem]],
                    [self.target / name for name in second[stem]],
                )
                for stem in first.keys() & second.keys()
            }
            sides = (self.input, first, second), (self.target, second, first)
            self.unpaired = [
                str(root / name)
                for root, own, other in sides
                for stem in own
                if stem not in other
                for name in own[stem]
            ]
        self.names = sorted(self._files)
        if not self.names:
            example = (
                f", such as {self.unpaired[0]}, have no partner of the same name" if self.unpaired else " are not there"
            )
            raise ValueError(f"no pairs in {input} and {target}: the images{example}")

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        inputs, targets = self._files[self.names[index]]
        for paths in (inputs, targets):
            if len(paths) > 1:
                raise ValueError(f"ambiguous: {' and '.join(map(str, paths))} differ only in their extension")
        return read_pair(inputs[0], targets[0], data_range=self._range)

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        return {"input": str(self.input.resolve()), "target": str(self.target.resolve())}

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

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        input, target, *_ = self._dataset[index]
        x, y = as_batch("input", input), as_batch("target", target)
        if len(x) != 1 or x.shape != y.shape:
            raise ValueError(
                f"input is {times(input.shape)} and target is {times(target.shape)}; they must be one image each, "
                f"of one shape"
            )
        return x[0], y[0]

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        return {"dataset": type(self._dataset).__name__, "length": len(self)}

    def stamp(self, index: int) -> list[int]:
        """Nothing is known of when an item changes."""
        return []


Source = FolderPairs | DatasetPairs
