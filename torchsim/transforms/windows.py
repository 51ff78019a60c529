"""Separable windows, and the means and variances of images under them."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.constants import constant
from torchsim.core.numerics import faint_weight, full_precision, may_lose_bits, safe_divide, weighted_mean

Window: TypeAlias = tuple[tuple[float, ...], ...]
"""The taps along each spatial axis. Each axis is symmetric and sums to 1."""


class Moments(NamedTuple):
    """Weighted means and population variances, one for each place where the window fits."""

    mean: Tensor
    variance: Tensor


def gaussian_taps(size: int, sigma: float) -> tuple[float, ...]:
    """`size` samples of a centred Gaussian, scaled to sum to 1."""
    squares = [(index - (size - 1) / 2) ** 2 for index in range(size)]
    taps = [math.exp((squares[size // 2] - square) / (2 * sigma**2)) for square in squares]
    total = sum(taps)
    return tuple([tap / total for tap in taps])


def uniform_taps(size: int) -> tuple[float, ...]:
    """`size` equal taps that sum to 1."""
    return (1 / size,) * size


def blur(planes: Tensor, window: Window, stride: int = 1) -> Tensor:
    """The weighted mean under each window that fits in the last two or three axes, or under every `stride`-th."""
    axes = len(window)
    lead, sizes = planes.shape[:-axes], planes.shape[-axes:]
    if planes.numel() == 0:
        return planes.view(*lead, *[(size - len(taps)) // stride + 1 for size, taps in zip(sizes, window, strict=True)])
    if planes.device.type == "cpu" and may_lose_bits(planes, convolution=True):
        return blur(planes.double(), window, stride).float()
    # With every plane as a channel of one image, the convolutions are depthwise. On CUDA, torch runs those outside
    # cuDNN, and so without TF32, if they are channels-first and have two channels or more. On a CPU channels-last is
    # several times faster.
    if math.prod(lead) == 1:
        return blur(torch.stack([planes, planes]), window, stride)[0]
    stack = planes.reshape(1, -1, *sizes).contiguous()
    if planes.device.type == "cpu" and planes.dtype == torch.float32:
        stack = stack.movedim(1, -1).contiguous().movedim(-1, 1)
    convolve = functional.conv2d if axes == 2 else functional.conv3d
    with full_precision(planes):
        for axis, taps in enumerate(window):
            shape = [len(taps) if other == axis else 1 for other in range(axes)]
            weight = constant(taps, planes).view(shape).expand(stack.shape[1], 1, *shape)
            strides = [stride if other == axis else 1 for other in range(axes)]
            stack = convolve(stack, weight, stride=strides, groups=stack.shape[1])
    return stack.contiguous().view(*lead, *stack.shape[2:])


def filter_each(planes: Sequence[Tensor], down: tuple[float, ...], across: tuple[float, ...]) -> Tensor:
    """Correlate each of two or more (N, H, W) planes with its own separable filter where it fits, to (N, K, h, w).

    `down` and `across` hold the taps of one filter after another. The convolutions are depthwise, as in `blur`.
    """
    first = planes[0]
    count = len(planes)
    if first.device.type == "cpu" and may_lose_bits(first, convolution=True):
        return filter_each([plane.double() for plane in planes], down, across).float()
    stack = torch.stack(list(planes), 1)
    if first.device.type == "cpu" and first.dtype == torch.float32:
        stack = stack.movedim(1, -1).contiguous().movedim(-1, 1)
    with full_precision(first):
        stack = functional.conv2d(stack, constant(down, first).view(count, 1, -1, 1), groups=count)
        stack = functional.conv2d(stack, constant(across, first).view(count, 1, 1, -1), groups=count)
    return stack.contiguous()


def local_moments(signals: Tensor, window: Window, mask: Tensor | None = None) -> Moments:
    """Moments from two blurs, E[v²] − E[v]². That cancels unless `signals` lie about zero, so centre them first.

    `mask` weights each pixel, and each window is renormalised. A window with no weight has mean and variance 0.
    """
    powers = torch.stack([signals, signals.square()])
    if mask is None:
        mean, square = blur(powers, window)
    else:
        sums = blur(powers * mask, window)
        weights = blur(mask, window)
        is_faint = weights < faint_weight(weights.dtype)
        sums, weights = [torch.where(is_faint, part.detach(), part) for part in (sums, weights)]
        mean, square = safe_divide(sums, weights)
    return Moments(mean, (square - mean.square()).clamp_min(0))


def exact_local_moments(signals: Tensor, window: Window, mask: Tensor | None = None) -> Moments:
    """As `local_moments`, by Welford's update, tap by tap. Slower, but a constant window has a variance of exactly 0.

    Use it for a standard deviation, where the root of rounding noise would show.
    """
    moments = Moments(signals, torch.zeros_like(signals))
    weights = signals.new_ones(()) if mask is None else mask
    for axis, taps in enumerate(window, -len(window)):
        count = moments.mean.shape[axis] - len(taps) + 1
        mean = variance = seen = signals.new_zeros(())
        for index, tap in enumerate(taps):
            weight = tap * (weights if mask is None else weights.narrow(axis, index, count))
            seen = seen + weight
            share = safe_divide(weight, seen)
            step = moments.mean.narrow(axis, index, count) - mean
            mean = mean + share * step
            within = moments.variance.narrow(axis, index, count)
            variance = variance + share * (within + (1 - share) * step.square() - variance)
        moments = Moments(mean, variance)
        weights = seen
    return moments


def whole_moments(signals: Tensor, axes: int, mask: Tensor | None = None) -> Moments:
    """Moments under one uniform window that covers the last `axes` axes, which are kept with size 1."""
    mean = weighted_mean(signals, mask, axes=axes, keepdim=True)
    return Moments(mean, weighted_mean((signals - mean).square(), mask, axes=axes, keepdim=True))
