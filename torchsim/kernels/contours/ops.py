"""The op that counts the eight directions of contours in the windows of soft masks.

`contour_counts(padded, kept, windows)` takes (N, H + 2, W + 2) probabilities, and gives (N, rows, columns, 8) sums.
`kept` is the (N, H, W) marks of the pixels that count, or empty for all. `bilevel.contours` gives the formula.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchsim.kernels.devices import Triton
from torchsim.kernels.differentiable import DifferentiableOperation
from torchsim.kernels.schema import Size
from torchsim.kernels.toolkit.samples import noise_like


class Tiles(NamedTuple):
    """The sides of windows that do not overlap. Those at the far edges may be smaller."""

    tall: Size
    wide: Size


def _empty_counts(padded: Tensor, kept: Tensor, tiles: Tiles) -> Tensor:
    rows, columns = [(side - 3) // size + 1 for side, size in zip(padded.shape[1:], tiles, strict=True)]
    return padded.new_empty((padded.shape[0], rows, columns, 8))


def _sample(padded: Tensor, kept: Tensor, tiles: Tiles) -> tuple[Any, ...]:
    marks = noise_like(padded, (2, 9, 37), seed=1) > 0.2 if kept.numel() else kept
    return noise_like(padded, (2, 11, 39), seed=0), marks, Tiles(tall=4, wide=7)


contour_counts = DifferentiableOperation(
    "contour_counts",
    title="contours",
    tensors=["padded", "kept"],
    settings=Tiles,
    shape=_empty_counts,
    cuda=Triton("contours.cuda.counts.counts", variant=lambda _, kept, tiles: kept.numel() > 0, sample=_sample),
    is_step=True,
)
