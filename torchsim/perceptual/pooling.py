"""Local means of (N, H, W, C) features and of their squares, which DISTS and Wasserstein distortion pool with."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.constants import constant
from torchsim.core.numerics import bilinear, compute_dtype
from torchsim.core.tracing import fixed
from torchsim.kernels.networks.ops import Pooling, local_moments

__all__ = ["Pooling", "local_moments"]


def _blurred(planes: Tensor, *, stride: int, padding: int) -> Tensor:
    """The sum under a 3×3 binomial filter, with zeros beyond the border."""
    taps = constant((0.25, 0.5, 0.25), planes)
    channels = planes.shape[1]
    convolve = partial(functional.conv2d, stride=stride, padding=padding, groups=channels)
    return bilinear(convolve, planes, (taps[:, None] * taps).expand(channels, 1, 3, 3), convolution=True)


def _halved_rows(planes: Tensor) -> Tensor:
    """The means of ⌈h / 2⌉ strips of one height. Keeping every second row would favour the top."""
    rows = fixed(planes.shape[2])
    even, odd = planes[:, :, ::2], planes[:, :, 1::2]
    if rows % 2 == 0:
        return (even + odd) / 2
    count = (rows + 1) // 2
    to_lower = torch.arange(1, count, dtype=planes.dtype, device=planes.device)[:, None] / count
    from_above = functional.pad(odd * to_lower, (0, 0, 1, 0))
    from_below = functional.pad(odd * (1 - to_lower), (0, 0, 0, 1))
    return (from_above + even + from_below) * (count / rows)


def _pooled(planes: Tensor, options: Pooling) -> Tensor:
    if options.downsample == "stride":
        return _blurred(planes, stride=2, padding=1) if options.blur else planes[:, :, ::2, ::2]
    if options.blur:  # With the border repeated, every place gives as much as any other.
        planes = _blurred(functional.pad(planes, (1, 1, 1, 1), mode="replicate"), stride=1, padding=0)
    return planes if options.downsample == "none" else _halved_rows(_halved_rows(planes).mT).mT


def _define(features: Tensor, options: Pooling) -> Tensor:
    planes = features.to(compute_dtype(features)).permute(0, 3, 1, 2)
    powers = ([planes] if options.means else []) + ([planes.square()] if options.squares else [])
    moments = [_pooled(each, options).permute(0, 2, 3, 1) for each in powers]
    return torch.cat(moments, 3) if len(moments) > 1 else moments[0]


local_moments.define(_define)
