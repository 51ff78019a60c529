"""The structural similarity index of Wang et al. (2004): its score, its map and its terms."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchsim.core.checks import check_numbers
from torchsim.core.images import DataRange
from torchsim.core.numerics import compute_dtype, safe_sqrt, signed_power
from torchsim.kernels.dispatch import use_kernel
from torchsim.kernels.ssim import SSIM
from torchsim.structural.deficits import coverage, deficit_maps, level, mean_deficit, pool
from torchsim.structural.options import WindowOptions
from torchsim.structural.scene import Scene, prepare_scene
from torchsim.transforms.windows import exact_local_moments, whole_moments


class SSIMTerms(NamedTuple):
    """The factors of the SSIM map: luminance · contrast · structure = luminance · contrast_structure.

    Attributes:
        luminance: S₁ = (2μxμy + c₁) / (μx² + μy² + c₁).
        contrast: (2σxσy + c₂) / (σx² + σy² + c₂).
        structure: (σxy + c₂/2) / (σxσy + c₂/2).
        contrast_structure: S₂ = (2σxy + c₂) / (σx² + σy² + c₂), the second factor of the two-term form.
    """

    luminance: Tensor
    contrast: Tensor
    structure: Tensor
    contrast_structure: Tensor


def _terms(scene: Scene) -> tuple[SSIMTerms, Tensor | None]:
    scene, window = scene.windowed()
    (x, y, low, width, _), mask, (c1, c2) = scene.pair, scene.mask, scene.stabilisers()
    x, y = x.to(compute_dtype(x, y)), y.to(compute_dtype(x, y))
    level_x, level_y = level(x, mask), level(y, mask)
    signals = torch.stack([x - level_x, y - level_y, x - y]) / width
    moments = whole_moments(signals, scene.axes, mask) if window is None else exact_local_moments(signals, window, mask)
    (mean_x, mean_y, mean_d), (var_x, var_y, var_d) = moments
    mean_x, mean_y = mean_x + (level_x - low) / width, mean_y + (level_y - low) / width
    std_x, std_y = safe_sqrt(var_x), safe_sqrt(var_y)
    spread = (std_x - std_y).square()
    discord = (var_d - spread).clamp_min(0).minimum(4 * std_x * std_y)  # 2(σxσy − σxy), within its true bounds.
    terms = SSIMTerms(
        1 - mean_d.square() / (mean_x.square() + mean_y.square() + c1),
        1 - spread / (var_x + var_y + c2),
        1 - discord / (2 * std_x * std_y + c2),
        1 - var_d / (var_x + var_y + c2),
    )
    return terms, coverage(scene, window)


def _map(scene: Scene, exponents: tuple[float, ...]) -> tuple[Tensor, Tensor | None]:
    luminance, contrast, structure = exponents
    if contrast == structure:
        a, b, weights = deficit_maps(scene)
        return signed_power(1 - a, luminance) * signed_power(1 - b, structure), weights
    use_kernel("SSIM", scene.pair.input, "different exponents for contrast and structure")
    terms, weights = _terms(scene)
    product = signed_power(terms.luminance, luminance) * signed_power(terms.contrast, contrast)
    return product * signed_power(terms.structure, structure), weights


def ssim_deficit(
    input: Tensor,
    target: Tensor,
    *,
    data_range: DataRange = None,
    mask: Tensor | None = None,
    exponents: tuple[float, float, float] = (1, 1, 1),
    **options: Unpack[WindowOptions],
) -> Tensor:
    """1 − `ssim`, which keeps its digits when it is small."""
    powers = check_numbers("exponents", exponents, 3)
    scene = prepare_scene(input, target, data_range, mask, options)
    if powers == (1, 1, 1):
        return scene.pair.shaped(mean_deficit(scene, SSIM).mean(1))
    index, weights = _map(scene, powers)
    return scene.pair.shaped(pool(1 - index, weights).mean(1))


def ssim(
    input: Tensor,
    target: Tensor,
    *,
    data_range: DataRange = None,
    mask: Tensor | None = None,
    exponents: tuple[float, float, float] = (1, 1, 1),
    **options: Unpack[WindowOptions],
) -> Tensor:
    """The mean over windows and channels of (2μxμy + c₁)(2σxy + c₂) / ((μx² + μy² + c₁)(σx² + σy² + c₂)).

    Args:
        input: (N, C, H, W), (C, H, W) or (H, W) images, or (N, C, D, H, W) volumes.
        target: The reference, of the same shape, or a batch of one.
        data_range: A width, or (low, high). By default 255 for uint8, 65535 for uint16, and 1 for floats.
        mask: True, or a weight that is not negative, for the pixels that count. Each window is renormalised over
            those, and counts in the mean by the weight left in it. Other pixels may hold NaN, and get no gradient.
        exponents: The powers of luminance, contrast and structure. A negative term keeps its sign.
        **options: `preset`, `window`, `window_size`, `sigma`, `border`, `constants`, `covariance` and `downsample`;
            see `torchsim.structural.WindowOptions`.

    Returns:
        (N,) scores, or a scalar for one image, from −1 to 1. Equal images give exactly 1.

    Example:
        >>> ssim(torch.full((16, 16), 0.25), torch.full((16, 16), 0.5))
        tensor(0.8001)
    """
    return 1 - ssim_deficit(input, target, data_range=data_range, mask=mask, exponents=exponents, **options)


def ssim_map(
    input: Tensor,
    target: Tensor,
    *,
    data_range: DataRange = None,
    mask: Tensor | None = None,
    exponents: tuple[float, float, float] = (1, 1, 1),
    **options: Unpack[WindowOptions],
) -> Tensor:
    """The index of each window and channel. The arguments are those of `ssim`.

    Returns:
        A map with the input's axes. With the border "valid", each side is `window_size` − 1 shorter than the image's.
        A window that the mask empties gives 1.

    Example:
        >>> ssim_map(torch.rand(2, 3, 32, 48), torch.rand(2, 3, 32, 48)).shape
        torch.Size([2, 3, 22, 38])
    """
    powers = check_numbers("exponents", exponents, 3)
    scene = prepare_scene(input, target, data_range, mask, options)
    return scene.pair.shaped_map(_map(scene, powers)[0])


def ssim_terms(
    input: Tensor,
    target: Tensor,
    *,
    data_range: DataRange = None,
    mask: Tensor | None = None,
    **options: Unpack[WindowOptions],
) -> SSIMTerms:
    """The maps of luminance, contrast and structure, and of the two-term form. The arguments are those of `ssim`.

    Example:
        >>> terms = ssim_terms(torch.full((11, 11), 0.25), torch.full((11, 11), 0.5))
        >>> terms.luminance, terms.contrast_structure
        (tensor([[0.8001]]), tensor([[1.]]))
    """
    scene = prepare_scene(input, target, data_range, mask, options)
    return SSIMTerms(*[scene.pair.shaped_map(term) for term in _terms(scene)[0]])
