"""The experiments that `torchsim demo` shows."""

import io
import math

import numpy as np
import torch
from torch import Tensor

from torchsim.losses import SSIMLoss
from torchsim.transforms.borders import pad
from torchsim.transforms.windows import blur, gaussian_taps


def photograph() -> Tensor:
    """The 512×512 grey "camera" photograph that PyWavelets ships, as (1, H, W) floats."""
    import pywt.data

    return torch.from_numpy(pywt.data.camera().copy())[None] / 255


def _jpeg(image: Tensor, quality: int) -> Tensor:
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray((image[0] * 255).round().byte().numpy()).save(file, "JPEG", quality=quality)
    return torch.from_numpy(np.array(Image.open(file)))[None] / 255


def distortions(image: Tensor) -> dict[str, Tensor]:
    """Five distortions of a grey image with one mean squared error, that of a coarse JPEG. They look far from equal."""
    compressed = _jpeg(image, 4)
    taps = gaussian_taps(13, 2.0)
    directions = {
        "mean shift": torch.ones_like(image),
        "contrast": image.mean() - image,
        "blur": blur(pad(image, [(6, 6), (6, 6)], "reflect"), (taps, taps)) - image,
        "JPEG": compressed - image,
        "noise": torch.randn(image.shape, generator=torch.Generator().manual_seed(0)),
    }
    size = (compressed - image).norm()
    return {name: image + direction * (size / direction.norm()) for name, direction in directions.items()}


def restore(start: Tensor, target: Tensor, steps: int = 100) -> tuple[Tensor, list[float]]:
    """Descend the SSIM loss from `start`. Returns the result, and the loss before each step."""
    image, loss, history = start.clone().requires_grad_(), SSIMLoss(border="reflect"), []
    optimizer = torch.optim.Adam([image], eps=1e-12)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.005 * (1 + math.cos(math.pi * step / steps))
        optimizer.zero_grad()
        value = loss(image, target)
        value.backward()
        optimizer.step()
        history.append(value.item())
    return image.detach(), history
