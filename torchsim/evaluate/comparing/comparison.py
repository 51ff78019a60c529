"""Scoring every pair of two folders or of a dataset, in one process or many."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import torch

from torchsim.core.checks import check_integer
from torchsim.core.version import VERSION
from torchsim.evaluate.comparing.journal import Journal
from torchsim.evaluate.comparing.listing import Matching, Place, labels_of
from torchsim.evaluate.comparing.ranks import choose_device, from_all_ranks, join_ranks, on_first_rank
from torchsim.evaluate.comparing.row_files import check_table_path
from torchsim.evaluate.comparing.scoring import Row, Scored, Scorer
from torchsim.evaluate.comparing.sources import DatasetPairs, FolderPairs, Source
from torchsim.evaluate.comparing.standings import Standings
from torchsim.evaluate.comparing.table import Table
from torchsim.evaluate.comparing.workers import Chunks
from torchsim.io.folders import describe_skipped
from torchsim.io.notes import Notes
from torchsim.io.options import Reading


class RunOptions(TypedDict, total=False):
    """The keyword options of a comparison.

    Attributes:
        options: Options such as `preset` or `data_range`. Each goes to those of the metrics that take it. Here
            the range may also be "max" or "span": each reference's largest value, or that less its least.
        luma: Score the Y of BT.601 YCbCr (16 to 235), as papers on super-resolution do. Grey images stay as they are.
        crop: Drop this many pixels from each border.
        output: A `.csv` or `.jsonl` file to write, with a journal beside it.
        resume: Keep the rows in that journal whose files have not changed. Other settings are refused.
        device: By default CUDA, else MPS, else the CPU.
        batch_size: How many pairs are read together, 8 by default. Those of one size are scored together.
        workers: How many processes decode; on a CPU they also score. By default there is one for each core up to 8
            where they can be forked. Elsewhere threads decode files, and a dataset is read in this process.
        distributed: Share the pairs between the ranks of `torch.distributed`. Every rank must call, and gets the table.
        progress: Called as `progress(done, total)` for this rank's share.
        axes: For files, the axes of an array that names none, such as "HWC". See `io.read_pair`.
        alpha: For files, "last" takes the last of two or four bands for alpha, and "data" scores alpha as a band.
        background: For files, the colour to lay transparent images over, such as "white". By default it is mid-grey.
        frame: For files, score only this frame, counted from 1. By default a score is the mean over all frames.
        ignore_rotation: For files, leave the pixels as they are stored, whatever the EXIF data say.
        pattern, target_pattern: For folders, how the inputs and the references are named, without the extension.
            `{name}` is the part that they share, and `*` is any text, as in "{name}_x4". Each is "{name}" by default.
        masks: For files, one mask, or a folder of masks that pair with the references by name. What is 0 is left out.
        strict: For folders, raise `ValueError` before any work if an image has no partner.
        sizes: Where sizes differ, "modcrop" crops the reference from its top left corner. "resize" and
            "resize-target" bring the input or the reference to the other's size, by bicubic interpolation.
        volume: Score a file's frames as the slices of a volume, with 3-D windows.
    """

    options: Mapping[str, Any]
    luma: bool
    crop: int
    output: str | os.PathLike[str] | None
    resume: bool
    device: torch.device | str | None
    batch_size: int
    workers: int | None
    distributed: bool
    progress: Callable[[int, int], None] | None
    axes: str | None
    alpha: str | None
    background: str | None
    frame: int | None
    ignore_rotation: bool
    pattern: str | None
    target_pattern: str | None
    masks: str | os.PathLike[str] | None
    strict: bool
    sizes: str | None
    volume: bool


def settings_of(source: Source, scorer: Scorer) -> dict[str, Any]:
    """What a result records of how it came about."""
    settings: dict[str, Any] = {"torchsim": VERSION}
    if isinstance(source, FolderPairs):
        inputs = [os.fspath(place) for place in source.methods.values()]
        settings |= {"input": inputs if len(inputs) > 1 else inputs[0], "target": os.fspath(source.target)}
    directions = {name: metric.higher_is_better for name, metric in scorer.metrics.items()}
    return settings | scorer.identity() | source.settings() | {"higher_is_better": directions}


def _standings(source: Source, scorer: Scorer, rows: list[Row]) -> Standings:
    settings, metrics = settings_of(source, scorer), list(scorer.options)
    if not isinstance(source, FolderPairs) or len(source.methods) == 1:
        label = next(iter(source.methods)) if isinstance(source, FolderPairs) else ""
        return Standings({label: Table(metrics, rows, source.unpaired, source.skipped, settings)}, settings)
    tables = {
        name: Table(metrics, [], source.files.unpaired[name], source.skipped, settings) for name in source.methods
    }
    for entry, row in zip(source.entries, rows, strict=True):
        tables[entry.method].rows.append(row._replace(name=entry.case))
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


def run_comparison(source: Source, scorer: Scorer, **run: Unpack[RunOptions]) -> Standings:
    """Score a source. The scorer and the source stand for the options that they hold."""
    output, resume, distributed = run.get("output"), run.get("resume", False), run.get("distributed", False)
    device, size = choose_device(run.get("device")), check_integer("batch_size", run.get("batch_size", 8))
    workers = None if run.get("workers") is None else check_integer("workers", run["workers"], 0)
    if resume and not output:
        raise ValueError("resume needs the output file of the run to resume")
    if run.get("strict") and source.unpaired:
        count = len(source.unpaired)
        raise ValueError(
            f"{count} file{' has' if count == 1 else 's have'} no partner: {', '.join(source.unpaired[:10])}"
        )
    rank, ranks = join_ranks(distributed, device)

    journal, stored = None, {}
    if output:
        journal, settings = Journal(output), source.identity() | scorer.identity()
        on_first_rank(lambda: check_table_path(output), distributed)
        stored = on_first_rank(lambda: journal.begin(settings, resume), distributed)
    stamps = on_first_rank(lambda: {name: source.stamp(place) for place, name in enumerate(source.names)}, distributed)
    rows = {name: row for name, (row, stamp) in stored.items() if stamps.get(name) == stamp}

    todo = [place for place, name in enumerate(source.names) if name not in rows]
    chunks = _chunks(source.cases(todo), size)[rank::ranks]
    mine, total = Scored([], Notes()), sum(map(len, chunks))
    for found in Chunks(source, scorer, chunks, device).scored(workers):
        mine.extend(found)
        if journal:
            journal.record((row, stamps[row.name]) for row in found.rows)
        if progress := run.get("progress"):
            progress(len(mine.rows), total)

    everything = from_all_ranks(mine, ranks)
    rows |= {row.name: row for row in everything.rows}
    standings = _standings(source, scorer, [rows[name] for name in source.names])
    if journal and output:
        table, *others = standings.tables.values()
        on_first_rank(lambda: (standings if others else table).save(output), distributed)
        on_first_rank(journal.finish, distributed)
    for note in source.notes:
        everything.notes.add(note)
    if source.skipped:
        everything.notes.add(describe_skipped(source.skipped))
    if rank == 0:
        everything.notes.warn(stacklevel=3)
    return standings


def _reading(run: RunOptions) -> Reading:
    return Reading(
        axes=run.get("axes"),
        alpha=run.get("alpha"),
        background=run.get("background"),
        frame=run.get("frame"),
        ignore_rotation=run.get("ignore_rotation", False),
    )


def make_scorer(metrics: Sequence[str], run: RunOptions) -> Scorer:
    """The scorer that the options describe."""
    for name in run:
        if name not in RunOptions.__annotations__:
            raise TypeError(f"unknown option {name!r}; a metric's options go in options={{...}}")
    return Scorer(
        metrics,
        run.get("options", {}),
        luma=run.get("luma", False),
        crop=run.get("crop", 0),
        sizes=run.get("sizes"),
        volume=run.get("volume", False),
    )


def make_source(
    methods: Sequence[Place] | Mapping[str, Place], target: Place, scorer: Scorer, run: RunOptions
) -> FolderPairs:
    """The pairs of files that the options describe."""
    if isinstance(methods, (str, os.PathLike)) or not methods:
        raise TypeError(f"methods must be a list of folders, or a dict of them by name, got {methods!r}")
    matching = Matching(run.get("pattern"), run.get("target_pattern"), run.get("masks"))
    if matching.masks is not None:
        scorer.check_masks()
    named = methods if isinstance(methods, Mapping) else labels_of(methods)
    return FolderPairs(named, target, scorer.loading(_reading(run)), matching)


def compare_methods(
    methods: Sequence[str | os.PathLike[str]] | Mapping[str, str | os.PathLike[str]],
    target: str | os.PathLike[str],
    metrics: Sequence[str] = ("ssim", "psnr"),
    **run: Unpack[RunOptions],
) -> Standings:
    """Score several folders against one folder of references, each of which is decoded once.

    `methods` lists the folders, or maps a name to each. The rest is as for `compare_folders`.
    """
    scorer = make_scorer(metrics, run)
    return run_comparison(make_source(methods, target, scorer, run), scorer, **run)


def compare_folders(
    input: str | os.PathLike[str],
    target: str | os.PathLike[str],
    metrics: Sequence[str] = ("ssim", "psnr"),
    **run: Unpack[RunOptions],
) -> Table:
    """Score the images under `input` against those under `target`, paired by relative path without the extension.

    Names that differ only by a prefix or a suffix that is constant in each folder pair too. `target` may also be one
    file. A pair that cannot be scored gets a row with an error. See `RunOptions`.

    Warns:
        UserWarning: Once for each thing that had to be assumed, and once if files were skipped.
    """
    scorer = make_scorer(metrics, run)
    (table,) = run_comparison(make_source([input], target, scorer, run), scorer, **run).tables.values()
    return table


def compare_dataset(dataset: Any, metrics: Sequence[str] = ("ssim", "psnr"), **run: Unpack[RunOptions]) -> Table:
    """Score a map-style dataset whose items start with an input and a target image. Rows are named by their numbers.

    Examples:
        >>> pairs = [(torch.full((1, 16, 16), 0.25), torch.full((1, 16, 16), 0.5))] * 3
        >>> round(compare_dataset(pairs).summary("ssim").mean, 4)
        0.8001
    """
    if for_files := [*_reading(run).given(), *(name for name in Matching._fields if run.get(name) is not None)]:
        raise ValueError(f"{for_files[0]} says how to read files; it is an option of compare_folders")
    scorer = make_scorer(metrics, run)
    (table,) = run_comparison(DatasetPairs(dataset, any_size=scorer.sizes is not None), scorer, **run).tables.values()
    return table
