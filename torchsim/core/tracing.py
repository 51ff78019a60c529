"""Telling real tensors from the stand-ins of tracers."""

import sys
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsim.core.internals import constant_when_compiled, dispatch_mode_active, is_in_export, transforms_active

_Number = TypeVar("_Number", int, float)
_Record = TypeVar("_Record", bound=NamedTuple)
_CAN_FIX = torch.__version__ >= "2.9"  # The compiler of torch 2.6 cannot follow `guard_scalar`.


def is_plain_eager() -> bool:
    """Whether no compiler, tracer, dispatch mode or `torch.func` transform is at work."""
    return not (
        torch.compiler.is_compiling() or torch.jit.is_tracing() or transforms_active() or dispatch_mode_active()
    )


def holds_values(tensor: Tensor) -> bool:
    """False unless `is_plain_eager`, and for meta, fake and other wrapper tensors."""
    if not is_plain_eager():
        return False
    is_wrapper = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    return not (tensor.is_meta or is_wrapper)


def is_known_empty(marks: Tensor) -> bool:
    """Whether there is no mark, where that can be seen without waiting for a device or breaking a graph."""
    return marks.is_cpu and holds_values(marks) and not marks.numpy().any()


@constant_when_compiled
def is_exporting() -> bool:
    """Whether a graph is being recorded to run elsewhere: by `torch.export`, or for ONNX."""
    if is_in_export():
        return True
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def fixed(number: _Number) -> _Number:
    """A number that `torch.compile(dynamic=True)` must not take for a variable.

    That is an option that shapes the graph, or a float constant that is first read inside a tile, which the compiler
    would otherwise tie to that tile's own graph.
    """
    if not (_CAN_FIX and torch.compiler.is_dynamo_compiling()):
        return number
    from torch.fx.experimental.symbolic_shapes import guard_scalar

    return guard_scalar(number)  # type: ignore[return-value]


def is_among(size: int, *allowed: int) -> bool:
    """`size in allowed`, which the compiler of torch 2.11 takes for false where only the `allowed` sizes vary."""
    return any([size == each for each in allowed])  # noqa: C419 - Older compilers follow no generator.


def replaced(record: _Record, **changes: Any) -> _Record:
    """`NamedTuple._replace`, which the compiler of torch 2.6 cannot follow. It is for the SSIM family's path."""
    fields = zip(type(record)._fields, record, strict=True)
    return type(record)(*[changes.get(name, value) for name, value in fields])


def fix_sides(image: Tensor) -> None:
    """Compile for this height and width alone. Tracing wavelets and blocks for any size takes minutes."""
    for side in image.shape[-2:]:
        fixed(side)
