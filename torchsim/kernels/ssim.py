"""The ops of the fused SSIM kernel.

`ssim(x, y, vertical, horizontal, numbers, form)` takes two (N, C, H, W) batches of one shape, each of uint8, uint16 or
the float type to compute in (on CUDA also half floats),
 and the symmetric taps of a window that fits. `numbers` are the low end of the range,
1 / its width, c₁ and c₂ for a range of 1, and the two weights of a distance. With a = 1 − S₁ and b = 1 − S₂, the form
MAPS gives (2, N, C, H′, W′) maps of a and b. The others give the (N, C) mean of 1 − S₁S₂, of b, or of a distance.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.core.numerics import compute_dtype
from torchsim.kernels.guard import noise_like
from torchsim.kernels.ops import define, for_backward

MAPS, SSIM, STRUCTURE, DISTANCE_1, DISTANCE_2, DISTANCE_MAX = range(6)

_ARGUMENTS = "Tensor x, Tensor y, float[] vertical, float[] horizontal, float[] numbers, int form"


def empty_result(
    x: Tensor, y: Tensor, vertical: Sequence[float], horizontal: Sequence[float], numbers: Sequence[float], form: int
) -> Tensor:
    """An uninitialised result of `ssim`."""
    batch, channels, height, width = x.shape
    maps = 2, batch, channels, height - len(vertical) + 1, width - len(horizontal) + 1
    return x.new_empty(maps if form == MAPS else (batch, channels), dtype=compute_dtype(x, y))


def _empty_gradients(upstream: Tensor, x: Tensor, *rest: Any) -> list[Tensor]:
    return [upstream.new_empty(x.shape) for need in rest[-1] if need]


def has_dense_rows(x: Tensor, y: Tensor) -> bool:
    """Whether the pixels of a row lie side by side in both batches."""
    return x.stride(-1) == 1 and y.stride(-1) == 1


def _variant(
    x: Tensor, y: Tensor, vertical: Sequence[float], horizontal: Sequence[float], *rest: Any
) -> tuple[Any, ...]:
    return x.dtype, y.dtype, has_dense_rows(x, y), len(vertical), len(horizontal), rest[-1]


def _sample(
    x: Tensor, y: Tensor, vertical: Sequence[float], horizontal: Sequence[float], *rest: Any
) -> tuple[Any, ...]:
    shape, scale = (2, 2, len(vertical) + 1, len(horizontal) + 130), 1.0 if x.is_floating_point() else 1 / 255
    layout = torch.contiguous_format if has_dense_rows(x, y) else torch.channels_last
    x, y = [noise_like(image, shape, seed).contiguous(memory_format=layout) for seed, image in enumerate((x, y))]
    return x, y, vertical, horizontal, [0.0, scale, 1e-4, 9e-4, 0.5, 1.5], rest[-1]


_TRITON = "SSIM", _variant, _sample
ssim = define("ssim", f"({_ARGUMENTS}) -> Tensor", "ssim.forward", empty_result, _TRITON)
ssim_backward = define(
    "ssim_backward",
    f"(Tensor upstream, {_ARGUMENTS}, bool[] needed) -> Tensor[]",
    "ssim.backward",
    _empty_gradients,
    for_backward(_TRITON, empty_result),
)
