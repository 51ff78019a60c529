"""Scoring every pair of two folders or of a dataset, in one process or many."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import torch
from torch import distributed as dist

from torchsim.core.checks import check_integer
from torchsim.evaluate.comparing.journal import Journal
from torchsim.evaluate.comparing.scoring import Scored, Scorer
from torchsim.evaluate.comparing.sources import DatasetPairs, FolderPairs, Source
from torchsim.evaluate.comparing.table import Table, check_table_path
from torchsim.evaluate.comparing.workers import Chunks
from torchsim.io.folders import describe_skipped
from torchsim.io.notes import Notes
from torchsim.io.options import Reading


class RunOptions(TypedDict, total=False):
    """The keyword options of a comparison.

    Attributes:
        options: Options such as `preset` or `data_range`. Each goes to those of the metrics that take it.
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


def _best_device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def choose_device(device: torch.device | str | None) -> torch.device:
    """The given device, checked, or the best at hand. Under `torchrun`, each rank takes its own GPU."""
    try:
        chosen = torch.device(device or _best_device())
        is_any_gpu = chosen.type == "cuda" and chosen.index is None and torch.cuda.is_available()
        if is_any_gpu and "LOCAL_RANK" in os.environ:
            chosen = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        torch.empty(0, device=chosen)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"device {device!r} cannot be used: {str(error).splitlines()[0]}") from error
    return chosen


def _on_first_rank(action: Callable[[], Any], distributed: bool) -> Any:
    """Run `action` on rank 0, and give every rank its result or its error."""
    if not distributed:
        return action()
    outcome = [None]
    if dist.get_rank() == 0:
        try:
            outcome = [action()]
        except (ValueError, OSError) as error:
            outcome = [error]  # type: ignore[list-item]
    dist.broadcast_object_list(outcome)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]


def _join_ranks(distributed: bool, device: torch.device) -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if not distributed:
        return 0, 1
    if not dist.is_initialized():
        raise ValueError("distributed is set, but torch.distributed has no process group; call init_process_group")
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)  # NCCL sends objects through the current device, which is 0 on every rank.
    return dist.get_rank(), dist.get_world_size()


def _from_all_ranks(mine: Scored, ranks: int) -> Scored:
    shares = [mine] * ranks
    if ranks > 1:
        dist.all_gather_object(shares, mine)
    everything = Scored([], Notes())
    for share in shares:
        everything.extend(share)
    return everything


def run_comparison(source: Source, scorer: Scorer, **run: Unpack[RunOptions]) -> Table:
    """Score a source. The scorer and the source stand for the options that they hold."""
    output, resume, distributed = run.get("output"), run.get("resume", False), run.get("distributed", False)
    device, size = choose_device(run.get("device")), check_integer("batch_size", run.get("batch_size", 8))
    workers = None if run.get("workers") is None else check_integer("workers", run["workers"], 0)
    if resume and not output:
        raise ValueError("resume needs the output file of the run to resume")
    rank, ranks = _join_ranks(distributed, device)

    journal, stored = None, {}
    if output:
        journal, settings = Journal(output), source.identity() | scorer.identity()
        _on_first_rank(lambda: check_table_path(output), distributed)
        stored = _on_first_rank(lambda: journal.begin(settings, resume), distributed)
    stamps = _on_first_rank(lambda: {name: source.stamp(place) for place, name in enumerate(source.names)}, distributed)
    rows = {name: row for name, (row, stamp) in stored.items() if stamps.get(name) == stamp}

    todo = [place for place, name in enumerate(source.names) if name not in rows]
    chunks = [todo[start : start + size] for start in range(0, len(todo), size)][rank::ranks]
    mine, total = Scored([], Notes()), sum(map(len, chunks))
    for found in Chunks(source, scorer, chunks, device).scored(workers):
        mine.extend(found)
        if journal:
            journal.record((row, stamps[row.name]) for row in found.rows)
        if progress := run.get("progress"):
            progress(len(mine.rows), total)

    everything = _from_all_ranks(mine, ranks)
    rows |= {row.name: row for row in everything.rows}
    table = Table(list(scorer.options), [rows[name] for name in source.names], source.unpaired, source.skipped)
    if journal and output:
        _on_first_rank(lambda: (table.save(output), journal.finish()), distributed)  # type: ignore[func-returns-value]
    if source.skipped:
        everything.notes.add(describe_skipped(source.skipped))
    if rank == 0:
        everything.notes.warn(stacklevel=3)
    return table


def _reading(run: RunOptions) -> Reading:
    return Reading(
        axes=run.get("axes"), alpha=run.get("alpha"), background=run.get("background"), frame=run.get("frame")
    )


def _scorer(metrics: Sequence[str], run: RunOptions) -> Scorer:
    for name in run:
        if name not in RunOptions.__annotations__:
            raise TypeError(f"unknown option {name!r}; a metric's options go in options={{...}}")
    return Scorer(metrics, run.get("options", {}), run.get("luma", False), run.get("crop", 0))


def compare_folders(
    input: str | os.PathLike[str],
    target: str | os.PathLike[str],
    metrics: Sequence[str] = ("ssim", "psnr"),
    **run: Unpack[RunOptions],
) -> Table:
    """Score the images under `input` against those under `target`, paired by relative path without the extension.

    `target` may also be one file. A pair that cannot be scored gets a row with an error. See `RunOptions`.

    Warns:
        UserWarning: Once for each thing that had to be assumed, and once if files were skipped.
    """
    scorer = _scorer(metrics, run)
    return run_comparison(FolderPairs(input, target, scorer.data_range, _reading(run)), scorer, **run)


def compare_dataset(dataset: Any, metrics: Sequence[str] = ("ssim", "psnr"), **run: Unpack[RunOptions]) -> Table:
    """Score a map-style dataset whose items start with an input and a target image. Rows are named by their numbers.

    Example:
        >>> pairs = [(torch.full((1, 16, 16), 0.25), torch.full((1, 16, 16), 0.5))] * 3
        >>> round(compare_dataset(pairs).summary("ssim").mean, 4)
        0.8001
    """
    if for_files := _reading(run).given():
        raise ValueError(f"{next(iter(for_files))} says how to read files; it is an option of compare_folders")
    return run_comparison(DatasetPairs(dataset), _scorer(metrics, run), **run)
