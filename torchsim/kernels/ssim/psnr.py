"""The ops of the fused PSNR kernels.

`squared_error(x, y, options)` gives the result that the options ask for, and the (N,) means of ((x − y) · scale)² that
it is made from. It takes two (N, C, H, W) batches of the types that are `readable`.
`squared_error_backward(grad_output, means, x, y, options)` gives the result's gradient to x. That to y is its negative.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.core.numerics import compute_dtype
from torchsim.kernels.devices import Numba, Triton, readable, uses_triton
from torchsim.kernels.differentiable import needs_definition
from torchsim.kernels.operation import Operation
from torchsim.kernels.toolkit.samples import noise_like, of_type

DECIBELS = 10 / math.log(10)
"""The decibels of one unit of a natural logarithm."""

LOSS_GAIN = 1e8
"""The loss is the decibels of 1 + this · MSE."""


class MSEOptions(NamedTuple):
    """What is made of the differences.

    Attributes:
        scale: The factor on each.
        form: "mse", "psnr" or "loss".
        reduction: "none", or "mean" over the batch.
    """

    scale: float
    form: str = "mse"
    reduction: str = "none"


def _empty_results(x: Tensor, y: Tensor, options: MSEOptions) -> tuple[Tensor, Tensor]:
    means = x.new_empty((x.shape[0],), dtype=compute_dtype(x, y))
    return means.new_empty(means.shape if options.reduction == "none" else ()), means


def gradient_dtype(x: Tensor, y: Tensor) -> torch.dtype:
    """The type of the result of `squared_error_backward`."""
    return x.dtype if x.dtype == y.dtype and x.is_floating_point() else compute_dtype(x, y)


def is_flat(x: Tensor, y: Tensor) -> bool:
    """Whether each image is one run of memory. The target may be shared by the batch."""
    return x.is_contiguous() and (y.is_contiguous() or y.stride()[1:] == x.stride()[1:])


def scaled_errors(x: Tensor, y: Tensor, scale: float) -> Tensor:
    """(x − y) · scale, in the type to compute in."""
    dtype = compute_dtype(x, y)
    errors = x.to(dtype) - y.to(dtype)
    return errors if scale == 1 else errors * scale


def from_means(means: Tensor, options: MSEOptions) -> Tensor:
    """The result, from each image's mean squared error. Equal images have an infinite PSNR with a zero gradient."""
    if options.form == "psnr":
        result = torch.where(means == 0, math.inf, -10 * torch.where(means == 0, 1, means).log10())
    else:
        result = DECIBELS * (LOSS_GAIN * means).log1p() if options.form == "loss" else means.clone()
    return result.mean() if options.reduction == "mean" else result


def _define(x: Tensor, y: Tensor, options: MSEOptions) -> tuple[Tensor, Tensor]:
    # Row by row first, so that the order of the sums does not depend on the batch or the threads.
    means = scaled_errors(x, y, options.scale).square().mean(-1).mean((1, 2))
    return from_means(means, options), means


def gradient_factor(shape: tuple[int, ...], options: MSEOptions) -> float:
    """What a scaled error is multiplied by, beside the slope of the form at its image's mean."""
    return 2 * options.scale / max(math.prod(shape if options.reduction == "mean" else shape[1:]), 1)


def _define_backward(grad_output: Tensor, means: Tensor, x: Tensor, y: Tensor, options: MSEOptions) -> Tensor:
    slopes = grad_output * gradient_factor(x.shape, options)
    if options.form == "psnr":
        slopes = torch.where(means == 0, 0, -DECIBELS * slopes / torch.where(means == 0, 1, means))
    elif options.form == "loss":
        slopes = DECIBELS * slopes / (means + 1 / LOSS_GAIN)
    return (scaled_errors(x, y, options.scale) * slopes[..., None, None, None]).to(gradient_dtype(x, y))


def _variant(x: Tensor, y: Tensor, options: MSEOptions) -> tuple[Any, ...]:
    return x.dtype, y.dtype, is_flat(x, y), options.form, options.reduction


def _sample(x: Tensor, y: Tensor, options: MSEOptions) -> tuple[Any, ...]:
    """The second image starts at an odd address."""
    pair = [noise_like(image, (2, 3, 37, 131), seed) for seed, image in enumerate((x, y))]
    if not is_flat(x, y):
        pair = [image[..., 1:] for image in pair]
    return *pair, options._replace(scale=0.5)


def _sample_backward(grad_output: Tensor, means: Tensor, *args: Any) -> tuple[Any, ...]:
    shape = (2,) * grad_output.ndim
    return noise_like(grad_output, shape, seed=2), noise_like(means, (2,), seed=3), *_sample(*args)


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, scale: float, form: str, reduction: str) -> Tensor:
        result, means = squared_error.op(x, y, MSEOptions(scale, form, reduction))
        ctx.save_for_backward(means, x, y)
        ctx.options = scale, form, reduction
        return result

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> Any:  # type: ignore[override]
        means, x, y = ctx.saved_tensors
        options = MSEOptions(*ctx.options)
        if needs_definition(grad_output):
            grad = _define_backward(grad_output, _define(x, y, options)[1], x, y, options)
        elif uses_triton(x):
            grad = squared_error_backward.op(grad_output, means, x, y, options)
        else:
            grad = _define_backward(grad_output, means, x, y, options)
        needs_grad = ctx.needs_input_grad
        return grad if needs_grad[0] else None, -grad if needs_grad[1] else None, None, None, None


class _SquaredError(Operation):
    """A call gives the result alone."""

    def __call__(self, *args: Any) -> Tensor:
        return self.through_op(*args) if self._takes_op(*args) else self.definition(*args)[0]

    def through_op(self, *args: Any) -> Tensor:
        x, y, options = args
        dtype = compute_dtype(x, y)
        x, y = readable(x, dtype), readable(y, dtype)
        if not x.is_contiguous() and uses_triton(x) and x.stride(1) == 1:  # Channels-last is flat in its own order.
            pair = x.movedim(1, 3), y.movedim(1, 3)
            x, y = pair if is_flat(*pair) else (x, y)
        if not (torch.is_grad_enabled() and (x.requires_grad or y.requires_grad)):
            return self.op(x, y, options)[0]
        return _Function.apply(x, y.view_as(y) if y is x else y, *options)  # The compiler refuses one tensor twice.


squared_error = _SquaredError(
    "squared_error",
    title="PSNR",
    arguments="Tensor x, Tensor y",
    settings=MSEOptions,
    returns="(Tensor, Tensor)",
    shape=_empty_results,
    cpu=Numba(
        "ssim.cpu.psnr.squared_error",
        variant=lambda x, y, options: (compute_dtype(x, y),),
        example=lambda dtype: _sample(of_type(dtype), of_type(dtype), MSEOptions(1.0)),
    ),
    cuda=Triton("ssim.cuda.psnr.squared_error", variant=_variant, sample=_sample),
)
squared_error.define(_define)

squared_error_backward = Operation(
    "squared_error_backward",
    title="PSNR",
    arguments="Tensor grad_output, Tensor means, Tensor x, Tensor y",
    settings=MSEOptions,
    returns="Tensor",
    shape=lambda grad_output, means, x, y, options: x.new_empty(x.shape, dtype=gradient_dtype(x, y)),
    cuda=Triton(
        "ssim.cuda.psnr.squared_error_backward",
        variant=lambda grad_output, means, x, y, options: _variant(x, y, options),
        sample=_sample_backward,
    ),
)
squared_error_backward.define(_define_backward)
