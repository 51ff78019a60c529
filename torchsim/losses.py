"""The metrics as `nn.Module` losses. Each is 0 at a match, holds no state, and takes any number of channels."""

import math
from typing import Any, ClassVar, Literal

from torch import Tensor, nn

from torchsim import metrics, structural
from torchsim.core.checks import check_choice
from torchsim.structural.peak import relative_mse

__all__ = ["Loss", "MSSSIMLoss", "PSNRLoss", "SSIMDistanceLoss", "SSIMLoss", "get", "names"]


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
        """The loss of each image."""
        raise NotImplementedError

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

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return 1 - structural.ssim(input, target, **options)


class MSSSIMLoss(Loss):
    """1 − `ms_ssim`. It keeps a gradient where a scale is negatively correlated."""

    metric = "ms_ssim"

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return 1 - structural.ms_ssim(input, target, **options)


class SSIMDistanceLoss(Loss):
    """`ssim_distance` itself. Like an L1 loss, its gradient does not fade as the images meet."""

    metric = "ssim_distance"

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return structural.ssim_distance(input, target, **options)


class PSNRLoss(Loss):
    """10·log₁₀(1 + 10⁸·MSE / range²): 80 dB − `psnr` to within 0.005 dB up to 50 dB, and 0 at a match."""

    metric = "psnr"

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return 10 / math.log(10) * (1e8 * relative_mse(input, target, **options)).log1p()


_TABLE = {loss.metric: loss for loss in (PSNRLoss, SSIMLoss, MSSSIMLoss, SSIMDistanceLoss)}


def names() -> list[str]:
    """The names of the metrics that have a loss."""
    return list(_TABLE)


def get(name: str, **options: Any) -> Loss:
    """A new loss for the metric called `name`."""
    check_choice("the loss's name", name, _TABLE)
    return _TABLE[name](**options)
