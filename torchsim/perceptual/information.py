"""Visual information fidelity (VIF), in its pixel form.

In each window the input is taken for g times the target, plus noise of variance σv². With the eye's own noise σn²,
VIF = Σ log(1 + g²σy² / (σv² + σn²)) / Σ log(1 + σy² / σn²), over the windows of four scales.

Sheikh and Bovik (2006), "Image information and visual quality",
https://doi.org/10.1109/TIP.2005.859378
"""

from functools import partial

import torch
from torch import Tensor

from torchsim.core.checks import check_number
from torchsim.core.colour import grey_pair
from torchsim.core.ranges import DataRange
from torchsim.core.tiling import scores_in_batches
from torchsim.perceptual.pairs import check_size
from torchsim.transforms.windows import blur, gaussian_taps

_WINDOWS = [(gaussian_taps(size, size / 5),) * 2 for size in (17, 9, 5, 3)]
_LEAST_SIDE = 41
_EPSILON = 1e-8  # For levels from 0 to 255.
_LEAST_INFORMATION = 1e-3  # A target with less is flat. One pixel that is off by one level of 255 has about 0.5.


def _moments(signals: Tensor, window: tuple[tuple[float, ...], ...]) -> tuple[Tensor, Tensor, Tensor]:
    """From the target y and the error e = x − y: the variance of each, and their covariance. A flat y gets 0."""
    y, error = signals.unbind(0)
    powers = torch.stack([y, error, y.square(), error.square(), y * error])
    mean_y, mean_error, square_y, square_error, product = blur(powers, window).unbind(0)
    variance_y = square_y - mean_y.square()
    is_flat = variance_y < (4 * torch.finfo(y.dtype).eps * square_y.detach()).clamp_min(_EPSILON)
    return variance_y.masked_fill(is_flat, 0), square_error - mean_error.square(), product - mean_y * mean_error


def _fidelity(x: Tensor, y: Tensor, *, noise_variance: float, most_gain: float | None) -> Tensor:
    signals = 255 * torch.stack([y, x - y])
    signals = signals - signals.detach().mean((2, 3), keepdim=True)  # So that squares do not cancel.
    received = []
    sent = []
    for scale, window in enumerate(_WINDOWS):
        if scale:
            signals = blur(signals, window, stride=2)
        variance_y, variance_error, covariance = _moments(signals, window)
        gain = (1 + covariance / variance_y.clamp_min(_EPSILON)).clamp(0, most_gain)
        excess = gain - 1
        residue = (variance_error + excess * (excess * variance_y - 2 * covariance)).clamp_min(0)
        received.append((gain.square() * variance_y / (residue + noise_variance)).log1p().sum((1, 2)))
        sent.append((variance_y / noise_variance).log1p().sum((1, 2)))
    information = torch.stack(sent).sum(0)
    share = (torch.stack(received).sum(0) + _EPSILON) / (information + _EPSILON)
    errors = torch.nn.functional.mse_loss(x, y, reduction="none").mean((1, 2))
    closeness = (1 + errors * (255**2 / noise_variance)).reciprocal()
    return torch.where(information < _LEAST_INFORMATION, closeness, share)


def fidelity(
    input: Tensor, target: Tensor, *, noise_variance: float, most_gain: float | None, data_range: DataRange = None
) -> Tensor:
    """`vif`, in which any gain beyond `most_gain` counts as noise."""
    noise_variance = check_number("noise_variance", noise_variance, 0, exclusive=True)
    x, y = grey_pair(input, target, data_range)
    check_size(x.data[:, None], _LEAST_SIDE, needed_by="VIF")
    function = partial(_fidelity, noise_variance=noise_variance, most_gain=most_gain)
    return x.shaped(scores_in_batches(function, x.data, y.data, depth=16, keep_little=True))


def vif(input: Tensor, target: Tensor, *, noise_variance: float = 2.0, data_range: DataRange = None) -> Tensor:
    """The share of the target's information that the input's luma still carries: 1 at a match.

    More contrast without more noise scores above 1. A flat target holds no information to share, so there the
    score is σn² / (σn² + the mean squared error), with σn² the `noise_variance`, which is 1 only at a match.

    Args:
        input, target: Images of at least 41×41 pixels. The order matters.
        noise_variance: That of the eye's own noise, for levels from 0 to 255.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.

    Returns:
        (N,) scores, or a scalar for one image.

    Examples:
        >>> image = torch.rand(3, 48, 48)
        >>> vif(image, image)
        tensor(1.)
    """
    return fidelity(input, target, noise_variance=noise_variance, most_gain=None, data_range=data_range)
