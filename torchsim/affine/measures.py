"""Measure-valued images, in which each pixel is a distribution of grey levels (Vrscay 2008, sections 5 and 6).

A measure is a (..., levels, H, W) tensor of probabilities on equally spaced levels from 0 to 1. A value between two
levels is shared between them so that its mean is kept, and a value beyond the ends goes to the end.

Vrscay (2008), "A simple model for affine self-similarity of images and its applications"
"""

from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from torchsim.affine.average import average, per_block, weigh
from torchsim.affine.layout import BlockOptions, make_layout
from torchsim.affine.pairs import Pairs
from torchsim.affine.similarity import image_pairs
from torchsim.core.checks import check_integer, check_number, times
from torchsim.core.colour import grey
from torchsim.core.images import DataRange, check_tensor
from torchsim.core.numerics import compute_dtype, matmul
from torchsim.transforms.blocks import fold_blocks


def _deposit(values: Tensor, masses: Tensor, levels: int) -> Tensor:
    """The (..., levels) distribution of `masses` placed at `values`, both along the last axis."""
    position = (values * (levels - 1)).clamp(0, levels - 1)
    lower = position.detach().nan_to_num(0).floor().clamp_max(levels - 2)
    upper_mass = masses * (position - lower)
    index = lower.long()
    empty = values.new_zeros(*values.shape[:-1], levels)
    return empty.scatter_add(-1, index, masses - upper_mass).scatter_add(-1, index + 1, upper_mass)


def _check_measure(name: str, measure: Tensor) -> Tensor:
    if check_tensor(name, measure).ndim not in (3, 4) or measure.shape[-3] < 2:
        raise ValueError(
            f"{name} must be (levels, H, W) or (N, levels, H, W), with two levels or more, got {times(measure.shape)}"
        )
    return measure.to(compute_dtype(measure))


def _levels(count: int, like: Tensor) -> Tensor:
    return torch.linspace(0, 1, count, dtype=like.dtype, device=like.device)


def to_measure(image: Tensor, *, data_range: DataRange = None, levels: int = 256) -> Tensor:
    """The measure with all of each pixel's mass at its own luma.

    Args:
        image: (N, C, H, W), (C, H, W) or (H, W).
        data_range: As for `ssim`.
        levels: How many levels span the range, at least 2.

    Returns:
        (N, levels, H, W) or (levels, H, W) probabilities, which sum to 1 at each pixel.

    Examples:
        0.25 lies halfway between the levels 0 and 0.5:

        >>> to_measure(torch.tensor([[0.25]]), levels=3).flatten()
        tensor([0.5000, 0.5000, 0.0000])
    """
    images = grey(image, data_range)
    values = images.data[..., None]
    return images.shaped(_deposit(values, torch.ones_like(values), check_integer("levels", levels, 2)).movedim(-1, 1))


def measure_moments(measure: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each pixel's distribution.

    Args:
        measure: (N, levels, H, W) or (levels, H, W) probabilities.

    Returns:
        The means and the variances, each (N, H, W) or (H, W), for a range of 1.

    Examples:
        A pixel that is as likely black as white:

        >>> measure_moments(torch.tensor([0.5, 0.0, 0.5]).view(3, 1, 1))
        (tensor([[0.5000]]), tensor([[0.2500]]))
    """
    measure = _check_measure("measure", measure)
    levels = _levels(measure.shape[-3], measure)[:, None, None]
    mean = (measure * levels).sum(-3, keepdim=True)
    return mean.squeeze(-3), (measure * (levels - mean).square()).sum(-3)


def kantorovich_distance(input: Tensor, target: Tensor) -> Tensor:
    """The mean over pixels of the Monge-Kantorovich distance between two measures: the area between their CDFs.

    Args:
        input: (N, levels, H, W) or (levels, H, W) probabilities.
        target: A measure of the same shape, or a batch of one.

    Returns:
        (N,) distances, or a scalar for one measure, from 0 to 1: how far the mass must move, as a share of the range.

    Examples:
        >>> kantorovich_distance(to_measure(torch.full((4, 4), 0.25)), to_measure(torch.ones(4, 4)))
        tensor(0.7500)
    """
    x, y = _check_measure("input", input), _check_measure("target", target)
    if x.shape != y.shape and y.shape != (1, *x.shape[-3:]):
        raise ValueError(f"input is {times(x.shape)} and target is {times(y.shape)}; they must have the same shape")
    return (x - y).cumsum(-3)[..., :-1, :, :].abs().mean((-3, -2, -1))


class BlockOperator:
    """The maps and weights that fit an image's blocks by its domain blocks, as operators on images and on measures.

    Args:
        image: The image to fit. Colour becomes luma, and all results have a range of 1.
        h: The width of the weights exp(−(d / h)^power), as a share of the range. Each block is one of its own domains.
        power: Usually 1 or 2.
        **options: As for `self_similarity`, in the pixel space.

    Examples:
        >>> operator = BlockOperator(torch.rand(16, 24), h=0.1, block=4)
        >>> operator.transform().shape, operator.measure(levels=32).shape
        (torch.Size([16, 24]), torch.Size([32, 16, 24]))
    """

    def __init__(
        self,
        image: Tensor,
        *,
        h: float | Tensor,
        power: float = 2,
        data_range: DataRange = None,
        **options: Unpack[BlockOptions],
    ) -> None:
        self._layout = make_layout(options)
        if self._layout.wavelet:
            raise ValueError('the operators act on pixels; use space="pixel"')
        self._images, self._pairs, self._grid = image_pairs(image, None, data_range, self._layout, itself=True)
        each = h[:, None] if isinstance(h, Tensor) and h.ndim == 1 else h
        self._h = per_block("h", each, self._pairs.shape[:2], self._images.data)
        self._power = check_number("power", power, 0, exclusive=True)

    def _fold(self, blocks: Tensor) -> Tensor:
        """(N, R, ..., values) blocks as (N, ..., H, W) images."""
        side = self._layout.block
        grid = blocks.movedim(1, -2).unflatten(-1, (side, side)).unflatten(-3, self._grid)
        return self._images.shaped(fold_blocks(grid, stride=self._layout.stride))

    def _like_image(self, name: str, planes: Tensor) -> Tensor:
        """The domain blocks of (N, C, H, W) planes that have the size of the fitted image."""
        data = self._images.data
        if (len(planes), *planes.shape[2:]) != data.shape:
            have = times((len(planes), *planes.shape[2:]))
            raise ValueError(
                f"{name} is {have} (batch, height, width), but the operator was fitted on {times(data.shape)}"
            )
        return self._layout.domains(planes.to(data.dtype))[:, 0]

    def transform(self, image: Tensor | None = None, *, data_range: DataRange = None) -> Tensor:
        """T: each pixel becomes the weighted mean of its mapped preimages in `image`, by default the fitted one.

        The result is (N, H, W) or (H, W), without any remainder that no block covers.
        """
        values = None
        if image is not None:
            values = self._pairs.model.describe(self._like_image("image", grey(image, data_range).data[:, None]))
        return self._fold(average(self._pairs, self._h, torch.zeros_like(self._h), self._power, values))

    def _maps(self, tile: Pairs, h: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The weights, and (B, rows, D, ...) `values` under each pair's map."""
        alpha, weights = weigh(tile, h, torch.zeros_like(h), self._power)
        return weights, alpha[..., None] * values + tile.beta(alpha)[..., None]

    def _spread(self, levels: int, tile: Pairs, h: Tensor) -> Tensor:
        weights, values = self._maps(tile, h, (tile.domains.centred + tile.domains.mean)[:, None])
        return _deposit(values.mT, weights[:, :, None], levels).mT

    def measure(self, *, levels: int = 256) -> Tensor:
        """M applied to the fitted image: for each pixel, the distribution of the values that `transform` averages."""
        spread = partial(self._spread, check_integer("levels", levels, 2))
        return self._fold(self._pairs.map_rows(spread, self._h, depth=self._layout.block**2))

    def _push(self, tile: Pairs, h: Tensor, masses: Tensor) -> Tensor:
        levels = masses.shape[2]
        weights, values = self._maps(tile, h, _levels(levels, masses))
        moves = _deposit(values[..., None], weights[..., None, None], levels)
        return matmul(moves.flatten(2, 3).mT, masses.flatten(1, 2)[:, None])

    def push(self, measure: Tensor) -> Tensor:
        """M applied to any measure. Decimating a measure mixes the distributions of its pixels.

        The time grows with the square of the levels as well as of the blocks, so keep both few.
        """
        measure = _check_measure("measure", measure)
        levels = measure.shape[-3]
        masses = self._like_image("measure", measure.reshape(-1, *measure.shape[-3:])).unflatten(-1, (levels, -1))
        return self._fold(self._pairs.map_rows(self._push, self._h, shared=(masses,), depth=levels**2))
