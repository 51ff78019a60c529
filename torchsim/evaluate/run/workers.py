"""Going through the chunks of a comparison, with as much help from other processes or threads as is safe."""

import multiprocessing
import os
import re
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchsim.core.processes import usable_cores
from torchsim.evaluate.preprocess.sources import Source
from torchsim.evaluate.run.batches import Batch, PairResult, load
from torchsim.evaluate.run.scoring import score
from torchsim.io.options import option

_LEAST_PAIRS = 32
"""With fewer small pairs, starting workers costs more than they save."""

Item = Batch | list[PairResult]


def _can_fork() -> bool:
    """Whether workers need nothing of the caller. Any other way to start them runs its script again, and pickles."""
    method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    return method == "fork" and not multiprocessing.current_process().daemon


def _unchanged(item: Any) -> Any:
    return item


class _Chunks(IterableDataset[Item]):
    """Whole cases, joined up to `size` pairs. For a CPU a worker also scores them, and so sends no images back."""

    def __init__(self, source: Source, cases: list[list[int]], size: int, device: torch.device, stamped: bool) -> None:
        self.source = source
        step = max(size // max(map(len, cases), default=1), 1)
        self.chunks = [cases[start : start + step] for start in range(0, len(cases), step)]
        self.device = device
        self.stamped = stamped
        self._taken_by: Any = [0] * len(self.chunks)  # The process that began each chunk.

    def share(self, worker: int = 0, workers: int = 1) -> Generator[Item, None, None]:
        """What one of some workers loads."""
        for index in range(worker, len(self.chunks), workers):
            self._taken_by[index] = os.getpid()
            yield from load(self.source, self.chunks[index], stamped=self.stamped)

    def __iter__(self) -> Iterator[Item]:
        worker = get_worker_info()
        assert worker
        loaded = self.share(worker.id, worker.num_workers)
        return score(self.source.plan, loaded, self.device) if self.device.type == "cpu" else loaded

    def in_processes(self, count: int) -> Generator[Any, None, None]:
        """What forked or spawned workers give, as it comes."""
        self._taken_by = multiprocessing.RawArray("q", len(self.chunks))
        options: Any = {"collate_fn": _unchanged, "pin_memory": self.device.type == "cuda", "in_order": False}
        # The loader draws its seed into a tensor on the default device.
        with torch.device("cpu"), warnings.catch_warnings():
            # Python 3.12 warns of any thread, even torch's idle ones, which the workers never wait for.
            warnings.filterwarnings("ignore", r"This process .* is multi-threaded", DeprecationWarning)
            items = iter(DataLoader(self, None, num_workers=count, generator=torch.Generator(), **options))
        yield from items

    def in_threads(self, count: int) -> Generator[Any, None, None]:
        """The decoders let go of the interpreter's lock, so threads can read ahead while this one scores."""
        with ThreadPoolExecutor(count) as pool:

            def ahead(share: Iterator[Item]) -> tuple[Iterator[Item], Callable[[], Item | None]]:
                try:
                    return share, pool.submit(next, share, None).result
                except RuntimeError:  # Once the main thread has ended, a pool takes no work.
                    return share, partial(next, share, None)

            waiting = deque(ahead(self.share(worker, count)) for worker in range(count))
            while waiting:
                share, result = waiting.popleft()
                if (item := result()) is not None:
                    waiting.append(ahead(share))
                    yield item

    def lost_work(self, error: RuntimeError) -> ChildProcessError | None:
        """If the error is the death of a worker, which torch may raise on any line, one that names its pairs."""
        dead = re.match(r"DataLoader worker \(pid\S* (\d+)", str(error))
        if dead is None:
            return None
        begun = [chunk for chunk, process in zip(self.chunks, self._taken_by, strict=True) if process == int(dead[1])]
        names = ", ".join(self.source.names[place] for case in begun[-1] for place in case) if begun else "nothing yet"
        return ChildProcessError(
            f"a worker died, as happens when memory runs out, while it was at {names}; try fewer {option('workers')}"
        )


def score_cases(
    source: Source,
    cases: list[list[int]],
    device: torch.device,
    report: Callable[[list[PairResult]], None],
    *,
    size: int,
    workers: int | None,
    stamped: bool,
) -> None:
    """Report the outcomes of each chunk of `size` pairs. `workers` is a number of processes, or None for what suits."""
    if workers and multiprocessing.current_process().daemon:
        raise ValueError("a worker of a pool cannot start processes of its own; leave workers out, or set it to 0")
    plan = source.plan
    for outcomes in score(plan, _Chunks(source, cases[:1], size, device, stamped).share(), device):
        report(outcomes)  # The first is scored here, so that kernels are loaded once and not in each worker.
    pairs = sum(map(len, cases[1:]))
    threads = 0
    if workers is None:
        cores = usable_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if pairs >= _LEAST_PAIRS else 0
        workers = cores if _can_fork() and source.is_forkable else 0
        threads = cores if source.is_thread_safe else 0
    helpers = workers or threads
    if helpers:  # Each gets as many chunks, so that all end together.
        rounds = max(-(-pairs // (helpers * size)), 1)
        size = max(-(-pairs // (helpers * rounds)), 1)
    work = _Chunks(source, cases[1:], size, device, stamped)
    helpers = min(helpers, len(work.chunks))
    items: Any = work.share() if not helpers else work.in_processes(helpers) if workers else work.in_threads(helpers)
    try:
        with closing(items):
            for outcomes in items if workers and device.type == "cpu" else score(plan, items, device):
                report(outcomes)
    except RuntimeError as error:
        if lost := work.lost_work(error):
            raise lost from None
        raise
