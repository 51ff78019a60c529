"""Learned perceptual image patch similarity (LPIPS).

At each stage l, the feature vectors are scaled to length 1, and LPIPS = Σₗ mean over places of Σc wₗc (x̂c − ŷc)².

Zhang et al. (2018), "The unreasonable effectiveness of deep features as a perceptual metric",
https://arxiv.org/abs/1801.03924
"""

from functools import partial
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import check_choice
from torchsim.core.images import Pair, prepare_mask
from torchsim.core.numerics import weighted_mean
from torchsim.core.ranges import DataRange
from torchsim.core.tiling import in_batches, is_accelerated, needs_gradient
from torchsim.core.tracing import holds_values
from torchsim.perceptual.features import FeatureMetric, FeaturePairs, nan_or_one
from torchsim.perceptual.heads import distances
from torchsim.perceptual.pairs import unit_pair
from torchsim.perceptual.trunks import Trunk
from torchsim.perceptual.weights import Weights, find_head, values
from torchsim.transforms.tiles import Tile, sum_over

Net = Literal["alex", "vgg"]


def _mean(errors: Tensor, mask: Tensor | None = None) -> Tensor:
    """Each place counts by how much of its own pixels the mask leaves."""
    weights = None if mask is None else functional.adaptive_avg_pool2d(mask, (errors.shape[1], errors.shape[2]))[:, 0]
    return weighted_mean(errors, weights, axes=2)


class LPIPS(FeatureMetric):
    """`lpips` with its options."""

    name = "lpips"
    reach = 90

    def __init__(
        self,
        *,
        net: Net = "alex",
        weights: Weights = None,
        mask: Tensor | None = None,
        precision: torch.dtype | None = None,
    ) -> None:
        check_choice("net", net, ("alex", "vgg"))
        self.mask = mask
        self.head = find_head(net)
        self.trunk = Trunk(net, weights, precision, wide_layers=1 if net == "alex" else 3)

    def operands(self, pair: Pair) -> list[Tensor]:
        mask = prepare_mask(self.mask, pair)
        if mask is None:
            return super().operands(pair)
        if mask.is_floating_point() and mask.is_cpu and holds_values(mask) and (mask < 0).any():
            raise ValueError("mask must be at least 0 everywhere; it is the weight of each pixel")
        kept = mask != 0
        blacked = pair._replace(input=torch.where(kept, pair.input, 0), target=torch.where(kept, pair.target, 0))
        return [*super().operands(blacked), mask.to(pair.input.dtype).mean(1, keepdim=True)]

    def _maps(self, pairs: FeaturePairs, size: tuple[int, int], tile: Tile) -> list[Tensor]:
        """Each stage's (N, H, W) distances for the whole image, which are 0 outside the tile."""
        network = self.trunk.network
        sizes = zip(network.sides(size[0]), network.sides(size[1]), strict=True)
        found, weights = [], None
        for stage, ((x, y), sides, stride) in enumerate(zip(pairs, sizes, network.strides(), strict=True)):
            weights = weights or values(self.head, like=x).split(network.channel_counts())
            found.append(tile.placed(distances(x, y, "lpips", weights[stage]), sides, stride))
        return found

    def statistics(self, pairs: FeaturePairs, size: tuple[int, int], tile: Tile, *maps: Tensor) -> Tensor:
        return torch.stack([_mean(errors, *maps) for errors in self._maps(pairs, size, tile)]).sum(0)

    def map_of_tile(self, tile: Tile, x: Tensor, y: Tensor) -> Tensor:
        """A tile's part in `lpips_map`."""
        size = x.shape[2], x.shape[3]
        maps = self._maps(self.pairs(x, y, tile), size, tile)
        first, *others = [functional.interpolate(each[:, None], size=size, mode="bilinear") for each in maps]
        return sum(others, first)


def lpips(
    input: Tensor,
    target: Tensor,
    *,
    net: Net = "alex",
    weights: Weights = None,
    mask: Tensor | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """The learned perceptual image patch similarity, version 0.1: a distance that is 0 at a match.

    Args:
        input, target: Grey or RGB images, of at least 31×31 pixels for "alex" and 16×16 for "vgg".
        net: "alex", which most papers report, or "vgg". Their numbers cannot be compared.
        weights: The path of torchvision's state dict for that network. By default torchvision downloads it, once.
        mask: The weight of each pixel, as (H, W) or with the input's axes. Those without any are made black in both.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.

    Returns:
        (N,) distances, or a scalar for one image.

    Examples:
        >>> image = torch.rand(3, 64, 64)
        >>> lpips(image, image)
        tensor(0.)
    """
    return LPIPS(net=net, weights=weights, mask=mask).score(input, target, data_range)


def lpips_map(
    input: Tensor,
    target: Tensor,
    *,
    net: Net = "alex",
    weights: Weights = None,
    mask: Tensor | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """LPIPS at each pixel: the sum of the stages' maps, each enlarged by bilinear interpolation.

    Args:
        input, target, net, weights, mask, data_range: As for `lpips`.

    Returns:
        An (N, 1, H, W) map, with only the axes that the input has. It is 0 at a match, and where the mask is.

    Examples:
        The distance is greater in the corner that was blacked out:

        >>> image = torch.rand(64, 64, generator=torch.Generator().manual_seed(0))
        >>> marked = image.clone()
        >>> marked[:16, :16] = 0
        >>> distances = lpips_map(marked, image)
        >>> bool(distances[8, 8] > distances[56, 56])
        True
    """
    metric = LPIPS(net=net, weights=weights, mask=mask)
    pair = unit_pair(input, target, data_range)
    x, y, *masks = metric.operands(pair)
    # A checkpoint that runs this again must meet the same tiles.
    tiles = metric.tiles(x, y, may_grow=not needs_gradient(x, y))
    on_batch = partial(sum_over, metric.map_of_tile, tiles, scores=False)
    errors = in_batches(on_batch, x, y.expand(x.shape), depth=metric.depth(x))
    errors = errors * nan_or_one(x, y)[:, None, None, None] if is_accelerated(x) else errors
    return pair.shaped_map(errors * (masks[0] != 0) if masks else errors)
