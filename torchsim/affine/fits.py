"""Fits of blocks in pairs, the whole matrix where it is small, and the SSIM of wavelets.

Glew (2011), "Self-similarity of images and non-local image processing", master's thesis
"""

import math
import os
from typing import Unpack

import torch
from torch import Tensor

from torchsim.affine.model import Fit, FitOptions, make_model
from torchsim.affine.pairs import Pairs, check_vectors, make_pairs
from torchsim.core.checks import check_number, times
from torchsim.core.numerics import safe_divide


def fit_blocks(ranges: Tensor, domains: Tensor, **options: Unpack[FitOptions]) -> Fit:
    """Fit each range block x by its own domain block y, as αy + β.

    Args:
        ranges, domains: (..., values) floats of range 1. The leading axes broadcast.
        **options: `fit`, `criterion`, `max_alpha`, `zero_mean` and `constants`; see `torchsim.affine.FitOptions`.

    Returns:
        `.alpha`, `.beta` and `.score`, each with the leading axes. The score is the RMS error, or the SSIM.

    Examples:
        >>> fit_blocks(torch.tensor([0.5, 0.25, 0.0]), torch.tensor([0.0, 0.5, 1.0]))
        Fit(alpha=tensor(-0.5000), beta=tensor(0.5000), score=tensor(0.))
    """
    x, y, _ = check_vectors(ranges, domains, 1)
    model = make_model(options, x.shape[-1], x.dtype)
    return model.paired(model.describe(x), model.describe(y))


def _memory(device: torch.device) -> float:
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "meta" or not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _all_three(tile: Pairs) -> Tensor:
    alpha, cost = tile.costs()
    return torch.stack([alpha, tile.beta(alpha), tile.model.score(cost)], -1)


def fit_all(ranges: Tensor, domains: Tensor | None = None, **options: Unpack[FitOptions]) -> Fit:
    """Fit every range block by every domain block, and hold the whole matrix.

    Args:
        ranges: (..., R, values) floats of range 1.
        domains: (..., D, values) floats. By default the ranges, and then the diagonal fits each block by itself.
        **options: `fit`, `criterion`, `max_alpha`, `zero_mean` and `constants`; see `torchsim.affine.FitOptions`.

    Returns:
        `.alpha`, `.beta` and `.score` as for `fit_blocks`, each (..., R, D).

    Raises:
        ValueError: The matrices would not fit in the device's memory.

    Examples:
        The second block is the first at half the contrast:

        >>> fit_all(torch.tensor([[0.0, 0.5, 1.0], [0.0, 0.25, 0.5]])).alpha
        tensor([[1.0000, 2.0000],
                [0.5000, 1.0000]])
    """
    x, y, lead = check_vectors(ranges, ranges if domains is None else domains, 2)
    shape = (*lead, x.shape[-2], y.shape[-2])
    needed = 6 * math.prod(shape) * x.element_size()  # Three matrices, as tiles and then joined.
    if needed > _memory(x.device):
        raise ValueError(
            f"the {times(shape)} matrices of fits need {needed / 1e9:,.0f} GB, more than the {x.device.type} has; "
            "use fit_statistics, best_matches or weighted_average, which never hold them"
        )
    pairs, _ = make_pairs(ranges, domains, options)
    return Fit(*pairs.map_rows(_all_three).view(*shape, 3).unbind(-1))


def _products(input: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Σ a·c* and Σ |a|² + |c|² along the last axis."""
    first, second = [t.real if isinstance(t, Tensor) and t.is_complex() else t for t in (input, target)]
    checked, _, _ = check_vectors(first, second, axes=1)
    dtype = checked.dtype
    a, c = [t.to(torch.promote_types(t.dtype, dtype)) for t in (input, target)]
    return (a * c.conj()).sum(-1), (a * a.conj() + c * c.conj()).real.sum(-1)


def wavelet_ssim(input: Tensor, target: Tensor, *, constant: float = 0.03**2) -> Tensor:
    """The SSIM of two sets of N wavelet coefficients: (2Σac*/(N − 1) + C) / (Σ(|a|² + |c|²)/(N − 1) + C).

    See Glew (2011), 3.2.3 and B.2.1.

    Args:
        input, target: The (..., N) real or complex coefficients a and c. The leading axes broadcast.
        constant: C, in the coefficients' units squared. The default suits images of range 1.

    Returns:
        Scores with the leading axes, from −1 to 1 at a match. Complex coefficients give complex scores.

    Examples:
        >>> details = torch.tensor([0.5, -0.25, 0.25])
        >>> wavelet_ssim(torch.stack([details, 2 * details, -details]), details, constant=0)
        tensor([ 1.0000,  0.8000, -1.0000])
    """
    cross, energy = _products(input, target)
    scaled = check_number("constant", constant, 0) * max(input.shape[-1] - 1, 1)
    return 1 - safe_divide(energy - 2 * cross, energy + scaled)


def complex_wavelet_ssim(input: Tensor, target: Tensor, *, constant: float = 0) -> Tensor:
    """(2|Σac*| + C) / (Σ(|a|² + |c|²) + C), which ignores a common turn of phase (Glew 2011, B.2.2).

    Args:
        input, target: As for `wavelet_ssim`.
        constant: C, in the coefficients' units squared.

    Returns:
        Real scores with the leading axes, from 0 to 1 at a match.

    Examples:
        A quarter turn costs nothing, and twice the size does:

        >>> details = torch.tensor([1 + 1j, 2 - 1j])
        >>> complex_wavelet_ssim(torch.stack([1j * details, 2 * details]), details)
        tensor([1.0000, 0.8000])
    """
    cross, energy = _products(input, target)
    return 1 - safe_divide((energy - 2 * cross.abs()).clamp_min(0), energy + check_number("constant", constant, 0))
