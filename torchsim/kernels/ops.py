"""Registering kernels with `torch.library`, so that they compose with autograd and `torch.compile`."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.core.internals import is_batched, resumed_autograd, transforms_active
from torchsim.core.tiling import pull_back
from torchsim.kernels import guard

# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
_LIBRARY = torch.library.Library("torchsim", "FRAGMENT")
_guards: dict[Any, guard.Guard] = {}


def _implementation(device: str, path: str) -> Callable[..., Any]:
    module, function = path.split(".")
    return lambda *args: getattr(importlib.import_module(f"torchsim.kernels.{device}.{module}"), function)(*args)


def define(name: str, schema: str, path: str, fake: Callable[..., Any], triton: tuple[Any, ...] | None = None) -> Any:
    """Declare `torchsim::name`, whose kernels are imported on the first call.

    Args:
        path: "module.function" under `kernels.cpu`, and under `kernels.cuda` if there is a Triton kernel.
        triton: For a Triton kernel, the operation, the variant and the sample of its `Guard`.
    """
    on_cpu = _implementation("cpu", path)
    _LIBRARY.define(name + schema)
    op = getattr(torch.ops.torchsim, name).default
    if triton:
        _guards[op] = guard.Guard(triton[0], _implementation("cuda", path), *triton[1:])
        _LIBRARY.impl(name, _guards[op].__call__, "CUDA")
    _LIBRARY.impl(name, lambda *args: (_guards[op] if triton and "cpu" in guard.DEVICES else on_cpu)(*args), "CPU")
    torch.library.register_fake(f"torchsim::{name}", fake, lib=_LIBRARY)
    return op


def for_backward(triton: tuple[Any, ...], fake: Callable[..., Tensor]) -> tuple[Any, ...]:
    """The `triton` of a backward op, from that of its forward op and the shape of that op's result."""
    operation, variant, sample = triton

    def with_upstream(upstream: Tensor, *args: Any) -> tuple[Any, ...]:
        small = sample(*args[:-1])
        return guard.noise_like(upstream, fake(*small).shape, 9), *small, args[-1]

    return operation, lambda upstream, *args: (variant(*args[:-1]), *args[-1]), with_upstream


def register_definition(op: Any, definition: Callable[..., Any]) -> None:
    """Give an op the torch function that its Triton kernel is checked against, and that stands in for it."""
    _guards[op].definition = definition


def register_gradient(op: Any, backward_op: Any, definition: Callable[..., Tensor], tensors: int) -> None:
    """Give `op`, whose first `tensors` arguments are tensors, its gradient.

    `backward_op(upstream, *args, needed)` returns the gradients that are needed. Where the gradient must itself be
    differentiable or is batched, it comes from `definition`, which computes `op` in torch from the same arguments.
    """

    def setup(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:tensors])
        ctx.rest = inputs[tensors:]

    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved, needed = ctx.saved_tensors, list(ctx.needs_input_grad[:tensors])
        rest = [None] * len(ctx.rest)
        if torch.is_grad_enabled() or transforms_active() or is_batched(upstream):
            return *pull_back(lambda *inputs: definition(*inputs, *ctx.rest), saved, needed, upstream), *rest
        grads = iter(backward_op(upstream, *saved, *ctx.rest, needed))
        return *(next(grads) if need else None for need in needed), *rest

    def define_backward(upstream: Tensor, *args: Any) -> list[Tensor]:
        with resumed_autograd(), torch.no_grad():
            inputs = [tensor.to(upstream.dtype) for tensor in args[:tensors]]
            grads = pull_back(lambda *inputs: definition(*inputs, *args[tensors:-1]), inputs, args[-1], upstream)
        wanted = [(grad, tensor) for grad, tensor, need in zip(grads, inputs, args[-1], strict=True) if need]
        return [tensor.new_zeros(tensor.shape) if grad is None else grad.contiguous() for grad, tensor in wanted]

    if op in _guards:
        register_definition(op, definition)
        register_definition(backward_op, define_backward)
    torch.library.register_autograd(op, backward, setup_context=setup, lib=_LIBRARY)
