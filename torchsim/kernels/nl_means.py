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

from torch import Tensor

from torchsim.kernels.ops import define

SHARPNESS, SLACK, GAIN, VARIANCE, LEVEL = range(5)

_ARGUMENTS = (
    "Tensor values, Tensor guide, Tensor means, Tensor guide_means, Tensor sides, "
    "str fit, str criterion, float[] numbers, int patch, int search, bool spread"
)


def empty_result(values: Tensor, guide: Tensor, means: Tensor, *rest: Any) -> Tensor:
    """An uninitialised result of `nl_sums`."""
    return values.new_empty(len(values), values.shape[1] + 1 + means.shape[1], *values.shape[2:])


def _empty_gradients(upstream: Tensor, *rest: Any) -> list[Tensor]:
    needed: Sequence[bool] = rest[-1]
    return [upstream.new_empty(tensor.shape) for tensor, need in zip(rest, needed, strict=False) if need]


nl_sums = define("nl_sums", f"({_ARGUMENTS}) -> Tensor", "nl_means.forward", empty_result)
nl_sums_backward = define(
    "nl_sums_backward",
    f"(Tensor upstream, {_ARGUMENTS}, bool[] needed) -> Tensor[]",
    "nl_means.backward",
    _empty_gradients,
)
