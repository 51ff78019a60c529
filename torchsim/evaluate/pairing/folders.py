"""The files of a comparison: for each method and reference, the input that goes with it, and any mask."""

import os
import posixpath
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from torchsim.core.files import PathLike, add_inputs
from torchsim.evaluate.pairing.names import Pairing, Pattern, pair_by_name, pair_by_pattern
from torchsim.evaluate.pairing.parts import find_parts, part_names, without_parts
from torchsim.evaluate.pairing.verification import EdgeSignatures, verify_guess
from torchsim.evaluate.plan import Plan
from torchsim.io.folders import describe_skipped, frame_files, list_folder, stem_of
from torchsim.io.options import ReadOptions, option
from torchsim.io.reading import is_video, read_picture

Methods = Sequence[PathLike] | Mapping[str, PathLike]
"""Their folders, in a list or by name."""


class FilePair(NamedTuple):
    """An input with its reference, if it needs one. Each side lists all files that differ only in their extension.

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
    masks: list[Path] | None = None


@dataclass
class Listing:
    """The pairs, with those that share a reference together, and what was assumed in finding them.

    Attributes:
        references: The reference images by name: those that are paired, or all if no column pairs them.
        missing: How many references have no result from any method.
        unpaired: By method, the images that have no partner.
        skipped: The files that were not taken for images.
        is_one_pair: Whether it is two files, or a video and a folder of frames, and no whole set is scored.
    """

    methods: dict[str, PathLike]
    target: PathLike | None
    pairs: list[FilePair] = field(default_factory=list)
    references: dict[str, Path] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unpaired: dict[str, list[str]] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    missing: int = 0
    is_one_pair: bool = False

    def names(self) -> list[str]:
        """The name of each pair: its input's relative path, or for several methods "METHOD/REFERENCE"."""
        return [pair.name if len(self.methods) == 1 else f"{pair.method}/{pair.case}" for pair in self.pairs]

    def row_name(self, pair: FilePair) -> str:
        """What a pair is called in its method's table."""
        return pair.name if len(self.methods) == 1 else pair.case

    def all_unpaired(self) -> list[str]:
        """The images that lack a partner in some method."""
        return list(dict.fromkeys(path for paths in self.unpaired.values() for path in paths))

    def places(self, spell: Callable[[Any], Any] = os.fspath) -> dict[str, Any]:
        """The "input" and any "target", as results record them."""
        inputs = [spell(place) for place in self.methods.values()]
        return {"input": inputs if len(inputs) > 1 else inputs[0]} | (
            {"target": spell(self.target)} if self.target else {}
        )


class _Folder:
    """The images under a folder by stem, or one file. The values of a path's named parts count as subfolders.

    Attributes:
        copies: Where `every_kind` counts, the files that would be taken for second copies of those in `names`.
    """

    def __init__(self, place: PathLike, skipped: list[str], *, volumes: bool = False, every_kind: bool = False) -> None:
        self.place = Path(place)
        self.is_file = os.path.exists(place) and not os.path.isdir(place)
        self.names: defaultdict[str, list[str]] = defaultdict(list)
        self.paths: dict[str, Path] = {}
        self.copies: dict[tuple[str, str], str] = {}
        plain = {"": self.place.parent if self.is_file else self.place}
        folders, self.unfinished = find_parts(place) if part_names(place) else (plain, {})
        for values, folder in folders.items():
            usual, passed_over = ([self.place.name], []) if self.is_file else list_folder(folder, volumes=volumes)
            images = usual
            if every_kind and passed_over:
                images, passed_over = list_folder(folder, every_kind=True)
            skipped += passed_over
            if values and not images:
                self.unfinished[values] = folder
            stems, others = set(map(stem_of, usual)), set(images) - set(usual)
            for own in images:
                name = posixpath.join(values, own)
                self.paths[name] = folder / own
                if own in others and stem_of(own) in stems:
                    self.copies[stem_of(name), Path(name).suffix.lower()] = name
                else:
                    self.names[stem_of(name)].append(name)
        add_inputs(self.paths.values())

    def paths_of(self, stem: str) -> list[Path]:
        return [self.paths[name] for name in self.names[stem]]

    def is_same(self, other: "_Folder") -> bool:
        both_exist = self.place.exists() and other.place.exists()
        return self.place.samefile(other.place) if both_exist else self.place.resolve() == other.place.resolve()

    def signatures(self, reading: ReadOptions) -> EdgeSignatures:
        return EdgeSignatures({stem: self.paths[names[0]] for stem, names in self.names.items()}, reading)

    def others(self, used: set[str]) -> list[str]:
        """The files whose stems are not `used`."""
        return [str(path) for stem in self.names if stem not in used for path in self.paths_of(stem)]


def labels_of(methods: Sequence[PathLike]) -> dict[str, PathLike]:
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


def _pair(inputs: _Folder, targets: _Folder, plan: Plan) -> Pairing:
    texts = plan.run.get("pattern"), plan.run.get("target_pattern")
    if texts == (None, None):
        return pair_by_name(inputs.names, targets.names)
    own, other = [Pattern(text or "{name}") for text in texts]
    if not inputs.is_same(targets):
        return pair_by_pattern(inputs.names, targets.names, own, other)
    # In one folder, a file that fits the narrower pattern belongs to that side alone.
    narrower = own if len(own.text.replace("*", "")) > len(other.text.replace("*", "")) else other
    fitting = {stem for stem in inputs.names if narrower.keys(stem)}
    rest = inputs.names.keys() - fitting
    return pair_by_pattern(*((fitting, rest) if narrower is own else (rest, fitting)), own, other)


def _by_name(method: str, inputs: _Folder, targets: _Folder, pairing: Pairing) -> list[FilePair]:
    """A second copy pairs with that of its reference."""
    pairs = []
    for stem, partner in pairing.partners.items():
        name, case = inputs.names[stem][0], targets.names[partner][0]
        pairs.append(FilePair(method, name, case, inputs.paths_of(stem), targets.paths_of(partner)))
    for (stem, suffix), name in inputs.copies.items():
        if copy := targets.copies.get((pairing.partners.get(stem, ""), suffix)):
            pairs.append(FilePair(method, name, copy, [inputs.paths[name]], [targets.paths[copy]]))
    return pairs


def _left_over(inputs: _Folder, targets: _Folder, pairing: Pairing) -> list[str]:
    used, found = set(pairing.partners), set(pairing.partners.values())
    return inputs.others(used | found) if inputs.is_same(targets) else inputs.others(used) + targets.others(found)


def _lost_folders(inputs: _Folder, targets: _Folder) -> list[str]:
    """The folders of named parts in which neither side has an image, so that no file is left over to tell of them."""
    stems = [*inputs.names, *targets.names]
    unfinished = targets.unfinished | inputs.unfinished
    return [str(path) for values, path in unfinished.items() if not any(s.startswith(f"{values}/") for s in stems)]


def _each_input(method: str, inputs: _Folder, target: Path | None) -> list[FilePair]:
    """Every input against one reference, or by itself."""
    itself = target and os.path.realpath(target)
    if inputs.is_file and target:
        return [FilePair(method, inputs.place.name, target.name, [inputs.place], [target])]
    paths = {name: path for name, path in inputs.paths.items() if os.path.realpath(path) != itself}
    return [FilePair(method, name, stem_of(name), [path], [target] if target else []) for name, path in paths.items()]


def _is_video_and_frames(inputs: _Folder, targets: _Folder, reading: ReadOptions) -> bool:
    """Whether one is a video and the other a folder of single images, which are then the frames of another."""
    video, frames = (inputs, targets) if inputs.is_file else (targets, inputs)
    if inputs.is_file == targets.is_file or reading.frame is not None or not (frames.names and is_video(video.place)):
        return False
    with suppress(ValueError, OSError, ImportError):
        return not read_picture(frames.paths_of(min(frames.names))[0], replace(reading, frame=1)).unread
    return False


def _pairs_of(
    method: str, inputs: _Folder, targets: _Folder, references: EdgeSignatures, plan: Plan, listing: Listing
) -> list[FilePair]:
    place, target = inputs.place, targets.place
    if part_names(place) and part_names(target) and part_names(place) != part_names(target):
        raise ValueError(f"{place} and {target} must name the same parts")
    if _is_video_and_frames(inputs, targets, plan.reading):
        frame_files(target if inputs.is_file else place)
        listing.is_one_pair = True
        return [FilePair(method, place.name, target.name, [place], [target])]
    if targets.is_file:
        listing.is_one_pair = inputs.is_file
        return _each_input(method, inputs, target)
    if inputs.is_file:
        raise ValueError(f"{place} is a file and {target} is a folder; give two folders, or a file as the reference")
    pairing = _pair(inputs, targets, plan)
    for guess in pairing.guesses:
        in_doubt = verify_guess(guess, inputs.signatures(plan.reading), references)
        listing.notes.append(f"{listing.methods[method]}: {guess} in {listing.target}")
        listing.notes += [f"{path} is unlike every reference, and was paired by its name alone" for path in in_doubt]
    lost = _lost_folders(inputs, targets)
    listing.notes += [f"{folder} has no images at {place}, and counts as unpaired" for folder in lost]
    listing.unpaired[method] = _left_over(inputs, targets, pairing) + lost
    return _by_name(method, inputs, targets, pairing)


def _add_masks(place: PathLike, targets: _Folder, listing: Listing) -> None:
    masks = _Folder(place, listing.skipped)
    if any(path.is_dir() for pair in listing.pairs[:1] for path in pair.inputs + pair.targets) and not masks.is_file:
        raise ValueError("for a video against frames, give the masks as one file")
    partners, guesses = ({}, []) if masks.is_file else pair_by_name(targets.names, masks.names)
    listing.notes += [f"{place}: {guess}" for guess in guesses]
    for index, pair in enumerate(listing.pairs):
        stem = stem_of(targets.place.name if targets.is_file else pair.case)
        own = [masks.place] if masks.is_file else masks.paths_of(partners[stem]) if stem in partners else []
        listing.pairs[index] = pair._replace(masks=own)


def _why_empty(unpaired: list[str], skipped: list[str]) -> str:
    reason = "the images are not there"
    if unpaired:
        reason = (
            f"the images, such as {unpaired[0]}, have no partner of the same name, and no constant prefix or suffix "
            f"pairs them beyond doubt; say how they pair with {option('pattern')} and {option('target_pattern')}, "
            "such as '{name}_x4'"
        )
    return f"{reason}; {describe_skipped(skipped)}" if skipped else reason


def find_files(methods: Methods, target: PathLike | None, plan: Plan, *, is_gate: bool = False) -> Listing:
    """Pair the files of each method with those of `target`. A file as `target` serves them all.

    For a gate, no file that can be read is passed over.
    """
    if target is None and (plan.needs_target or plan.sets):
        raise ValueError("these scores need a reference; only those of the input alone do not")
    listing = Listing(dict(methods) if isinstance(methods, Mapping) else labels_of(methods), target)
    kinds = {"volumes": plan.has_regions, "every_kind": is_gate or plan.run.get("strict", False)}
    targets = None if target is None else _Folder(target, listing.skipped, **kinds)
    references = targets and targets.signatures(plan.target_reading)
    is_paired = plan.needs_target or plan.run.get("pattern") or plan.run.get("target_pattern")
    for method, place in listing.methods.items():
        inputs = _Folder(place, listing.skipped, **kinds)
        listing.unpaired[method] = []
        if targets and references and is_paired:
            pairs = _pairs_of(method, inputs, targets, references, plan, listing)
        else:
            pairs = _each_input(method, inputs, None)
            listing.is_one_pair = inputs.is_file
        itself = target and os.path.realpath(target)
        listing.skipped = [path for path in sorted(set(listing.skipped)) if os.path.realpath(path) != itself]
        if not pairs:
            where = f"pairs in {place} and {target}" if is_paired else f"images in {place}"
            raise ValueError(f"no {where}: {_why_empty(listing.unpaired[method], listing.skipped)}")
        listing.pairs += pairs
    if targets:
        used = {path for pair in listing.pairs for path in pair.targets}
        listing.references = {name: path for name, path in targets.paths.items() if path in used or not used}
        listing.missing = len(set(map(str, targets.paths.values())) & set(listing.all_unpaired()) - set(map(str, used)))
    if targets and (masks := plan.run.get("masks")) is not None:
        _add_masks(masks, targets, listing)
    is_one = len(listing.methods) == 1
    listing.is_one_pair &= is_one and not plan.sets
    listing.pairs.sort(key=listing.row_name)
    for before, after in pairwise([] if is_one else listing.pairs):
        if (before.method, before.case) == (after.method, after.case):
            raise ValueError(f"{before.inputs[0]} and {after.inputs[0]} are of one method and one reference")
    return listing
