"""The pairs that a comparison runs over, as pictures: the files of some folders, or the items of a dataset."""

import os
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsim.core import fingerprints
from torchsim.core.checks import times
from torchsim.core.files import PathLike
from torchsim.core.images import as_batch
from torchsim.evaluate.pairing.folders import Methods, find_files
from torchsim.evaluate.plan import Plan
from torchsim.evaluate.preprocess.runs import FrameReader
from torchsim.io.alignment import aligned_readings
from torchsim.io.folders import frame_files
from torchsim.io.options import ReadOptions, option
from torchsim.io.picture import Picture, usual_white
from torchsim.io.reading import read_geometry, read_picture

Runs = Generator[tuple[int, tuple[Picture, Picture] | Exception], None, None]
"""Some frames of an input and of its reference, or what went wrong, after the pair's place in the source."""


def _read_mask(path: Path, reading: ReadOptions) -> np.ndarray:
    """(F, 1, H, W) weights. Of two levels, 0 and any other, the other counts in full."""
    picture = read_picture(path, replace(reading, frame=None, alpha=None, stored_luma=False, pixel_format=None))
    has_alpha = picture.alpha is not None and picture.alpha.min() < (picture.white or 1)
    levels = np.asarray(picture.alpha if has_alpha else picture.bands.max(1, keepdims=True), np.float32)
    if not (np.isfinite(levels).all() and levels.min() >= 0):
        raise ValueError(f"the mask {path} must hold no negative number and no NaN")
    return levels / (levels.max() or 1)


def _masked(target: Picture, mask: np.ndarray, path: Path, start: int, *, ends_file: bool) -> Picture:
    """A run of the reference, which starts at this frame of its file, with its part of the mask."""
    stop = start + len(target.bands)
    if mask.shape[2:] != target.bands.shape[2:]:
        raise ValueError(
            f"the mask {path} is {times(mask.shape[2:])} and {target.name} is {times(target.bands.shape[2:])}"
        )
    if len(mask) > 1 and (len(mask) < stop or (ends_file and len(mask) > stop)):
        raise ValueError(f"the mask {path} has {len(mask)} frames; it must have one, or as many as {target.name}")
    return replace(target, mask=mask if len(mask) == 1 else mask[start:stop])


def _the_one(paths: list[Path]) -> Path:
    if len(paths) > 1:
        raise ValueError(f"ambiguous: {' and '.join(map(str, paths))} differ only in their extension")
    return paths[0]


class FolderPairs:
    """The files that `find_files` pairs. Each pair is known by its place in the `listing`.

    Attributes:
        places: By the method and the name of a row.
        cases: The places, with those of several methods that share a reference in one list.
    """

    is_forkable = is_thread_safe = True

    def __init__(self, methods: Methods, target: PathLike | None, plan: Plan, *, is_gate: bool = False) -> None:
        self.listing = find_files(methods, target, plan, is_gate=is_gate)
        self.plan = plan
        self.names = self.listing.names()
        self.places = {(own.method, self.listing.row_name(own)): place for place, own in enumerate(self.listing.pairs)}
        self.cases = [[place] for place in range(len(self.names))]
        if len(methods) > 1 and target is not None:
            pairs = self.listing.pairs
            self.cases = [list(own) for _, own in groupby(range(len(pairs)), lambda place: pairs[place].case)]
        self._digests: dict[Path, str] = {}

    def _readings(self, place: int) -> tuple[ReadOptions, ReadOptions, tuple[str, ...]]:
        pair = self.listing.pairs[place]
        if not pair.targets:
            return self.plan.reading, self.plan.reading, ()
        return aligned_readings(
            _the_one(pair.inputs), _the_one(pair.targets), self.plan.reading, self.plan.target_reading
        )

    def has_stored_luma(self, place: int) -> bool:
        """Whether both files are videos with planes of luma."""
        with suppress(ValueError):
            return self._readings(place)[1].has_stored_luma
        return False

    def _references(self, place: int, reading: ReadOptions, reader: FrameReader) -> Iterator[Picture]:
        """Each run of a pair's reference, with its mask and its geometry."""
        pair = self.listing.pairs[place]
        if pair.masks == []:
            raise ValueError(f"{reader.name} has no mask in {self.plan.run['masks']}")
        mask = _read_mask(_the_one(pair.masks), reading) if pair.masks else None
        geometry = read_geometry(reader.name, reading) if self.plan.has_regions else None
        length = reader.run_length(whole=self.plan.reads_whole or bool(geometry and geometry.is_volume))
        chosen = self.plan.target_frames
        while reader.next:
            start = chosen.start + reader.taken if reading.frame is None else reading.frame - 1
            target = replace(reader.take(length), geometry=geometry)
            if geometry and target.axes == "CHW" and reading.axes is None:
                raise ValueError(
                    f"{target.name} does not name its axes; give {option('axes', 'FHW')} if it is a volume, "
                    f"or {option('axes', 'CHW')} if each channel is a mask"
                )
            ends_file = not (reader.next or reading.frame or chosen.stop)
            if pair.masks and mask is not None:
                target = _masked(target, mask, pair.masks[0], start, ends_file=ends_file)
            yield target

    def _runs(self, inputs: dict[int, tuple[ReadOptions, tuple[str, ...]]], reading: ReadOptions) -> Runs:
        """An input that has failed is left out of the later runs."""
        pairs = self.listing.pairs
        first = pairs[min(inputs)]
        chosen = self.plan.target_frames if first.targets else self.plan.input_frames
        readers: dict[int, FrameReader] = {}
        with ExitStack() as files:
            reference = FrameReader(_the_one(first.targets or first.inputs), reading, chosen)
            files.callback(reference.close)
            for target in self._references(min(inputs), reading, reference):
                for place, (own, notes) in list(inputs.items()):
                    try:
                        if first.targets and place not in readers:
                            readers[place] = FrameReader(pairs[place].inputs[0], own, self.plan.input_frames)
                            files.callback(readers[place].close)
                        picture = readers[place].take_beside(target, reference) if first.targets else target
                        yield place, (picture.noting(*notes), target)
                    except Exception as error:  # It costs only its own row.
                        del inputs[place]
                        yield place, error
                if not inputs:
                    return

    def read(self, case: Sequence[int], *, stored_luma: bool = False) -> Runs:
        """The pairs of one of the `cases`. Their reference is decoded once for each way in which they need it."""
        by_reading: defaultdict[ReadOptions, dict[int, tuple[ReadOptions, tuple[str, ...]]]] = defaultdict(dict)
        for place in case:
            try:
                own, theirs, notes = self._readings(place)
                own, theirs = replace(own, stored_luma=stored_luma), replace(theirs, stored_luma=stored_luma)
                by_reading[theirs][place] = own, notes
            except ValueError as error:
                yield place, error
        for reading, inputs in by_reading.items():
            try:
                yield from self._runs(inputs, reading)
            except Exception as error:
                yield from ((place, error) for place in inputs)

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        return self.listing.places(os.path.realpath)

    def _digest(self, path: Path) -> str:
        if path not in self._digests:
            try:
                files = frame_files(path)[0] if path.is_dir() else [path]
                self._digests[path] = fingerprints.of_object([fingerprints.of_file(file) for file in files])
            except (OSError, ValueError):  # Its row fails, and so is never stored.
                self._digests[path] = ""
        return self._digests[path]

    def stamp(self, place: int) -> list[str]:
        """The digests of a pair's files, which tell whether a stored score still holds."""
        pair = self.listing.pairs[place]
        return [self._digest(path) for path in pair.inputs + pair.targets + (pair.masks or [])]


def as_picture(name: str, image: Tensor) -> Picture:
    """One (H, W), (C, H, W) or (1, C, H, W) image, all of whose channels are data."""
    batch = as_batch(name, image).detach().cpu()
    if len(batch) != 1:
        raise ValueError(f"{name} must be one image, got {times(image.shape)}")
    if batch.dtype == torch.bool:
        return Picture(bands=batch.byte().numpy(), white=1, name=name)
    bands = (batch.float() if batch.is_floating_point() and batch.dtype != torch.float64 else batch).numpy()
    return Picture(bands=bands, white=usual_white(bands.dtype), name=name)


class DatasetPairs:
    """The items of a map-style dataset, each of which starts with an input and a target, named by their numbers."""

    is_thread_safe = False

    def __init__(self, dataset: Any, plan: Plan) -> None:
        if not hasattr(dataset, "__len__") or isinstance(dataset, torch.utils.data.IterableDataset):
            raise TypeError(
                f"dataset must have a length and be indexable, got {type(dataset).__name__}; for a stream, "
                f"use an Accumulator"
            )
        self.plan = plan
        self.names = [str(index) for index in range(len(dataset))]
        self.cases = [[place] for place in range(len(dataset))]
        self.is_forkable = True  # Until an item is seen on a GPU, which a forked process cannot use.
        self._dataset = dataset

    def has_stored_luma(self, place: int) -> bool:
        """Only videos do."""
        return False

    def pictures(self, place: int) -> tuple[Picture, Picture]:
        """An item. For scores of the input alone, it may be just that."""
        item = self._dataset[place]
        is_lone = isinstance(item, Tensor)
        if not (self.plan.needs_target or self.plan.sets):
            images = [item if is_lone else item[0]] * 2
        elif is_lone and item.ndim < 4 and item.shape[:-2] != (2,):  # Its first two channels or rows are no pair.
            raise ValueError(
                f"the item is one image of {times(item.shape)}; give an input and a target, "
                "or metrics=[] for scores of the input alone"
            )
        else:
            images = item[:2]
        x, y = [
            image if isinstance(image, Picture) else as_picture(name, image)
            for name, image in zip(("input", "target"), images, strict=True)
        ]
        self.is_forkable &= all(getattr(image, "is_cpu", True) for image in images)
        return x, y

    def read(self, case: Sequence[int], *, stored_luma: bool = False) -> Runs:
        """An item, as one run."""
        try:
            yield case[0], self.pictures(case[0])
        except Exception as error:  # A dataset may raise anything.
            yield case[0], error

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed."""
        return {"dataset": type(self._dataset).__name__, "length": len(self.names)}

    def stamp(self, place: int) -> list[str]:
        """Nothing is known of when an item changes."""
        return []


Source = FolderPairs | DatasetPairs
