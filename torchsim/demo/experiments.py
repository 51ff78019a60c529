"""The experiments that `torchsim demo` shows."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType

import torch
from torch import Tensor

from torchsim import affine, bilevel
from torchsim.codecs import fractal, mtc
from torchsim.denoise import nl_regression
from torchsim.evaluate.diagnostics.distortions import DISTORTIONS
from torchsim.evaluate.diagnostics.doctor import median_seconds
from torchsim.losses import Loss, SlicedWassersteinLoss, SSIMLoss
from torchsim.plot.overlays import with_regions
from torchsim.structural import psnr
from torchsim.texture import segment, sliced_wasserstein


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
    image = start.clone().requires_grad_()
    history = []
    optimizer = torch.optim.Adam([image], eps=1e-12)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate / 2 * (1 + math.cos(math.pi * step / steps))
        optimizer.zero_grad()
        value = loss(image, target)
        value.backward()
        optimizer.step()
        image.detach().clamp_(0, 1)
        history.append(value.detach())
    return image.detach(), [value.item() for value in history]


def restore(start: Tensor, target: Tensor) -> tuple[Tensor, list[float]]:
    """Descend the SSIM loss from `start`."""
    return descend(SSIMLoss(border="reflect"), start, target, 100, 0.01)


def seconds_a_step(start: Tensor, target: Tensor) -> float:
    """The time of the loss of `restore` and its gradient."""
    loss, image = SSIMLoss(border="reflect"), start.clone().requires_grad_()
    return median_seconds(lambda: torch.autograd.grad(loss(image, target), image), image.device)


def synthesise(loss: Loss, target: Tensor, steps: int = 300, rate: float = 0.05) -> tuple[Tensor, Tensor]:
    """Descend a texture loss from white noise, sharpening any soft steps on the way.

    Returns the noise and the result.
    """
    start = 0.5 + 0.1 * torch.randn(target.shape, generator=torch.Generator().manual_seed(0)).to(target.device)
    softnesses = iter(torch.logspace(-0.8, -2, steps).tolist())

    def sharpening(image: Tensor, target: Tensor) -> Tensor:
        return loss(image, target, softness=next(softnesses))

    return start, descend(sharpening if "softness" in loss.known_options() else loss, start, target, steps, rate)[0]


def brick_wall(side: int = 128) -> Tensor:
    """A (1, side, side) texture of grainy bricks of uneven shade."""
    generator = torch.Generator().manual_seed(0)
    row = torch.arange(side)[:, None]
    column = torch.arange(side) + 12 * (row // 12 % 2)
    shades = 0.25 + 0.25 * torch.rand(side, side, generator=generator)
    is_mortar = (row % 12 < 2) | (column % 24 < 2)
    wall = torch.where(is_mortar, 0.85, shades[row // 12, column // 24])
    return (wall + 0.03 * torch.randn(side, side, generator=generator))[None]


def _denoising(image: Tensor, noisy: Tensor) -> tuple[str, Tensor]:
    denoised = nl_regression(noisy)
    return f"noise, denoised, {psnr(denoised, image):.1f} dB", denoised


def _self_similarity(image: Tensor, noisy: Tensor) -> tuple[str, Tensor]:
    best = affine.self_similarity_map(image, criterion="ssim", reduce="best")
    return f"self-similarity: best SSIM {best.mean():.2f}", best


def _texture(image: Tensor, noisy: Tensor) -> tuple[str, Tensor]:
    wall = brick_wall().to(image.device)
    grown = synthesise(SlicedWassersteinLoss(), wall, steps=200)[1]
    halves = [wall[:, :62], torch.ones_like(wall[:, :4]), grown[:, :62]]
    return f"a wall, and from noise: W₁ {sliced_wasserstein(grown, wall):.3f}", torch.cat(halves, 1)


def _regions(image: Tensor, noisy: Tensor) -> tuple[str, Tensor]:
    """A disc of grass and a turned wall in a wall."""
    wall = brick_wall(256)
    places = torch.arange(256.0)
    is_grass = torch.hypot(places[:, None] - 150, places - 90) < 64
    mosaic = torch.where(places[:, None] + 2 * places > 440, wall.mT, wall)
    mosaic = torch.where(is_grass, image[:, 320:, 384:].cpu().tile(2, 2)[:, 64:320], mosaic)
    labels = segment(mosaic.to(image.device)).cpu()
    return f"regions by texture: {int(labels.max()) + 1}", with_regions(mosaic, labels)


def _bilevel(image: Tensor, noisy: Tensor) -> tuple[str, Tensor]:
    mask = image < 0.4
    spoilt = bilevel.flip_bits(bilevel.dilate(mask).cpu(), 0.02, generator=torch.Generator().manual_seed(0))
    spoilt = spoilt.to(image.device)
    return f"bilevel: APE {bilevel.ape(spoilt, mask):.3f}", spoilt.logical_not().float()


def _coding(name: str, codec: ModuleType, image: Tensor, noisy: Tensor) -> tuple[str, Tensor]:
    stream = codec.encode(image)
    decoded = codec.decode(stream).to(image.device) / 255
    return f"{name}, {8 * len(stream) / image.numel():.2f} bpp, {psnr(decoded, image):.1f} dB", decoded


PANELS: dict[str, Callable[[Tensor, Tensor], tuple[str, Tensor]]] = {
    "Denoising": _denoising,
    "Matching each block with all the others": _self_similarity,
    "Growing a texture": _texture,
    "KernelResult regions of texture": _regions,
    "Comparing masks": _bilevel,
    "Fractal coding": partial(_coding, "fractal", fractal),
    "Matched Texture Coding": partial(_coding, "MTC", mtc),
}
"""For each family beyond SSIM, what gives a caption and a picture from the `photograph` and a noisy copy."""
