"""Telling real tensors from the stand-ins of tracers."""

import sys
from typing import TypeVar

import torch
from torch import Tensor

from torchsim.core.internals import constant_when_compiled, dispatch_mode_active, transforms_active

_Number = TypeVar("_Number", int, float)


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


@constant_when_compiled
def is_exporting() -> bool:
    """Whether a graph is being recorded to run elsewhere: by `torch.export`, or for ONNX."""
    if torch.compiler.is_exporting():
        return True
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def fixed(number: _Number) -> _Number:
    """A number that `torch.compile(dynamic=True)` must not take for a variable.

    That is an option that shapes the graph, or a float constant that is first read inside a tile, which the compiler
    would otherwise tie to that tile's own graph.
    """
    if not torch.compiler.is_dynamo_compiling():
        return number
    from torch.fx.experimental.symbolic_shapes import guard_scalar

    return guard_scalar(number)  # type: ignore[return-value]


def fix_sides(image: Tensor) -> None:
    """Compile for this height and width alone. Tracing wavelets and blocks for any size takes minutes."""
    for side in image.shape[-2:]:
        fixed(side)
