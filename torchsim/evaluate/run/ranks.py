"""The device of each process of a comparison, and what passes between the processes."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import distributed as dist


def _usable(device: torch.device | str) -> torch.device:
    chosen = torch.device(device)
    if chosen.type == "cuda" and chosen.index is None and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        chosen = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    torch.empty(1, device=chosen)
    return chosen


def choose_device(device: torch.device | str | None) -> torch.device:
    """The given device, checked, or the best that works. Under `torchrun`, each rank takes its own GPU."""
    best = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        return _usable(device or best)
    except (RuntimeError, AssertionError) as error:
        if not device:  # As in a fork of a process that has used CUDA, or where another job holds the GPU.
            return torch.device("cpu")
        raise ValueError(f"device {device!r} cannot be used: {str(error).splitlines()[0]}") from error


def on_first_rank(action: Callable[[], Any], distributed: bool) -> Any:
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


def join_ranks(distributed: bool, device: torch.device) -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if not distributed:
        return 0, 1
    if not dist.is_initialized():
        raise ValueError("distributed is set, but torch.distributed has no process group; call init_process_group")
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)  # NCCL sends objects through the current device, which is 0 on every rank.
    return dist.get_rank(), dist.get_world_size()


def from_all_ranks(mine: Any, group: "dist.ProcessGroup | None" = None) -> list[Any]:
    """What each rank has."""
    shares = [mine] * dist.get_world_size(group)
    dist.all_gather_object(shares, mine, group)
    return shares
