"""Reading and preprocessing some pairs, and joining like ones into batches."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchsim.core.errors import describe_error
from torchsim.evaluate.preprocess.pairs import ImagePair, joined, preprocess
from torchsim.evaluate.preprocess.sources import Source
from torchsim.io.notes import Notes

_ENOUGH_VALUES = 1 << 22
_MOST_VALUES = 1 << 24


class Batch(NamedTuple):
    """Frames of one shape and type, the place in the source of each one's pair, and the columns that they are for."""

    pair: ImagePair
    places: list[int]
    labels: list[str]

    def pin_memory(self) -> "Batch":
        """The same in pinned memory. `DataLoader` calls this."""
        return self._replace(pair=self.pair.map(Tensor.pin_memory))


@dataclass
class PairResult:
    """What has come of one pair so far.

    Attributes:
        stamp: What its scores rest on, taken before its files were read.
        files: The names of its input and its reference.
        errors: By label, why a column has no score.
        frames: By label, the scores of each frame or volume, which are none where there is nothing to score.
    """

    place: int
    stamp: list[str]
    files: tuple[str, ...] = ()
    notes: Notes = field(default_factory=Notes)
    errors: dict[str, str] = field(default_factory=dict)
    frames: dict[str, list[dict[str, float]]] = field(default_factory=dict)

    def fail(self, labels: Sequence[str], error: Exception) -> None:
        """Keep the first error of each column."""
        self.errors = dict.fromkeys(labels, describe_error(error)) | self.errors


def _batches(waiting: list[tuple[int, ImagePair]], labels: list[str]) -> Iterator[Batch]:
    pair = joined([pair for _, pair in waiting])
    places = [place for place, own in waiting for _ in range(len(own.input))]
    step = max(_MOST_VALUES // pair.input[0].numel(), 1)
    for start in range(0, len(places), step):
        yield Batch(pair.part(slice(start, start + step)), places[start : start + step], labels)


def load(source: Source, cases: Sequence[list[int]], *, stamped: bool = False) -> Iterator[Batch | list[PairResult]]:
    """The batches of some pairs as they fill, so that long files cost no memory, and at last an outcome for each."""
    outcomes = {place: PairResult(place, source.stamp(place) if stamped else []) for case in cases for place in case}
    groups = source.plan.groups()
    waiting: defaultdict[tuple[Any, ...], list[tuple[int, ImagePair]]] = defaultdict(list)
    passes = defaultdict(list)  # A video's stored luma is read apart from its colours.
    for number, case in enumerate(cases):
        for how, place in ((how, place) for how in groups for place in case):
            passes[number, how.luma is True and source.has_stored_luma(place)].append((how, place))
    for (_, stored_luma), wanted in passes.items():
        for place, pictures in source.read(sorted({place for _, place in wanted}), stored_luma=stored_luma):
            for how in (how for how, own in wanted if own == place):
                try:
                    if isinstance(pictures, Exception):
                        outcomes[place].fail(groups[how], pictures)
                        continue
                    outcomes[place].files = pictures[0].name, pictures[1].name
                    pair = preprocess(*pictures, how, outcomes[place].notes)
                except (ValueError, TypeError, MemoryError) as error:
                    outcomes[place].fail(groups[how], error)
                    continue
                kind = how, pair.input.shape[1:], pair.input.dtype, pair.target.dtype, pair.data_range, pair.spacing
                waiting[kind].append((place, pair))
                if sum(own.input.numel() for _, own in waiting[kind]) >= _ENOUGH_VALUES:
                    yield from _batches(waiting.pop(kind), groups[how])
    for (how, *_), rest in waiting.items():
        yield from _batches(rest, groups[how])
    yield list(outcomes.values())
