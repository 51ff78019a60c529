"""The one place that chooses between a torch definition and its fused kernel."""

import importlib
import importlib.util
import os
import warnings
from functools import cache

import torch
from torch import Tensor

from torchsim.core.backends import chosen_backend
from torchsim.core.internals import CAN_RESUME_AUTOGRAD, constant_when_compiled, transforms_active
from torchsim.core.tracing import is_exporting
from torchsim.kernels import guard

IMPORTING_PROCESS = os.getpid()
_NUMBA_FOUND = importlib.util.find_spec("numba") is not None
_TRITON_FOUND = importlib.util.find_spec("triton") is not None and CAN_RESUME_AUTOGRAD  # Its check needs both.
_ON_TRITON = (
    "SSIM",
    "PSNR",
    "non-local means",
    "LRI",
    "LBP",
    "RI-LRI",
    "soft counts",
    "subbands",
    "all-pairs",
    "patch search",
)


@cache
def _import_numba() -> bool:
    try:
        return not importlib.import_module("numba").config.DISABLE_JIT
    except Exception as error:  # Beside the wrong NumPy or LLVM, its import fails in many ways.
        warnings.warn(f"Numba does not load ({error}), so torchsim runs without its CPU kernels", stacklevel=2)
        return False


@constant_when_compiled
def _numba_loads() -> bool:
    return _NUMBA_FOUND and _import_numba()


def readable(images: Tensor, dtype: torch.dtype) -> Tensor:
    """The images as they are if the kernels can read their type, and else as `dtype`."""
    if images.dtype in (dtype, torch.uint8, torch.uint16):
        return images
    is_half = images.dtype in (torch.float16, torch.bfloat16)
    return images if is_half and guard.uses_triton(images) else images.to(dtype)


def _general_obstacle(operation: str, tensor: Tensor) -> str | None:
    if guard.uses_triton(tensor) and operation in _ON_TRITON:
        if not _TRITON_FOUND or operation in guard.failed:
            return "this machine, where Triton is missing or has failed"
        if tensor.dtype == torch.float64:
            return "float64 on a GPU"
    elif not tensor.is_cpu:
        return f"{tensor.device.type} tensors"
    elif not _numba_loads():
        return "a machine without Numba"
    if transforms_active():
        return "torch.func transforms or forward-mode gradients"
    return None


def use_kernel(operation: str, tensor: Tensor, obstacle: str | None = None) -> bool:
    """Whether to run the kernel of `operation` on `tensor`. `obstacle` names what in this call it cannot serve."""
    chosen = chosen_backend()
    if chosen == "torch" or is_exporting():  # An exported graph runs where torchsim is not.
        return False
    obstacle = obstacle or _general_obstacle(operation, tensor)
    if obstacle and chosen == "fused":
        raise RuntimeError(f'the fused {operation} kernel does not serve {obstacle}; use backend "auto" or "torch"')
    return obstacle is None


def prefer_kernel(operation: str, tensor: Tensor) -> bool:
    """As `use_kernel`, for one step of a metric. Where the kernel cannot serve, "fused" too takes the definition."""
    return chosen_backend() != "torch" and not is_exporting() and _general_obstacle(operation, tensor) is None
