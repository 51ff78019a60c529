"""Groups of similar patches, and the fit of each patch by an affine combination of its group.

Let the k rows of Y be a group's patches of n values, and those of G the same patches of a pilot estimate, less their
mean. For noise of variance σ², λ = nσ² and the ridge μ = damping · λ, the coefficients are

    Θ = I − (λ / μ) · ((GGᵀ / μ + I)⁻¹ − 1 / k),

and ΘY estimates the clean patches (Herbreteau and Kervrann 2022). Each row of Θ sums to 1. A pixel is the mean of all
its estimates, each weighted by 1 / ‖Θᵢ‖², the inverse of the share of the noise that it keeps.

Herbreteau and Kervrann (2022), "Towards a unified view of unsupervised non-local methods for image denoising: the
NL-Ridge approach", https://doi.org/10.1109/ICIP46576.2022.9897992
Herbreteau and Kervrann (2025), "A unified framework of nonlocal parametric methods for image denoising",
https://doi.org/10.1137/24M1630967
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.numerics import centre, full_precision, matmul, may_lose_bits
from torchsim.core.tiling import tile_length, tiled
from torchsim.core.tracing import is_known_empty
from torchsim.denoise.sums import sum_boxes
from torchsim.kernels.regression import ops as op
from torchsim.kernels.regression.ops import Grouping, Regression, Stacking
from torchsim.transforms.blocks import extract_blocks

_IDLE_WEIGHT = 1e-3  # What a muted group keeps of its weight of 1, so that no pixel is left without any.


def _reference_starts(side: int, patch: int, stride: int, device: torch.device) -> Tensor:
    steps = torch.arange(op.references_along(side, patch, stride), device=device)
    return (stride * steps).clamp_max(side - patch)


def _nearest_by_definition(guide: Tensor, settings: Grouping) -> Tensor:
    patch, stride, search, members, (slices, slice_stride, slice_reach) = settings
    images = guide.shape[0]
    channels = guide.shape[1]
    height, width = guide.shape[2] // slices, guide.shape[3]
    reach = search // 2
    device = guide.device
    fronts = _reference_starts(slices, 1, slice_stride, device)
    tops, lefts = [_reference_starts(side, patch, stride, device) for side in (height, width)]
    offsets = torch.arange(-reach, reach + 1, device=device)
    ahead = torch.arange(-slice_reach, slice_reach + 1, device=device)
    # The pixels that the window about each corner covers in a slice: (N, slices, rows, columns, C, side, side).
    padded = functional.pad(guide.unflatten(2, (slices, height)), (reach,) * 4)
    areas = extract_blocks(padded, search + patch - 1, stride=1).movedim(1, 4)

    def on_tile(_: int, front: Tensor, top: Tensor, left: Tensor) -> Tensor:
        layers = front[0, :, None] + ahead
        area = areas[:, layers.clamp(0, slices - 1), top[0, :, None], left[0, :, None]]
        own = area[:, :, slice_reach, None, :, reach : reach + patch, reach : reach + patch]
        candidates = extract_blocks(area, patch, stride=1)
        distances = (candidates - own[:, :, :, :, None, None]).square().sum((3, 6, 7))
        distances = torch.where(distances < op.FARTHEST, distances, op.FARTHEST)
        layers = layers[..., None, None]
        rows = top[0, :, None, None, None] + offsets[:, None]
        columns = left[0, :, None, None, None] + offsets
        inside = (rows >= 0) & (rows <= height - patch) & (columns >= 0) & (columns <= width - patch)
        inside = inside & (layers >= 0) & (layers < slices)
        is_own = (ahead[:, None, None] == 0) & (offsets[:, None] == 0) & (offsets == 0)
        distances = torch.where(is_own, -1, torch.where(inside, distances, torch.inf))
        chosen = distances.flatten(2).argsort(dim=-1, stable=True)[..., :members].sort().values
        return ((layers * height + rows) * width + columns).flatten(1).expand(images, -1, -1).gather(2, chosen).int()

    corners = [axis.flatten()[None] for axis in torch.meshgrid(fronts, tops, lefts, indexing="ij")]
    step = tile_length(guide, images * channels * len(ahead) * (search * patch) ** 2 // 16)
    return tiled(on_tile, corners[0].shape[1], step, corners)


def _inverse(matrices: Tensor) -> Tensor:
    """Its gradient is made of products, which torch may have been told to round."""
    is_lowered = may_lose_bits(matrices, convolution=False)
    return torch.linalg.inv_ex(matrices.double() if is_lowered else matrices).inverse.to(matrices.dtype)


def _sums_by_definition(
    values: Tensor, pilot: Tensor, variances: Tensor, corners: Tensor, settings: Regression
) -> Tensor:
    images, channels, height, width = values.shape
    members = corners.shape[-1]
    patch = settings.patch
    steps = torch.arange(patch, device=values.device)
    plane = height * width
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


def fitted_to(grouping: Grouping, height: int, width: int, slices: int = 1) -> Grouping:
    """A grouping with no larger patches than a slice holds, and no more of them than a corner's window does."""
    patch = min(grouping.patch, (min(height, width) + 1) // 2)
    rows, columns = [min(side - patch, grouping.search // 2) + 1 for side in (height, width)]
    stacking = Stacking(slices, grouping.stacking.slice_stride, min(grouping.stacking.slice_reach, slices - 1))
    members = min(grouping.members, (stacking.slice_reach + 1) * rows * columns)
    return Grouping(patch, min(grouping.stride, patch), grouping.search, members, stacking)


def _as_stack(values: Tensor, thickness: int) -> Tensor:
    """Images as they are. Volumes with their slices one below the other, each with the next ones as more channels."""
    if values.ndim == 4:
        return values
    return values.unfold(2, thickness, 1).movedim(-1, 2).flatten(3, 4).flatten(1, 2)


def _as_volume(stack: Tensor, slices: int, thickness: int) -> Tensor:
    """The adjoint of `_as_stack`, for (N, C · thickness, slices · H, W) sums."""
    layers = stack.unflatten(2, (slices, -1)).unflatten(1, (-1, thickness)).unbind(2)
    parts = [functional.pad(layer, (0, 0, 0, 0, ahead, thickness - 1 - ahead)) for ahead, layer in enumerate(layers)]
    return sum(parts[1:], parts[0])


def _thickness(values: Tensor, grouping: Grouping) -> int:
    """How many slices of a volume a patch spans: it can start in each of the grouping's."""
    return values.shape[2] - grouping.stacking.slices + 1 if values.ndim == 5 else 1


def find_groups(guide: Tensor, grouping: Grouping) -> Tensor:
    """The corners of the patches nearest to each reference of images or volumes: see `kernels.regression.ops`."""
    return op.nearest_patches(_as_stack(guide.detach(), _thickness(guide, grouping)), grouping)


def _means_along(planes: Tensor, axis: int, patch: int, stride: int) -> Tensor:
    """The mean of the `patch` values from each of the `_reference_starts`."""
    side = planes.shape[axis]
    means = planes.unfold(axis, patch, stride).mean(-1)
    if (side - patch) % stride == 0:
        return means
    return torch.cat([means, planes.narrow(axis, side - patch, patch).mean(axis, keepdim=True)], axis)


def _mean_in_references(variance: Tensor, grouping: Grouping) -> Tensor:
    if variance.ndim == 5:
        variance = _means_along(variance[:, 0], 1, _thickness(variance, grouping), grouping.stacking.slice_stride)
    down = _means_along(variance, 2, grouping.patch, grouping.stride)
    return _means_along(down, 3, grouping.patch, grouping.stride).flatten(1)


class Muted(NamedTuple):
    """Groups that do not count.

    Attributes:
        references: (N, references), 1 for such a group, and else 0.
        weights: (N, 1, slices · H, W), what they would add to the weight at each corner.
    """

    references: Tensor
    weights: Tensor


def _across_blanks(blank: Tensor, grouping: Grouping) -> Tensor:
    """The (N, layers) of references that reach into (N, D) `blank` slices, and whose other slices do without them.

    Such patches are like none in any other layer, so their estimates are worse than the rest.
    """
    slices, slice_stride, _ = grouping.stacking
    depths = torch.arange(blank.shape[1], device=blank.device)
    ahead = depths - _reference_starts(slices, 1, slice_stride, blank.device)[:, None]
    spans = (ahead >= 0) & (ahead <= blank.shape[1] - slices)
    reaches = (spans & blank[:, None]).any(2, keepdim=True)
    is_served = (spans & ~reaches).any(1, keepdim=True) | blank[:, None]
    return reaches[..., 0] & (is_served | ~spans).all(2)


def muted_by(blank: Tensor, corners: Tensor, grouping: Grouping, volumes: Tensor) -> Muted | None:
    """The groups that the (N, D) `blank` slices of these volumes spoil."""
    if is_known_empty(blank):
        return None
    layers = _across_blanks(blank, grouping).to(volumes.dtype)
    references = layers[..., None].expand(-1, -1, corners.shape[1] // layers.shape[1]).flatten(1)
    height, width = grouping.stacking.slices * volumes.shape[3], volumes.shape[4]
    members = references[..., None].expand_as(corners).flatten(1)
    counts = members.new_zeros(len(volumes), height * width).scatter_add(1, corners.flatten(1).long(), members)
    return Muted(references, (1 - _IDLE_WEIGHT) * counts.view(-1, 1, height, width))


def regress(
    values: Tensor,
    pilot: Tensor,
    variance: Tensor,
    corners: Tensor,
    grouping: Grouping,
    damping: float,
    muted: Muted | None = None,
) -> Tensor:
    """The estimate of (N, C, H, W) or (N, C, D, H, W) `values`, whose noise has this variance in one channel."""
    patch = grouping.patch
    thickness = _thickness(values, grouping)
    settings = Regression(patch, grouping.stride, grouping.search, damping, grouping.stacking)
    variances = _mean_in_references(variance, grouping)
    if muted is not None:  # Without noise, a group removes nothing, and each of its patches has a weight of 1.
        variances = variances * (1 - muted.references)
    sums = op.regression_sums(_as_stack(values, thickness), _as_stack(pilot, thickness), variances, corners, settings)
    # No patch has its corner in the last rows of a slice, so none of these boxes reaches into the next.
    noise = sums[:, :-1]
    totals = sums[:, -1:] if muted is None else sums[:, -1:] - muted.weights
    weights = sum_boxes(functional.pad(totals, (patch - 1, 0, patch - 1, 0)), patch)
    if values.ndim == 5:
        noise = _as_volume(noise, grouping.stacking.slices, thickness)
        weights = _as_volume(weights.expand(-1, thickness, -1, -1), grouping.stacking.slices, thickness)
    return torch.addcdiv(values, noise, weights, value=-1)
