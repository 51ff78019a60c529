"""The sliced Wasserstein distance between two images' distributions of small blocks.

Along one direction, the distance between two distributions is the area between their quantile functions. Each of those
is summed up by its integrals over fixed slabs of probability, which a histogram gives without any sort.

Rabin et al. (2011), "Wasserstein barycenter and its application to texture mixing",
https://doi.org/10.1007/978-3-642-24785-9_37
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.core.checks import check_integer
from torchsim.core.images import DataRange, check_pair
from torchsim.texture.descriptors import Descriptor
from torchsim.texture.slabs import projected_slabs
from torchsim.transforms.pyramid import check_depth
from torchsim.transforms.resample import binomial_halved

_SLABS = 32
_EDGES = tuple([(1 - math.cos(math.pi * index / _SLABS)) / 2 for index in range(_SLABS + 1)])
"""The probabilities at which slabs meet. They are thinner in the tails, where a texture's edges lie."""


def _scrambled(numbers: Tensor) -> Tensor:
    """A hash of whole numbers to 31 bits. Unlike a generator it has no state, and is the same on every device."""
    for factor in (0x45D9F3B, 0x2C1B3C6D, 0x297A2D39):
        numbers = numbers % 2**31
        numbers = (numbers ^ (numbers // 2**15)) * factor
    return numbers // 2**16 % 2**31


def _normal(shape: tuple[int, ...], seed: Tensor, dtype: torch.dtype) -> Tensor:
    places = torch.arange(math.prod(shape), device=seed.device)
    levels = _scrambled(_scrambled(places) + _scrambled(seed + 1)) % 2**16
    return ((levels.to(dtype) + 0.5) / 2**15 - 1).erfinv().view(shape)


class Slicing(NamedTuple):
    """The settings of the distance."""

    block: int
    scales: int
    directions: int

    def filters(self, channels: int, seed: Tensor, dtype: torch.dtype) -> Tensor:
        """(scales, directions, channels, block, block) random directions. A grey image meets them as three channels."""
        drawn = 3 if channels == 1 else channels
        normal = _normal((self.scales, self.directions, drawn, self.block, self.block), seed, dtype)
        # The mean of a block outweighs its details, so half of the directions leave it out.
        plain, detailed = normal.tensor_split(2, 1)
        if self.block > 1:
            normal = torch.cat([plain, detailed - detailed.mean((3, 4), keepdim=True)], 1)
        unit = normal / normal.square().sum((2, 3, 4), keepdim=True).sqrt()
        return unit.sum(2, keepdim=True) if channels == 1 else unit

    def vectors(self, images: Tensor, seed: int) -> Tensor:
        """The (N, scales · directions · slabs) features of (N, C, H, W) images of range 1."""
        number = images.new_full((), seed % 2**31, dtype=torch.int64)
        return self.along(self.filters(images.shape[1], number, images.dtype), images)

    def along(self, filters: Tensor, images: Tensor) -> Tensor:
        """The `vectors` along directions that have been drawn."""
        check_depth(images.shape[2:], self.scales, self.block)
        found = []
        images = images - 0.5
        for scale in range(self.scales):
            images = binomial_halved(images) if scale else images
            found.append(projected_slabs(images, filters[scale], _EDGES).flatten(1))
        return torch.cat(found, 1)

    def distance(self, input: Tensor, target: Tensor) -> Tensor:
        """The distance between vectors."""
        return (input - target).abs().sum(-1) / (self.scales * self.directions)


def make_slicing(block: int = 5, scales: int = 4, directions: int = 32) -> Slicing:
    """Check the options of the distance."""
    return Slicing(
        check_integer("block", block), check_integer("scales", scales), check_integer("directions", directions)
    )


def describe_sliced_wasserstein(span: float, seed: int = 0, **options: int) -> Descriptor:
    slicing = make_slicing(**options)
    extract = partial(slicing.vectors, seed=check_integer("seed", seed, 0))
    length = slicing.scales * slicing.directions * _SLABS
    return Descriptor(length, extract, slicing.distance, colour=True)


def compare_blocks(
    input: Tensor,
    target: Tensor,
    *,
    data_range: DataRange = None,
    seed: int = 0,
    redraw: bool = False,
    features: Tensor | None = None,
    **options: int,
) -> Tensor:
    """`sliced_wasserstein`. With `redraw`, the input's pixels join the seed, so each input has its own directions.

    `features` are the target's vectors for the seed alone, if they are at hand.
    """
    x, y = check_pair(input, target, data_range, any_size=True)
    slicing = make_slicing(**options)
    descriptor = describe_sliced_wasserstein(x.span, seed, **options)
    first, second = descriptor.planes(x, like=target), descriptor.planes(y, like=input)
    chosen = first.new_full((), seed % 2**31, dtype=torch.int64)
    if redraw:
        chosen = chosen + (first.detach().nan_to_num(0, 0, 0) * 2**24).long().sum()
    filters = slicing.filters(first.shape[1], chosen, first.dtype)
    wanted = slicing.along(filters, second) if redraw or features is None else features
    distances = slicing.distance(slicing.along(filters, first), wanted)
    return distances if x.batched or y.batched else distances[0]


def sliced_wasserstein(
    input: Tensor,
    target: Tensor,
    *,
    block: int = 5,
    scales: int = 4,
    directions: int = 32,
    seed: int = 0,
    data_range: DataRange = None,
) -> Tensor:
    """How far the two images' distributions of small blocks differ.

    Every block, with all its channels, is projected on random directions. The result is the mean over directions and
    scales of the Wasserstein distance W₁ between the two images' projections.

    Args:
        input, target: As for `ssim`, but not volumes. Their heights and widths may differ.
        block: The side of a block.
        scales: How many scales, each half the size of the last. The defaults need 33×33 pixels.
        directions: How many directions at each scale. More make the result depend less on the seed.
        seed: Decides the directions, which are the same on every device. The global generator is left alone.
        data_range: As for `ssim`.

    Returns:
        (N,) distances as a share of the range, or a scalar for one image, from 0 at a match.

    Examples:
        >>> noise, more = torch.rand(3, 64, 114, generator=torch.Generator().manual_seed(0)).split([64, 50], 2)
        >>> bool(sliced_wasserstein(more, noise) < sliced_wasserstein(noise.sort().values, noise))
        True
    """
    return compare_blocks(
        input, target, data_range=data_range, seed=seed, block=block, scales=scales, directions=directions
    )
