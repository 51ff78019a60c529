"""The windowed moments that SSIM is made of, for images of range 1, taken so that float32 keeps its digits.

Each function takes inputs that are in floats and have their border.
"""

import torch
from torch import Tensor

from torchsim.core.numerics import safe_sqrt, weighted_mean
from torchsim.structural.inputs import SSIMInputs
from torchsim.transforms.windows import Moments, exact_local_moments, local_moments, whole_moments


def _level(image: Tensor, mask: Tensor | None) -> Tensor:
    """The mean of each plane, as a constant to subtract so that squares do not cancel."""
    return weighted_mean(image.detach().nan_to_num(0, 0, 0), mask, axes=image.ndim - 2, keepdim=True).detach()


def _least_shift(difference: Tensor, mask: Tensor | None) -> Tensor:
    """The value nearest 0 in each plane's span. It is 0 wherever some pixels are equal, which then stay exactly so."""
    dims = tuple(range(2, difference.ndim))
    difference = difference.detach()
    if mask is not None:
        difference = torch.where(mask != 0, difference, _level(difference, mask))
    least = difference.amin(dims, keepdim=True)
    most = difference.amax(dims, keepdim=True)
    return (least.clamp_min(0) + most.clamp_max(0)).nan_to_num(0, 0, 0)


def sum_and_difference(inputs: SSIMInputs) -> tuple[Moments, Moments]:
    """The moments of x + y and of x − y."""
    x, y, low, span, _ = inputs.pair
    mask = inputs.mask
    window = inputs.settings.window
    difference = x - y
    scale = 1 / span
    level_x = _level(x, mask)
    level_y = _level(y, mask)
    shift = _least_shift(difference, mask)
    signals = torch.stack([(x - level_x) + (y - level_y), difference - shift])
    if isinstance(scale, Tensor) or scale != 1:
        signals = signals * scale
    if window is None:
        means, variances = whole_moments(signals, inputs.axes, mask)
    else:
        means, variances = local_moments(signals, window, mask)
    sum_mean = means[0] + ((level_x - low) + (level_y - low)) * scale
    return Moments(sum_mean, variances[0]), Moments(means[1] + shift * scale, variances[1])


def deviations(inputs: SSIMInputs) -> Tensor:
    """The (2, N, C, ...) standard deviations of x and of y, which are exactly 0 in a constant window."""
    x, y, _, span, _ = inputs.pair
    mask = inputs.mask
    window = inputs.settings.window
    signals = torch.stack([x - _level(x, mask), y - _level(y, mask)]) / span
    moments = (
        whole_moments(signals, inputs.axes, mask) if window is None else exact_local_moments(signals, window, mask)
    )
    return safe_sqrt(moments.variance)
