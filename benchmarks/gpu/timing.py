"""Measuring a row: wall time in turns, the time for which the device is busy, and peak memory."""

import statistics
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch.profiler import ProfilerActivity, profile

from benchmarks.gpu.rows import OURS, Call, Row

_MOST_CALLS = 200


@dataclass
class Timing:
    """One call of one contender. What could not be measured is None. `kernels` has the µs of the five longest."""

    wall_us: float | None = None
    busy_us: float | None = None
    launches: int | None = None
    peak_mb: float | None = None
    kernels: dict[str, float] = field(default_factory=dict)
    skipped: str | None = None


@dataclass
class Result:
    """A measured row. `ratio` is torchsim's wall time over that of the `best_peer`, so under 1 is a lead."""

    section: str
    name: str
    inputs: str
    timings: dict[str, Timing]
    best_peer: str | None = None
    ratio: float | None = None


def _seconds(call: Call, count: int, device: torch.device) -> float:
    """Of a call, in a loop that waits for the device only at its ends."""
    wait = torch.get_device_module(device).synchronize
    wait()
    began = time.perf_counter()
    for _ in range(count):
        call()
    wait()
    return (time.perf_counter() - began) / count


def _profile(timing: Timing, call: Call, count: int) -> None:
    """Fill in what only a GPU tells: its kernels and copies, and the memory beyond the inputs."""
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    call()
    timing.peak_mb = (torch.cuda.max_memory_allocated() - before) / 1e6
    torch.cuda.synchronize()
    with warnings.catch_warnings(action="ignore"), profile(activities=[ProfilerActivity.CUDA]) as recorded:
        for _ in range(count):
            call()
        torch.cuda.synchronize()
    events = [event for event in recorded.events() if event.device_type == torch.autograd.DeviceType.CUDA]
    kernels = Counter()
    for event in events:
        kernels[event.name[:80]] += event.device_time / count
    timing.busy_us, timing.launches = kernels.total(), round(len(events) / count)
    timing.kernels = dict(kernels.most_common(5))


def _cause(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError):
        return f"{error.name} is not installed"
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def measure(section: str, row: Row, device: torch.device, *, rounds: int, turn: float) -> Result:
    """Contenders take `rounds` turns of about `turn` seconds. One that fails is left out, with the cause."""
    result = Result(section, row.name, str(row.inputs), {})
    try:
        calls = row.calls()
    except Exception as error:
        result.timings[OURS] = Timing(skipped=_cause(error))
        return result
    timings = result.timings = {name: Timing() for name in calls}
    counts, turns = {}, {name: [] for name in calls}

    def for_each(action):
        for name in [name for name in calls if not timings[name].skipped]:
            try:
                action(name)
            except Exception as error:
                timings[name].skipped = _cause(error)

    def warm_up(name):
        seconds = _seconds(calls[name], 1, device)  # It may compile.
        seconds = _seconds(calls[name], 1, device) if turn and not row.is_process else seconds
        counts[name] = max(1, min(_MOST_CALLS, int(turn / seconds)))

    for_each(warm_up)
    for _ in range(1 if row.is_process else rounds):
        for_each(lambda name: turns[name].append(_seconds(calls[name], counts[name], device)))
    for_each(lambda name: setattr(timings[name], "wall_us", 1e6 * statistics.median(turns[name])))
    if device.type == "cuda" and not row.is_process:
        for_each(lambda name: _profile(timings[name], calls[name], min(counts[name], 3)))
    peers = {name: timings[name].wall_us for name in row.peers if timings[name].wall_us}
    if peers and timings[OURS].wall_us:
        result.best_peer = min(peers, key=peers.get)
        result.ratio = timings[OURS].wall_us / peers[result.best_peer]
    return result
