"""Groups of similar patches, and the fit of each patch by an affine combination of its group.

Let the k rows of Y be a group's patches of n values, and those of G the same patches of a pilot estimate, less their
mean. For noise of variance σ², λ = nσ² and the ridge μ = damping · λ, the coefficients are

    Θ = I − (λ / μ) · ((GGᵀ / μ + I)⁻¹ − 1 / k),

and ΘY estimates the clean patches (Herbreteau and Kervrann 2022). Each row of Θ sums to 1. A pixel is the mean of all
its estimates, each weighted by 1 / ‖Θᵢ‖², the inverse of the share of the noise that it keeps.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.numerics import centre, full_precision, matmul, may_lose_bits
from torchsim.core.tiling import tile_length, tiled
from torchsim.denoise.sums import sum_boxes
from torchsim.kernels.regression import ops as op
from torchsim.kernels.regression.ops import Grouping, Regression
from torchsim.transforms.blocks import extract_blocks


def _reference_starts(side: int, patch: int, stride: int, device: torch.device) -> Tensor:
    steps = torch.arange(op.references_along(side, patch, stride), device=device)
    return (stride * steps).clamp_max(side - patch)


def _nearest_by_definition(guide: Tensor, settings: Grouping) -> Tensor:
    images, _, height, width = guide.shape
    patch, stride, search, members = settings
    reach, device = search // 2, guide.device
    tops, lefts = [_reference_starts(side, patch, stride, device) for side in (height, width)]
    offsets = torch.arange(-reach, reach + 1, device=device)
    # The pixels that the window about each corner covers: (N, rows, columns, C, side, side).
    areas = extract_blocks(functional.pad(guide, (reach,) * 4), search + patch - 1, stride=1).movedim(1, 3)

    def on_tile(_: int, top: Tensor, left: Tensor) -> Tensor:
        area = areas[:, top[0], left[0]]
        own = area[..., reach : reach + patch, reach : reach + patch]
        candidates = extract_blocks(area, patch, stride=1)
        distances = (candidates - own[:, :, :, None, None]).square().sum((2, 5, 6))
        distances = torch.where(distances < op.FARTHEST, distances, op.FARTHEST)
        rows, columns = top[0, :, None, None] + offsets[:, None], left[0, :, None, None] + offsets
        inside = (rows >= 0) & (rows <= height - patch) & (columns >= 0) & (columns <= width - patch)
        is_own = (offsets[:, None] == 0) & (offsets == 0)
        distances = torch.where(is_own, -1, torch.where(inside, distances, torch.inf))
        chosen = distances.flatten(2).argsort(dim=-1, stable=True)[..., :members].sort().values
        return (rows * width + columns).flatten(1).expand(images, -1, -1).gather(2, chosen).int()

    corners = [axis.flatten()[None] for axis in torch.meshgrid(tops, lefts, indexing="ij")]
    step = tile_length(guide, images * guide.shape[1] * (search * patch) ** 2 // 16)
    return tiled(on_tile, corners[0].shape[1], step, corners)


def _inverse(matrices: Tensor) -> Tensor:
    """Its gradient is made of products, which torch may have been told to round."""
    is_lowered = may_lose_bits(matrices, convolution=False)
    return torch.linalg.inv_ex(matrices.double() if is_lowered else matrices).inverse.to(matrices.dtype)


def _sums_by_definition(
    values: Tensor, pilot: Tensor, variances: Tensor, corners: Tensor, settings: Regression
) -> Tensor:
    images, channels, height, width = values.shape
    members, patch = corners.shape[-1], settings.patch
    steps, plane = torch.arange(patch, device=values.device), height * width
    planes = plane * torch.arange(channels, device=values.device)
    within = (planes[:, None, None] + width * steps[:, None] + steps).flatten()
    identity = torch.eye(members, dtype=values.dtype, device=values.device)

    def on_tile(_: int, variances: Tensor, corners: Tensor, values: Tensor, pilot: Tensor) -> Tensor:
        places = corners[..., None] + within
        y, g = [
            centre(image.flatten(1).gather(1, places.flatten(1)).view(places.shape).mT)[1].mT
            for image in (values, pilot)
        ]
        energy = len(within) * variances[..., None, None]
        ridge = settings.damping * energy + op.RELATIVE_RIDGE * g.square().sum((2, 3), keepdim=True) + op.LEAST_RIDGE
        inverse = _inverse(matmul(g, g.mT) / ridge + identity)
        removed = energy / ridge * (inverse - 1 / members)
        weights = 1 / (identity - removed).square().sum(-1)
        noise = weights[..., None] * matmul(removed, y)
        sums = values.new_zeros(images, channels * plane).scatter_add(1, places.flatten(1), noise.flatten(1))
        totals = values.new_zeros(images, plane).scatter_add(1, corners.flatten(1).long(), weights.flatten(1))
        return torch.cat([sums, totals], 1).view(images, channels + 1, height, width)

    step = tile_length(values, images * members * max(members, len(within)) // 4)
    step = max(step, plane // (members * patch**2))  # Each tile gives whole planes, which must not outweigh its work.
    with full_precision(values):
        return tiled(on_tile, corners.shape[1], step, cut=[variances, corners], shared=[values, pilot], summed=True)


op.nearest_patches.define(_nearest_by_definition)
op.regression_sums.define(_sums_by_definition)


def fitted_to(grouping: Grouping, height: int, width: int) -> Grouping:
    """A grouping with no larger patches than the image holds, and no more of them than a corner's window does."""
    patch = min(grouping.patch, (min(height, width) + 1) // 2)
    rows, columns = [min(side - patch, grouping.search // 2) + 1 for side in (height, width)]
    return Grouping(patch, min(grouping.stride, patch), grouping.search, min(grouping.members, rows * columns))


def find_groups(guide: Tensor, grouping: Grouping) -> Tensor:
    """The corners of the patches nearest to each reference of (N, C, H, W) floats: see `kernels.regression.ops`."""
    return op.nearest_patches(guide.detach(), grouping)


def _mean_in_references(plane: Tensor, grouping: Grouping) -> Tensor:
    tops, lefts = [_reference_starts(side, grouping.patch, grouping.stride, plane.device) for side in plane.shape[2:]]
    down = plane[:, 0].unfold(1, grouping.patch, 1).mean(-1).index_select(1, tops)
    return down.unfold(2, grouping.patch, 1).mean(-1).index_select(2, lefts).flatten(1)


def regress(
    values: Tensor, pilot: Tensor, variance: Tensor, corners: Tensor, grouping: Grouping, damping: float
) -> Tensor:
    """The estimate of (N, C, H, W) `values` whose noise has this (N, 1, H, W) variance."""
    patch = grouping.patch
    settings = Regression(patch, grouping.stride, grouping.search, damping)
    variances = _mean_in_references(variance, grouping)
    sums = op.regression_sums(values, pilot, variances, corners, settings)
    at_corners = functional.pad(sums[:, -1:], (patch - 1, 0, patch - 1, 0))
    return values - sums[:, :-1] / sum_boxes(at_corners, patch)
