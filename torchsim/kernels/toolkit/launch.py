"""Declaring and starting a Triton kernel."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl

WARPS = 4


def entry(function: Callable[..., None]) -> Any:
    """A kernel whose machine code depends on its `constexpr` arguments and its types, and on nothing else.

    Triton would otherwise compile anew for sizes of 1 or multiples of 16 and for aligned pointers, and the code that
    passed the check on first use would not be the code that runs. Declare what may pass 2³¹ as `tl.int64`.
    """
    parameters = inspect.signature(function).parameters.values()
    variables = [parameter.name for parameter in parameters if parameter.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=variables, do_not_specialize_on_alignment=variables)


def strided(name: str, tensor: torch.Tensor, axes: Sequence[str]) -> dict[str, Any]:
    """A tensor and its strides as arguments, such as x, x_row and x_column."""
    return {name: tensor, **{f"{name}_{axis}": stride for axis, stride in zip(axes, tensor.stride(), strict=True)}}


def launch(kernel: Any, programs: int, *, warps: int = WARPS, **named: Any) -> None:
    """Run `programs` copies of a kernel on the device of its tensors, in that device's current stream."""
    if programs:
        device = next(value.device for value in named.values() if isinstance(value, torch.Tensor))
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            kernel[(programs,)](**named, num_warps=warps)
