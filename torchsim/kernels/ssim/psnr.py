"""The op of the fused PSNR kernel.

`squared_error(x, y, settings)` gives the (N,) mean of ((x − y) · scale)² over two (N, C, H, W) batches of the types
that `kernels.ssim.contract` takes.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.core.numerics import compute_dtype
from torchsim.kernels.costs import per_value
from torchsim.kernels.devices import Numba, Triton, readable
from torchsim.kernels.operation import Operation
from torchsim.kernels.toolkit.samples import noise_like, of_type


class Scaling(NamedTuple):
    """The factor on each difference."""

    scale: float


def empty_result(x: Tensor, y: Tensor, settings: Scaling) -> Tensor:
    """An uninitialised result of `squared_error`."""
    return x.new_empty((x.shape[0],), dtype=compute_dtype(x, y))


def _sample(x: Tensor, y: Tensor, settings: Scaling) -> tuple[Any, ...]:
    return noise_like(x, (2, 2, 37, 131), seed=0), noise_like(y, (2, 2, 37, 131), seed=1), Scaling(0.5)


def scaled_errors(x: Tensor, y: Tensor, scale: float) -> Tensor:
    """(x − y) · scale, in the type to compute in."""
    dtype = compute_dtype(x, y)
    errors = x.to(dtype) - y.to(dtype)
    return errors if scale == 1 else errors * scale


class _Mean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, scale: float) -> Tensor:
        ctx.save_for_backward(x, y)
        ctx.scale = scale
        return squared_error.op(x, y, Scaling(scale))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:  # type: ignore[override]
        x, y = ctx.saved_tensors
        slopes = upstream[:, None, None, None] * (2 * ctx.scale / math.prod(x.shape[1:]))
        to_input = scaled_errors(x, y, ctx.scale) * slopes
        needs_input, needs_target, _ = ctx.needs_input_grad
        to_target = -to_input if needs_target else None
        return to_input if needs_input else None, to_target, None


class _SquaredError(Operation):
    def through_op(self, *args: Any) -> Tensor:
        x, y, settings = args
        dtype = compute_dtype(x, y)
        return _Mean.apply(readable(x, dtype), readable(y, dtype).view_as(y), settings.scale)


squared_error = _SquaredError(
    "squared_error",
    title="PSNR",
    arguments="Tensor x, Tensor y",
    settings=Scaling,
    returns="Tensor",
    shape=empty_result,
    cpu=Numba(
        "ssim.cpu.psnr.squared_error",
        cost=per_value(nanoseconds=6, floats=4),
        compiling=0.5,
        variant=lambda x, y, settings: (compute_dtype(x, y),),
        example=lambda dtype: _sample(of_type(dtype), of_type(dtype), Scaling(1.0)),
    ),
    cuda=Triton("ssim.cuda.psnr.squared_error", variant=lambda x, y, settings: (x.dtype, y.dtype), sample=_sample),
)
