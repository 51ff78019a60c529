"""The perceptual loss of super-resolution and style transfer: distances of VGG's features, and of their Gram matrices.

Johnson et al. (2016), "Perceptual losses for real-time style transfer and super-resolution",
https://arxiv.org/abs/1603.08155

The default layers are those of Wang et al. (2021), "Real-ESRGAN: training real-world blind super-resolution with pure
synthetic data", https://arxiv.org/abs/2107.10833
"""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from torchsim.core.checks import check_choice, check_number
from torchsim.core.numerics import bilinear, compute_dtype
from torchsim.core.tracing import fixed
from torchsim.perceptual.features import FeatureMetric, FeaturePairs, own_part
from torchsim.perceptual.heads import distances
from torchsim.perceptual.networks import NETWORKS, Network
from torchsim.perceptual.pairs import check_size
from torchsim.perceptual.trunks import Trunk
from torchsim.perceptual.weights import Weights
from torchsim.transforms.tiles import Tile

Layers: TypeAlias = str | Sequence[str] | Mapping[str, float] | None

_NETS = {"vgg19": "vgg19", "vgg16": "vgg"}
_REAL_ESRGAN = 0.1, 0.1, 1.0, 1.0, 1.0


def _weighted_layers(layers: Layers, network: Network) -> dict[str, float]:
    """Each layer's weight, in the network's order."""
    stage_ends = [f"conv{layer.name}" for layer in network.stage_ends()]
    if layers is None:
        return dict(zip(stage_ends, _REAL_ESRGAN, strict=True))
    names = [layers] if isinstance(layers, str) else list(layers) if isinstance(layers, (Sequence, Mapping)) else []
    known = [f"{kind}{layer.name}" for layer in network.layers for kind in ("conv", "relu")]
    if not names or any(name not in known or names.count(name) > 1 for name in names):
        raise ValueError(
            f"layers must name layers of {network.title}, each once, like 'conv3_2' before a ReLU or 'relu3_2' after "
            f"it; its stages end at {', '.join(stage_ends)}. Got {layers!r}"
        )
    given = layers if isinstance(layers, Mapping) else dict.fromkeys(names, 1.0)
    return {name: fixed(check_number(f"layers[{name!r}]", given[name], 0)) for name in known if name in given}


def _gram(features: Tensor) -> Tensor:
    vectors = features.to(compute_dtype(features)).flatten(1, 2)
    return bilinear(torch.matmul, vectors.mT, vectors, convolution=False)


class VGGDistance(FeatureMetric):
    """`losses.VGGLoss` with its options."""

    name = "vgg"
    reach = 118

    def __init__(
        self,
        *,
        layers: Layers = None,
        net: Literal["vgg19", "vgg16"] = "vgg19",
        criterion: Literal["l1", "l2"] = "l1",
        feature_weight: float = 1.0,
        style_weight: float = 0.0,
        weights: Weights = None,
        precision: torch.dtype | None = None,
    ) -> None:
        check_choice("net", net, _NETS)
        check_choice("criterion", criterion, ("l1", "l2"))
        self.layers = _weighted_layers(layers, NETWORKS[_NETS[net]])
        self.criterion = criterion
        self.feature_weight = fixed(check_number("feature_weight", feature_weight, 0))
        self.style_weight = fixed(check_number("style_weight", style_weight, 0))
        # A Gram matrix's gradient is about a thousandth of the features'.
        self.scale = max(self.layers.values()) * max(self.feature_weight, self.style_weight / 1000)
        if not self.scale:
            raise ValueError(
                "the loss would always be 0; give one of layers, and feature_weight or style_weight, a weight"
            )
        self.is_additive = not self.style_weight
        self.trunk = Trunk(_NETS[net], weights, precision, wide_layers=4, taps=list(self.layers))

    def check_size(self, images: Tensor) -> None:
        deepest = list(self.layers)[-1]
        check_size(images, _stride(deepest), needed_by=f"{self.trunk.network.title}'s {deepest}")

    def statistics(self, pairs: FeaturePairs, size: tuple[int, int], tile: Tile, *maps: Tensor) -> Tensor:
        """The features' term as (N,). With a style it is (N, L), followed by the differences of the Gram matrices."""
        terms, grams = [], []
        for (name, weight), pair in zip(self.layers.items(), pairs, strict=True):
            stride = _stride(name)
            places = (size[0] // stride) * (size[1] // stride)
            own = tile.own(distances(*pair, self.criterion), stride)
            terms.append(own.sum((1, 2)) * (weight * self.feature_weight / places))
            if self.style_weight:
                x, y = [own_part(features, tile, stride) for features in pair]
                grams.append((_gram(x) - _gram(y)).flatten(1) / (places * x.shape[3]))
        total = torch.stack(terms).sum(0)
        return torch.cat([total[:, None], *grams], 1) if grams else total

    def from_statistics(self, statistics: Tensor) -> Tensor:
        channels = self.trunk.network.channel_counts()
        total, *grams = statistics.sum(1).split([1, *[channels[int(name[4]) - 1] ** 2 for name in self.layers]], 1)
        for weight, gram in zip(self.layers.values(), grams, strict=True):
            errors = gram.abs() if self.criterion == "l1" else gram.square()
            total = total + weight * self.style_weight * errors.mean(1, keepdim=True)
        return total[:, 0]


def _stride(layer: str) -> int:
    return 1 << (int(layer[4]) - 1)
