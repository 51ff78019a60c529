"""A texture metric as a vector for each image and a comparison of vectors, so that a search extracts only once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.core.colour import luma
from torchsim.core.images import DataRange, Images, check_pair
from torchsim.core.numerics import compute_dtype
from torchsim.core.tiling import scores_in_batches

Comparison = Callable[[Tensor, Tensor], Tensor]
_DEEP = 32  # From this `depth` on, what autograd would keep is worth more than the launch that spares it.


class Descriptor(NamedTuple):
    """A metric with its options filled in.

    Attributes:
        length: The length of a vector.
        extract: Takes (N, H, W) luma of range 1, or with `colour` (N, C, H, W) images, to (N, length) vectors.
        compare: Takes the vectors of inputs and targets, which broadcast, to scores.
        loss: A comparison to descend, where the score itself would make a poor loss.
        margin: How far from the border a pixel must be for `extract` to count it.
        crossed: `compare` of all (G, length) inputs with all (Q, length) targets, as (Q, G), if that has a fast way.
        depth: How many values `extract` needs for each pixel, if they are so many that a gradient is best taken a few
            images at a time. Such a metric must have no option that is a tensor.
    """

    length: int
    extract: Callable[[Tensor], Tensor]
    compare: Comparison
    higher_is_better: bool = False
    loss: Comparison | None = None
    margin: int = 0
    colour: bool = False
    crossed: Comparison | None = None
    depth: int = 0

    def planes(self, images: Images, like: Tensor) -> Tensor:
        """What `extract` takes of checked images, in a type that is precise enough for `like` too."""
        dtype = compute_dtype(images.data, like)
        return images.unit(dtype) if self.colour else images._replace(data=luma(images.data, dtype)).unit()

    def vectors(self, images: Images, like: Tensor) -> Tensor:
        """The vectors of checked images."""
        return self.extract(self.planes(images, like))

    def against(self, planes: Tensor, wanted: Tensor, compare: Comparison) -> Tensor:
        """`compare` of the vectors of `planes` with those `wanted`, of which there may be just one."""

        def scores(some: Tensor, vectors: Tensor) -> Tensor:
            return compare(self.extract(some), vectors)

        if not self.depth:
            return scores(planes, wanted)
        wanted = wanted.expand(len(planes), -1)
        return scores_in_batches(scores, planes, wanted, depth=self.depth, keep_little=self.depth >= _DEEP)


Describe = Callable[..., Descriptor]
"""Checks a metric's options, for images whose own range has the span given first."""


def describe_pair(describe: Describe, first: Images, second: Images, options: dict[str, Any]) -> Descriptor:
    """The descriptor for two sets of images."""
    if first.span != second.span and not isinstance(options.get("threshold"), (str, type(None))):
        raise ValueError("the images have different ranges, so threshold has no one unit; convert them to one type")
    return describe(first.span, **options)


def score(describe: Describe, input: Tensor, target: Tensor, data_range: DataRange, **options: Any) -> Tensor:
    """The scores of a metric, shaped as those of `ssim`."""
    x, y = check_pair(input, target, data_range)
    descriptor = describe_pair(describe, x, y, options)
    planes = descriptor.planes(x, like=target)
    wanted = descriptor.vectors(y, like=input)
    scores = descriptor.against(planes, wanted, descriptor.compare)
    return scores if x.batched or y.batched else scores[0]


def crossed_distances(inputs: Tensor, targets: Tensor, lengths: list[int]) -> Tensor:
    """The (Q, G) sums of the distances between the groups of (G, F) and (Q, F) vectors, from matrix products.

    Each is the root of a small difference of large sums, so it is taken in float64, and what rounding leaves is 0.
    """
    summed = inputs.new_zeros(len(targets), len(inputs))
    for p, q in zip(inputs.double().split(lengths, 1), targets.double().split(lengths, 1), strict=True):
        sizes = q.square().sum(1, keepdim=True) + p.square().sum(1)
        squares = torch.addmm(sizes, q, p.mT, beta=1 - 4e-15, alpha=-2)
        summed = summed + squares.to(inputs.dtype).clamp_min(0).sqrt()
    return summed
