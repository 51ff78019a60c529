"""Estimating the deviation of white noise."""

from typing import Literal

import torch
from torch import Tensor

from torchsim.core.checks import check_choice, times
from torchsim.core.images import as_batch
from torchsim.core.numerics import centre, compute_dtype, quantile, safe_sqrt
from torchsim.core.tracing import fix_sides
from torchsim.transforms.blocks import extract_blocks
from torchsim.transforms.wavelets import analyse

_MEDIAN_OF_NORMAL = 0.6744897501960817  # The median of |z| for a standard normal z.


def _wavelet_median(batch: Tensor) -> Tensor:
    fix_sides(batch)
    height, width = batch.shape[-2:]
    planes = batch[..., : height - height % 2, : width - width % 2].flatten(0, 1)
    sizes = analyse(planes - planes[:, :1, :1].detach(), "db4")[1][:, 2].abs().reshape(len(batch), -1)
    return quantile(sizes, 0.5) / _MEDIAN_OF_NORMAL


def _block_peak(batch: Tensor) -> Tensor:
    """The mean of the fifth of the blocks' deviations that lie closest together."""
    _, centred = centre(extract_blocks(batch, 8).flatten(-2))
    deviations = safe_sqrt(centred.square().sum(-1) / 62).flatten(1).sort().values  # With n − 2, the peak is at σ.
    runs = deviations.unfold(1, max(deviations.shape[1] // 5, 1), 1)
    return runs[torch.arange(len(runs), device=runs.device), (runs[..., -1] - runs[..., 0]).argmin(1)].mean(1)


def estimate_noise(image: Tensor, *, method: Literal["wavelet", "blocks"] = "wavelet") -> Tensor:
    """The deviation of each image's white noise, in the image's own units: (N,), or a scalar for one image.

    Fine texture counts as noise, and correlated noise, as from a camera's demosaicing, is underestimated.

    Args:
        method: "wavelet" takes the median size of the finest diagonal details. "blocks" takes the peak of the
            distribution of the deviations of 8×8 blocks (Vrscay 2008), and needs some flat areas.

    Example:
        >>> round(float(estimate_noise(100 + 10 * torch.randn(512, 512))))
        10
    """
    check_choice("method", method, ("wavelet", "blocks"))
    batch, least = as_batch("image", image).to(compute_dtype(image)), 2 if method == "wavelet" else 8
    if min(batch.shape[-2:]) < least:
        raise ValueError(
            f"image is {times(batch.shape[-2:])}; estimating its noise needs {least}×{least}, so pass sigma"
        )
    nans = 0 * batch.detach().sum((1, 2, 3))  # A median would hide them.
    sigma = nans if len(batch) == 0 else nans + (_wavelet_median if method == "wavelet" else _block_peak)(batch)
    return sigma if image.ndim == 4 else sigma[0]
