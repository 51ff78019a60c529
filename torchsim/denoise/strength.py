"""The noise level and the width of the weights, which every denoiser here takes in the same forms."""

from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import broadcasts_to, check_number, times
from torchsim.core.images import check_tensor
from torchsim.core.numerics import safe_sqrt
from torchsim.denoise.blind import model_of
from torchsim.denoise.noise import estimate_noise
from torchsim.denoise.noise_model import NoiseModel
from torchsim.denoise.sums import sum_boxes

Level: TypeAlias = float | Tensor
JUMP = 1.5
"""The ratio of two frames' `white_levels` beyond which they do not share a model."""
_MOST_OVER_THE_MODEL = 1.3  # Beyond it, the median of the finest details is that of a texture.


def _with_all_axes(shape: tuple[int, ...], spatial: int) -> tuple[int, ...]:
    """The shape (N, 1, H, W) that (), (N,), (H, W) or (N, H, W) stands for, or the like with three `spatial` axes."""
    if len(shape) == 1:
        return *shape, 1, *[1] * spatial
    if len(shape) == spatial + 1:
        return shape[0], 1, *shape[1:]
    return *[1] * (spatial + 2 - len(shape)), *shape


def as_plane(name: str, value: Level, like: Tensor) -> Tensor:
    """A number, or a tensor for each image or pixel, as one that broadcasts to one channel of the batch `like`."""
    if not isinstance(value, Tensor):
        return like.new_full((1,) * like.ndim, check_number(name, value, 0))
    shape = check_tensor(name, value).shape
    full = len(like), 1, *like.shape[2:]
    axes = _with_all_axes(tuple(shape), spatial=like.ndim - 2)
    if not broadcasts_to(axes, full):
        raise ValueError(
            f"{name} is {times(shape)}; it must be a number, one for each image ({full[0]}), "
            f"or one for each pixel ({times(full[2:])} or {times(full)})"
        )
    return value.to(like).reshape(axes)


def even_noise(model: NoiseModel, images: Tensor | None) -> Tensor:
    """One (N,) level for a denoiser that knows only white noise: `estimate_noise` of any `images`, within reason.

    It is raised if the noise is correlated.
    """
    deviation = safe_sqrt(model.sigma.square().mean(1))
    white = deviation if images is None else torch.minimum(estimate_noise(images), _MOST_OVER_THE_MODEL * deviation)
    # An average of correlated pixels keeps more of their noise.
    raised = deviation * model.factor.mean(1) * (1 + 1.8 * model.correlation)
    return torch.lerp(white, torch.maximum(white, raised), (4 * model.correlation).clamp(0, 1))


def white_levels(unit: Tensor, model: NoiseModel | None = None) -> Tensor:
    """The (N,) levels by which frames are told apart. Texture raises them less than `estimate_noise`."""
    if min(unit.shape[2:]) < 2:
        return unit.new_zeros(len(unit))
    deviation = (model or model_of(unit)).sigma.square().mean(1).sqrt()
    return torch.minimum(estimate_noise(unit), _MOST_OVER_THE_MODEL * deviation)


def noise_plane(sigma: Level | None, unit: Tensor, span: float) -> Tensor:
    """`sigma` as a share of the range, estimated from the images `unit` if it is None."""
    if sigma is None:
        return even_noise(model_of(unit), unit)[:, None, None, None]
    return as_plane("sigma", sigma, unit) / span


def local_mean(planes: Tensor, side: int) -> Tensor:
    """The mean of the odd `side` × `side` pixels about each of (N, C, ..., H, W), with the border repeated."""
    if planes.ndim == 5:
        return local_mean(planes.flatten(1, 2), side).unflatten(1, planes.shape[1:3])
    return sum_boxes(functional.pad(planes, (side // 2,) * 4, mode="replicate"), side) / side**2
