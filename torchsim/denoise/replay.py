"""Replaying the many small kernels that come before a denoiser's own from a CUDA graph."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from torchsim.core.replay import Replayer, may_replay

_MOST_VALUES = 1 << 22  # A larger image keeps the GPU busy while Python works, and its graph would hold much memory.


def replayed(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of tensors alone. A call that needs a gradient stays ordinary. A named tuple may lose its type."""
    replayer = Replayer()

    def by_name(first: Tensor, _: Tensor, **rest: Tensor) -> Any:
        return function(first, *rest.values())

    @wraps(function)
    def call(first: Tensor, *rest: Tensor) -> Any:
        needs_grad = first.requires_grad and torch.is_grad_enabled()
        if needs_grad or not may_replay(first) or first.numel() > _MOST_VALUES:
            return function(first, *rest)
        return replayer(by_name, first, first, {str(place): tensor for place, tensor in enumerate(rest)})

    return call
