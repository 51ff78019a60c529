"""The ops of frozen trunks and of their heads. `torchsim.perceptual` gives the formulas.

Features are (N, H, W, C), in any float type. `convolution` and `max_pool` keep it, and the others give float32 at
least. A second map of features may be a batch of one.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.core.numerics import compute_dtype
from torchsim.core.tiling import needs_gradient
from torchsim.kernels.devices import Triton
from torchsim.kernels.differentiable import DifferentiableOperation
from torchsim.kernels.toolkit.samples import noise_like

LPIPS_EPSILON = 1e-10
LEAST_VARIANCE = 1e-8  # The root of a variance has no gradient at 0.


class Convolution(NamedTuple):
    """A layer of stride 1. Its kernel is (K, h, w, C), or (K, h, w, 3C) for split products."""

    padding: int
    relu: bool


class Pooling(NamedTuple):
    """Local means of the features, of their squares, or of both, one after the other along the channels.

    Attributes:
        blur: Whether a 3×3 binomial filter comes first. It repeats the border, but takes zeros there for "stride".
        downsample: "none", or to ⌈side / 2⌉ places: "stride" keeps every second one, and "area" averages.
    """

    blur: bool
    downsample: str
    means: bool = True
    squares: bool = False

    def shape(self, features: Tensor) -> tuple[int, ...]:
        """That of the result."""
        sides = [side if self.downsample == "none" else (side + 1) // 2 for side in features.shape[1:3]]
        return features.shape[0], *sides, features.shape[3] * (2 if self.means and self.squares else 1)


class MaxPooling(NamedTuple):
    """The largest of each 2×2 places, with or without a ReLU. Its gradient needs no indices, which are large."""

    relu: bool

    def shape(self, features: Tensor) -> tuple[int, ...]:
        """That of the result."""
        return features.shape[0], features.shape[1] // 2, features.shape[2] // 2, features.shape[3]


class Distance(NamedTuple):
    """`form` is "l1", "l2", "lpips", which alone has weights, or "gaussian", which takes means and mean squares."""

    form: str


class Moments(NamedTuple):
    """The result has the means of x, y and x − y, and then their variances."""


class _Layer(DifferentiableOperation):
    """A step of a network. A call has dozens, so those that need no gradient skip the dispatcher."""

    def __init__(self, name: str, path: str, sample: Any, **declaration: Any) -> None:
        kernel = Triton(f"networks.cuda.{path}.{name}", variant=_variant, sample=sample, limit=_too_many_channels)
        super().__init__(name, title=name.replace("_", " "), cuda=kernel, is_step=True, **declaration)

    def through_op(self, *args: Any) -> Tensor:
        return super().through_op(*args) if needs_gradient(*args[:-1]) else self.op(*args)


def _variant(*args: Any) -> tuple[Any, ...]:
    return *[(tensor.dtype, tensor.shape[-1]) for tensor in args[:-1]], args[-1]


def _too_many_channels(features: Tensor, *_: Any) -> str | None:
    return "more than 4,096 channels" if features.shape[3] > 4096 else None


def _small(features: Tensor, seed: int = 0) -> Tensor:
    return noise_like(features, (2, 7, 10, features.shape[3]), seed)


def _small_pair(x: Tensor, y: Tensor, *rest: Any) -> tuple[Any, ...]:
    """The later channels are larger, so that they can be the mean squares of the earlier."""
    pair = _small(x), _small(y, seed=1)
    for features in pair:
        features[..., features.shape[3] // 2 :] += 1.5
    return *pair, *rest


def _empty_convolution(features: Tensor, kernel: Tensor, bias: Tensor, options: Convolution) -> Tensor:
    sides = [side + 2 * options.padding - kernel.shape[1] + 1 for side in features.shape[1:3]]
    return features.new_empty((features.shape[0], *sides, kernel.shape[0]))


def _empty(like: Tensor, *shape: int) -> Tensor:
    return torch.empty(shape, dtype=compute_dtype(like), device=like.device)


convolution = _Layer(
    "convolution",
    "trunks",
    lambda features, *rest: (_small(features), *rest),
    tensors=["features", "kernel", "bias"],
    settings=Convolution,
    shape=_empty_convolution,
    keeps_result=True,
)
max_pool = _Layer(
    "max_pool",
    "pooling",
    lambda features, options: (_small(features) - 0.7, options),
    tensors=["features"],
    settings=MaxPooling,
    shape=lambda features, options: features.new_empty(options.shape(features)),
)
local_moments = _Layer(
    "local_moments",
    "pooling",
    lambda features, options: (_small(features), options),
    tensors=["features"],
    settings=Pooling,
    shape=lambda features, options: _empty(features, *options.shape(features)),
)
feature_distances = _Layer(
    "feature_distances",
    "heads",
    _small_pair,
    tensors=["x", "y", "weights"],
    settings=Distance,
    shape=lambda x, *_: _empty(x, *x.shape[:3]),
)
channel_moments = _Layer(
    "channel_moments",
    "heads",
    _small_pair,
    tensors=["x", "y"],
    settings=Moments,
    shape=lambda x, *_: _empty(x, x.shape[0], 6, x.shape[3]),
    keeps_result=True,
)
