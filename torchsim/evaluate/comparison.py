"""Scoring every pair of two folders or of a dataset, in one process or many."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import torch
from torch import distributed as dist
from torch.utils.data import DataLoader, Dataset

from torchsim.core.checks import check_integer
from torchsim.evaluate.journal import Journal
from torchsim.evaluate.scoring import Batch, Row, Scorer
from torchsim.evaluate.sources import DatasetPairs, FolderPairs, Source
from torchsim.evaluate.table import Table, check_table_path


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
        workers: How many processes decode, by default one for each core up to 8. On a CPU they also score.
        distributed: Share the pairs between the ranks of `torch.distributed`. Every rank must call, and gets the table.
        progress: Called as `progress(done, total)` for this rank's share.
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


def choose_device(device: torch.device | str | None) -> torch.device:
    """The given device, checked, or the best at hand. Under `torchrun`, each rank takes its own GPU."""
    try:
        chosen = torch.device(
            device or ("cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu")
        )
        torch.empty(0, device=chosen)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"device {device!r} cannot be used: {str(error).splitlines()[0]}") from error
    if chosen.type == "cuda" and chosen.index is None and "LOCAL_RANK" in os.environ:
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    return chosen


class _Chunks(Dataset[tuple[list[Batch], list[Row]]]):
    """Each item is batches still to score, and finished rows.

    A worker scores for a CPU, and so sends no images back.
    """

    def __init__(self, source: Source, scorer: Scorer, chunks: list[list[int]], device: torch.device) -> None:
        self.source, self.scorer, self.chunks, self.device = source, scorer, chunks, device

    def __getitem__(self, index: int) -> tuple[list[Batch], list[Row]]:
        batches, rows = self.scorer.load(self.source, self.chunks[index])
        return ([], self.finish(batches, rows)) if self.device.type == "cpu" else (batches, rows)

    def finish(self, batches: list[Batch], rows: list[Row]) -> list[Row]:
        return rows + [row for batch in batches for row in self.scorer.score(batch, self.source.names, self.device)]

    def rows(self, workers: int) -> Iterator[list[Row]]:
        if self.chunks:
            yield self.finish(*self[0])  # Here first, so that kernels are loaded once and not in each worker.
        rest = range(1, len(self.chunks))
        pinned, workers = self.device.type == "cuda", min(workers, len(rest))
        for item in DataLoader(
            self,
            None,
            sampler=rest,
            num_workers=workers,
            collate_fn=tuple,
            pin_memory=pinned,
            generator=torch.Generator(),
        ):
            yield self.finish(*item)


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


def run_comparison(source: Source, scorer: Scorer, **run: Unpack[RunOptions]) -> Table:
    """Score a source. The scorer stands for the options that it holds."""
    output, distributed, device = run.get("output"), run.get("distributed", False), choose_device(run.get("device"))
    size, workers = check_integer("batch_size", run.get("batch_size", 8)), run.get("workers")
    if run.get("resume") and not output:
        raise ValueError("resume needs the output file of the run to resume")
    if distributed and not dist.is_initialized():
        raise ValueError("distributed is set, but torch.distributed has no process group; call init_process_group")
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)
    if workers is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        workers = min(cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 8) if len(source) > 4 * size * ranks else 0
    journal, stored = None, {}
    if output:
        check_table_path(output)
        journal, settings = Journal(output), source.identity() | scorer.identity()
        stored = _on_first_rank(lambda: journal.begin(settings, run.get("resume", False)), distributed)
    stamps = _on_first_rank(lambda: {name: source.stamp(place) for place, name in enumerate(source.names)}, distributed)
    rows = {name: row for name, (row, stamp) in stored.items() if stamps.get(name) == stamp}
    todo = [place for place, name in enumerate(source.names) if name not in rows]
    chunks = [todo[start : start + size] for start in range(0, len(todo), size)][rank::ranks]
    mine: list[Row] = []
    for found in _Chunks(source, scorer, chunks, device).rows(check_integer("workers", workers, 0)):
        mine += found
        if journal:
            journal.record((row, stamps[row.name]) for row in found)
        if progress := run.get("progress"):
            progress(len(mine), sum(map(len, chunks)))
    shares = [mine] * ranks
    if distributed:
        dist.all_gather_object(shares, mine)
    rows |= {row.name: row for share in shares for row in share}
    table = Table(list(scorer.options), [rows[name] for name in source.names], source.unpaired)
    if journal and output:
        _on_first_rank(lambda: (table.save(output), journal.finish()), distributed)  # type: ignore[func-returns-value]
    return table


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
    """
    scorer = _scorer(metrics, run)
    return run_comparison(FolderPairs(input, target, scorer.data_range), scorer, **run)


def compare_dataset(dataset: Any, metrics: Sequence[str] = ("ssim", "psnr"), **run: Unpack[RunOptions]) -> Table:
    """Score a map-style dataset whose items start with an input and a target image. Rows are named by their numbers.

    Example:
        >>> pairs = [(torch.full((1, 16, 16), 0.25), torch.full((1, 16, 16), 0.5))] * 3
        >>> round(compare_dataset(pairs).summary("ssim").mean, 4)
        0.8001
    """
    return run_comparison(DatasetPairs(dataset), _scorer(metrics, run), **run)
