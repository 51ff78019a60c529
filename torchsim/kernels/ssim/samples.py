"""The small inputs on which the SSIM kernels are compiled and checked."""

from typing import Any

import torch
from torch import Tensor

from torchsim.kernels.ssim import contract
from torchsim.kernels.ssim.contract import BackwardOptions, SSIMOptions, Window, half_side
from torchsim.kernels.toolkit.samples import noise_like, of_type

CPU_VARIANTS = tuple((dtype, axes) for dtype in (torch.float32, torch.float64) for axes in (4, 5))
"""Volumes have a kernel of their own, so that only those who need it compile it."""

_LEAST_PLAIN = 2e-5, 5e-4  # Under these stabilisers, plain sums would cancel too far even within the range.


def tries_plain_sums(options: SSIMOptions) -> bool:
    """Whether the call is a loss with its gradient. The root in a distance would magnify their rounding."""
    is_loss = options.reduction == "batch" and (any(options.needs_grad))
    is_stable = options.c1 >= _LEAST_PLAIN[0] and options.c2 >= _LEAST_PLAIN[1]
    return is_loss and is_stable and options.form in ("ssim", "l1_ssim")


def variant(*args: Any) -> tuple[Any, ...]:
    """What makes Triton compile another kernel."""
    x, y, mask, spans, grad_output, options = contract.arguments(args)
    kinds = x.dtype, y.dtype, None if mask is None else mask.dtype, spans is None, grad_output is None
    sizes = *map(len, options.window), len(options.weights)
    return kinds, sizes, options.border, options.form, options.downsample, options.needs_grad, tries_plain_sums(options)


def sample(*args: Any) -> tuple[Any, ...]:
    """Wide enough for two programs, and with odd sides.

    The pair is alike but for an offset. Between unrelated images SSIM is near 0, whatever its luminance term.
    """
    x, y, mask, spans, grad_output, options = contract.arguments(args)
    halvings = len(options.weights) - 1 if contract.is_multiscale(options) else 0
    *others, wide = [len(taps) << halvings for taps in contract.window_of(options)]
    shape = (1, 2, *[side + 1 | 1 for side in others], wide + 66 | 1)
    are_floats = x.is_floating_point() and y.is_floating_point()
    small = options._replace(low=0.0, span=1.0 if are_floats else 255.0, c1=1e-4, c2=9e-4)
    if not contract.is_multiscale(options):
        small = small._replace(weights=(0.7, 0.4))
    if small.reduction == "batch" and not tries_plain_sums(options):
        small = small._replace(c1=_LEAST_PLAIN[0] / 2)  # So that it does not try them either.
    floats = x.new_empty((0,), dtype=torch.float32)
    shared, own = [noise_like(floats, shape, seed) for seed in (0, 1)]
    x = (small.span * (0.35 * shared + 0.25 * own + 0.4)).to(x.dtype)
    y = (small.span * 0.6 * shared).to(y.dtype)
    if mask is not None:
        mask = (noise_like(floats, shape, seed=2) > 0.3).to(mask.dtype)
    if spans is not None:
        spans = spans.new_full((1,), small.span)
    if grad_output is not None:
        grad_output = noise_like(grad_output, contract.result_shapes(shape, small, on_triton=False)[0], seed=3)
    return *(x, y, mask, spans, grad_output)[: len(args) - 1], small


def sample_backward(
    gradient: Tensor, grad_output: Tensor, weights: Tensor | None, coarse: Tensor | None, options: BackwardOptions
) -> tuple[Any, ...]:
    """With odd sides, and a factor for each plane."""
    shapes = (2, 2, 5, 7), (2, 2), (2, 2), (2, 2, half_side(5, options.downsample), half_side(7, options.downsample))
    tensors = zip((gradient, grad_output, weights, coarse), shapes, strict=True)
    small = [
        None if like is None else 0.5 + noise_like(like, shape, seed) for seed, (like, shape) in enumerate(tensors)
    ]
    return *small, options._replace(in_place=False)


def _example_options(axes: int, form: str) -> SSIMOptions:
    """With a border to fold, which has compiled code of its own."""
    taps = 0.1, 0.2, 0.4, 0.2, 0.1
    window = Window(taps if axes == 5 else (), taps, taps)
    return SSIMOptions(window, "reflect", form, low=0.0, span=1.0, c1=1e-4, c2=9e-4, needs_grad=(True, True))


def example_mean(dtype: torch.dtype, axes: int) -> tuple[Any, ...]:
    """For images, with their halves."""
    options = _example_options(axes, "ssim")._replace(downsample=None if axes == 5 else "ceil")
    return sample(of_type(dtype), of_type(dtype), None, None, options)


def example_maps(dtype: torch.dtype, axes: int) -> tuple[Any, ...]:
    """Their backward."""
    return sample(of_type(dtype), of_type(dtype), None, None, of_type(dtype), _example_options(axes, "deficits"))


def example_backward(dtype: torch.dtype, axes: int) -> tuple[Any, ...]:
    """For images, with the gradient of their halves."""
    gradient = noise_like(of_type(dtype), (1, 2, *[3] * (axes - 4), 5, 21), seed=0)
    coarse = noise_like(gradient, (1, 2, 3, 11), seed=2) if axes == 4 else None
    return gradient, noise_like(gradient, (1, 2), seed=1), None, coarse, BackwardOptions("ceil", in_place=False)
