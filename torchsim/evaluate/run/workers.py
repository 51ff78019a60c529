"""Going through the chunks of a comparison, with as much help from other processes or threads as is safe."""

import multiprocessing
import os
import re
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from torchsim.core.processes import usable_cores
from torchsim.evaluate.preprocess.sources import FolderPairs, Source
from torchsim.evaluate.run.scoring import Loaded, Scored, Scorer
from torchsim.io.notes import Notes

_MOST_WORKERS = 8
_FEWEST_CHUNKS = 5
"""With fewer, starting workers costs more than they save."""


def _spare_cores() -> int:
    return min(usable_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), _MOST_WORKERS)


def _can_fork() -> bool:
    """Whether workers need nothing of the caller. Any other way to start them runs its script again, and pickles."""
    method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    return method == "fork" and not multiprocessing.current_process().daemon


@contextmanager
def _warnings_as(notes: Notes) -> Iterator[None]:
    """Keep the warnings that would be shown, so that each is given once and in the caller's process."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        notes.add(str(warning.message))


def _unchanged(item: Loaded | Scored) -> Loaded | Scored:
    return item


class Chunks(Dataset[Loaded | Scored]):
    """Lists of places in a source. For a CPU a worker also scores them, and so sends no images back."""

    def __init__(self, source: Source, scorer: Scorer, chunks: list[list[int]], device: torch.device) -> None:
        self.source = source
        self.scorer = scorer
        self.chunks = chunks
        self.device = device
        self._taken_by: Any = [0] * len(chunks)  # The process that began each chunk.

    def __getitem__(self, index: int) -> Loaded | Scored:
        self._taken_by[index] = os.getpid()
        loaded = self._load(index)
        return self._score(loaded) if self.device.type == "cpu" else loaded

    def _load(self, index: int) -> Loaded:
        warned = Notes()
        with _warnings_as(warned):
            loaded = self.scorer.load(self.source, self.chunks[index])
        loaded.notes.update(warned)
        return loaded

    def _score(self, loaded: Loaded) -> Scored:
        with _warnings_as(loaded.notes):
            return self.scorer.score(loaded, self.source, self.device)

    def _in_processes(self, indices: range, count: int, pinned: bool) -> Iterator[Scored]:
        self._taken_by = multiprocessing.RawArray("q", len(self.chunks))
        with torch.device("cpu"):  # The loader draws its seed into a tensor on the default device.
            loader = DataLoader(
                self,
                batch_size=None,
                sampler=indices,
                num_workers=count,
                collate_fn=_unchanged,  # type: ignore[arg-type]
                pin_memory=pinned,
                generator=torch.Generator(),
            )
            items = iter(loader)
        for item in items:
            yield self._score(item) if isinstance(item, Loaded) else item

    def _in_threads(self, indices: range, count: int) -> Iterator[Scored]:
        """The decoders let go of the interpreter's lock, so threads can read ahead while this one scores."""
        waiting: deque[Callable[[], Loaded]] = deque()
        with ThreadPoolExecutor(count) as pool:
            for index in indices:
                load = partial(self.scorer.load, self.source, self.chunks[index])
                try:
                    waiting.append(pool.submit(load).result)
                except RuntimeError:  # Once the main thread has ended, a pool takes no work.
                    waiting.append(load)
                if len(waiting) > count:
                    yield self._score(waiting.popleft()())
            while waiting:
                yield self._score(waiting.popleft()())

    @contextmanager
    def naming_lost_work(self) -> Iterator[None]:
        """Turn the death of a worker, which torch may raise on any line, into an error that names its pairs."""
        try:
            yield
        except RuntimeError as error:
            dead = re.match(r"DataLoader worker \(pid\S* (\d+)", str(error))
            if dead is None:
                raise
            begun = [
                chunk for chunk, process in zip(self.chunks, self._taken_by, strict=True) if process == int(dead[1])
            ]
            names = ", ".join(self.source.names[place] for place in begun[-1]) if begun else "nothing yet"
            raise ChildProcessError(
                f"a worker died, as happens when memory runs out, while it was at {names}; try fewer --workers"
            ) from None

    def scored(self, workers: int | None) -> Generator[Scored, None, None]:
        """The result of each chunk. `workers` is a number of processes, or None for whatever suits."""
        if workers and multiprocessing.current_process().daemon:
            raise ValueError("a worker of a pool cannot start processes of its own; leave workers out, or set it to 0")
        if not self.chunks:
            return
        first = self._load(0)  # Here, so that kernels are loaded once and not in each worker.
        is_on_cpu = first.is_on_cpu  # A forked process cannot use a GPU, and only a CPU's memory can be pinned.
        yield self._score(first)
        del first
        rest = range(1, len(self.chunks))
        threads = 0
        if workers is None:
            helpers = _spare_cores() if len(self.chunks) >= _FEWEST_CHUNKS and is_on_cpu else 0
            workers = helpers if _can_fork() else 0
            threads = helpers if isinstance(self.source, FolderPairs) else 0  # A dataset may not be thread-safe.
        if workers and rest:
            yield from self._in_processes(rest, min(workers, len(rest)), is_on_cpu and self.device.type == "cuda")
        elif threads:
            yield from self._in_threads(rest, threads)
        else:
            yield from (self._score(self._load(index)) for index in rest)
