"""The least window of SSIM. Unlike the mean, it shows a small fault, such as a changed digit on a screenshot."""

from collections.abc import Mapping
from typing import Any, Unpack

from torch import Tensor

from torchsim.core.images import Ranges
from torchsim.structural.options import WindowOptions
from torchsim.structural.similarity import ssim_map


def with_border(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with the border that `worst_ssim` has by default."""
    is_settled = options.get("preset") is not None or options.get("border") is not None
    return dict(options) if is_settled else {**options, "border": "symmetric"}


def worst_ssim(
    input: Tensor,
    target: Tensor,
    *,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    **options: Unpack[WindowOptions],
) -> Tensor:
    """The least value of `ssim_map`, in any window and channel.

    Without a preset, `border` is "symmetric" by default, so that a fault in the outermost pixels counts in full.

    Args:
        input, target, data_range, mask: As for `ssim`.
        **options: `preset`, `window`, `window_size`, `sigma`, `border`, `constants`, `covariance`, `downsample`, `luma`
            and `crop`; see `torchsim.structural.WindowOptions`.

    Returns:
        (N,) scores from −1 to 1, or a scalar for one image.

    Examples:
        >>> import torch
        >>> page, spotted = torch.ones(2, 200, 200)
        >>> spotted[50, 50] = 0
        >>> round(float(ssim_map(spotted, page).mean()), 3), round(float(worst_ssim(spotted, page)), 3)
        (0.998, 0.013)
    """
    windows = ssim_map(input, target, data_range=data_range, mask=mask, **with_border(options))
    return windows.flatten(1).amin(1) if windows.ndim > 3 else windows.amin()


def worst_channel_map(input: Tensor, target: Tensor, **options: Any) -> Tensor:
    """For batches, the (N, 1, ...) least of the channels' maps."""
    return ssim_map(input, target, **with_border(options)).amin(1, keepdim=True)
