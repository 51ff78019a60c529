"""Starting a Triton kernel."""

from contextlib import nullcontext
from typing import Any

import torch

WARPS = 4


def launch(kernel: Any, programs: int, *args: Any, **constants: Any) -> None:
    """Run `programs` copies of a kernel on the device of its first argument, in that device's current stream."""
    if programs:
        with torch.cuda.device(args[0].device) if args[0].is_cuda else nullcontext():
            kernel[(programs,)](*args, **constants, num_warps=WARPS)
