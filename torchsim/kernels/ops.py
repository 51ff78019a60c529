"""Registering kernels with `torch.library`, so that they compose with autograd and `torch.compile`."""

import importlib
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple, get_type_hints

import torch
from torch import Tensor, nn

from torchsim.core.internals import is_batched, profiler_active, resumed_autograd, transforms_active
from torchsim.core.tiling import pull_back
from torchsim.core.tracing import is_plain_eager
from torchsim.kernels import guard

# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
_LIBRARY = torch.library.Library("torchsim", "FRAGMENT")
_SCHEMA_TYPES = {int: "int", float: "float", bool: "bool", str: "str", tuple[float, ...]: "float[]"}

REGISTRY: dict[Any, "Op"] = {}
"""Every op, by what `torch.ops` calls it."""


class OnTriton(NamedTuple):
    """What `guard.Guard` needs to check an op's Triton kernel."""

    operation: str
    variant: Callable[..., Hashable]
    sample: Callable[..., Sequence[Any]]


@cache
def _kernel(device: str, path: str) -> Callable[..., Any]:
    module, function = path.split(".")
    return getattr(importlib.import_module(f"torchsim.kernels.{device}.{module}"), function)


def _is_plain(tensor: Tensor | None) -> bool:
    return tensor is None or (type(tensor) in (Tensor, nn.Parameter) and not tensor.is_neg() and not tensor.is_meta)


class Op:
    """The op `torchsim::name`, whose kernels are imported on the first call.

    Args:
        arguments, returns: The two halves of its schema.
        kernel: "module.function" under `kernels.cpu`, and under `kernels.cuda` if there is `triton`.
        shape: Gives uninitialised results from the same arguments.
        settings: A `NamedTuple` that all these functions take after the `arguments`, which must then all be tensors.
            The schema lists its fields by name. Such an op has no gradient of its own.

    Attributes:
        guard: What stands before the Triton kernel, if there is one.
    """

    def __init__(
        self,
        name: str,
        *,
        arguments: str,
        returns: str,
        kernel: str,
        shape: Callable[..., Any],
        settings: Any = None,
        triton: OnTriton | None = None,
    ) -> None:
        self._path, self._settings, self.guard = kernel, settings, None
        if settings:
            fields = [f"{_SCHEMA_TYPES[kind]} {field}" for field, kind in get_type_hints(settings).items()]
            arguments = ", ".join([arguments, "*", *fields])
        _LIBRARY.define(f"{name}({arguments}) -> {returns}")
        self.overload = getattr(torch.ops.torchsim, name).default
        if triton:
            self.guard = guard.Guard(triton.operation, self._on_triton, triton.variant, triton.sample)
        for device in ("CPU", "CUDA") if triton else ("CPU",):
            _LIBRARY.impl(name, lambda *args, **fields: self._run(*self.packed(args, fields)), device)
        torch.library.register_fake(
            f"torchsim::{name}", lambda *args, **fields: shape(*self.packed(args, fields)), lib=_LIBRARY
        )
        REGISTRY[self.overload] = self

    def packed(self, args: Sequence[Any], fields: dict[str, Any]) -> Sequence[Any]:
        """The arguments of the kernels, from those of the schema."""
        if not self._settings:
            return args
        values = {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
        return *args, self._settings(**values)

    def _on_triton(self, *args: Any) -> Any:
        return _kernel("cuda", self._path)(*args)

    def _run(self, *args: Any) -> Any:
        if self.guard and guard.uses_triton(args[0]):
            return self.guard(*args)
        return _kernel("cpu", self._path)(*args)

    def __call__(self, *args: Any) -> Any:
        if not self._settings:
            return self.overload(*args)
        *tensors, settings = args
        # The dispatcher would take longer than a small kernel, so it is left out where nobody could tell.
        if is_plain_eager() and not profiler_active() and all(map(_is_plain, tensors)):
            return self._run(*args)
        return self.overload(*tensors, **{name: getattr(settings, name) for name in settings._fields})


def for_backward(forward: OnTriton, shape: Callable[..., Tensor]) -> OnTriton:
    """The check of a backward op, from that of its forward op and the shape of that op's result."""

    def variant(upstream: Tensor, *args: Any) -> Hashable:
        *forward_args, needed = args
        return forward.variant(*forward_args), *needed

    def sample(upstream: Tensor, *args: Any) -> tuple[Any, ...]:
        *forward_args, needed = args
        small = forward.sample(*forward_args)
        return guard.noise_like(upstream, shape(*small).shape, seed=9), *small, needed

    return OnTriton(forward.operation, variant, sample)


def register_definition(op: Op, definition: Callable[..., Any]) -> None:
    """Give an op the torch function that its Triton kernel, if any, is checked against, and that stands in for it."""
    if op.guard:
        op.guard.definition = definition


def needs_definition(upstream: Tensor) -> bool:
    """Whether a backward must come from the definition, since its result is to be differentiated or is batched."""
    if torch.compiler.is_compiling():
        return False
    return torch.is_grad_enabled() or transforms_active() or is_batched(upstream)


def register_gradient(op: Op, backward_op: Op, definition: Callable[..., Tensor], tensors: int) -> None:
    """Give `op`, whose first `tensors` arguments are tensors, its gradient.

    `backward_op(upstream, *args, needed)` returns the gradients that are needed. `definition` computes `op` in torch
    from the same arguments.
    """

    def setup(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:tensors])
        ctx.rest = inputs[tensors:]

    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved, needed = ctx.saved_tensors, list(ctx.needs_input_grad[:tensors])
        rest = [None] * len(ctx.rest)
        if needs_definition(upstream):
            return *pull_back(lambda *inputs: definition(*inputs, *ctx.rest), saved, needed, upstream), *rest
        grads = iter(backward_op(upstream, *saved, *ctx.rest, needed))
        return *(next(grads) if need else None for need in needed), *rest

    def define_backward(upstream: Tensor, *args: Any) -> list[Tensor]:
        *options, needed = args[tensors:]
        with resumed_autograd(), torch.no_grad():
            inputs = [tensor.to(upstream.dtype) for tensor in args[:tensors]]
            grads = pull_back(lambda *inputs: definition(*inputs, *options), inputs, needed, upstream)
        wanted = [(grad, tensor) for grad, tensor, need in zip(grads, inputs, needed, strict=True) if need]
        return [tensor.new_zeros(tensor.shape) if grad is None else grad.contiguous() for grad, tensor in wanted]

    register_definition(op, definition)
    register_definition(backward_op, define_backward)
    torch.library.register_autograd(op.overload, backward, setup_context=setup, lib=_LIBRARY)
