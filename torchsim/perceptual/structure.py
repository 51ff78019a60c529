"""Deep image structure and texture similarity (DISTS).

Each channel of the image and of five stages of VGG-16 is compared by SSIM's two terms, taken over the whole plane:
DISTS = 1 − Σ α·l − Σ β·s, with l = (2μxμy + c) / (μx² + μy² + c) and s = (2σxy + c) / (σx² + σy² + c).

Ding et al. (2020), "Image quality assessment: unifying structure and texture similarity",
https://arxiv.org/abs/2004.07728
"""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.ranges import DataRange
from torchsim.perceptual.features import FeatureMetric, FeaturePairs, own_part
from torchsim.perceptual.heads import channel_moments
from torchsim.perceptual.pooling import Pooling, local_moments
from torchsim.perceptual.trunks import Trunk, standardised
from torchsim.perceptual.weights import Weights, find_head, values
from torchsim.transforms.tiles import Tile

_STABILISER = 1e-6


def _l2_pool(features: Tensor) -> Tensor:
    """The root of a local mean of squares. It takes the place of max pooling, which aliases."""
    return (local_moments(features, Pooling(blur=True, downsample="stride", means=False, squares=True)) + 1e-12).sqrt()


class DISTS(FeatureMetric):
    """`dists` with its options."""

    name = "dists"
    reach = 105
    is_additive = False

    def __init__(self, *, weights: Weights = None, precision: torch.dtype | None = None) -> None:
        self.head = find_head("dists")
        # A channel that barely fires can rule the gradient, and whether it fires is a matter of rounding.
        self.trunk = Trunk("vgg", weights, precision, wide_layers=13, pool=_l2_pool)

    def check_size(self, images: Tensor) -> None:
        """Its pooling leaves a pixel of any image."""

    def extract(self, images: Tensor) -> Iterator[Tensor]:
        return chain([images.permute(0, 2, 3, 1).contiguous()], self.trunk.features(standardised(images)))

    def statistics(self, pairs: FeaturePairs, size: tuple[int, int], tile: Tile, *maps: Tensor) -> Tensor:
        """(N, 6, C) for all channels: the means of x, y and x − y, and their variances. A tile adds its places."""
        found = []
        for pair, stride in zip(pairs, [1, *self.trunk.network.strides()], strict=True):
            x, y = [own_part(features, tile, stride) for features in pair]
            moments = channel_moments(x, y)
            places = x.shape[1] * x.shape[2]
            found.append(moments if tile.is_whole else functional.pad(moments, (0, 0, 0, 1), value=places))
        return torch.cat(found, 2)

    def _distance(self, means: Tensor, variances: Tensor) -> Tensor:
        """The weights sum to 1, so this sums 1 − l and 1 − s, which keep their digits and are exactly 0 at a match."""
        mean_x, mean_y, mean_difference = means.unbind(1)
        variance_x, variance_y, variance_difference = variances.unbind(1)
        texture = mean_difference.square() / (mean_x.square() + mean_y.square() + _STABILISER)
        structure = variance_difference / (variance_x + variance_y + _STABILISER)
        weights = values(self.head, like=means)
        return (torch.cat([texture, structure], 1) * weights).sum(1) / weights.sum()

    def from_statistics(self, statistics: Tensor) -> Tensor:
        if statistics.shape[1] == 1:
            return self._distance(*statistics.squeeze(1).split(3, 1))
        own_means, own_variances, places = statistics.split(3, 2)
        shares = places / places.sum(1, keepdim=True)
        means = (shares * own_means).sum(1)
        variances = (shares * (own_variances + (own_means - means[:, None]).square())).sum(1)
        return self._distance(means, variances)


def dists(input: Tensor, target: Tensor, *, weights: Weights = None, data_range: DataRange = None) -> Tensor:
    """Deep image structure and texture similarity: a distance that is 0 at a match, and forgives resampled texture.

    Args:
        input, target: Grey or RGB images. They are scored at their own size.
        weights: The path of torchvision's state dict for VGG-16. By default torchvision downloads it, once.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.

    Returns:
        (N,) distances, or a scalar for one image.

    Examples:
        >>> image = torch.rand(3, 32, 32)
        >>> dists(image, image)
        tensor(0.)
    """
    return DISTS(weights=weights).score(input, target, data_range)
