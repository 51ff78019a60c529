"""The files of a comparison: for each method and reference, the input that goes with it, and any mask."""

import os
import posixpath
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from torchsim.evaluate.options import RunOptions
from torchsim.evaluate.pairing.confirming import Witnesses, confirm
from torchsim.evaluate.pairing.names import Pairing, Pattern, pair_by_name, pair_by_pattern
from torchsim.evaluate.pairing.parts import find_parts, find_unfinished, part_names, without_parts
from torchsim.evaluate.plan import Recipe
from torchsim.io.folders import describe_skipped, list_folder, stem_of
from torchsim.io.options import Reading
from torchsim.io.reading import is_video, read_picture

Place = str | os.PathLike[str]
MaskFiles = Mapping[str, list[Path]] | None


class ListedPair(NamedTuple):
    """One pair. Each side lists all files that differ only in their extension.

    Attributes:
        name: The input's path within its folder.
        case: What the pairs of different methods with one reference have in common.
        masks: None if no mask is used.
    """

    method: str
    name: str
    case: str
    inputs: list[Path]
    targets: list[Path]
    masks: list[Path] | None


@dataclass
class Files:
    """The pairs, what was assumed in finding them, and by method the files left over."""

    entries: list[ListedPair] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unpaired: dict[str, list[str]] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    is_one_pair: bool = False  # Two files, or a video and a folder of frames.


class _Folder:
    """The images under a folder by stem, or one file. The values of a path's named parts count as subfolders."""

    def __init__(self, place: Place, skipped: list[str], *, volumes: bool = False) -> None:
        self.place = Path(place)
        self.is_file = os.path.exists(place) and not os.path.isdir(place)
        self.root = self.place.parent if self.is_file else self.place
        self.names: defaultdict[str, list[str]] = defaultdict(list)
        folders = find_parts(place) if part_names(place) else {"": self.root}
        self.unfinished = find_unfinished(place, whole=folders)
        self._paths: dict[str, Path] = {}
        for values, folder in folders.items():
            images, passed_over = ([self.place.name], []) if self.is_file else list_folder(folder, volumes=volumes)
            skipped += passed_over
            if values and not images:
                self.unfinished[values] = folder
            self._paths |= {posixpath.join(values, name): folder / name for name in images}
        for name in self._paths:
            self.names[stem_of(name)].append(name)

    def path(self, name: str) -> Path:
        return self._paths[name]

    def paths(self, stem: str) -> list[Path]:
        return [self._paths[name] for name in self.names[stem]]

    def is_same(self, other: "_Folder") -> bool:
        both_exist = self.place.exists() and other.place.exists()
        return self.place.samefile(other.place) if both_exist else self.place.resolve() == other.place.resolve()

    def witnesses(self, reading: Reading) -> Witnesses:
        return Witnesses(Path(), {stem: str(self.path(names[0])) for stem, names in self.names.items()}, reading)

    def others(self, used: set[str]) -> list[str]:
        """The files whose stems are not `used`."""
        return [str(path) for stem in self.names if stem not in used for path in self.paths(stem)]


def labels_of(methods: Sequence[Place]) -> dict[str, Place]:
    """Each method under the shortest name that tells it from the others."""
    paths = [Path(os.path.abspath(method)).parts for method in methods]
    if len(set(paths)) < len(paths):
        raise ValueError("a method is given twice")
    shorter = [Path(os.path.abspath(without_parts(method))).parts for method in methods]
    paths = shorter if len(set(shorter)) == len(paths) else paths
    while len(paths) > 1 and len({parts[-1] for parts in paths}) == 1 and min(map(len, paths)) > 1:
        paths = [parts[:-1] for parts in paths]
    depth = next(n for n in range(1, max(map(len, paths)) + 1) if len({parts[-n:] for parts in paths}) == len(paths))
    return {"/".join(parts[-depth:]): method for parts, method in zip(paths, methods, strict=True)}


def _pair(inputs: _Folder, targets: _Folder, run: RunOptions) -> Pairing:
    if run.get("pattern") is None and run.get("target_pattern") is None:
        return pair_by_name(inputs.names, targets.names)
    own = Pattern(run.get("pattern") or "{name}")
    other = Pattern(run.get("target_pattern") or "{name}")
    if not inputs.is_same(targets):
        return pair_by_pattern(inputs.names, targets.names, own, other)
    # In one folder, a file that fits the narrower pattern belongs to that side alone.
    narrower = own if len(own.text.replace("*", "")) > len(other.text.replace("*", "")) else other
    fitting = {stem for stem in inputs.names if narrower.keys(stem)}
    rest = inputs.names.keys() - fitting
    if narrower is own:
        return pair_by_pattern(inputs=fitting, targets=rest, own=own, other=other)
    return pair_by_pattern(inputs=rest, targets=fitting, own=own, other=other)


def _masks_by_target(place: Place, targets: _Folder, files: Files) -> defaultdict[str, list[Path]]:
    masks = _Folder(place, files.skipped)
    if masks.is_file:
        return defaultdict(lambda: [masks.place])
    partners, guesses = pair_by_name(targets.names, masks.names)
    files.notes += [f"{place}: {guess}" for guess in guesses]
    return defaultdict(list, {stem: masks.paths(mask) for stem, mask in partners.items()})


def _why_empty(unpaired: list[str], skipped: list[str]) -> str:
    reason = "the images are not there"
    if unpaired:
        reason = (
            f"the images, such as {unpaired[0]}, have no partner of the same name, and no constant prefix or suffix "
            "pairs them beyond doubt; say how they pair with --pattern and --target-pattern, such as '{name}_x4'"
        )
    return f"{reason}; {describe_skipped(skipped)}" if skipped else reason


def _with_one_file(method: str, inputs: _Folder, target: Path, masks: list[Path] | None) -> list[ListedPair]:
    """Every input against one reference."""
    return [
        ListedPair(method, name, target.name if inputs.is_file else stem, [inputs.path(name)], [target], masks)
        for stem, names in inputs.names.items()
        for name in names
        if inputs.is_file or os.path.realpath(inputs.path(name)) != os.path.realpath(target)
    ]


def _is_one_image(folder: _Folder, reading: Reading) -> bool:
    try:
        return not read_picture(folder.paths(min(folder.names))[0], replace(reading, frame=1)).unread
    except (ValueError, OSError, ImportError):
        return False


def _is_video_and_frames(inputs: _Folder, targets: _Folder, reading: Reading) -> bool:
    """Whether one is a video and the other a folder of single images, which are then the frames of another."""
    if inputs.is_file == targets.is_file or reading.frame is not None:
        return False
    video, frames = (inputs, targets) if inputs.is_file else (targets, inputs)
    return is_video(video.place) and bool(frames.names) and _is_one_image(frames, reading)


def _by_name(method: str, inputs: _Folder, targets: _Folder, pairing: Pairing, masks: MaskFiles) -> list[ListedPair]:
    return [
        ListedPair(
            method=method,
            name=inputs.names[stem][0],
            case=targets.names[partner][0],
            inputs=inputs.paths(stem),
            targets=targets.paths(partner),
            masks=None if masks is None else masks[partner],
        )
        for stem, partner in pairing.partners.items()
    ]


def _left_over(inputs: _Folder, targets: _Folder, pairing: Pairing) -> list[str]:
    used = set(pairing.partners)
    found = set(pairing.partners.values())
    if inputs.is_same(targets):
        return inputs.others(used | found)
    return inputs.others(used) + targets.others(found)


def _lost_folders(inputs: _Folder, targets: _Folder) -> list[str]:
    """The folders of named parts in which neither side has an image, so that no file is left over to tell of them."""
    stems = [*inputs.names, *targets.names]
    unfinished = targets.unfinished | inputs.unfinished
    return [str(path) for values, path in unfinished.items() if not any(s.startswith(f"{values}/") for s in stems)]


def find_files(methods: Mapping[str, Place], target: Place, recipe: Recipe) -> Files:
    """Pair the files of each method with those of `target`. A file as `target` serves them all."""
    files = Files()
    run = recipe.run
    targets = _Folder(target, files.skipped, volumes=recipe.has_regions)
    masks = None if (place_of_masks := run.get("masks")) is None else _masks_by_target(place_of_masks, targets, files)
    references = targets.witnesses(recipe.target_reading)
    for method, place in methods.items():
        if part_names(place) and part_names(target) and part_names(place) != part_names(target):
            raise ValueError(f"{place} and {target} must name the same parts")
        inputs = _Folder(place, files.skipped, volumes=recipe.has_regions)
        files.unpaired[method] = []
        one_mask = None if masks is None else masks[min(targets.names, default="")]
        if _is_video_and_frames(inputs, targets, recipe.reading):
            if place_of_masks is not None and os.path.isdir(place_of_masks):
                raise ValueError("for a video against frames, give the masks as one file")
            entries = [
                ListedPair(method, inputs.place.name, targets.place.name, [inputs.place], [targets.place], one_mask)
            ]
            files.is_one_pair = True
        elif targets.is_file:
            entries = _with_one_file(method, inputs, targets.place, one_mask)
            files.is_one_pair = inputs.is_file
        elif inputs.is_file:
            raise ValueError(
                f"{place} is a file and {target} is a folder; give two folders, or a file as the reference"
            )
        else:
            pairing = _pair(inputs, targets, run)
            results = inputs.witnesses(recipe.reading)
            for guess in pairing.guesses:
                in_doubt = confirm(guess, results, references)
                files.notes.append(f"{place}: {guess} in {target}")
                files.notes += [
                    f"{path} is unlike every reference, and was paired by its name alone" for path in in_doubt
                ]
            lost = _lost_folders(inputs, targets)
            files.notes += [f"{folder} has no images at {place}, and counts as unpaired" for folder in lost]
            files.unpaired[method] = _left_over(inputs, targets, pairing) + lost
            entries = _by_name(method, inputs, targets, pairing, masks)
        itself = os.path.realpath(target)
        files.skipped = [path for path in sorted(set(files.skipped)) if os.path.realpath(path) != itself]
        if not entries:
            raise ValueError(f"no pairs in {place} and {target}: {_why_empty(files.unpaired[method], files.skipped)}")
        files.entries += entries
    files.is_one_pair &= len(methods) == 1
    return files
