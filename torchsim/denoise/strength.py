"""The noise level and the width of the weights, which every denoiser here takes in the same forms."""

from typing import TypeAlias

from torch import Tensor

from torchsim.core.checks import check_number, times
from torchsim.core.images import check_tensor
from torchsim.denoise.noise import estimate_noise

Level: TypeAlias = float | Tensor


def as_plane(name: str, value: Level, like: Tensor) -> Tensor:
    """A number, or a tensor for each image or pixel, as one that broadcasts to (N, 1, H, W) for (N, C, H, W) `like`."""
    if not isinstance(value, Tensor):
        return like.new_full((1, 1, 1, 1), check_number(name, value, 0))
    shape, full = check_tensor(name, value).shape, (len(like), 1, *like.shape[2:])
    axes = {0: (1, 1, 1, 1), 1: (*shape, 1, 1, 1), 2: (1, 1, *shape), 3: (*shape[:1], 1, *shape[1:])}.get(
        len(shape), shape
    )
    if len(axes) != 4 or any(have not in (1, want) for have, want in zip(axes, full, strict=True)):
        raise ValueError(
            f"{name} is {times(shape)}; it must be a number, one for each image ({full[0]}), "
            f"or one for each pixel ({times(full[2:])} or {times(full)})"
        )
    return value.to(like).reshape(axes)


def noise_plane(sigma: Level | None, unit: Tensor, width: float) -> Tensor:
    """`sigma` as a share of the range, estimated from the images `unit` if it is None."""
    return estimate_noise(unit)[:, None, None, None] if sigma is None else as_plane("sigma", sigma, unit) / width
