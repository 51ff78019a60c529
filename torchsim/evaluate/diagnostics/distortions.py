"""Ten ways to spoil an image, each at a few strengths. Images are (N, C, H, W) floats of range 1."""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.core.colour import luma


class Distortion(NamedTuple):
    """`apply(images, amount)`, the amounts to try from light to strong, and how to word one."""

    apply: Callable[[Tensor, float], Tensor]
    amounts: tuple[float, ...]
    wording: str


def _blur(images: Tensor, sigma: float) -> Tensor:
    from kornia.filters import gaussian_blur2d

    side = 2 * math.ceil(3 * sigma) + 1
    return gaussian_blur2d(images, (side, side), (sigma, sigma), border_type="replicate")


def _noise(images: Tensor, sigma: float) -> Tensor:
    noise = torch.randn(images.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return images + sigma * noise.to(images)


def _jpeg(images: Tensor, quality: float) -> Tensor:
    from kornia.enhance import jpeg_codec_differentiable

    coded = jpeg_codec_differentiable(images.clamp(0, 1).expand(-1, 3, -1, -1), images.new_tensor([quality]))
    return coded if images.shape[1] == 3 else coded.mean(1, keepdim=True)


def _contrast(images: Tensor, factor: float) -> Tensor:
    from kornia.enhance import adjust_contrast_with_mean_subtraction

    return adjust_contrast_with_mean_subtraction(images, factor)


def _colour(images: Tensor, degrees: float) -> Tensor:
    """Turn the hue and keep the luma. A grey image stays as it is."""
    from kornia.color import rgb_to_ycbcr, ycbcr_to_rgb

    if images.shape[1] != 3:
        return images
    level, blue, red = rgb_to_ycbcr(images).unbind(1)
    chroma = torch.complex(blue - 0.5, red - 0.5) * cmath.rect(1, math.radians(degrees))
    turned = ycbcr_to_rgb(torch.stack([level, chroma.real + 0.5, chroma.imag + 0.5], 1))
    return turned + (luma(images, images.dtype) - luma(turned, images.dtype))[:, None]  # Clipping has moved it.


def _shift(images: Tensor, pixels: float) -> Tensor:
    from kornia.geometry import translate

    return translate(images, images.new_tensor([[pixels, 0]]).expand(len(images), 2), padding_mode="reflection")


def _rotation(images: Tensor, degrees: float) -> Tensor:
    from kornia.geometry import rotate

    return rotate(images, images.new_full((len(images),), degrees), padding_mode="reflection")


def _stripes(images: Tensor, amplitude: float) -> Tensor:
    """Upright stripes with a period of four pixels."""
    columns = torch.arange(images.shape[-1], device=images.device)
    return images + amplitude * (math.pi / 2 * columns).sin().to(images.dtype)


DISTORTIONS = {
    "blur": Distortion(_blur, (0.6, 1.5, 4), "σ {:g}"),
    "noise": Distortion(_noise, (0.01, 0.04, 0.15), "σ {:g}"),
    "JPEG": Distortion(_jpeg, (60, 20, 5), "quality {:g}"),
    "brightness": Distortion(torch.add, (0.02, 0.08, 0.25), "+{:g}"),
    "contrast": Distortion(_contrast, (0.9, 0.7, 0.4), "×{:g}"),
    "colour": Distortion(_colour, (10, 45, 180), "hue {:g}°"),
    "shift": Distortion(_shift, (1, 3, 10), "{:g} px"),
    "rotation": Distortion(_rotation, (1, 10, 90), "{:g}°"),
    "negation": Distortion(torch.rsub, (1,), "1 − x"),
    "stripes": Distortion(_stripes, (0.02, 0.08, 0.3), "±{:g}"),
}
