"""Running a frozen trunk, on (N, H, W, C) features: the layout in which convolutions are fastest."""

from collections.abc import Callable, Collection, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.constants import constant
from torchsim.core.numerics import bilinear, full_precision, may_lose_bits, rounded_to_tf32
from torchsim.core.tiling import is_accelerated
from torchsim.core.tracing import is_exporting
from torchsim.kernels.networks.ops import Convolution, MaxPooling, convolution, max_pool
from torchsim.perceptual.networks import NETWORKS, Layer
from torchsim.perceptual.weights import Weights, find_trunk, split_values, values

_MEAN = 0.485, 0.456, 0.406
_DEVIATION = 0.229, 0.224, 0.225
_GAINS = tuple(1 / deviation for deviation in _DEVIATION)
_OFFSETS = tuple(-mean / deviation for mean, deviation in zip(_MEAN, _DEVIATION, strict=True))


def standardised(images: Tensor) -> Tensor:
    """(N, 3, H, W) RGB of range 1 as the features that ImageNet's networks take."""
    offsets, gains = [constant(each, images)[:, None, None] for each in (_OFFSETS, _GAINS)]
    return torch.addcmul(offsets, images, gains).permute(0, 2, 3, 1)


def _max_pool(features: Tensor, options: MaxPooling, size: int = 2) -> Tensor:
    pooled = functional.max_pool2d(features.permute(0, 3, 1, 2), size, stride=2).permute(0, 2, 3, 1)
    return pooled.relu() if options.relu else pooled


max_pool.define(_max_pool)


def _unshuffled(features: Tensor, layer: Layer) -> Tensor:
    """Each block of a stride's pixels as channels. A strided convolution's gradient is several times slower."""
    sides = features.shape[1:3]
    steps = [(side + 2 * layer.padding - layer.size) // layer.stride + layer.shape[1] for side in sides]
    below, right = [count * layer.stride - layer.padding - side for count, side in zip(steps, sides, strict=True)]
    padded = functional.pad(features.permute(0, 3, 1, 2), (layer.padding, right, layer.padding, below))
    blocks = padded.unflatten(3, (steps[1], layer.stride)).unflatten(2, (steps[0], layer.stride))
    return blocks.permute(0, 2, 4, 1, 3, 5).flatten(3)


def _define_convolution(features: Tensor, kernel: Tensor, bias: Tensor, options: Convolution) -> Tensor:
    """A split kernel has the parts (high, high, low) of each weight, to meet the features' (high, low, high).

    TF32 rounds no high part, and the product of the two low ones is too small to matter.
    """
    if kernel.shape[3] != features.shape[3]:
        high = rounded_to_tf32(features)
        features = torch.stack([high, features - high, high], -1).flatten(3)
    images, kernel = features.contiguous().permute(0, 3, 1, 2), kernel.permute(0, 3, 1, 2)
    convolve = partial(functional.conv2d, padding=options.padding)
    if not is_accelerated(images) and may_lose_bits(images, convolution=True):
        out = bilinear(convolve, images, kernel, convolution=True) + bias[:, None, None]
    else:
        with full_precision(images):
            out = convolve(images, kernel, bias)
    return (torch.relu_(out) if options.relu else out).permute(0, 2, 3, 1)


convolution.define(_define_convolution)


class Trunk:
    """A network with its weights, which are found when it is made.

    Args:
        precision: None for float32's own results, whatever torch is set to. float32 lets a GPU use TF32, and a half
            type is that of all but the `wide_layers`. The first layer is never rounded: that would draw
            contours in smooth areas, which the gradient then follows.
        wide_layers: How many of the first layers stay in float32 under autocast. Each metric has the fewest that keep
            its gradient's cosine with float32's above 0.99.
        pool: What halves the features between stages, in place of the max pooling that it was trained with.
        taps: The layers to give, such as "conv1_2" or "relu1_2". By default each stage's last ReLU.
    """

    def __init__(
        self,
        net: str,
        weights: Weights,
        precision: torch.dtype | None,
        *,
        wide_layers: int,
        pool: Callable[[Tensor], Tensor] | None = None,
        taps: Collection[str] = (),
    ) -> None:
        self.network = NETWORKS[net]
        self.place = find_trunk(net, weights)
        self.wide_layers = wide_layers
        self.pool = pool
        self.taps = taps or [f"relu{layer.name}" for layer in self.network.stage_ends()]
        self.layers = self.network.up_to(self.taps)
        self.precision = precision if precision is None or wide_layers < len(self.layers) else torch.float32

    def _weights(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The kernel and the bias of each layer, in the type that it runs in."""
        exact = 0
        if is_accelerated(like) and may_lose_bits(like, convolution=True):
            exact = len(self.layers) if self.precision is None else int(not is_exporting())  # ONNX has no bit cast.
        wide = narrow = split = values(self.place, like=like)
        if exact:
            split = split_values(self.place, sum([layer.count for layer in self.layers[:exact]]), like=like)
        if like.dtype == torch.float32 and self.precision in (torch.float16, torch.bfloat16):
            narrow = values(self.place, like=like.new_empty((0,), dtype=self.precision))
        found, start = [], 0
        for position, layer in enumerate(self.layers):
            flat = wide if position < self.wide_layers else narrow
            middle, stop = start + layer.count - layer.outputs, start + layer.count
            kernel = split[3 * start : 3 * middle] if position < exact else flat[start:middle]
            found.append((kernel.view(*layer.shape[:3], -1), flat[middle:stop]))
            start = stop
        return found

    def _input_of(self, layer: Layer, features: Tensor, *, relu: bool) -> Tensor:
        """What a layer convolves. A ReLU that is still due gives the same after max pooling as before."""
        if layer.pool and self.pool is None:
            options = MaxPooling(relu)
            return max_pool(features, options) if layer.pool == 2 else _max_pool(features, options, layer.pool)
        features = features.relu() if relu else features
        if layer.pool and self.pool is not None:
            return self.pool(features)
        return _unshuffled(features, layer) if layer.stride > 1 else features

    def features(self, features: Tensor) -> Iterator[Tensor]:
        """Those of each tap in the network's order, from `standardised` images."""
        awaits_relu = False
        for layer, (kernel, bias) in zip(self.layers, self._weights(features), strict=True):
            features = self._input_of(layer, features, relu=awaits_relu)
            awaits_relu = f"conv{layer.name}" in self.taps
            options = Convolution(padding=layer.padding if layer.stride == 1 else 0, relu=not awaits_relu)
            features = convolution(features.to(kernel.dtype), kernel, bias, options)
            if awaits_relu:
                yield features
            if f"relu{layer.name}" in self.taps:
                yield features.relu() if awaits_relu else features
