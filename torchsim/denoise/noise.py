"""Estimating the deviation of white noise, from wavelet details, or from blocks as Vrscay (2008) does.

Vrscay (2008), "A simple model for affine self-similarity of images and its applications"
"""

from typing import Literal

import torch
from torch import Tensor

from torchsim.core.checks import check_choice, times
from torchsim.core.images import as_batch
from torchsim.core.numerics import centre, compute_dtype, quantile, safe_sqrt
from torchsim.core.tracing import fix_sides
from torchsim.denoise.absent import any_in_boxes, any_within, filled, find_gaps
from torchsim.transforms.blocks import extract_blocks
from torchsim.transforms.wavelets import analyse

_MEDIAN_OF_NORMAL = 0.6744897501960817  # The median of |z| for a standard normal z.
_LEAST_CELLS = 64  # With fewer noisy cells than this, the image is taken as a whole.


def _noisy_cells(batch: Tensor, absent: Tensor) -> Tensor:
    """Which 2×2 cells lie clear of areas without noise, such as padding, masks, clipped highlights and renders.

    The edges of those areas are left out with them, so that a clean drawing is not taken for noise.
    """
    (top_left, top_right), (bottom_left, bottom_right) = extract_blocks(batch.detach(), 2).permute(4, 5, 0, 1, 2, 3)
    twist = ((top_left - top_right) - (bottom_left - bottom_right)).abs()
    rounding = 4 * torch.finfo(batch.dtype).eps * top_left.abs()
    rough = twist > rounding + 1e-3 * twist.mean((1, 2, 3), keepdim=True)
    gaps = any_in_boxes(absent, 2, 2)[..., ::2, ::2]
    return ~any_within(~any_within(rough & ~gaps, 1), 4) & ~gaps


def _enough_or_all(kept: Tensor, least: int) -> Tensor:
    return kept | (kept.sum(1, keepdim=True) < least)


def _wavelet_median(batch: Tensor, cells: Tensor) -> Tensor:
    height, width = batch.shape[-2:]
    planes = batch[..., : height - height % 2, : width - width % 2].flatten(0, 1)
    sizes = analyse(planes - planes[:, :1, :1].detach(), "db4")[1][:, 2].abs().reshape(len(batch), -1)
    kept = _enough_or_all(cells.flatten(1), _LEAST_CELLS)
    # The others go in turn to the two ends, where they do not move the median.
    goes_up = (~kept).cumsum(1) % 2 == 1
    sizes = torch.where(kept, sizes, torch.where(goes_up, torch.inf, 0.0))
    return quantile(sizes, 0.5) / _MEDIAN_OF_NORMAL


def _block_peak(batch: Tensor, cells: Tensor) -> Tensor:
    """The mean of the fifth of the blocks' deviations that lie closest together."""
    _, centred = centre(extract_blocks(batch, 8).flatten(-2))
    deviations = safe_sqrt(centred.square().sum(-1) / 62).flatten(1)  # With n − 2, the peak is at σ.
    kept = _enough_or_all(extract_blocks(cells, 4).flatten(-2).all(-1).flatten(1), _LEAST_CELLS // 16)
    ordered = torch.where(kept, deviations, torch.inf).sort().values
    count = kept.sum(1, keepdim=True)
    length = (count // 5).clamp_min(1)
    first = torch.arange(ordered.shape[1], device=ordered.device)
    last = first + length - 1
    spans = ordered.detach().gather(1, last.minimum(count - 1)) - ordered.detach()
    start = torch.where(last < count, spans, torch.inf).argmin(1, keepdim=True)
    in_run = (first >= start) & (first < start + length)
    return torch.where(in_run, ordered, 0).sum(1) / length[:, 0]


def estimate_noise(image: Tensor, *, method: Literal["wavelet", "blocks"] = "wavelet") -> Tensor:
    """Estimate the deviation of each image's white noise.

    NaN, infinity and areas without any noise, such as padding, are left out. Fine texture counts as noise, and
    correlated noise, as from a camera's demosaicing, is underestimated; `estimate_noise_model` is for that.

    Args:
        image: (N, C, H, W), (C, H, W) or (H, W), at least 2×2, or 8×8 for "blocks". All channels share one estimate.
        method: "wavelet" takes the median size of the finest diagonal details. "blocks" takes the peak of the
            distribution of the deviations of 8×8 blocks (Vrscay 2008), and needs some flat areas.

    Returns:
        (N,) deviations in the image's own units, or a scalar for one image.

    Examples:
        >>> noisy = 100 + 10 * torch.randn(256, 256, generator=torch.Generator().manual_seed(0))
        >>> round(float(estimate_noise(noisy)))
        10
    """
    check_choice("method", method, ("wavelet", "blocks"))
    batch = as_batch("image", image).to(compute_dtype(image))
    least = 2 if method == "wavelet" else 8
    if min(batch.shape[-2:]) < least:
        raise ValueError(
            f"image is {times(batch.shape[-2:])}; estimating its noise needs {least}×{least}, so pass sigma"
        )
    fix_sides(batch)
    if len(batch) == 0:
        return batch.sum((1, 2, 3))
    holes, flat, _ = find_gaps(batch)
    estimate = _wavelet_median if method == "wavelet" else _block_peak
    sigma = estimate(filled(batch, holes), _noisy_cells(batch, holes | flat))
    return sigma if image.ndim == 4 else sigma[0]
