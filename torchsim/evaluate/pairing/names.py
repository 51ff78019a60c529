"""Which input goes with which reference, from their paths without extensions. Nothing is paired on a doubt."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import product, takewhile
from typing import NamedTuple

_NAME = "{name}"


class Guess(NamedTuple):
    """The pairs that follow if the names of one form, such as "NAME_x4", go with those of another."""

    input_form: str
    target_form: str
    partners: dict[str, str]

    def __str__(self) -> str:
        return f"files named {self.input_form} were paired with {self.target_form}"


class Pairing(NamedTuple):
    """Each input's reference, and the guesses among them."""

    partners: dict[str, str]
    guesses: list[Guess]


class _Affix(NamedTuple):
    """What all the names of a folder start and end with."""

    prefix: str
    suffix: str

    def core(self, stem: str) -> tuple[str, str]:
        folder, name = posixpath.split(stem)
        return folder, name[len(self.prefix) : len(name) - len(self.suffix)]

    def __str__(self) -> str:
        return f"{self.prefix}NAME{self.suffix}"


def _splits_a_run(names: list[str], cut: int, kind: str) -> bool:
    """Whether a cut, counted from the end if negative, parts two digits or two letters of one case in any name."""
    return cut != 0 and any(re.fullmatch(kind, name[cut - 1] + name[cut]) for name in names)


def _common_start(names: list[str]) -> str:
    alike = takewhile(lambda both: both[0] == both[1], zip(min(names), max(names), strict=False))
    return "".join(letter for letter, _ in alike)


def _common_affixes(stems: Collection[str]) -> list[_Affix]:
    """Every common prefix with every common suffix that leaves something of each name, and cuts no number."""
    names = [posixpath.basename(stem) for stem in stems]
    head = _common_start(names)
    tail = _common_start([name[::-1] for name in names])[::-1]
    room = min(map(len, names)) - 1
    starts = [count for count in range(min(len(head), room) + 1) if not _splits_a_run(names, count, r"\d\d")]
    ends = [count for count in range(min(len(tail), room) + 1) if not _splits_a_run(names, -count, r"\d\d")]
    return [
        _Affix(head[:start], tail[len(tail) - end :]) for start, end in product(starts, ends) if start + end <= room
    ]


def _cuts_a_word(form: _Affix, other: _Affix, stems: Collection[str]) -> bool:
    """Letters may be added to a word, as in babysr. But cat and cap are not c with two suffixes."""
    names = [posixpath.basename(stem) for stem in stems]
    word = "[a-z]{2}|[A-Z]{2}"
    cuts_start = bool(other.prefix) and _splits_a_run(names, len(form.prefix), word)
    cuts_end = bool(other.suffix) and _splits_a_run(names, -len(form.suffix), word)
    return cuts_start or cuts_end


def _is_credible(own: _Affix, other: _Affix, inputs: Collection[str], targets: Collection[str]) -> bool:
    if _cuts_a_word(own, other, inputs) or _cuts_a_word(other, own, targets):
        return False
    lone = [len({posixpath.basename(stem) for stem in stems}) == 1 for stems in (inputs, targets)]
    # Any part of a lone name is constant, so it must start as its partner does, and of two one must only add to it.
    if any(lone) and own.prefix != other.prefix:
        return False
    return not all(lone) or not (own.suffix and other.suffix)


def _by_affixes(inputs: Collection[str], targets: Collection[str]) -> Guess | None:
    """The one pairing under which every file of the smaller side has a partner, if there is just one."""
    by_example: defaultdict[tuple[str, str], list[_Affix]] = defaultdict(list)
    is_swapped = len(inputs) > len(targets)
    few, many = (targets, inputs) if is_swapped else (inputs, targets)
    for form in _common_affixes(few):
        by_example[form.core(min(few))].append(form)
    found: dict[frozenset[tuple[str, str]], tuple[_Affix, _Affix]] = {}
    for form in _common_affixes(many):
        by_core = {form.core(stem): stem for stem in many}
        promising = [small for core in sorted(by_example.keys() & by_core.keys()) for small in by_example[core]]
        for small in promising:
            forms = (form, small) if is_swapped else (small, form)
            if all(small.core(stem) in by_core for stem in few) and _is_credible(*forms, inputs, targets):
                pairs = [(stem, by_core[small.core(stem)]) for stem in few]
                key = frozenset((b, a) if is_swapped else (a, b) for a, b in pairs)
                found[key] = max(found.get(key, forms), forms, key=lambda both: len(str(both[0])))
    if len(found) != 1:
        return None
    ((pairs_found, (own, other)),) = found.items()
    return Guess(str(own), str(other), dict(pairs_found))


def _by_folder(stems: Iterable[str]) -> defaultdict[str, list[str]]:
    folders = defaultdict(list)
    for stem in sorted(stems):
        folders[posixpath.dirname(stem)].append(stem)
    return folders


def pair_by_name(inputs: Collection[str], targets: Collection[str]) -> Pairing:
    """Equal names, and in subfolders that have none, names that differ only by a constant prefix and suffix."""
    partners = {stem: stem for stem in set(inputs) & set(targets)}
    own, other = _by_folder(inputs), _by_folder(targets)
    left = sorted(own.keys() & other.keys() - _by_folder(partners).keys())
    found = [_by_affixes(own[folder], other[folder]) for folder in left]
    if len(left) > 1 and not all(found):  # Together they may show more.
        together = _by_affixes(*[[stem for folder in left for stem in side[folder]] for side in (own, other)])
        found = [together] if together else found
    guesses: dict[tuple[str, str], Guess] = {}
    for own_form, other_form, pairs in filter(None, found):
        guesses.setdefault((own_form, other_form), Guess(own_form, other_form, {})).partners.update(pairs)
        partners |= pairs
    return Pairing(partners, list(guesses.values()))


class Pattern:
    """A file's name without its extension, with {name} for what it shares with its partner, and * for any text."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or text.count(_NAME) != 1 or "/" in text:
            raise ValueError(f"a pattern must hold {_NAME} once and no folder, as in '{_NAME}_x4'; got {text!r}")
        self.text = text
        self._before, self._after = [
            re.compile(".*".join(map(re.escape, part.split("*")))) for part in text.split(_NAME)
        ]

    def keys(self, stem: str) -> set[tuple[str, str]]:
        """The folder with each text that {name} could stand for. Numbers lose their leading zeros."""
        folder, name = posixpath.split(stem)
        starts = [cut for cut in range(len(name)) if self._before.fullmatch(name[:cut])]
        ends = [cut for cut in range(1, len(name) + 1) if self._after.fullmatch(name[cut:])]
        inside = {cut for cut in range(1, len(name)) if name[cut - 1 : cut + 1].isdigit()} if "*" in self.text else ()
        cores = [name[a:b] for a, b in product(starts, ends) if a < b and a not in inside and b not in inside]
        return {(folder, str(int(core)) if core.isdecimal() else core) for core in cores}


def pair_by_pattern(inputs: Collection[str], targets: Collection[str], own: Pattern, other: Pattern) -> Pairing:
    """Each input with the reference whose {name} is the same. Several inputs may share one."""
    by_key = defaultdict(set)
    partners = {}
    for stem in targets:
        for key in other.keys(stem):
            by_key[key].add(stem)
    for stem in inputs:
        candidates = sorted({target for key in own.keys(stem) for target in by_key.get(key, ())})
        if len(candidates) > 1:
            raise ValueError(f"by the patterns, {stem} could go with {candidates[0]} or {candidates[1]}; narrow them")
        if candidates:
            partners[stem] = candidates[0]
    return Pairing(partners, [])
