"""The metrics as `nn.Module` losses. Each is 0 at a match, holds no state, and takes any number of channels."""

import math
from typing import Any, ClassVar, Literal

from torch import Tensor, nn

from torchsim import metrics
from torchsim.core.checks import check_choice
from torchsim.structural.peak import relative_mse

__all__ = ["Loss", "MSSSIMLoss", "PSNRLoss", "SSIMDistanceLoss", "SSIMLoss", "SelfSimilarityLoss", "get", "names"]


class Loss(nn.Module):
    """The base of all losses: `loss(input, target)`, with the options of its metric fixed at construction.

    Args:
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
        **options: Options of the metric. Those that change with each batch, such as `mask`, can go to the call.
    """

    metric: ClassVar[str]

    def __init__(self, *, reduction: Literal["mean", "sum", "none"] = "mean", **options: Any) -> None:
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        known = metrics.get(self.metric).options
        for name in options:
            if name not in known:
                raise TypeError(f"{type(self).__name__} has no option {name!r}; it takes reduction, {', '.join(known)}")
        self.reduction = reduction
        self.options = {name: value for name, value in options.items() if not isinstance(value, Tensor)}
        for name, value in options.items():
            if isinstance(value, Tensor):  # As a buffer it follows the module from device to device.
                self.register_buffer(name, value, persistent=False)

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        """The loss of each image: by default, how far its score falls short of the best."""
        metric = metrics.get(self.metric)
        score = metric.function(input, target, **options)
        return metric.best - score if metric.higher_is_better else score - metric.best

    def forward(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        losses = self.per_image(input, target, **{**self.options, **self._buffers, **options})
        return losses if self.reduction == "none" else losses.mean() if self.reduction == "mean" else losses.sum()

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in {"reduction": self.reduction, **self.options}.items())


class SSIMLoss(Loss):
    """1 − `ssim`.

    Example:
        >>> import torch
        >>> SSIMLoss()(torch.full((4, 3, 16, 16), 0.25), torch.full((4, 3, 16, 16), 0.5))
        tensor(0.1999)
    """

    metric = "ssim"


class MSSSIMLoss(Loss):
    """1 − `ms_ssim`. It keeps a gradient where a scale is negatively correlated."""

    metric = "ms_ssim"


class SSIMDistanceLoss(Loss):
    """`ssim_distance` itself. Like an L1 loss, its gradient does not fade as the images meet."""

    metric = "ssim_distance"


class PSNRLoss(Loss):
    """10·log₁₀(1 + 10⁸·MSE / range²): 80 dB − `psnr` to within 0.005 dB up to 50 dB, and 0 at a match."""

    metric = "psnr"

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return 10 / math.log(10) * (1e8 * relative_mse(input, target, **options)).log1p()


class SelfSimilarityLoss(Loss):
    """`self_similarity_distance` itself."""

    metric = "self_similarity_distance"


_TABLE = {loss.metric: loss for loss in Loss.__subclasses__()}


def names() -> list[str]:
    """The names of the metrics that have a loss."""
    return list(_TABLE)


def get(name: str, **options: Any) -> Loss:
    """A new loss for the metric called `name`."""
    check_choice("the loss's name", name, _TABLE)
    return _TABLE[name](**options)
