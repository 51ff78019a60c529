"""The pairs that a comparison runs over: the files of two folders, or the items of a dataset."""

import os
from collections import defaultdict
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.core import fingerprints
from torchsim.core.checks import times
from torchsim.core.files import add_inputs
from torchsim.core.images import as_batch
from torchsim.evaluate.pairing.folders import Place, find_files, labels_of
from torchsim.evaluate.plan import Recipe
from torchsim.evaluate.preprocess.pairs import Side, Sides, usual_white
from torchsim.evaluate.preprocess.runs import Excerpt, Run, read_runs
from torchsim.io.alignment import aligned_readings, has_stored_luma
from torchsim.io.folders import frame_files
from torchsim.io.geometry import Geometry, read_geometry
from torchsim.io.levels import as_tensor, with_mask_white
from torchsim.io.notes import Notes
from torchsim.io.options import Reading
from torchsim.io.pairs import axes_hint, opaque_pair, with_levels
from torchsim.io.picture import Picture
from torchsim.io.reading import read_picture


class Part(NamedTuple):
    """Some frames of the pairs that share a reference, or what went wrong, by each pair's place in the source."""

    pairs: dict[int, Sides | Exception]
    is_last: bool


def _pair(input: Picture, target: Picture, recipe: Recipe) -> Sides:
    """Every frame and band of two pictures, of any sizes. Grey is repeated if the other is in colour."""
    notes = Notes()
    levelled = [with_levels(picture, recipe.data_range) for picture in (input, target)]
    any_size = recipe.sizes is not None or not axes_hint(input, target)  # The recipe has better advice on sizes.
    pictures = opaque_pair(levelled[0], levelled[1], recipe.reading, recipe.data_range, notes, any_size)
    bands = max(picture.bands.shape[1] for picture in pictures)
    x, y = (Side(p.name, as_tensor(p.bands).expand(-1, bands, -1, -1), p.white, p.palette, p.levels) for p in pictures)
    return Sides(x, y, notes, depth=target.depth or input.depth)


def _read_mask(path: Path, reading: Reading) -> Tensor:
    """(F, 1, H, W) weights. Of two levels, 0 and any other, the other counts in full."""
    picture = with_mask_white(read_picture(path, replace(reading, frame=None, alpha=None)))
    levels = as_tensor(picture.bands).float().amax(1, keepdim=True)
    if picture.alpha is not None and picture.alpha.min() < (picture.white or 1):
        levels = as_tensor(picture.alpha).float()
    if not (levels.isfinite().all() and levels.min() >= 0):
        raise ValueError(f"the mask {path} must hold no negative number and no NaN")
    if levels.max() == 0:
        raise ValueError(f"the mask {path} is empty")
    return levels / levels.max()


def _mask_of_run(mask: Tensor, path: Path, run: Run, reference: Excerpt) -> Tensor:
    frames, _, *size = run.target.bands.shape
    if list(mask.shape[2:]) != size:
        raise ValueError(f"the mask {path} is {times(mask.shape[2:])} and {run.target.name} is {times(size)}")
    frame = reference.reading.frame
    start = reference.frames.start + run.start if frame is None else frame - 1
    is_too_long = run.is_last and frame is None and reference.frames.stop is None and len(mask) > start + frames
    if len(mask) > 1 and (len(mask) < start + frames or is_too_long):
        raise ValueError(f"the mask {path} has {len(mask)} frames; it must have one, or as many as {run.target.name}")
    return mask if len(mask) == 1 else mask[start : start + frames]


def _the_one(paths: list[Path]) -> Path:
    if len(paths) > 1:
        raise ValueError(f"ambiguous: {' and '.join(map(str, paths))} differ only in their extension")
    return paths[0]


class FolderPairs:
    """The images of one or more methods, each paired with its reference.

    Attributes:
        entries: The pairs, with those that share a reference together if there are several methods.
        names: The name of each pair: its input's relative path, or for several methods "METHOD/REFERENCE".
        unpaired: The paths of the images that have no partner.
        skipped: The paths of the files that were not taken for images.
    """

    def __init__(self, methods: Sequence[Place] | Mapping[str, Place], target: Place, recipe: Recipe) -> None:
        self.methods = dict(methods) if isinstance(methods, Mapping) else labels_of(methods)
        self.target = target
        self.recipe = recipe
        self.files = find_files(self.methods, target, recipe)
        for entry in self.files.entries:
            for path in (*entry.inputs, *entry.targets, *(entry.masks or ())):
                add_inputs(frame_files(path)[0] if path.is_dir() else [path])
        add_inputs(path for paths in self.files.unpaired.values() for path in paths)
        self._readings: dict[int, tuple[Reading, Reading, tuple[str, ...]]] = {}
        self._digests: dict[Path, str] = {}
        self.unpaired = list(dict.fromkeys(path for paths in self.files.unpaired.values() for path in paths))
        self.skipped = self.files.skipped
        self.notes = self.files.notes
        if len(self.methods) == 1:
            self.entries = sorted(self.files.entries, key=lambda entry: entry.name)
            self.names = [entry.name for entry in self.entries]
            return
        self.entries = sorted(self.files.entries, key=lambda entry: entry.case)
        self.names = [f"{entry.method}/{entry.case}" for entry in self.entries]
        for before, after in zip(self.entries, self.entries[1:], strict=False):
            if (before.method, before.case) == (after.method, after.case):
                raise ValueError(f"{before.inputs[0]} and {after.inputs[0]} are of one method and one reference")

    def __len__(self) -> int:
        return len(self.names)

    def cases(self, places: Sequence[int]) -> list[list[int]]:
        """The places, with neighbours that are read together in one list."""
        if len(self.methods) == 1:
            return [[place] for place in places]
        by_case = [list(group) for _, group in groupby(places, lambda place: self.entries[place].case)]
        return [same for case in by_case for same in self._by_reading(case)]

    def _by_reading(self, case: list[int]) -> list[list[int]]:
        """A video is read again for each pixel format that its inputs need."""
        groups: dict[object, list[int]] = defaultdict(list)
        for place in case:
            try:
                groups[self._readings_of(place)[1]].append(place)
            except ValueError:  # It is refused again when it is read, by itself.
                groups[place].append(place)
        return list(groups.values())

    def _readings_of(self, place: int) -> tuple[Reading, Reading, tuple[str, ...]]:
        if place not in self._readings:
            entry = self.entries[place]
            given = self.recipe.reading, self.recipe.target_reading
            self._readings[place] = aligned_readings(entry.inputs[0], entry.targets[0], *given)
        return self._readings[place]

    def has_stored_luma(self, case: Sequence[int]) -> bool:
        """Whether all files of a case are videos with planes of luma."""
        try:
            return has_stored_luma(self._readings_of(case[0])[1])
        except ValueError:  # It is refused again when it is read.
            return False

    def _excerpt(self, place: int, stored_luma: bool) -> Excerpt:
        reading = replace(self._readings_of(place)[0], stored_luma=stored_luma)
        return Excerpt(self.entries[place].inputs[0], reading, self.recipe.input_frames)

    def _parts(self, places: Sequence[int], stored_luma: bool) -> Generator[Part, None, None]:
        first = self.entries[places[0]]
        reading = replace(self._readings_of(places[0])[1], stored_luma=stored_luma)
        target = Excerpt(_the_one(first.targets), reading, self.recipe.target_frames)
        if first.masks == []:
            raise ValueError(f"{target.path} has no mask in {self.recipe.run['masks']}")
        mask = _read_mask(_the_one(first.masks), replace(reading, pixel_format=None)) if first.masks else None
        inputs = [self._excerpt(place, stored_luma) for place in places]
        geometry = read_geometry(target.path, reading) if self.recipe.has_regions else Geometry()
        whole = self.recipe.reads_whole or geometry.is_volume
        for run in read_runs(inputs, target, whole=whole, hints=not geometry.is_volume):  # Labels may well be shifted.
            if self.recipe.has_regions and run.target.axes == "CHW" and reading.axes is None:
                raise ValueError(
                    f"{run.target.name} does not name its axes; "
                    "give --axes FHW if it is a volume, or --axes CHW if each channel is a mask"
                )
            weights = _mask_of_run(mask, first.masks[0], run, target) if first.masks and mask is not None else None
            pairs: dict[int, Sides | Exception] = {}
            for number, picture in run.inputs.items():
                try:
                    _the_one(self.entries[places[number]].inputs)
                    if isinstance(picture, Exception):
                        raise picture
                    picture = picture.noting(*self._readings_of(places[number])[2])
                    pairs[places[number]] = replace(
                        _pair(picture, run.target, self.recipe), mask=weights, geometry=geometry
                    )
                except Exception as error:  # It costs only its own row.
                    pairs[places[number]] = error
            yield Part(pairs, run.is_last)

    def parts(self, case: Sequence[int], *, stored_luma: bool = False) -> Generator[Part, None, None]:
        """The pairs of one of the `cases`, a few frames at a time. The reference is decoded once for them all."""
        try:
            yield from self._parts(case, stored_luma)
        except Exception as error:
            yield Part(dict.fromkeys(case, error), is_last=True)

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        inputs = [os.path.realpath(place) for place in self.methods.values()]
        return {"input": inputs if len(inputs) > 1 else inputs[0], "target": os.path.realpath(self.target)}

    def files_of(self, index: int) -> tuple[str, str]:
        """The paths of a pair's input and reference."""
        entry = self.entries[index]
        return str(entry.inputs[0]), str(entry.targets[0])

    def _digest(self, path: Path) -> str:
        if path not in self._digests:
            try:
                files = frame_files(path)[0] if path.is_dir() else [path]
                self._digests[path] = fingerprints.of_object([fingerprints.of_file(file) for file in files])
            except (OSError, ValueError):  # Its row fails, and so is never stored.
                self._digests[path] = ""
        return self._digests[path]

    def stamp(self, index: int) -> list[str]:
        """The digests of a pair's files, which tell whether a stored score still holds."""
        entry = self.entries[index]
        return [self._digest(path) for path in entry.inputs + entry.targets + (entry.masks or [])]


class DatasetPairs:
    """The items of a map-style dataset, each of which starts with an input and a target, named by their numbers."""

    def __init__(self, dataset: Any, any_size: bool = False) -> None:
        if not hasattr(dataset, "__len__") or isinstance(dataset, torch.utils.data.IterableDataset):
            raise TypeError(
                f"dataset must have a length and be indexable, got {type(dataset).__name__}; for a stream, "
                f"use an Accumulator"
            )
        self._dataset = dataset
        self.names = [str(index) for index in range(len(dataset))]
        self.unpaired: list[str] = []
        self.skipped: list[str] = []
        self.notes: list[str] = []
        self._compared = slice(2) if any_size else slice(None)

    def __len__(self) -> int:
        return len(self.names)

    def _item(self, index: int) -> Sides:
        input, target, *_ = self._dataset[index]
        x, y = as_batch("input", input), as_batch("target", target)
        if len(x) != 1 or x.shape[self._compared] != y.shape[self._compared]:
            raise ValueError(
                f"input is {times(input.shape)} and target is {times(target.shape)}; they must be one image each, "
                f"of one shape"
            )
        return Sides(Side("input", x, usual_white(x)), Side("target", y, usual_white(y)), Notes())

    def cases(self, places: Sequence[int]) -> list[list[int]]:
        """Each place is read by itself."""
        return [[place] for place in places]

    def parts(self, case: Sequence[int], *, stored_luma: bool = False) -> Generator[Part, None, None]:
        """An item, as one part."""
        try:
            found: Sides | Exception = self._item(case[0])
        except Exception as error:  # A dataset may raise anything.
            found = error
        yield Part({case[0]: found}, is_last=True)

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        return {"dataset": type(self._dataset).__name__, "length": len(self)}

    def has_stored_luma(self, case: Sequence[int]) -> bool:
        """Only videos do."""
        return False

    def stamp(self, index: int) -> list[str]:
        """Nothing is known of when an item changes."""
        return []


Source = FolderPairs | DatasetPairs
