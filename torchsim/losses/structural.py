"""The losses of the SSIM family and of self-similarity."""

import math
from typing import Any

from torch import Tensor

from torchsim.losses.base import Loss
from torchsim.structural.peak import relative_mse
from torchsim.structural.similarity import ssim_deficit


class SSIMLoss(Loss):
    """1 − `ssim`.

    Example:
        >>> import torch
        >>> SSIMLoss()(torch.full((4, 3, 16, 16), 0.25), torch.full((4, 3, 16, 16), 0.5))
        tensor(0.1999)
    """

    metric = "ssim"

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return ssim_deficit(input, target, **options)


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


class CWSSIMLoss(Loss):
    """1 − `cw_ssim`."""

    metric = "cw_ssim"
