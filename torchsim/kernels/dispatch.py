"""The one place that chooses between a torch definition and its fused kernel."""

import importlib
import importlib.util
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Literal, get_args

import torch
from torch import Tensor

from torchsim.core.checks import check_choice
from torchsim.kernels import guard

Backend = Literal["auto", "torch", "fused"]

IMPORTING_PROCESS = os.getpid()
_NUMBA_FOUND = importlib.util.find_spec("numba") is not None
_TRITON_FOUND = importlib.util.find_spec("triton") is not None
_ON_TRITON = ("SSIM", "non-local means", "LRI", "LBP")
_DEFAULT = os.environ.get("TORCHSIM_BACKEND") or "auto"


class _State(threading.local):
    def __init__(self) -> None:
        self.backend = _DEFAULT


_state = _State()


@contextmanager
def backend(name: Backend) -> Iterator[None]:
    """Choose what runs in this thread, for the length of a `with` block.

    `"auto"` takes a fused kernel where one applies and the torch definition elsewhere. `"torch"` always takes the
    definition. `"fused"` raises `RuntimeError` where an operation has a kernel that cannot serve the call. Outside any
    block, the environment variable `TORCHSIM_BACKEND` decides, as it stood on import.
    """
    check_choice("backend", name, get_args(Backend))
    previous, _state.backend = _state.backend, name
    try:
        yield
    finally:
        _state.backend = previous


@cache
def _numba_loads() -> bool:
    try:
        return not importlib.import_module("numba").config.DISABLE_JIT
    except (ImportError, OSError) as error:
        warnings.warn(f"Numba does not load ({error}), so torchsim runs without its CPU kernels", stacklevel=2)
        return False


def uses_triton(tensor: Tensor) -> bool:
    """Whether a kernel for this tensor would be a Triton kernel."""
    return tensor.device.type in guard.DEVICES


def _general_obstacle(operation: str, tensor: Tensor) -> str | None:
    if uses_triton(tensor) and operation in _ON_TRITON:
        if not _TRITON_FOUND or operation in guard.failed:
            return "this machine, where Triton is missing or has failed"
        if tensor.dtype == torch.float64:
            return "float64 on a GPU"
    elif tensor.device.type != "cpu":
        return f"{tensor.device.type} tensors"
    elif not _NUMBA_FOUND or not (torch.compiler.is_compiling() or _numba_loads()):
        return "a machine without Numba"
    if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
        return "torch.func transforms or forward-mode gradients"
    return None


def use_kernel(operation: str, tensor: Tensor, obstacle: str | None = None) -> bool:
    """Whether to run the kernel of `operation` on `tensor`. `obstacle` names what in this call it cannot serve."""
    chosen = _state.backend
    check_choice("TORCHSIM_BACKEND", chosen, ("auto", "torch", "fused"))
    if chosen == "torch":
        return False
    obstacle = obstacle or _general_obstacle(operation, tensor)
    if obstacle and chosen == "fused":
        raise RuntimeError(f'the fused {operation} kernel does not serve {obstacle}; use backend "auto" or "torch"')
    return obstacle is None
