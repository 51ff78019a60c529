"""Registering kernels with `torch.library`, so that they compose with autograd and `torch.compile`."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.core.tiling import pull_back

# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
_LIBRARY = torch.library.Library("torchsim", "FRAGMENT")


def define(name: str, schema: str, cpu: str, fake: Callable[..., Any]) -> Any:
    """Declare `torchsim::name`. `cpu` is "module.function" under `kernels.cpu`, imported on the first call."""
    module, function = cpu.split(".")

    def run_on_cpu(*args: Any) -> Any:
        return getattr(importlib.import_module(f"torchsim.kernels.cpu.{module}"), function)(*args)

    _LIBRARY.define(name + schema)
    _LIBRARY.impl(name, run_on_cpu, "CPU")
    torch.library.register_fake(f"torchsim::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.torchsim, name).default


def register_gradient(op: Any, backward_op: Any, definition: Callable[..., Tensor], tensors: int) -> None:
    """Give `op`, whose first `tensors` arguments are tensors, its gradient.

    `backward_op(upstream, *args, needed)` returns the gradients that are needed. Where the gradient must itself be
    differentiable, it comes from `definition`, which computes `op` in torch from the same arguments.
    """

    def setup(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:tensors])
        ctx.rest = inputs[tensors:]

    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved, needed = ctx.saved_tensors, list(ctx.needs_input_grad[:tensors])
        rest = [None] * len(ctx.rest)
        if torch.is_grad_enabled():
            return *pull_back(lambda *inputs: definition(*inputs, *ctx.rest), saved, needed, upstream), *rest
        grads = iter(backward_op(upstream, *saved, *ctx.rest, needed))
        return *(next(grads) if need else None for need in needed), *rest

    torch.library.register_autograd(op, backward, setup_context=setup, lib=_LIBRARY)
