"""Scoring every pair of two folders or of a dataset, in one process or many."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, Unpack

import torch

from torchsim.core.checks import check_integer
from torchsim.core.version import VERSION
from torchsim.evaluate.options import FOR_FILES, RunOptions
from torchsim.evaluate.plan import IN_MILLIMETRES
from torchsim.evaluate.preprocess.sources import DatasetPairs, FolderPairs, Source
from torchsim.evaluate.run.journal import Journal, Stamp, still_holds
from torchsim.evaluate.run.ranks import choose_device, from_all_ranks, join_ranks, on_first_rank
from torchsim.evaluate.run.scoring import Row, Scored, Scorer
from torchsim.evaluate.run.workers import Chunks
from torchsim.evaluate.tables.row_files import check_table_path
from torchsim.evaluate.tables.standings import Standings
from torchsim.evaluate.tables.table import Table
from torchsim.io.folders import describe_skipped
from torchsim.io.notes import Notes
from torchsim.io.options import Reading
from torchsim.io.spelling import errors_for_python, for_python


def settings_of(source: Source, scorer: Scorer) -> dict[str, Any]:
    """What a result records of how it came about."""
    settings: dict[str, Any] = {"torchsim": VERSION}
    if isinstance(source, FolderPairs):
        inputs = [os.fspath(place) for place in source.methods.values()]
        settings |= {"input": inputs if len(inputs) > 1 else inputs[0], "target": os.fspath(source.target)}
    directions = {name: metric.higher_is_better for name, metric in scorer.metrics.items()}
    return settings | scorer.identity() | {"higher_is_better": directions}


def standings_of(source: Source, scorer: Scorer, rows: list[Row]) -> Standings:
    """The rows of a source, in its order, sorted by method."""
    settings = settings_of(source, scorer)
    metrics = list(scorer.options)
    if not isinstance(source, FolderPairs):
        return Standings({"": Table(metrics, rows, unpaired=[], settings=settings)}, settings)
    tables = {
        name: Table(metrics, [], source.files.unpaired[name], source.skipped, settings) for name in source.methods
    }
    for place, (entry, row) in enumerate(zip(source.entries, rows, strict=True)):
        name = entry.name if len(tables) == 1 else entry.case
        tables[entry.method].rows.append(row._replace(name=name))
        tables[entry.method].files[name] = source.files_of(place)
    return Standings(tables, settings)


def _chunks(cases: list[list[int]], size: int) -> list[list[int]]:
    """Whole cases, joined up to `size` pairs."""
    chunks: list[list[int]] = []
    for case in cases:
        if chunks and len(chunks[-1]) + len(case) <= size:
            chunks[-1] += case
        else:
            chunks.append(list(case))
    return chunks


def _stamps(source: Source, scorer: Scorer) -> dict[str, Stamp]:
    fingerprint = scorer.fingerprint()
    return {name: [*fingerprint, *source.stamp(place)] for place, name in enumerate(source.names)}


def run_comparison(source: Source, scorer: Scorer, *, in_python: bool = False, **more: Unpack[RunOptions]) -> Standings:
    """Score a source, with the scorer's options and any `more` that say how to go about it."""
    run = scorer.run | more
    output = run.get("output")
    resume = run.get("resume", False)
    distributed = run.get("distributed", False)
    device = choose_device(run.get("device"))
    size = check_integer("batch_size", run.get("batch_size", 8))
    workers = None if run.get("workers") is None else check_integer("workers", run["workers"], 0)
    if resume and not output:
        raise ValueError("resume needs the output file of the run to resume")
    if run.get("strict") and source.unpaired:
        count = len(source.unpaired)
        raise ValueError(
            f"{count} file{' has' if count == 1 else 's have'} no partner: {', '.join(source.unpaired[:10])}"
        )
    rank, ranks = join_ranks(distributed, device)

    journal = None
    stored = {}
    stamps = {}
    if output:
        journal = Journal(output)
        settings = source.identity() | scorer.identity()
        on_first_rank(lambda: check_table_path(output), distributed)
        stored = on_first_rank(lambda: journal.begin(settings, resume), distributed)
        stamps = on_first_rank(lambda: _stamps(source, scorer), distributed)
    rows = {
        name: row for name, (row, stamp) in stored.items() if name in stamps and still_holds(row, stamp, stamps[name])
    }

    todo = [place for place, name in enumerate(source.names) if name not in rows]
    chunks = _chunks(source.cases(todo), size)[rank::ranks]
    mine = Scored([], Notes())
    total = sum(map(len, chunks))
    work = Chunks(source, scorer, chunks, device)
    with work.naming_lost_work(), closing(work.scored(workers)) as results:
        for found in results:
            mine.extend(found)
            if journal:
                journal.record((row, stamps[row.name]) for row in found.rows)
            if progress := run.get("progress"):
                progress(len(mine.rows), total)

    everything = from_all_ranks(mine, ranks)
    rows |= {row.name: row for row in everything.rows}
    if in_python:
        rows = {name: row._replace(error=row.error and for_python(row.error)) for name, row in rows.items()}
    standings = standings_of(source, scorer, [rows[name] for name in source.names])
    if journal and output:
        table, *others = standings.tables.values()
        on_first_rank(lambda: (standings if others else table).save(output), distributed)
        on_first_rank(journal.finish, distributed)
    for note in source.notes:
        everything.notes.add(note)
    if stale := sum(source.names[place] in stored for place in todo):
        everything.notes.add(f"stored rows whose files, metrics or release may differ were scored again: {stale}")
    if isinstance(source, FolderPairs):
        references = {source.files_of(place)[1] for place in todo if rows[source.names[place]].scores}
        if 0 < everything.notes.count(IN_MILLIMETRES) < len(references):
            everything.notes.add(
                "only some references give their spacing, so the means mix millimetres with pixels; "
                "give each metric one, as in hausdorff(spacing=1)"
            )
    if source.skipped:
        everything.notes.add(describe_skipped(source.skipped))
    if rank == 0:
        everything.notes.warn(stacklevel=4 if in_python else 2, in_python=in_python)
    return standings


def score_files(source: FolderPairs, scorer: Scorer, device: torch.device) -> Scored:
    """Score a folder of one pair, whose error is raised."""
    scored = scorer.score(scorer.load(source, [0]), source, device)
    if error := scored.rows[0].error:
        raise ValueError(error)
    return scored


def _from_python(metrics: Sequence[str], run: RunOptions, make_source: Callable[[Scorer], Source]) -> Standings:
    with errors_for_python():
        scorer = Scorer(metrics, run)
        return run_comparison(make_source(scorer), scorer, in_python=True)


def compare_methods(
    methods: Sequence[str | os.PathLike[str]] | Mapping[str, str | os.PathLike[str]],
    target: str | os.PathLike[str],
    metrics: Sequence[str] = ("ssim", "psnr"),
    **run: Unpack[RunOptions],
) -> Standings:
    """Score several folders against one folder of references, each of which is decoded once.

    Args:
        methods: A list of folders, or a folder for each method's name. One in a list is named by the shortest part of
            its path that tells it from the others.
        target, metrics: As for `compare_folders`.
        **run: See `RunOptions`.

    Returns:
        The `Standings`: a `Table` for each method, with their means and the differences between those.

    Examples:
        >>> import pathlib, tempfile
        >>> from torchsim.io import write_image
        >>> with tempfile.TemporaryDirectory() as temporary:
        ...     root = pathlib.Path(temporary)
        ...     for name, level in {"truth": 0.5, "ours": 0.51, "theirs": 0.6}.items():
        ...         (root / name).mkdir()
        ...         write_image(root / name / "a.npy", torch.full((8, 8), level))
        ...     standings = compare_methods([root / "ours", root / "theirs"], root / "truth", ["psnr"])
        >>> {method: round(mean) for method, mean in standings.means("psnr").items()}
        {'ours': 40, 'theirs': 20}
        >>> standings.best("psnr")
        ['ours']
    """
    if isinstance(methods, (str, os.PathLike)) or not methods:
        raise TypeError(f"methods must be a list of folders, or a dict of them by name, got {methods!r}")
    return _from_python(metrics, run, partial(FolderPairs, methods, target))


def compare_folders(
    input: str | os.PathLike[str],
    target: str | os.PathLike[str],
    metrics: Sequence[str] = ("ssim", "psnr"),
    **run: Unpack[RunOptions],
) -> Table:
    """Score the images of one folder against those of another, paired by relative path without the extension.

    Names that differ only by a prefix or a suffix that is constant in each folder pair too, if the pictures bear that
    out. A video pairs with a folder of frames.

    Args:
        input: The folder of images to score, with its subfolders.
        target: The folder of references, or one file for all.
        metrics: The columns. Each is a metric's name, with any label and options of its own, as in
            "small=ssim(window_size=7)".
        **run: See `RunOptions`.

    Returns:
        A `Table` with a row for each pair. A pair that cannot be scored gets a row with an error.

    Warns:
        UserWarning: Once for each thing that had to be assumed, and once if files were skipped.

    Examples:
        >>> import pathlib, tempfile
        >>> from torchsim.io import write_image
        >>> with tempfile.TemporaryDirectory() as temporary:
        ...     root = pathlib.Path(temporary)
        ...     for name, level in {"truth": 0.5, "results": 0.6}.items():
        ...         (root / name).mkdir()
        ...         write_image(root / name / "a.npy", torch.full((8, 8), level))
        ...     table = compare_folders(root / "results", root / "truth", ["psnr"])
        >>> {name: round(score) for name, score in table.column("psnr").items()}
        {'a.npy': 20}
    """
    (table,) = _from_python(metrics, run, partial(FolderPairs, [input], target)).tables.values()
    return table


def compare_dataset(dataset: Any, metrics: Sequence[str] = ("ssim", "psnr"), **run: Unpack[RunOptions]) -> Table:
    """Score the pairs of a dataset.

    Args:
        dataset: Anything with a length and an index, whose items start with an input and a target image.
        metrics: As for `compare_folders`.
        **run: See `RunOptions`. Those that say how to read files are refused.

    Returns:
        A `Table` with a row for each item, named by its number from 0.

    Examples:
        >>> pairs = [(torch.full((1, 16, 16), 0.25), torch.full((1, 16, 16), 0.5))] * 3
        >>> round(compare_dataset(pairs).summary("ssim").mean, 4)
        0.8001
    """
    if for_files := [*Reading.of(run).given(), *(name for name in FOR_FILES if run.get(name) is not None)]:
        raise ValueError(f"{for_files[0]} says how to read files; it is an option of compare_folders")
    (table,) = _from_python(
        metrics, run, lambda _: DatasetPairs(dataset, any_size=run.get("sizes") is not None)
    ).tables.values()
    return table
