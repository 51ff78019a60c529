"""The metrics as `nn.Module` losses. Each is 0 at a match, and holds no state.

Each metric's own module names its paper.
"""

from typing import Any

from torchsim import metrics
from torchsim.core.checks import check_choice
from torchsim.losses.base import FixedTarget, Loss
from torchsim.losses.bilevel import APEGHLoss, APELoss, GradientHistogramLoss, OverlapLoss, PercentageErrorLoss
from torchsim.losses.perceptual import DISTSLoss, FLIPLoss, LPIPSLoss, VGGLoss, VIFLoss, WassersteinDistortionLoss
from torchsim.losses.pixels import CharbonnierLoss
from torchsim.losses.segmentation import DiceLoss, HausdorffLoss
from torchsim.losses.structural import (
    CWSSIMLoss,
    L1SSIMLoss,
    MSSSIMLoss,
    PSNRLoss,
    SelfSimilarityLoss,
    SSIMDistanceLoss,
    SSIMLoss,
)
from torchsim.losses.texture import (
    LBPLoss,
    LEBCLoss,
    LRILoss,
    LRIPlusLoss,
    RILRILoss,
    RILRIPlusLoss,
    RISCDLoss,
    SCDLoss,
    SlicedWassersteinLoss,
    STSIM2Loss,
    STSIMLoss,
    STSIMMLoss,
)

__all__ = [
    "APEGHLoss",
    "APELoss",
    "CWSSIMLoss",
    "CharbonnierLoss",
    "DISTSLoss",
    "DiceLoss",
    "FLIPLoss",
    "FixedTarget",
    "GradientHistogramLoss",
    "HausdorffLoss",
    "L1SSIMLoss",
    "LBPLoss",
    "LEBCLoss",
    "LPIPSLoss",
    "LRILoss",
    "LRIPlusLoss",
    "Loss",
    "MSSSIMLoss",
    "OverlapLoss",
    "PSNRLoss",
    "PercentageErrorLoss",
    "RILRILoss",
    "RILRIPlusLoss",
    "RISCDLoss",
    "SCDLoss",
    "SSIMDistanceLoss",
    "SSIMLoss",
    "STSIM2Loss",
    "STSIMLoss",
    "STSIMMLoss",
    "SelfSimilarityLoss",
    "SlicedWassersteinLoss",
    "VGGLoss",
    "VIFLoss",
    "WassersteinDistortionLoss",
    "get",
    "names",
]

_CLASSES = [globals()[name] for name in __all__ if name.endswith("Loss") and name not in ("Loss", "L1SSIMLoss")]
_TABLE: dict[str, type[Loss]] = {loss.metric: loss for loss in _CLASSES}


def names() -> list[str]:
    """The names of the metrics that have a loss.

    Returns:
        A new list, in the order of `torchsim.metrics.names`.

    Examples:
        >>> "ssim" in names(), "surface_dice" in names()
        (True, False)
    """
    return [name for name in metrics.names() if name in _TABLE]


def get(name: str, **options: Any) -> Loss:
    """Make the loss of a metric.

    Args:
        name: One of `names`, or "charbonnier", "stsim_m" or "vgg", which are losses alone.
        **options: The keywords of that loss's constructor, such as `reduction`.

    Returns:
        A new `Loss`.

    Examples:
        >>> get("ssim", window_size=7)
        SSIMLoss(reduction='mean', window_size=7)
    """
    check_choice("the loss's name", name, _TABLE)
    return _TABLE[name](**options)
