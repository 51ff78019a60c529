"""The experiments that `torchsim demo` shows."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsim import affine, bilevel
from torchsim.codecs import fractal, mtc
from torchsim.denoise import nl_means
from torchsim.evaluate.diagnostics.distortions import DISTORTIONS
from torchsim.losses import Loss, SlicedWassersteinLoss, SSIMLoss
from torchsim.structural import psnr
from torchsim.texture import sliced_wasserstein


def photograph() -> Tensor:
    """The 512×512 grey "camera" photograph that PyWavelets ships, as (1, H, W) floats."""
    import pywt.data

    return torch.from_numpy(pywt.data.camera().copy())[None] / 255


def distortions(image: Tensor) -> dict[str, Tensor]:
    """Five of the probe's distortions, scaled to the squared error of a coarse JPEG. They look far from equal."""
    amounts = {"brightness": 0.1, "contrast": 0.7, "blur": 2, "JPEG": 4, "noise": 0.1}
    changes = {kind: DISTORTIONS[kind].apply(image[None], amount)[0] - image for kind, amount in amounts.items()}
    size = changes["JPEG"].norm()
    return {kind: image + change * (size / change.norm()) for kind, change in changes.items()}


def descend(
    loss: Callable[[Tensor, Tensor], Tensor], start: Tensor, target: Tensor, steps: int, rate: float
) -> tuple[Tensor, list[float]]:
    """Descend a loss on the pixels, which stay within 0..1. Returns the result, and the loss before each step."""
    image, history = start.clone().requires_grad_(), []
    optimizer = torch.optim.Adam([image], eps=1e-12)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate / 2 * (1 + math.cos(math.pi * step / steps))
        optimizer.zero_grad()
        value = loss(image, target)
        value.backward()
        optimizer.step()
        image.detach().clamp_(0, 1)
        history.append(value.item())
    return image.detach(), history


def restore(start: Tensor, target: Tensor) -> tuple[Tensor, list[float]]:
    """Descend the SSIM loss from `start`."""
    return descend(SSIMLoss(border="reflect"), start, target, 100, 0.01)


def synthesise(loss: Loss, target: Tensor, steps: int = 300, rate: float = 0.05) -> tuple[Tensor, Tensor]:
    """Descend a texture loss from white noise, sharpening any soft steps on the way.

    Returns the noise and the result.
    """
    start = 0.5 + 0.1 * torch.randn(target.shape, generator=torch.Generator().manual_seed(0))
    widths = iter(torch.logspace(-0.8, -2, steps).tolist())

    def sharpening(image: Tensor, target: Tensor) -> Tensor:
        return loss(image, target, softness=next(widths))

    return start, descend(sharpening if "softness" in loss.known_options() else loss, start, target, steps, rate)[0]


def other_families(image: Tensor, noisy: Tensor) -> dict[str, Tensor]:
    """A captioned picture from each family beyond SSIM, for the grey `photograph` and a noisy copy."""
    denoised, best = nl_means(noisy), affine.self_similarity_map(image, criterion="ssim", reduce="best")
    grass = image[:, 416:480, 432:496]
    grown = synthesise(SlicedWassersteinLoss(), grass, 100)[1]
    mask = image < 0.4
    spoilt = bilevel.flip_bits(bilevel.dilate(mask), 0.02, generator=torch.Generator().manual_seed(0))
    pictures = {
        f"NL-means of the noise, {psnr(denoised, image):.1f} dB": denoised,
        f"self-similarity: best SSIM {best.mean():.2f}": best,
        f"grass, and from noise: W₁ {sliced_wasserstein(grown, grass):.3f}": torch.cat([grass, grown], 2),
        f"bilevel: APE {bilevel.ape(spoilt, mask):.3f}": spoilt.logical_not().float(),
    }
    for name, codec in {"fractal": fractal, "MTC": mtc}.items():
        stream = codec.encode(image)
        decoded = codec.decode(stream) / 255
        pictures[f"{name}, {8 * len(stream) / image.numel():.2f} bpp, {psnr(decoded, image):.1f} dB"] = decoded
    return pictures
