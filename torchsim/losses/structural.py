"""The losses of SSIM and its family, and of self-similarity.

The modules of `torchsim.structural` and `torchsim.affine` name the metrics' papers.

`L1SSIMLoss` has SSIM in place of MS-SSIM in the mix of Zhao et al. (2017), "Loss functions for image restoration with
neural networks", https://doi.org/10.1109/TCI.2016.2644865

Its weight is from Kerbl et al. (2023), "3D Gaussian splatting for real-time radiance field rendering",
https://doi.org/10.1145/3592433
"""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

from torch import Tensor

from torchsim.affine.model import Criterion, FitName
from torchsim.core.images import DataRange, Ranges
from torchsim.core.modules import Configured
from torchsim.core.replay import may_replay
from torchsim.losses.base import BuiltinLoss
from torchsim.structural.complex_wavelet import Bands
from torchsim.structural.distance import mean_distance
from torchsim.structural.multiscale import ms_ssim_deficit
from torchsim.structural.options import Covariance, Preset, WindowName
from torchsim.structural.peak import from_mse
from torchsim.structural.preprocess import Luma
from torchsim.structural.similarity import ssim_deficit
from torchsim.structural.with_l1 import l1_and_ssim
from torchsim.transforms.borders import Border


class _SSIMFamilyLoss(BuiltinLoss):
    """A loss whose `_function` can take the mean over the batch itself, which saves a step in each direction."""

    _function: ClassVar[Callable[..., Tensor]]
    _replays = False

    preset: Preset | None = None
    window: WindowName | None = None
    window_size: int | tuple[int, ...] | None = None
    sigma: float | tuple[float, ...] | None = None
    border: Border | None = None
    constants: tuple[float, float] | None = None
    covariance: Covariance | None = None
    downsample: int | Literal["auto"] | None = None
    mask: Tensor | None = None
    luma: Luma = False
    crop: int = 0
    data_range: Ranges = None

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return type(self)._function(input, target, **options)

    def _loss(self, input: Tensor, target: Tensor, options: dict[str, Any]) -> Tensor:
        if self.reduction != "mean" or self._overrides("per_image"):
            return super()._loss(input, target, options)
        return type(self)._function(input, target, "batch", **options)

    def forward(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        if self.reduction != "mean" or self._overrides("per_image") or (self._replays and may_replay(input)):
            return super().forward(input, target, **options)
        # The function has the constructor's defaults, and each option that it is given takes time to recognise.
        return type(self)._function(input, target, "batch", **Configured.merged(self, options))


class SSIMLoss(_SSIMFamilyLoss):
    """1 − `ssim`.

    Args:
        exponents: The powers of luminance, contrast and structure.
        preset, window, window_size, sigma, border, constants, covariance, downsample: See
            `torchsim.structural.WindowOptions`. None leaves each to the preset, or else to Wang et al. (2004): a
            Gaussian of 11 pixels with σ = 1.5, wherever it fits.
        mask: True, or a weight, for the pixels that count. It can also go to each call.
        luma, crop: Score only the Y of YCbCr, and drop so many pixels from each border.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8. Tensors work too.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.

    Examples:
        >>> import torch
        >>> SSIMLoss()(torch.full((4, 3, 16, 16), 0.25), torch.full((4, 3, 16, 16), 0.5))
        tensor(0.1999)
    """

    metric = "ssim"
    _function = staticmethod(ssim_deficit)

    exponents: tuple[float, float, float] = (1, 1, 1)


class L1SSIMLoss(_SSIMFamilyLoss):
    """(1 − `weight`) · L1 + `weight` · (1 − `ssim`), both from one pass over the images.

    L1 is the mean of |input − target| as a share of the range. It follows `mask`, `luma` and `crop`, and is never
    downsampled. Under a mask, other exponents or downsampling it takes a pass of its own.

    Args:
        weight: The share of SSIM, from 0 to 1. 3D Gaussian splatting has 0.2, with `preset="3dgs"`. Under
            `torch.compile` each value has a graph of its own.
        exponents, preset, window, window_size, sigma, border, constants, covariance, downsample: As for `SSIMLoss`.
        mask, luma, crop, data_range, reduction: As for `SSIMLoss`.

    Examples:
        >>> import torch
        >>> L1SSIMLoss(weight=0.5)(torch.full((4, 3, 16, 16), 0.25), torch.full((4, 3, 16, 16), 0.5))
        tensor(0.2250)
    """

    metric = "ssim"
    _function = staticmethod(l1_and_ssim)

    weight: float = 0.2
    exponents: tuple[float, float, float] = (1, 1, 1)


class MSSSIMLoss(_SSIMFamilyLoss):
    """1 − `ms_ssim`. It keeps a gradient where a scale is negatively correlated.

    Args:
        scales: How many scales, by default 5, which needs 161×161 pixels.
        weights: The power of each scale, finest first, in place of the published ones.
        preset, window, window_size, sigma, border, constants, covariance, downsample: See
            `torchsim.structural.WindowOptions`. None leaves each to the preset, or else to Wang et al. (2004): a
            Gaussian of 11 pixels with σ = 1.5, wherever it fits.
        mask: True, or a weight, for the pixels that count. It can also go to each call.
        luma, crop: Score only the Y of YCbCr, and drop so many pixels from each border.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8. Tensors work too.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "ms_ssim"
    _function = staticmethod(ms_ssim_deficit)
    _replays = True

    scales: int | None = None
    weights: tuple[float, ...] | None = None


class SSIMDistanceLoss(_SSIMFamilyLoss):
    """`ssim_distance` itself. Like an L1 loss, its gradient does not fade as the images meet.

    Args:
        p: The order of the norm over the two terms, from 1 to `math.inf`.
        weights: The weights of the means and of the rest.
        preset, window, window_size, sigma, border, constants, covariance, downsample: See
            `torchsim.structural.WindowOptions`. None leaves each to the preset, or else to Wang et al. (2004): a
            Gaussian of 11 pixels with σ = 1.5, wherever it fits.
        mask: True, or a weight, for the pixels that count. It can also go to each call.
        luma, crop: Score only the Y of YCbCr, and drop so many pixels from each border.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8. Tensors work too.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "ssim_distance"
    _function = staticmethod(mean_distance)

    p: float = 2
    weights: tuple[float, float] = (1, 1)


class PSNRLoss(BuiltinLoss):
    """10·log₁₀(1 + 10⁸·MSE / range²): 80 dB − `psnr` to within 0.005 dB up to 50 dB, and 0 at a match.

    Args:
        mask: True, or a weight, for the pixels that count. It can also go to each call.
        luma, crop: Score only the Y of YCbCr, and drop so many pixels from each border.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8. Tensors work too.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "psnr"
    _replays = False

    mask: Tensor | None = None
    luma: Luma = False
    crop: int = 0
    data_range: Ranges = None

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return from_mse(input, target, "loss", **options)

    def forward(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        if self.reduction != "mean" or self._overrides("per_image"):
            return super().forward(input, target, **options)
        return from_mse(input, target, "loss", "mean", **self.merged(options))


class SelfSimilarityLoss(BuiltinLoss):
    """`self_similarity_distance` itself. Use it only beside another loss.

    It sees how well blocks fit one another, and not what they hold. It stays 0 if each block gets another mean or
    sign, or if the pixels of all blocks are shuffled alike.

    Args:
        block, stride, domain_scale, isometries, space, wavelet, fit, criterion, max_alpha, constants: See
            `torchsim.affine.BlockOptions`.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "self_similarity_distance"
    blind_spots = ("brightness", "negation", "colour", "block content")

    block: int = 8
    stride: int | None = None
    domain_scale: int = 1
    isometries: bool = False
    space: Literal["pixel", "wavelet"] = "pixel"
    wavelet: str | None = None
    fit: FitName = "affine"
    criterion: Criterion = "rmse"
    max_alpha: float | None = None
    constants: tuple[float, float] = (0.01, 0.03)
    data_range: DataRange = None


class CWSSIMLoss(BuiltinLoss):
    """1 − `cw_ssim`, by default over every band, so that no scale escapes it. It forgives small shifts.

    Args:
        scales, orientations: The shape of the steerable pyramid. The defaults need 49×49 pixels.
        window_size: The side of a window in each band.
        bands: "complete" takes every scale and both residuals. "all" and the metric's own default, "coarsest", leave
            frequencies that training can fill with anything.
        constant: The stabiliser for each coefficient: by default 1e-3 for "complete", and else the metric's 0.
        luma, crop: Score only the Y of YCbCr, and drop so many pixels from each border.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8. Tensors work too.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "cw_ssim"

    scales: int = 4
    orientations: int = 8
    window_size: int = 7
    bands: Bands = "complete"
    constant: float | None = None
    luma: Luma = False
    crop: int = 0
    data_range: Ranges = None

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        if options["bands"] == "complete":
            options.setdefault("constant", 1e-3)
        return super().per_image(input, target, **options)
