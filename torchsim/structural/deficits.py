"""The two numbers that the family is built from, a = 1 − S₁ and b = 1 − S₂, by definition or by kernel.

With s = x + y and d = x − y, they are a = 2μd² / (μs² + μd² + 2c₁) and b = 2σd² / (σs² + σd² + 2c₂). Written so, equal
windows give exactly 0, no index exceeds 1, and a small deficit keeps its digits.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsim.core.numerics import compute_dtype, safe_divide, safe_sqrt
from torchsim.kernels import ssim as kernel
from torchsim.kernels.dispatch import use_kernel, uses_triton
from torchsim.kernels.ops import register_gradient
from torchsim.structural.scene import Scene
from torchsim.transforms.windows import Window, blur, local_moments, whole_moments

_WIDEST_FOR_TRITON = 21  # Four values for each row of the window must fit in a thread's registers.


def level(image: Tensor, mask: Tensor | None) -> Tensor:
    """The mean of each plane, as a constant to subtract so that squares do not cancel."""
    dims = tuple(range(2, image.ndim))
    image = image.detach().nan_to_num(0, 0, 0)
    if mask is None:
        return image.mean(dims, keepdim=True)
    return safe_divide((image * mask).sum(dims, keepdim=True), mask.sum(dims, keepdim=True)).detach()


def _least_shift(difference: Tensor, mask: Tensor | None) -> Tensor:
    """The value nearest 0 in each plane's span. It is 0 wherever some pixels are equal, which then stay exactly so."""
    dims = tuple(range(2, difference.ndim))
    difference = difference.detach()
    if mask is not None:
        difference = torch.where(mask != 0, difference, level(difference, mask))
    least, most = difference.amin(dims, keepdim=True), difference.amax(dims, keepdim=True)
    return (least.clamp_min(0) + most.clamp_max(0)).nan_to_num(0, 0, 0)


def _define(
    x: Tensor,
    y: Tensor,
    window: Window | None,
    mask: Tensor | None,
    low: float,
    scale: float,
    c1: float,
    c2: Tensor | float,
) -> tuple[Tensor, Tensor]:
    dtype = compute_dtype(x, y)
    x, y = x.to(dtype), y.to(dtype)
    difference = x - y
    level_x, level_y, shift = level(x, mask), level(y, mask), _least_shift(difference, mask)
    signals = torch.stack([(x - level_x) + (y - level_y), difference - shift])
    signals = signals if scale == 1 else signals * scale
    moments = whole_moments(signals, x.ndim - 2, mask) if window is None else local_moments(signals, window, mask)
    (mean_s, mean_d), (var_s, var_d) = moments
    square_s = (mean_s + ((level_x - low) + (level_y - low)) * scale).square()
    square_d = (mean_d + shift * scale).square()
    return 2 * square_d / (square_s + square_d + 2 * c1), 2 * var_d / (var_s + var_d + 2 * c2)


def _combine(a: Tensor, b: Tensor, form: int, w1: float, w2: float) -> Tensor:
    if form == kernel.SSIM:
        return a + b - a * b
    if form == kernel.STRUCTURE:
        return b
    if form == kernel.DISTANCE_2:
        return safe_sqrt(w1 * a + w2 * b)
    first, second = w1 * safe_sqrt(a), w2 * safe_sqrt(b)
    return first + second if form == kernel.DISTANCE_1 else torch.maximum(first, second)


def _define_op(
    x: Tensor, y: Tensor, vertical: Sequence[float], horizontal: Sequence[float], numbers: Sequence[float], form: int
) -> Tensor:
    low, scale, c1, c2, w1, w2 = numbers
    a, b = _define(x, y, (tuple(vertical), tuple(horizontal)), None, low, scale, c1, c2)
    return torch.stack([a, b]) if form == kernel.MAPS else _combine(a, b, form, w1, w2).mean((2, 3))


register_gradient(kernel.ssim, kernel.ssim_backward, _define_op, tensors=2)


def _fused(scene: Scene, window: Window | None, form: int, weights: Sequence[float]) -> Tensor | None:
    """The kernel's result, or None where the definition is to run."""
    x, y, low, width, _ = scene.pair
    dtype, triton = compute_dtype(x, y), uses_triton(x)
    obstacle = "masks" if scene.mask is not None else "volumes" if scene.axes == 3 else None
    if window is None:
        obstacle = 'the window "whole"'
    elif triton and max(scene.settings.sizes) > _WIDEST_FOR_TRITON:
        obstacle = f"windows over {_WIDEST_FOR_TRITON} pixels on a GPU"
    if not use_kernel("SSIM", x if x.dtype == dtype else y, obstacle) or window is None:
        return None
    read = (torch.uint8, torch.uint16, *((torch.float16, torch.bfloat16) if triton else ()))
    x, y = [image if image.dtype in read else image.to(dtype) for image in (x, y)]
    return kernel.ssim(x, y, window[0], window[1], [low, 1 / width, *scene.stabilisers(), *weights], form)


def _defined(scene: Scene, window: Window | None) -> tuple[Tensor, Tensor]:
    x, y, low, width, _ = scene.pair
    return _define(x, y, window, scene.mask, low, 1 / width, *scene.stabilisers())


def coverage(scene: Scene, window: Window | None) -> Tensor | None:
    """How much weight the mask leaves in each window."""
    if scene.mask is None:
        return None
    if window is None:
        return scene.mask.mean(tuple(range(-scene.axes, 0)), keepdim=True)
    return blur(torch.stack([scene.mask, scene.mask]), window)[0]


def pool(deficit: Tensor, weights: Tensor | None) -> Tensor:
    """The (N, C) mean of a map that is 0 at a match, with each window weighted by its `coverage`."""
    dims = tuple(range(2, deficit.ndim))
    return deficit.mean(dims) if weights is None else safe_divide((deficit * weights).sum(dims), weights.sum(dims))


def deficit_maps(scene: Scene) -> tuple[Tensor, Tensor, Tensor | None]:
    """The maps of a and b, and the weights to `pool` them with. A window that the mask empties has a = b = 0."""
    scene, window = scene.windowed()
    maps = _fused(scene, window, kernel.MAPS, (1.0, 1.0))
    a, b = _defined(scene, window) if maps is None else maps.unbind()
    weights = coverage(scene, window)
    return (a if weights is None else a * (weights != 0)), b, weights


def mean_deficit(scene: Scene, form: int, weights: Sequence[float] = (1.0, 1.0)) -> Tensor:
    """The (N, C) mean of one of the kernel's forms, which the kernel computes without a map."""
    scene, window = scene.windowed()
    means = _fused(scene, window, form, weights)
    if means is not None:
        return means
    return pool(_combine(*_defined(scene, window), form, *weights), coverage(scene, window))
