"""The affine fit of a range block x by a domain block y, x ≈ αy + β, from means, variances and one covariance.

Vrscay (2008), "A simple model for affine self-similarity of images and its applications"
Brunet et al. (2011), "Structural similarity-based affine approximation and self-similarity of images revisited"
"""

import math
from typing import Any, Literal, NamedTuple, TypedDict

import torch
from torch import Tensor

from torchsim.core.checks import check_choice, check_number, check_numbers
from torchsim.core.modules import check_names
from torchsim.core.numerics import centre, matmul, safe_divide, safe_sqrt
from torchsim.core.tracing import fixed
from torchsim.kernels.toolkit.fits import Blocks, Fitting

FitName = Literal["identity", "shift", "affine"]
Criterion = Literal["rmse", "ssim"]


class FitOptions(TypedDict, total=False):
    """The keyword options of every function that fits blocks. Values are taken to have a range of 1.

    Attributes:
        fit: "identity" (α = 1, β = 0), "shift" (α = 1) or "affine" (default).
        criterion: "rmse" (default) minimises and reports the RMS error. "ssim" takes α = ±σx/σy and reports the SSIM
            of x and αy + β, with sample variances.
        max_alpha: A bound on |α| for the affine fit.
        zero_mean: Take every mean as 0, as for wavelet coefficients. Then β = 0, and the affine fit only scales.
        constants: SSIM's (k₁, k₂), by default (0.01, 0.03).
    """

    fit: FitName
    criterion: Criterion
    max_alpha: float | None
    zero_mean: bool
    constants: tuple[float, float]


class Fit(NamedTuple):
    """The best map αy + β, and its score: an RMS error or an SSIM."""

    alpha: Tensor
    beta: Tensor
    score: Tensor


class Model(NamedTuple):
    """`FitOptions`, checked and filled in, for blocks of a known size and type.

    `c2` is scaled for population variances. `noise` is the share of two energies that rounding can leave in their
    difference, and a variance of at most `flat` is rounding alone.
    """

    fit: str
    criterion: str
    max_alpha: float
    zero_mean: bool
    c1: float
    c2: float
    noise: float
    flat: float

    def for_kernel(self) -> Fitting:
        """The model as a setting of an op."""
        return Fitting(
            fit=self.fit,
            criterion=self.criterion,
            max_alpha=float(fixed(self.max_alpha)),
            c1=float(fixed(self.c1)),
            c2=float(fixed(self.c2)),
            noise=float(fixed(self.noise)),
            flat=float(fixed(self.flat)),
        )

    def describe(self, vectors: Tensor, channels: int = 1) -> Blocks:
        """Summarise (..., count, values) blocks. With several channels, each has its own mean and all share α."""
        if self.zero_mean:
            return Blocks(vectors, vectors.new_zeros(*vectors.shape[:-1], channels), vectors.square().mean(-1))
        mean, centred = centre(vectors.unflatten(-1, (channels, -1)))
        return Blocks(centred.flatten(-2), mean, centred.square().mean((-2, -1)))

    def alpha(self, covariance: Tensor, var_x: Tensor, var_y: Tensor) -> Tensor:
        """The best scale. A flat domain block gets 0."""
        if self.fit != "affine":
            return covariance.new_ones(()).expand(covariance.shape)
        inverse = safe_divide(var_y.new_ones(()), torch.where(var_y <= self.flat, 0, var_y))
        if self.criterion == "rmse":
            alpha = covariance * inverse
        else:
            alpha = covariance.sign() * safe_sqrt(var_x) * safe_sqrt(inverse)
        return alpha if self.max_alpha == math.inf else alpha.clamp(-self.max_alpha, self.max_alpha)

    def beta(self, alpha: Tensor, mean_x: Tensor, mean_y: Tensor) -> Tensor:
        """The best shift, with a last axis for the channels."""
        beta = mean_x - alpha[..., None] * mean_y
        return beta * 0 if self.fit == "identity" else beta

    def cost(
        self,
        residual: Tensor,
        energy: Tensor,
        *,
        gap: Tensor | None = None,
        level: Tensor | None = None,
        slack: Tensor | None = None,
    ) -> Tensor:
        """The mean squared error or 1 − SSIM.

        Args:
            residual: The variance of x − αy.
            energy: The sum of the variances of x and αy.
            gap, level: (μx − μy)² and μx² + μy², or None where the fit matches the means.
            slack: A squared error to forgive, as the share of noise.
        """
        if self.criterion == "rmse" and gap is not None:
            residual = residual + gap
        residual = residual if slack is None else (residual - slack).clamp_min(0)
        if self.criterion == "rmse":
            return residual
        cost = residual / (energy + self.c2)
        return cost if gap is None or level is None else cost + (1 - cost) * gap / (level + self.c1)

    def _means(self, mean_x: Tensor, mean_y: Tensor) -> tuple[Tensor | None, Tensor | None]:
        if self.fit != "identity" or self.zero_mean:
            return None, None
        return (mean_x - mean_y).square().mean(-1), mean_x.square().mean(-1) + mean_y.square().mean(-1)

    def score(self, cost: Tensor) -> Tensor:
        """The RMS error or the SSIM."""
        return safe_sqrt(cost) if self.criterion == "rmse" else 1 - cost

    def paired(self, x: Blocks, y: Blocks) -> Fit:
        """Fit one-channel blocks that broadcast against each other. The residual is formed, so nothing cancels."""
        alpha = self.alpha((x.centred * y.centred).mean(-1), x.variance, y.variance)
        residual = (x.centred - alpha[..., None] * y.centred).square().mean(-1)
        gap, level = self._means(x.mean, y.mean)
        energy = x.variance + alpha.square() * y.variance
        cost = self.cost(residual, energy, gap=gap, level=level)
        return Fit(alpha, self.beta(alpha, x.mean, y.mean)[..., 0], self.score(cost))

    def crossed(self, x: Blocks, y: Blocks, slack: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The (B, R, D) α and cost of all pairs, from one matrix product. A residual within rounding counts as 0."""
        covariance = matmul(x.centred / x.centred.shape[-1], y.centred.mT)
        var_x = x.variance[:, :, None]
        var_y = y.variance[:, None]
        alpha = self.alpha(covariance, var_x, var_y)
        energy = var_x + (alpha.square() * var_y if self.fit == "affine" else var_y)
        residual = torch.addcmul(energy, alpha, covariance, value=-2)
        residual = torch.where(residual <= self.noise * energy, 0, residual)
        gap, level = self._means(x.mean[:, :, None], y.mean[:, None])
        return alpha, self.cost(residual, energy, gap=gap, level=level, slack=slack)


_DEFAULTS: dict[str, Any] = {
    "fit": "affine",
    "criterion": "rmse",
    "max_alpha": None,
    "zero_mean": False,
    "constants": (0.01, 0.03),
}


def model_from_kernel(fitting: Fitting) -> Model:
    """The inverse of `Model.for_kernel`, for blocks with means."""
    return Model(zero_mean=False, **{name: getattr(fitting, name) for name in fitting._fields})


def make_model(options: FitOptions, values: int, dtype: torch.dtype, channels: int = 1) -> Model:
    """Check `options`, for blocks of `values` values in each of `channels`."""
    check_names("a fit", options, _DEFAULTS)
    given: dict[str, Any] = {**_DEFAULTS, **options}
    check_choice("fit", given["fit"], ("identity", "shift", "affine"))
    check_choice("criterion", given["criterion"], ("rmse", "ssim"))
    if given["zero_mean"] and given["fit"] == "shift":
        raise ValueError('fit="shift" needs means, which wavelet coefficients lack; use "identity" or "affine"')
    bound = math.inf if given["max_alpha"] is None else check_number("max_alpha", given["max_alpha"], 0, infinite=True)
    c1, c2 = [max(fixed(k) ** 2, 1e-15) for k in check_numbers("constants", given["constants"], 2)]
    eps = torch.finfo(dtype).eps
    noise = eps * max(math.sqrt(values * channels) / 2, 3)
    c2 *= 1 - 1 / max(values, 2)
    return Model(
        fit=given["fit"],
        criterion=given["criterion"],
        max_alpha=bound,
        zero_mean=bool(given["zero_mean"]),
        c1=c1,
        c2=c2,
        noise=noise,
        flat=(4 * eps) ** 2,
    )
