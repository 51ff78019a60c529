"""The ops of the fused non-local means kernel.

`nl_sums(values, guide, means, guide_means, sides, fit, criterion, numbers, patch, search, spread)` sums over the
offsets o ≠ 0 in the search window for which both i and j = i + o lie in the image. With w = gain(i) · exp(−sharpness(i)
· cost(i, j)) and A = wα, it returns these as channels of one tensor the size of `values`:

- C planes of Σ A·values(x + o), with x = i, or if `spread` each pixel of the patch about i;
- a plane of Σ w;
- a plane of Σ A·means(j) for each channel of `means`.

The last two kinds lie at the top left, at i. `values` (N, C, ·, ·) and `guide` are padded by half a patch. `means` and
`guide_means` are their means over each patch, or have no channels where the model needs none. `sides` has the channels
named below; the last two are the guide's variance and squared mean, and may be absent where the model needs neither.
All have one float type.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.kernels.guard import noise_like
from torchsim.kernels.ops import OnTriton, Op, for_backward

SHARPNESS, SLACK, GAIN, VARIANCE, LEVEL = range(5)

_ARGUMENTS = (
    "Tensor values, Tensor guide, Tensor means, Tensor guide_means, Tensor sides, "
    "str fit, str criterion, float[] numbers, int patch, int search, bool spread"
)


def empty_result(values: Tensor, guide: Tensor, means: Tensor, *rest: Any) -> Tensor:
    """An uninitialised result of `nl_sums`."""
    return values.new_empty((len(values), values.shape[1] + 1 + means.shape[1], *values.shape[2:]))


def _empty_gradients(upstream: Tensor, *rest: Any) -> list[Tensor]:
    needed: Sequence[bool] = rest[-1]
    return [upstream.new_empty(tensor.shape) for tensor, need in zip(rest, needed, strict=False) if need]


def _variant(*args: Any) -> tuple[Any, ...]:
    fit, criterion, _, patch, _, spread = args[5:]
    return *[tensor.shape[1] for tensor in args[:5]], fit, criterion, patch, spread


def _sample(*args: Any) -> tuple[Any, ...]:
    """Inputs that hold together, so that the weights are neither all 0 nor all 1."""
    (values, guide, means, guide_means, sides), patch = args[:5], args[8]
    values, guide = [
        noise_like(t, (1, t.shape[1], 2 + patch, 22 + patch), seed) for seed, t in enumerate((values, guide))
    ]
    patches = guide.unfold(2, patch, 1).unfold(3, patch, 1).flatten(-2)
    moments = [moment.mean(1, keepdim=True) for moment in (patches.var(-1, correction=0), patches.mean(-1).square())]
    strengths = noise_like(sides, (1, 3, 3, 23), 3) + 1
    strengths[:, SLACK] = -0.01  # No distance lies on the kink.
    sides = torch.cat([strengths, *moments], 1)[:, : sides.shape[1]]
    means = noise_like(means, (1, means.shape[1], 3, 23), 4)
    return values, guide, means, patches.mean(-1)[:, : guide_means.shape[1]], sides, *args[5:9], 3, args[10]


_TRITON = OnTriton("non-local means", _variant, _sample)
nl_sums = Op(
    "nl_sums", arguments=_ARGUMENTS, returns="Tensor", kernel="nl_means.forward", shape=empty_result, triton=_TRITON
)
nl_sums_backward = Op(
    "nl_sums_backward",
    arguments=f"Tensor upstream, {_ARGUMENTS}, bool[] needed",
    returns="Tensor[]",
    kernel="nl_means.backward",
    shape=_empty_gradients,
    triton=for_backward(_TRITON, empty_result),
)
