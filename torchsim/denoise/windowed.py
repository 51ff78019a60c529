"""One pass of non-local means over a search window, on images of range 1."""

import torch
from torch import Tensor

from torchsim.affine.average import LEAST_H
from torchsim.core.tiling import needs_gradient
from torchsim.core.tracing import fixed
from torchsim.denoise.sums import spread_boxes, sum_boxes
from torchsim.kernels.nl_means.ops import Inputs, NLMeansOptions, nl_sums, plain_nl_means
from torchsim.transforms.borders import pad

_MOST_PLAIN_CHANNELS = 4
_LARGEST_PLAIN_PATCH = 7  # With larger ones, most of a tile would be its margin.


def _variances(padded: Tensor, patch: int) -> Tensor:
    """Each patch's variance, as the mean over channels, by the law of total variance. A flat patch gives exactly 0."""
    within, means = torch.var_mean(padded.unfold(-2, patch, 1), -1, correction=0)
    between = means.unfold(-1, patch, 1).var(-1, correction=0)
    return (between + within.unfold(-1, patch, 1).mean(-1)).mean(1, keepdim=True)


def _filter(
    image: Tensor, sharpness: Tensor, slack: Tensor, settings: NLMeansOptions, guide: Tensor | None = None
) -> Tensor:
    model, patch, _, spread = settings
    batch, channels, height, width = image.shape
    radius = patch // 2
    moves = model.fit != "identity"
    # About a typical value, sums keep their low bits, and a constant image comes back exactly.
    level = image.detach()[..., height // 2, :].nan_to_num(0, 0, 0).sort().values[..., width // 2, None, None]
    values = pad(image - level, [(radius, radius)] * 2, "reflect")
    guides = values if guide is None else pad(guide, [(radius, radius)] * 2, "reflect")
    none = image[:, :0].detach()
    means = sum_boxes(values, patch) / patch**2 if moves else none
    if moves and guide is None:
        guide_means = means
    elif moves or model.criterion == "ssim":
        guide_means = sum_boxes(guides, patch) / patch**2
    else:
        guide_means = none
    extras = []
    if model.fit == "affine" or model.criterion == "ssim":
        extras = [
            _variances(guides, patch),
            (guide_means + (level if guide is None else 0)).square().mean(1, keepdim=True),
        ]

    def sums(gain: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        planes = [sharpness, slack, gain, *extras]
        sides = torch.cat([plane.expand(batch, 1, height, width) for plane in planes], 1)
        inputs = Inputs(values[:, :count], guide=guides, means=means[:, :count], guide_means=guide_means, sides=sides)
        found = nl_sums(*inputs, settings)
        mapped, total, moved = found.split([count, 1, found.shape[1] - count - 1], 1)
        # Each pixel's own patch is an exact fit, which rounding must not be allowed to spoil.
        return mapped, total[..., :height, :width] + gain, moved[..., :height, :width]

    def crop(padded: Tensor) -> Tensor:
        return padded[..., radius : radius + height, radius : radius + width]

    gain = image.new_ones(())
    if spread:  # Each patch's weights must sum to 1 before patches are averaged.
        _, weights, _ = sums(gain, count=0)
        gain = 1 / weights
    mapped, total, moved = sums(gain, channels)
    shifts = (total - gain) * means - moved if moves else None
    if spread:
        gain, total = crop(spread_boxes(gain, patch)), crop(spread_boxes(total, patch))
        shifts = None if shifts is None else crop(spread_boxes(shifts, patch))
    result = crop(mapped) + gain * crop(values)
    return (result if shifts is None else result + shifts) / total + level


plain_nl_means.define(_filter)


def filter_once(
    image: Tensor, h: Tensor, sigma: Tensor, settings: NLMeansOptions, guide: Tensor | None = None
) -> Tensor:
    """Average (N, C, H, W) `image` with weights from `guide` or itself. `h` and `sigma` broadcast to (N, 1, H, W)."""
    model, patch, _, spread = settings
    sharpness, slack = h.clamp_min(fixed(LEAST_H)) ** -2, 2 * sigma.square()
    is_plain = guide is None and spread and model.fit == "identity" and model.criterion == "rmse"
    fits = (
        image.shape[1] <= _MOST_PLAIN_CHANNELS and patch <= _LARGEST_PLAIN_PATCH and min(image.shape[2:]) > patch // 2
    )
    if is_plain and fits and not needs_gradient(image, sharpness, slack):
        return plain_nl_means(image, sharpness, slack, settings)
    return _filter(image, sharpness, slack, settings, guide)
