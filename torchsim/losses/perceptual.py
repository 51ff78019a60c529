"""The perceptual losses. Those on a network find its weights when they are made, and hold none of them.

LPIPS is the learned perceptual image patch similarity, DISTS the deep image structure and texture similarity, and VIF
the visual information fidelity. The modules of `torchsim.perceptual` name their papers.
"""

import os
from typing import Any, Literal

import torch
from torch import Tensor

from torchsim.core.images import DataRange, check_tensor
from torchsim.core.modules import check_names
from torchsim.core.numerics import autocast_dtype
from torchsim.losses.base import BuiltinLoss
from torchsim.perceptual import ON_NETWORKS, flip, wasserstein_distortion
from torchsim.perceptual.flipping import PIXELS_PER_DEGREE, clipped
from torchsim.perceptual.information import fidelity
from torchsim.perceptual.learned import Net
from torchsim.perceptual.pairs import unit_pair
from torchsim.perceptual.vgg import Layers
from torchsim.perceptual.wasserstein import Extractor
from torchsim.perceptual.weights import Weights


class _NetworkLoss(BuiltinLoss):
    """A metric on a frozen trunk. That follows autocast and may use TF32, as the network that is being trained does."""

    weights: Weights = None
    data_range: DataRange = None

    def __init__(self, **options: Any) -> None:
        weights = options.get("weights")
        if isinstance(weights, (str, os.PathLike)):  # A compiler takes only text, and the working folder may change.
            options["weights"] = os.path.abspath(os.path.expanduser(weights))
        super().__init__(**options)

    def _features(self, target: Tensor, **options: Any) -> Tensor | None:
        data_range = options.pop("data_range", None)
        if options.get("mask") is not None or callable(options.get("net")):
            return None
        return ON_NETWORKS[self.metric](precision=torch.float32, **options).keep(target, data_range)

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        data_range, kept = options.pop("data_range", None), options.pop("features", None)
        check_names(type(self).__name__, options, self.known_options())
        precision = autocast_dtype(check_tensor("input", input).device) or torch.float32
        return ON_NETWORKS[self.metric](precision=precision, **options).score(input, target, data_range, kept)


class LPIPSLoss(_NetworkLoss):
    """`lpips`.

    Args:
        net: "alex" or "vgg".
        weights: The path of torchvision's state dict for that network. By default torchvision downloads it, once.
        mask: The weight of each pixel. Those without any are made black in both images.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "lpips"
    blind_spots = ("fine patterns",)

    net: Net = "alex"
    mask: Tensor | None = None


class DISTSLoss(_NetworkLoss):
    """`dists`. Its trunk stays in float32 under autocast.

    Args:
        weights: The path of torchvision's state dict for VGG-16. By default torchvision downloads it, once.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "dists"
    blind_spots = ("position", "fine patterns")


class WassersteinDistortionLoss(_NetworkLoss):
    """`perceptual.wasserstein_distortion`.

    Args:
        sigma: The width in pixels over which texture may be resampled, or a map of it.
        net: "vgg", or a function from images of range 1 to maps of features. The loss does not move or freeze it.
        scales: At how many sizes, each half the last, VGG-16 sees the images. Three need 61×61 pixels.
        weights: The path of torchvision's state dict for VGG-16. By default torchvision downloads it, once.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "wasserstein_distortion"
    blind_spots = ("fine patterns",)

    sigma: float | Tensor = 8.0
    net: Literal["vgg"] | Extractor = "vgg"
    scales: int = 3

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        if callable(options["net"]):
            return wasserstein_distortion(input, target, **options)
        return super().per_image(input, target, **options)


class VGGLoss(_NetworkLoss):
    """The weighted sum of the distances of VGG's features: by default, Real-ESRGAN's perceptual loss.

    Args:
        layers: A dict from names to weights, or names alone for weights of 1. "conv3_2" is the second layer of the
            third stage before its ReLU, and "relu3_2" after it. By default each stage's last "conv", with the weights
            0.1, 0.1, 1, 1 and 1.
        net: "vgg19" or "vgg16".
        criterion: "l1" for the mean absolute error, or "l2" for the mean squared error.
        feature_weight: The factor of the features' term.
        style_weight: That of the same sum for their Gram matrices, each divided by its features' C·H·W.
        weights: The path of torchvision's state dict for that network. By default torchvision downloads it, once.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.

    Examples:
        >>> image = torch.rand(1, 3, 32, 32)
        >>> VGGLoss(layers={"relu2_2": 1, "conv5_4": 0.5}, style_weight=100)(image, image)
        tensor(0.)
    """

    metric = "vgg"
    blind_spots = ("fine patterns",)

    layers: Layers = None
    net: Literal["vgg19", "vgg16"] = "vgg19"
    criterion: Literal["l1", "l2"] = "l1"
    feature_weight: float = 1.0
    style_weight: float = 0.0


class FLIPLoss(BuiltinLoss):
    """`perceptual.flip` of what lies within the range, plus the mean absolute error of what lies beyond it.

    Args:
        pixels_per_degree: How many pixels a degree of the viewer's sight spans.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "flip"
    blind_spots = ("fine patterns",)

    pixels_per_degree: float = PIXELS_PER_DEGREE
    data_range: DataRange = None

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        pair = unit_pair(input, target, options.pop("data_range", None))
        x, y = clipped(pair.input), clipped(pair.target)
        beyond = ((pair.input - x) - (pair.target - y)).abs().mean((1, 2, 3))
        return pair.shaped(flip(x, y, data_range=1, **options) + beyond)


class VIFLoss(BuiltinLoss):
    """1 − `perceptual.vif`, with contrast beyond the target's counted as noise. VIF itself rewards that without end.

    Args:
        noise_variance: That of the eye's own noise, for levels from 0 to 255.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "vif"
    blind_spots = ("brightness", "colour")

    noise_variance: float = 2.0
    data_range: DataRange = None

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return 1 - fidelity(input, target, most_gain=1.0, **options)
