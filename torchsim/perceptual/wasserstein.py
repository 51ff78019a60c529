"""Wasserstein distortion, of Qiu et al. (2023), in the form of Ballé et al. (2025).

Around each place, a feature's values within about σ pixels are taken for a Gaussian. The squared Wasserstein distance
between two of those is (μx − μy)² + (sx − sy)², for their means μ and deviations s. A pyramid gives these for the
powers of two, and any other σ mixes its two neighbours.

Qiu et al. (2023), "Wasserstein distortion: unifying fidelity and realism",
https://arxiv.org/abs/2310.03629
Ballé et al. (2025), "Good, cheap, and fast: overfitted image compression with Wasserstein distortion",
https://arxiv.org/abs/2412.00505
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Literal, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import broadcasts_to, check_integer, check_number, times
from torchsim.core.images import Pair, check_tensor
from torchsim.core.ranges import DataRange
from torchsim.core.tracing import fixed, holds_values
from torchsim.perceptual.features import FeatureMetric, FeaturePairs
from torchsim.perceptual.heads import distances
from torchsim.perceptual.pairs import check_size, unit_pair
from torchsim.perceptual.pooling import Pooling, local_moments
from torchsim.perceptual.trunks import Trunk, standardised
from torchsim.perceptual.weights import Weights
from torchsim.transforms.tiles import Tile

Extractor: TypeAlias = Callable[[Tensor], Tensor | Sequence[Tensor]]
"""A function from (N, C, H, W) images of range 1 to one or more (N, K, h, w) maps of features."""


def _next_scale(images: Tensor) -> Tensor:
    """At every second pixel, the mean under a 3×3 binomial filter, over the pixels that there are."""
    pooling = Pooling(blur=True, downsample="stride")
    return local_moments(images, pooling) / local_moments(torch.ones_like(images[:1, :, :, :1]), pooling)


def _share(octaves: float | Tensor, level: int) -> float | Tensor:
    """How much a level of the pyramid counts where log₂ σ is `octaves`."""
    return (1 - (octaves - level).abs()).relu() if isinstance(octaves, Tensor) else max(1 - abs(octaves - level), 0)


def _distortion(x: Tensor, y: Tensor, octaves: float | Tensor, levels: int) -> Tensor:
    """The (N,) distortion of one map of features. Level 0 compares places, and level k pools over about 2ᵏ of them.

    Each level is the last one halved, and then blurred. The blur of one that does not count is left to its halving.
    """
    share = _share(octaves, 0)
    terms = [_weighted_mean(distances(x, y, "l2"), share)] if _counts(share) else []
    for level in range(1, levels + 1):
        share = _share(octaves, level)
        pooling = Pooling(blur=True, downsample="none" if _counts(share) else "area", squares=level == 1)
        x, y = local_moments(x, pooling), local_moments(y, pooling)
        if _counts(share):
            terms.append(_weighted_mean(distances(x, y, "gaussian"), share))
        if _counts(share) and level < levels:
            x, y = [local_moments(each, Pooling(blur=False, downsample="area")) for each in (x, y)]
        if isinstance(octaves, Tensor) and level < levels:
            octaves = local_moments(octaves[..., None], Pooling(blur=True, downsample="area")).squeeze(3)
    return torch.stack(terms).sum(0) if len(terms) > 1 else terms[0]


def _weighted_mean(errors: Tensor, share: float | Tensor) -> Tensor:
    return (errors if not isinstance(share, Tensor) and share == 1 else share * errors).mean((1, 2))


def _counts(share: float | Tensor) -> bool:
    return isinstance(share, Tensor) or share > 0


def _summed_distortions(pairs: FeaturePairs, size: tuple[int, int], sigma: float | Tensor) -> Tensor:
    """The sum over maps of features. σ is in the image's pixels, and so is smaller in those of a coarser map."""
    height, width = fixed(size[0]), fixed(size[1])
    widest = 4 * max(height, width)  # From here on, the whole image is pooled.
    totals = []
    for x, y in pairs:
        rows, columns = fixed(x.shape[1]), fixed(x.shape[2])
        coarser = math.log2(height * width / (rows * columns)) / 2
        octaves: float | Tensor
        if isinstance(sigma, Tensor):
            logarithms = sigma.clamp(1, widest).log2()
            resized = functional.interpolate(logarithms, (rows, columns), mode="bilinear", antialias=True)
            octaves = (resized.squeeze(1) - coarser).relu()
            highest = math.log2(widest) - coarser
        else:
            octaves = highest = max(math.log2(min(max(sigma, 1), widest)) - coarser, 0)
        totals.append(_distortion(x, y, octaves, levels=math.ceil(highest)))
    return torch.stack(totals).sum(0)


def _checked_sigma(sigma: float | Tensor) -> float | Tensor:
    return sigma if isinstance(sigma, Tensor) else fixed(check_number("sigma", sigma, 0, infinite=True))


def _sigma_map(sigma: Tensor, pair: Pair) -> Tensor:
    """σ as (N, 1, H, W) floats."""
    x = pair.input
    shape = x.shape[0], 1, x.shape[2], x.shape[3]
    if check_tensor("sigma", sigma).ndim not in (0, 2, pair.axes) or not broadcasts_to(sigma.shape, shape):
        raise ValueError(
            f"sigma is {times(sigma.shape)}; a map must be {times(shape[2:])}, "
            f"or {times(shape[-pair.axes :])}, with 1 where it is shared"
        )
    if sigma.device != x.device:
        raise ValueError(f"sigma is on {sigma.device} and input is on {x.device}; move them to one device")
    sigma = sigma.to(x.dtype)
    if sigma.is_cpu and holds_values(sigma) and not (sigma >= 0).all():
        raise ValueError("sigma must be at least 0 everywhere; it is a width in pixels, and not its logarithm")
    return sigma.expand(shape)


def _average_pool(features: Tensor) -> Tensor:
    return functional.avg_pool2d(features.permute(0, 3, 1, 2), 2).permute(0, 2, 3, 1)


class WassersteinDistortion(FeatureMetric):
    """`wasserstein_distortion` on VGG-16, with its options."""

    name = "wasserstein_distortion"
    reach = None

    def __init__(
        self,
        *,
        sigma: float | Tensor = 8.0,
        net: Literal["vgg"] = "vgg",
        scales: int = 3,
        weights: Weights = None,
        precision: torch.dtype | None = None,
    ) -> None:
        if net != "vgg":
            raise ValueError(f'net must be "vgg" or a function that gives features, got {net!r}')
        self.sigma = _checked_sigma(sigma)
        self.scales = fixed(check_integer("scales", scales))
        self.trunk = Trunk("vgg", weights, precision, wide_layers=2, pool=_average_pool)

    def check_size(self, images: Tensor) -> None:
        least = ((self.trunk.network.least_side - 1) << min(self.scales - 1, 32)) + 1
        advice = "pass fewer scales" if self.scales > 1 else "pad or enlarge them"
        check_size(images, least, needed_by=f"VGG-16 at {self.scales} scales", advice=advice)

    def operands(self, pair: Pair) -> list[Tensor]:
        maps = [_sigma_map(self.sigma, pair)] if isinstance(self.sigma, Tensor) else []
        return [*super().operands(pair), *maps]

    def extract(self, images: Tensor) -> Iterator[Tensor]:
        images = standardised(images).contiguous()
        sizes = [images]
        for _ in range(1, self.scales):
            sizes.append(_next_scale(sizes[-1]))
        return chain([images], *[self.trunk.features(each) for each in sizes])

    def statistics(self, pairs: FeaturePairs, size: tuple[int, int], tile: Tile, *maps: Tensor) -> Tensor:
        return _summed_distortions(pairs, size, maps[0] if maps else self.sigma)


def _own_features(net: Extractor, images: Tensor) -> list[Tensor]:
    found = net(images)
    maps = [found] if isinstance(found, Tensor) else list(found.values() if isinstance(found, dict) else found)
    for features in maps or [None]:
        if not isinstance(features, Tensor) or features.ndim != 4 or features.shape[0] != images.shape[0]:
            given = times(features.shape) if isinstance(features, Tensor) else type(features).__name__
            raise ValueError(f"net must give one or more maps of {images.shape[0]}×K×h×w features, and gave {given}")
    return [features.to(images.dtype).permute(0, 2, 3, 1).contiguous() for features in maps]


def wasserstein_distortion(
    input: Tensor,
    target: Tensor,
    *,
    sigma: float | Tensor = 8.0,
    net: Literal["vgg"] | Extractor = "vgg",
    scales: int = 3,
    weights: Weights = None,
    data_range: DataRange = None,
) -> Tensor:
    """How far the local statistics of features differ: 0 at a match. It runs from fidelity to realism as σ grows.

    Args:
        input, target: For VGG-16, grey or RGB images of at least 61×61 pixels, or 16×16 with one scale.
        sigma: The width in pixels over which texture may be resampled. Up to 1, each place must match. A map gives
            one for each pixel, as (H, W) or (N, 1, H, W), and may take a gradient.
        net: "vgg", or a function from (N, C, H, W) floats of range 1 to one or more (N, K, h, w) maps of features.
        scales: At how many sizes, each half the last, VGG-16 sees the images.
        weights: The path of torchvision's state dict for VGG-16. By default torchvision downloads it, once.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.

    Returns:
        (N,) distortions, or a scalar for one image.

    Examples:
        >>> x, y = torch.full((8, 8), 0.25), torch.full((8, 8), 0.75)
        >>> wasserstein_distortion(x, y, net=lambda images: images)
        tensor(0.2500)
    """
    if not callable(net):
        return WassersteinDistortion(sigma=sigma, net=net, scales=scales, weights=weights).score(
            input, target, data_range
        )
    if weights is not None or scales != 3:
        raise ValueError("weights and scales are for VGG-16; leave them out where net is a function")
    pair = unit_pair(input, target, data_range)
    sigma = _checked_sigma(sigma)
    check_size(pair.input, 3, needed_by="pooling")
    sigma = _sigma_map(sigma, pair) if isinstance(sigma, Tensor) else sigma
    pairs = zip(_own_features(net, pair.input), _own_features(net, pair.target), strict=True)
    return pair.shaped(_summed_distortions(pairs, (pair.input.shape[2], pair.input.shape[3]), sigma))
