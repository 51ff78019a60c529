"""Telling real tensors from the stand-ins of tracers, and keeping constants that are safe for both."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor


def holds_values(tensor: Tensor) -> bool:
    """False under `torch.compile`, `torch.jit.trace` and `torch.func`, and for meta and fake tensors."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


@lru_cache(maxsize=256)
def _cached(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # A constant first needed for validation is later saved for backward.
        return torch.tensor(values, dtype=dtype, device=device)


def constant(values: tuple[float, ...], like: Tensor) -> Tensor:
    """`values` with the type and device of `like`, copied to that device once. Never write to the result."""
    if holds_values(like):
        return _cached(values, like.dtype, like.device)
    return torch.tensor(values, dtype=like.dtype, device=like.device)


@lru_cache(maxsize=32)  # Few, since these have the size of an image.
def _built(build: Callable[..., np.ndarray], key: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(build(*key), dtype=dtype, device=device)


def table(build: Callable[..., np.ndarray], key: tuple[Any, ...], like: Tensor) -> Tensor:
    """The real array `build(*key)`, kept like a `constant`."""
    if holds_values(like):
        return _built(build, key, like.dtype, like.device)
    return torch.as_tensor(build(*key)).to(like.dtype).to(like.device)
