"""The edge and bar filters of the Root Filter Set (Varma and Zisserman 2005)."""

from collections.abc import Iterator
from typing import get_args

import numpy as np
import torch
from torch import Tensor

from torchsim.core.checks import check_choice, times
from torchsim.core.constants import Table
from torchsim.core.images import check_tensor
from torchsim.core.numerics import compute_dtype
from torchsim.transforms.borders import Border, pad

SUPPORT = 49


def _bank() -> np.ndarray:
    """(6, 8, 49, 49): edges then bars, at deviations (1, 3), (2, 6) and (4, 12), in eight orientations over 180°."""
    down, across = np.mgrid[:SUPPORT, :SUPPORT] - SUPPORT // 2
    angle, sigma = np.pi * np.arange(8)[:, None, None] / 8, np.array([1.0, 2.0, 4.0])[:, None, None, None]
    along, over = np.cos(angle) * across - np.sin(angle) * down, np.sin(angle) * across + np.cos(angle) * down
    envelope = np.exp(-((along / 3) ** 2 + over**2) / (2 * sigma**2))
    filters = np.concatenate([-over * envelope, (over**2 - sigma**2) * envelope])
    filters = filters - filters.mean((-2, -1), keepdims=True)
    return filters / np.abs(filters).sum((-2, -1), keepdims=True)


def _fast_length(length: int) -> int:
    """The next length that is a power of two times one of a few small numbers with no prime factor over 5."""
    candidates = []
    for candidate in (1, 3, 5, 9, 15, 25, 27, 45):
        while candidate < length:  # Comparisons alone, so that one compiled graph serves all lengths up to the result.
            candidate *= 2
        candidates.append(candidate)
    return min(candidates)


def _spectrum_values(height: int, width: int, kind: int) -> np.ndarray:
    values = np.fft.rfft2(_bank()[kind], (height, width))
    return np.stack([values.real, values.imag], -1)


_spectra = Table(_spectrum_values, shape=lambda height, width, kind: (8, height, width // 2 + 1, 2))


def filtered(image: Tensor, border: Border) -> Iterator[Tensor]:
    """The (..., 8, h, w) responses to each of the six kinds of filter in turn, so that few are held at once."""
    check_choice("border", border, get_args(Border))
    if check_tensor("image", image).ndim < 2 or min(image.shape[-2:]) < (SUPPORT if border == "valid" else 1):
        raise ValueError(f"image is {times(image.shape[-2:])}, smaller than the {SUPPORT}×{SUPPORT} filters")
    image = pad(image.to(compute_dtype(image)), [(SUPPORT // 2, SUPPORT // 2)] * 2, border)
    height, width = image.shape[-2:]
    size = _fast_length(height), _fast_length(width)
    spectrum = torch.fft.rfft2(image - image[..., :1, :1].detach(), size).unsqueeze(-3)  # Each filter sums to 0.
    for kind in range(6):
        filters = torch.view_as_complex(_spectra(*size, kind, like=image))
        yield torch.fft.irfft2(spectrum * filters, size)[..., SUPPORT - 1 : height, SUPPORT - 1 : width]


def rfs_filters(*, dtype: torch.dtype = torch.float32) -> Tensor:
    """The (6, 8, 49, 49) filters, each of zero mean and unit L1 norm.

    The first axis has edges and then bars, each at three scales. The second turns them counter-clockwise from
    horizontal in steps of 22.5°.
    """
    return torch.tensor(_bank(), dtype=dtype)


def rfs_responses(image: Tensor, *, border: Border = "reflect") -> Tensor:
    """The (..., 6, 8, H, W) convolutions of a (..., H, W) image with `rfs_filters`, by FFT."""
    return torch.stack(list(filtered(image, border)), -4)


def rfs_max_responses(image: Tensor, *, border: Border = "reflect") -> Tensor:
    """The (..., 6, H, W) largest size of response over the orientations, which hardly changes when the image turns."""
    return torch.stack([responses.abs().amax(-3) for responses in filtered(image, border)], -3)
