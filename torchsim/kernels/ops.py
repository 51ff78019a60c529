"""Registering kernels with `torch.library`, so that they compose with autograd and `torch.compile`."""

import importlib
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Annotated, Any, NamedTuple, get_type_hints

import torch
from torch import Tensor, nn

from torchsim.core.backends import backend
from torchsim.core.internals import is_batched, profiler_active, resumed_autograd, transforms_active
from torchsim.core.tiling import pull_back
from torchsim.core.tracing import is_plain_eager
from torchsim.kernels import guard
from torchsim.kernels.dispatch import prefer_kernel

Size = Annotated[int, "size"]
"""A setting that follows the size of an image, so that one compiled graph must serve many of its values."""

# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
_LIBRARY = torch.library.Library("torchsim", "FRAGMENT")
_SCHEMA_TYPES = {int: "int", Size: "SymInt", float: "float", bool: "bool", str: "str", tuple[float, ...]: "float[]"}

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


def _is_record(kind: Any) -> bool:
    return hasattr(kind, "_fields")


def _schema_fields(record: Any) -> list[str]:
    """The type and the name of each field. A record within the record gives its own fields."""
    fields = []
    for name, kind in get_type_hints(record, include_extras=True).items():
        fields += _schema_fields(kind) if _is_record(kind) else [f"{_SCHEMA_TYPES[kind]} {name}"]
    return fields


def _is_plain(tensor: Tensor | None) -> bool:
    return tensor is None or (type(tensor) in (Tensor, nn.Parameter) and not tensor.is_neg() and not tensor.is_meta)


class Op:
    """The op `torchsim::name`, whose kernels are imported on the first call. It has no gradient of its own.

    Args:
        arguments, returns: The two halves of its schema.
        kernel: "module.function" under `kernels.cpu`, and under `kernels.cuda` if there is `triton`.
        shape: Gives uninitialised results from the same arguments.
        settings: A `NamedTuple` that all these functions take after the `arguments`. The schema lists its fields by
            name, and those of any `NamedTuple` in it.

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
        self._inner_records: dict[str, Any] = {}
        if settings:
            self._inner_records = {field: kind for field, kind in get_type_hints(settings).items() if _is_record(kind)}
            arguments = ", ".join([arguments, "*", *_schema_fields(settings)])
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
        for name, record in self._inner_records.items():
            values[name] = record(*[values.pop(field) for field in record._fields])
        return *args, self._settings(**values)

    def _on_triton(self, *args: Any) -> Any:
        return _kernel("cuda", self._path)(*args)

    def _run(self, *args: Any) -> Any:
        if self.guard and guard.uses_triton(args[0]):
            return self.guard(*args)
        return _kernel("cpu", self._path)(*args)

    def dispatched(self, *args: Any) -> Any:
        """Call the op through torch's dispatcher."""
        if not self._settings:
            return self.overload(*args)
        *tensors, settings = args
        fields = {name: getattr(settings, name) for name in settings._fields}
        for name in self._inner_records:
            inner = fields.pop(name)
            fields.update({field: getattr(inner, field) for field in inner._fields})
        return self.overload(*tensors, **fields)

    def __call__(self, *args: Any) -> Any:
        # The dispatcher would take longer than a small kernel, so it is left out where nobody could tell.
        if self._settings and is_plain_eager() and not profiler_active() and all(map(_is_plain, args[:-1])):
            return self._run(*args)
        return self.dispatched(*args)


def register_definition(op: Op, definition: Callable[..., Any]) -> None:
    """Give an op the torch function that its Triton kernel, if any, is checked against, and that stands in for it."""
    if op.guard:
        op.guard.definition = definition


def needs_definition(upstream: Tensor) -> bool:
    """Whether a backward must come from the definition, since its result is to be differentiated or is batched."""
    if torch.compiler.is_compiling():
        return False
    return torch.is_grad_enabled() or transforms_active() or is_batched(upstream)


class DifferentiableOp:
    """The op `torchsim::name` from tensors and settings to one tensor, and the op for its gradient.

    Beside the kernel `function(*tensors, settings)` stands `function_backward(upstream, *tensors, needed, settings)`,
    which gives a list of the gradients that are `needed`. The other arguments are those of `Op`.
    """

    def __init__(
        self,
        name: str,
        *,
        tensors: Sequence[str],
        settings: Any,
        kernel: str,
        shape: Callable[..., Tensor],
        triton: OnTriton | None = None,
    ) -> None:
        arguments = ", ".join(f"Tensor {tensor}" for tensor in tensors)
        self.forward = Op(
            name,
            arguments=arguments,
            returns="Tensor",
            kernel=kernel,
            shape=shape,
            settings=settings,
            triton=triton,
        )
        self.backward = Op(
            f"{name}_backward",
            arguments=f"Tensor upstream, {arguments}, bool[] needed",
            returns="Tensor[]",
            kernel=f"{kernel}_backward",
            shape=_empty_gradients,
            settings=settings,
            triton=triton and _for_backward(triton, shape),
        )

    def __call__(self, *args: Any) -> Tensor:
        return self.forward.dispatched(*args)

    def run(self, operation: str, *args: Any, fits_triton: bool = True) -> Tensor:
        """The kernel where `dispatch.prefer_kernel` takes it, and else the definition."""
        is_served = prefer_kernel(operation, args[0]) and (fits_triton or not guard.uses_triton(args[0]))
        return self(*args) if is_served else self.definition(*args)

    def define(self, definition: Callable[..., Tensor]) -> None:
        """Give the op its definition in torch, which also serves second derivatives and batched gradients."""

        def setup(ctx: Any, inputs: Sequence[Tensor], keyword_only_inputs: dict[str, Any], output: Tensor) -> None:
            ctx.save_for_backward(*inputs)
            (ctx.settings,) = self.forward.packed((), keyword_only_inputs)

        def by_definition(upstream: Tensor, tensors: Sequence[Tensor], needed: Sequence[bool], settings: Any) -> Any:
            with backend("torch"):
                return pull_back(lambda *inputs: definition(*inputs, settings), tensors, needed, upstream)

        def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
            tensors = ctx.saved_tensors
            needed = list(ctx.needs_input_grad[: len(tensors)])
            if needs_definition(upstream):
                return tuple(by_definition(upstream, tensors, needed, ctx.settings))
            grads = iter(self.backward.dispatched(upstream, *tensors, needed, ctx.settings))
            return tuple(next(grads) if need else None for need in needed)

        def define_backward(upstream: Tensor, *args: Any) -> list[Tensor]:
            *tensors, needed, settings = args
            with resumed_autograd(), torch.no_grad():
                grads = by_definition(upstream, tensors, needed, settings)
            filled = [torch.zeros_like(t) if grad is None else grad for t, grad in zip(tensors, grads, strict=True)]
            return [grad.contiguous() for grad in only_needed(filled, needed)]

        self.definition = definition
        register_definition(self.forward, definition)
        register_definition(self.backward, define_backward)
        torch.library.register_autograd(self.forward.overload, backward, setup_context=setup, lib=_LIBRARY)


def only_needed(gradients: Sequence[Tensor], needed: Sequence[bool]) -> list[Tensor]:
    """The result of a backward kernel, from one gradient for each tensor."""
    return [gradient for gradient, need in zip(gradients, needed, strict=True) if need]


def _empty_gradients(upstream: Tensor, *args: Any) -> list[Tensor]:
    *tensors, needed, _ = args
    return [tensor.new_empty(tensor.shape) for tensor in only_needed(tensors, needed)]


def _for_backward(forward: OnTriton, shape: Callable[..., Tensor]) -> OnTriton:
    """The check of a backward op, from that of its forward op and the shape of that op's result."""

    def variant(upstream: Tensor, *args: Any) -> Hashable:
        *tensors, needed, settings = args
        return forward.variant(*tensors, settings), *needed

    def sample(upstream: Tensor, *args: Any) -> tuple[Any, ...]:
        *tensors, needed, settings = args
        *small, settings = forward.sample(*tensors, settings)
        return guard.noise_like(upstream, shape(*small, settings).shape, seed=9), *small, needed, settings

    return OnTriton(forward.operation, variant, sample)
