"""The options that the SSIM family shares, and how they are checked and filled in."""

import math
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypedDict, get_args

import torch

from torchsim.core.checks import check_choice, check_integer, check_number, check_numbers, per_axis
from torchsim.core.tracing import fixed
from torchsim.structural.preprocess import Luma, check_luma_and_crop
from torchsim.structural.presets import PRESETS, Preset, convention_of
from torchsim.transforms.borders import Border
from torchsim.transforms.windows import Window, gaussian_taps, uniform_taps

WindowName = Literal["gaussian", "uniform", "whole"]
Covariance = Literal["population", "sample"]


class WindowOptions(TypedDict, total=False):
    """The keyword options of every windowed function. The defaults are those of Wang et al. (2004).

    Attributes:
        preset: Take the defaults of another library. Options given beside it override it. Under "scikit-image"
            and "torchmetrics", the size of a Gaussian window follows `sigma`, as it does there.
        window: "gaussian" (default), "uniform", or "whole" for one uniform window over the whole image.
        window_size: The full width, 11 by default, or one width for each axis. Even widths work.
        sigma: The deviation of the Gaussian in pixels, 1.5 by default, or one for each axis.
        border: "valid" (default) keeps only the windows that fit. "reflect", "symmetric", "replicate", "circular" and
            "zeros" extend the image, so that each pixel has a window. "zeros" is the low end of the range.
        constants: (k₁, k₂), by default (0.01, 0.03). Each stabiliser is c = (k · range)².
        covariance: "population" divides by the n pixels of a window and "sample" by n − 1. The default is
            "population", except for the window "whole", as in Brunet et al. (2011), on metrics.
        downsample: First average boxes of this many pixels a side. "auto" is round(shorter side / 256).
        luma: Score the Y of BT.601 YCbCr, from 16 to 235 and not rounded. "full" is the grey of MATLAB's
            `rgb2gray`, from 0 to 255 and rounded. Grey images stay as they are.
        crop: First drop this many pixels from each border of the last two axes.
    """

    preset: Preset | None
    window: WindowName
    window_size: int | tuple[int, ...]
    sigma: float | tuple[float, ...]
    border: Border
    constants: tuple[float, float]
    covariance: Covariance
    downsample: int | Literal["auto"]
    luma: Luma
    crop: int


class Settings(NamedTuple):
    """`WindowOptions`, checked and filled in.

    Attributes:
        window: The taps along each axis, or None for one window over the whole image.
        c1, c2: The stabilisers for a range of 1. Scaling c₂ by (n − 1) / n has made population variances sample ones.
        whole_sample: Whether that scaling is still to do, since n is the size of the image.
    """

    window: Window | None
    border: Border
    c1: float
    c2: float
    whole_sample: bool
    preset: Preset | None = None
    downsample: int | Literal["auto"] = 1
    luma: Luma = False
    crop: int = 0


_LEAST_CONSTANT = 1e-15  # Stands in for a stabiliser of 0, so that two flat windows give 1 and not 0 / 0.
_WIDEST = 1 << 16
_DEFAULTS: dict[str, Any] = {
    "preset": None,
    "window": "gaussian",
    "window_size": 11,
    "sigma": 1.5,
    "border": "valid",
    "constants": (0.01, 0.03),
    "covariance": None,
    "downsample": 1,
    "luma": False,
    "crop": 0,
}

_BORDERS = get_args(Border)


def _resolve(axes: int, /, **options: Any) -> Settings:
    for name in options:
        if name not in _DEFAULTS:
            raise TypeError(f"unknown option {name!r}; the window's options are {', '.join(_DEFAULTS)}")
    preset = options.get("preset")
    if preset is not None:
        check_choice("preset", preset, PRESETS)
    convention = convention_of(preset)
    given: dict[str, Any] = {**_DEFAULTS, **convention.options, **options}
    if convention.sigma_means_gaussian and "sigma" in options and "window" not in options:
        given["window"] = "gaussian"
    if convention.scores_slices and axes == 3 and "window_size" not in options:
        given["window_size"] = (1, 7, 7)
    luma, crop = check_luma_and_crop(given["luma"], given["crop"])
    check_choice("window", given["window"], ("gaussian", "uniform", "whole"))
    check_choice("border", given["border"], _BORDERS)
    covariance = given["covariance"]
    if covariance is None:
        covariance = "sample" if given["window"] == "whole" else "population"
    check_choice("covariance", covariance, ("population", "sample"))
    sigmas = [
        fixed(check_number("sigma", sigma, 0, exclusive=True)) for sigma in per_axis("sigma", given["sigma"], axes)
    ]
    if convention.sized_by_sigma and given["window"] == "gaussian" and "window_size" not in options:
        given["window_size"] = [2 * int(3.5 * sigma + 0.5) + 1 for sigma in sigmas]
    sizes = [check_integer("window_size", size) for size in per_axis("window_size", given["window_size"], axes)]
    if max(sizes) > _WIDEST:  # Its taps alone would take long to make.
        raise ValueError(f"window_size must be at most {_WIDEST}, got {max(sizes)}")
    c1, c2 = [max(fixed(k) ** 2, fixed(_LEAST_CONSTANT)) for k in check_numbers("constants", given["constants"], 2)]
    window: Window | None = None
    if given["window"] == "gaussian":
        window = tuple([gaussian_taps(size, sigma) for size, sigma in zip(sizes, sigmas, strict=True)])
    elif given["window"] == "uniform":
        window = tuple([uniform_taps(size) for size in sizes])
    if covariance == "sample" and window is not None:
        c2 *= 1 - 1 / max(math.prod(sizes), 2)
    return Settings(
        preset=preset,
        window=window,
        border=given["border"],
        c1=c1,
        c2=c2,
        whole_sample=covariance == "sample" and window is None,
        downsample="auto" if given["downsample"] == "auto" else check_integer("downsample", given["downsample"]),
        luma=luma,
        crop=crop,
    )


_resolve_once = lru_cache(maxsize=128, typed=True)(_resolve)


def resolve(options: WindowOptions, axes: int) -> Settings:
    """Check `options`, and fill in the rest for images with `axes` spatial axes."""
    if not torch.compiler.is_compiling():
        try:
            return _resolve_once(axes, **options)
        except TypeError:  # A list cannot be a key. If an option is at fault, it fails again below.
            pass
    return _resolve(axes, **options)
