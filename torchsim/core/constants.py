"""Constant tensors, built and copied to a device once."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsim.core.tracing import holds_values


class _State(threading.local):
    def __init__(self) -> None:
        self.keep = True
        self.holder: dict[Hashable, Tensor] | None = None


_state = _State()
_captured: dict[Hashable, Tensor] = {}
"""What a caller's CUDA graph reads. It holds only their addresses, so they must never be freed."""


@contextmanager
def nothing_kept() -> Iterator[None]:
    """Build constants afresh. Inside an op, memory may come from a CUDA graph's pool, where nothing may stay behind."""
    previous = _state.keep
    _state.keep = False
    try:
        yield
    finally:
        _state.keep = previous


@contextmanager
def kept_in(holder: dict[Hashable, Tensor]) -> Iterator[None]:
    """Put the constants that are used into `holder`, so that they live as long as the graph that owns it."""
    previous = _state.holder
    _state.holder = holder
    try:
        yield
    finally:
        _state.holder = previous


def _build(build: Callable[..., Any], key: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # A constant first needed for validation is later saved for backward.
        return torch.tensor(build(*key), dtype=dtype, device=device).contiguous()


_small = lru_cache(maxsize=256)(_build)
_large = lru_cache(maxsize=32)(_build)  # Few, since these have the size of an image.


def _is_capturing(like: Tensor) -> bool:
    return like.is_cuda and torch.cuda.is_current_stream_capturing()


def _kept(cache: Callable[..., Tensor], build: Callable[..., Any], key: tuple[Any, ...], like: Tensor) -> Tensor:
    recipe = build, key, like.dtype, like.device
    holder = _state.holder
    if holder is None:
        if not _is_capturing(like):
            return cache(*recipe)
        holder = _captured
    if recipe not in holder:
        holder[recipe] = cache(*recipe)
    return holder[recipe]


def _filled(values: tuple[float, ...], like: Tensor) -> Tensor:
    """A capture forbids a copy from the host, but records each fill with its number."""
    result = torch.empty(len(values), dtype=like.dtype, device=like.device)
    for place, value in zip(result, values, strict=True):
        place.fill_(value)
    return result


def constant(values: tuple[float, ...], like: Tensor) -> Tensor:
    """`values` with the type and device of `like`. Never write to the result."""
    if holds_values(like):
        if _state.keep:
            return _kept(_small, tuple, (values,), like)
        if _is_capturing(like):
            return _filled(values, like)
    return torch.tensor(values, dtype=like.dtype, device=like.device)


_builders: dict[str, Callable[..., np.ndarray]] = {}


def _table_in_graph(name: str, key: list[int], shape: list[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    return _large(_builders[name], tuple(key), dtype, device).clone()  # The compiler may reuse the result's memory.


# The compiler cannot follow NumPy, so it sees a table as one op, which is left out of CUDA graphs as it keeps memory.
_LIBRARY = torch.library.Library("torchsim", "FRAGMENT")
_LIBRARY.define(
    "table(str name, SymInt[] key, SymInt[] shape, ScalarType dtype, Device device) -> Tensor",
    tags=[torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else [],  # It came with torch 2.8.
)
_LIBRARY.impl("table", _table_in_graph, "CompositeExplicitAutograd")
torch.library.register_fake(
    "torchsim::table",
    lambda name, key, shape, dtype, device: torch.empty(shape, dtype=dtype, device=device),
    lib=_LIBRARY,
)


class BuiltConstant:
    """A real array that `build` makes from whole numbers, kept like a `constant`. `shape` takes the same numbers."""

    def __init__(self, build: Callable[..., np.ndarray], shape: Callable[..., Sequence[int]]) -> None:
        self.name = f"{build.__module__}.{build.__name__}"
        self.build = build
        self.shape = shape
        _builders[self.name] = build

    def __call__(self, *key: int, like: Tensor) -> Tensor:
        if holds_values(like):
            return _kept(_large, self.build, key, like)
        if torch.compiler.is_dynamo_compiling():
            return torch.ops.torchsim.table(self.name, key, self.shape(*key), like.dtype, like.device)
        values = np.ascontiguousarray(self.build(*map(int, key)))
        return torch.from_numpy(values).to(like.dtype).to(like.device)
