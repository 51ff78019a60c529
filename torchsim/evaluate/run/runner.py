"""Scoring every pair of a source, in one process or many, and gathering the rows by method."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import Tensor

from torchsim.core.checks import check_integer
from torchsim.core.version import VERSION
from torchsim.evaluate.columns import parse_column
from torchsim.evaluate.options import RunOptions
from torchsim.evaluate.pairing.folders import Listing
from torchsim.evaluate.preprocess.pairs import preprocess
from torchsim.evaluate.preprocess.runs import read_runs
from torchsim.evaluate.preprocess.sources import DatasetPairs, FolderPairs, Source
from torchsim.evaluate.run.batches import PairResult, load
from torchsim.evaluate.run.journal import Entry, Journal
from torchsim.evaluate.run.ranks import choose_device, from_all_ranks, join_ranks, on_first_rank
from torchsim.evaluate.run.scoring import Row, row_of, score
from torchsim.evaluate.run.workers import score_cases
from torchsim.evaluate.tables.standings import Standings
from torchsim.evaluate.tables.table import ALL, Table, folder_of
from torchsim.io.folders import describe_skipped
from torchsim.io.notes import Notes
from torchsim.io.picture import Picture
from torchsim.io.reading import read_geometry

_UNITS = {"mm": "millimetres", "µm": "micrometres", "nm": "nanometres", "m": "metres"}

SetScores = dict[str, dict[str, dict[str, float]]]
"""By method, label and group."""


def _units(source: FolderPairs, notes: Notes) -> dict[str, str]:
    """By label, the unit of the references' spacing, for each column that measures lengths by it."""
    plan = source.plan
    columns = [own for own in plan.columns.values() if "spacing" in own.metric.options]
    columns = [own for own in columns if own.keywords.get("spacing") is None]
    geometries = {}
    for path in source.listing.references.values() if columns else ():
        with suppress(ValueError, OSError, ImportError):  # Its row tells of that.
            geometries[path] = read_geometry(path, plan.target_reading)
    units = {}
    for column in columns:
        label, how = column.label, column.preprocessing
        examples = {
            own.unit if how.spacing(own, how.is_volume(own)) else "px": path for path, own in geometries.items()
        }
        if len(examples) > 1:
            listed = " and ".join(f"{unit} in {path}" for unit, path in examples.items())
            raise ValueError(
                f"a mean of {label} would mix units, as the spacing is in {listed}; "
                f"score them apart, or give the metric one, as in {column.metric.name}(spacing=1)"
            )
        for unit, path in examples.items():
            if unit != "px":
                units[label] = unit
                name = _UNITS.get(unit, unit)
                notes.add(f"distances and tolerances are in {name}, by the spacing that the reference gives")
            elif geometries[path].is_volume or geometries[path].spacing:
                notes.add("the reference does not give its whole spacing, so distances are in pixels")
    return units


def settings_of(source: Source, notes: Notes) -> dict[str, Any]:
    """What a result records of how it came about. What holds for the whole run is added to `notes`."""
    plan = source.plan
    spared = [
        label for label, own in plan.columns.items() if own.metric.takes == "colours" and "luma" not in own.options
    ]
    if plan.run.get("luma") and (spared or plan.sets):
        notes.add(f"luma is not for {', '.join([*spared, *plan.sets])}: such metrics are given the colours")
    settings = {"torchsim": VERSION}
    optional: dict[str, Any] = {}
    if isinstance(source, FolderPairs):
        settings |= source.listing.places()
        optional = {"units": _units(source, notes), "missing": source.listing.missing}
    optional["sets"] = {label: metric.record for label, metric in plan.sets.items()}
    directions = {label: metric.higher_is_better for label, metric in (plan.metrics | plan.sets).items()}
    given = {name: value for name, value in optional.items() if value}
    return settings | plan.identity() | given | {"higher_is_better": directions}


def standings_of(source: Source, rows: list[Row], settings: dict[str, Any], sets: SetScores | None = None) -> Standings:
    """The rows of a source, in its order, sorted by method."""
    labels = list(source.plan.columns)
    sets = sets or {}
    if not isinstance(source, FolderPairs):
        return Standings({"": Table(labels, rows, [], settings=settings, set_scores=sets.get("", {}))}, settings)
    listing = source.listing
    tables = {
        method: Table(labels, [], unpaired, listing.skipped, settings, set_scores=sets.get(method, {}))
        for method, unpaired in listing.unpaired.items()
    }
    for pair, row in zip(listing.pairs, rows, strict=True):
        name = listing.row_name(pair)
        tables[pair.method].rows.append(row._replace(name=name))
        tables[pair.method].files[name] = str(pair.inputs[0]), str(pair.targets[0]) if pair.targets else ""
    return Standings(tables, settings)


def _sets_of_files(listing: Listing) -> dict[str, tuple[list[Path], dict[str, list[Path]]]]:
    """By group, the references and each method's results. Where files pair, all methods have the same images."""
    pairs = listing.pairs
    references = list(listing.references.items())
    if pairs[0].targets:
        counts = Counter(pair.case for pair in pairs)
        pairs = [pair for pair in pairs if counts[pair.case] == len(listing.methods)] or pairs
        references = [(pair.name, pair.targets[0]) for pair in pairs]
    sides = [references, *([(p.name, p.inputs[0]) for p in pairs if p.method == method] for method in listing.methods)]
    folders = set.intersection(*[{folder_of(name) for name, _ in side} for side in sides])
    groups = {}
    for group in [ALL, *sorted(folders)] if len({folder_of(pair.name) for pair in listing.pairs}) > 1 else [ALL]:
        real, *results = [[path for name, path in side if group in (ALL, folder_of(name))] for side in sides]
        groups[group] = list(dict.fromkeys(real)), dict(zip(listing.methods, results, strict=True))
    return groups


def _score_sets(source: Source, size: int, device: torch.device, notes: Notes) -> SetScores:
    """Each is found from all images in this one process, and so is right whatever ranks and the journal hold."""
    plan = source.plan
    how = plan.resolve(parse_column("psnr")).preprocessing._replace(
        luma=False, volume=False, range_rule=None, is_single=True
    )

    def images(pictures: Iterable[Picture]) -> Iterator[Tensor]:
        for picture in pictures:
            pair = preprocess(picture, picture, how, notes)
            yield from pair.unit(pair.input).float()

    found: SetScores = defaultdict(lambda: defaultdict(dict))
    for label, metric in plan.sets.items():
        if isinstance(source, DatasetPairs):
            x, y = [images(map(itemgetter(side), map(source.pictures, range(len(source.names))))) for side in (0, 1)]
            found[""][label][ALL] = metric.scores(y, {"": x}, size, device)[""]
            continue
        for group, (references, results) in _sets_of_files(source.listing).items():
            real = images(read_runs(references, plan.target_reading, plan.target_frames))
            methods = {name: images(read_runs(own, plan.reading, plan.input_frames)) for name, own in results.items()}
            try:
                scores = metric.scores(real, methods, size, device)
            except ValueError as error:
                if group == ALL:
                    raise
                notes.add(f"the subfolder {group} has no {label} of its own: {error}")
                continue
            for method, value in scores.items():
                found[method][label][group] = value
    return {method: dict(own) for method, own in found.items()}


def _kept_rows(journal: Journal, source: Source, notes: Notes) -> dict[str, Entry]:
    """Begin the journal. Returns those of its rows whose files, metrics and release are still the same."""
    plan = source.plan
    stored = journal.begin(source.identity() | plan.identity(), plan.run.get("resume", False))
    stamps = {name: source.stamp(place) for place, name in enumerate(source.names) if name in stored}
    fingerprint = plan.fingerprint()
    kept = {name: stored[name] for name, stamp in stamps.items() if stored[name].stamp == fingerprint + stamp}
    if stale := len(stamps) - len(kept):
        notes.add(f"stored rows whose files, metrics or release may differ were scored again: {stale}")
    return kept


def run_comparison(source: Source, **more: Unpack[RunOptions]) -> Standings:
    """Score a source, with its plan's options and any `more` that say how to go about it."""
    plan = source.plan
    run = plan.run | more
    output = run.get("output")
    distributed = run.get("distributed", False)
    device = choose_device(run.get("device"))
    size = check_integer("batch_size", run.get("batch_size", 8))
    workers = None if run.get("workers") is None else check_integer("workers", run["workers"], 0)
    notes = Notes()
    if isinstance(source, FolderPairs):
        listing = source.listing
        if run.get("strict") and (unpaired := listing.all_unpaired()):
            count = len(unpaired)
            raise ValueError(f"{count} file{' has' if count == 1 else 's have'} no partner: {', '.join(unpaired[:10])}")
        for note in [*listing.notes, *[describe_skipped(listing.skipped)] * bool(listing.skipped)]:
            notes.add(note)
    if run.get("resume") and not output:
        raise ValueError("resume needs the output file of the run to resume")
    settings = settings_of(source, notes)
    rank, ranks = join_ranks(distributed, device)

    journal = Journal(output) if output else None
    done = on_first_rank(lambda: _kept_rows(journal, source, notes), distributed) if journal else {}
    fingerprint = plan.fingerprint() if journal else []
    sets = on_first_rank(lambda: _score_sets(source, size, device, notes), distributed)

    left = ([place for place in case if source.names[place] not in done] for case in source.cases)
    cases = list(filter(None, left))[rank::ranks]
    total = sum(map(len, cases))
    mine: dict[str, Entry] = {}

    def report(outcomes: list[PairResult]) -> None:
        entries = [
            Entry(row_of(source.names[own.place], own, plan), fingerprint + own.stamp, own.notes) for own in outcomes
        ]
        mine.update({entry.row.name: entry for entry in entries})
        if journal:
            journal.record(entries)
        if progress := run.get("progress"):
            progress(len(mine), total)

    score_cases(source, cases, device, report, size=size, workers=workers, stamped=journal is not None)
    for share in from_all_ranks(mine) if distributed else [mine]:
        done |= share
    standings = standings_of(source, [done[name].row for name in source.names], settings, sets)
    if output and journal:
        on_first_rank(lambda: standings.save_rows(output), distributed)
        on_first_rank(journal.finish, distributed)
    for name in source.names:
        notes.update(done[name].notes)
    if rank == 0:
        notes.warn()
    return standings


def score_one(source: Source, device: torch.device) -> tuple[Row, PairResult]:
    """Score a source of one pair, whose error is raised. With no mean to flatter, two empty segmentations agree."""
    plan = source.plan
    ((outcome,),) = score(plan, load(source, [[0]]), device)
    row = row_of(source.names[0], outcome, plan)
    if row.error:
        raise ValueError(row.error)
    for label, metric in plan.metrics.items():
        if label not in row.scores:
            if metric.classes is None or plan.columns[label].preprocessing.ignore_index is not None:
                raise ValueError(
                    f"{label} has nothing to score, as the mask or ignore_index leaves nothing of {outcome.files[1]}"
                )
            row.scores[label] = metric.best
            outcome.frames[label] = [{label: metric.best}] * len(outcome.frames[label])
            outcome.notes.add("neither side holds an object, which counts as a match", *outcome.files)
    return row, outcome
