"""The local radius index (LRI): how far it is between edges, in eight directions.

It and its rotation-invariant form (RI-LRI) follow Zhai (2015), chapters 3, 4 and 6.

Zhai et al. (2013), "Local radius index - a new texture similarity feature"
Zhai and Neuhoff (2014), "Rotation-invariant local radius index - a compact texture similarity feature for
classification"
Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis
"""

import itertools
import math
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchsim.core.checks import check_choice, check_integer, check_number, times
from torchsim.core.colour import grey
from torchsim.core.constants import constant
from torchsim.core.images import DataRange
from torchsim.core.numerics import matmul, quantile, safe_sqrt
from torchsim.core.tracing import fixed
from torchsim.kernels.formulas.ops import formula
from torchsim.kernels.rings import ops as rings
from torchsim.kernels.texture import ops as kernel
from torchsim.kernels.texture.ops import ROUNDING
from torchsim.kernels.toolkit.compass import DIRECTIONS
from torchsim.texture.counting import (
    check_reach,
    check_softness,
    count_in_strips,
    neighbours,
    plane_variances,
    ramp_of,
    ring_sums,
    tally,
    tie_margin,
    to_shares,
)

Threshold: TypeAlias = float | Tensor | Literal["quantile"] | None


def differences(planes: Tensor, steps: int) -> list[Tensor]:
    """The differences between all pixels `steps` apart: horizontally, along each diagonal, and vertically."""
    east = planes[..., steps:]
    west = planes[..., :-steps]
    south = planes[:, steps:]
    north = planes[:, :-steps]
    return [east - west, east[:, :-steps] - west[:, steps:], north - south, west[:, :-steps] - east[:, steps:]]


def _half_deviation(variance: Tensor, least: Tensor | float) -> Tensor:
    return (safe_sqrt(variance) / 2).clamp_min(least)


@formula(axes=0)
def _usual_steps(variance: Tensor, softness: float) -> tuple[Tensor, Tensor]:
    """The limit and the ramp of the soft steps, where no threshold is given."""
    ramp = ramp_of(variance, softness)
    return _half_deviation(variance, tie_margin(ramp)), ramp


class LRIOperator(NamedTuple):
    """The settings of LRI. A given `threshold` is in the units of images whose range is `span`."""

    kind: str
    radius: int
    threshold: Threshold = None
    edge_share: float = 0.3
    softness: float | None = None
    span: float = 1

    def limit(self, planes: Tensor, variance: Tensor | None = None, margin: Tensor | float = ROUNDING) -> Tensor:
        """The (N,) difference that makes an edge. A tie with the threshold does, and a zero difference never.

        `variance` is that of the planes, if it is at hand. Differences within `margin` tie.
        """
        check_reach(planes, self.radius)
        if self.threshold is None:
            return _half_deviation(plane_variances(planes) if variance is None else variance, margin)
        if isinstance(self.threshold, str):
            steps = torch.cat([part.flatten(1) for part in differences(planes, 1)], 1).abs()
            level = quantile(steps, 1 - self.edge_share)
        elif isinstance(self.threshold, Tensor):
            if self.threshold.shape not in ((), (1,), (len(planes),)):
                raise ValueError(
                    f"threshold is {times(self.threshold.shape)}; it must hold one value, or {len(planes)}"
                )
            level = self.threshold.to(planes).expand(len(planes)) / self.span
        else:
            level = planes.new_full((len(planes),), self.threshold / self.span)
        return (level - margin).clamp_min(margin)

    def indices(self, planes: Tensor, limit: Tensor) -> Tensor:
        """The exact (N, 8, h, w) indices."""
        middle = neighbours(planes, self.radius, 0, 0)
        limit = limit[..., None, None]
        found = []
        for down, across in DIRECTIONS:
            index = sign = torch.zeros_like(middle, dtype=torch.int8)
            for step in range(1, self.radius + (self.kind == "a")):
                gap = neighbours(planes, self.radius, step * down, step * across) - middle
                edge = (gap >= limit).to(torch.int8) - (gap <= -limit).to(torch.int8)
                if self.kind == "a":
                    sign = edge if step == 1 else sign * (sign == edge)
                    index = index + sign
                else:
                    index = index + (index == 0) * step * edge
            found.append(index)
        return torch.stack(found, 1)

    def chances(self, planes: Tensor, limit: Tensor, ramp: Tensor) -> Tensor:
        """The (N, 8, 2·radius + 1, pixels) probability of each index, with each comparison a sigmoid."""
        middle = neighbours(planes, self.radius, 0, 0)[:, None]
        scale = (limit / ramp)[:, None, None, None]
        alive = planes.new_ones(())
        reached = []
        for step in range(1, self.radius + 1):
            ring = torch.stack([neighbours(planes, self.radius, step * i, step * j) for i, j in DIRECTIONS], 1)
            gap = (ring - middle) / ramp[:, None, None, None]
            edges = (torch.stack([-gap, gap]) - scale).clamp_min(-20).sigmoid()  # Products stay clear of denormals.
            reached.append(alive * edges)
            alive = reached[-1] if self.kind == "a" else alive * (1 - edges.sum(0))
        if self.kind == "a":
            exactly = [*[here - further for here, further in itertools.pairwise(reached)], reached[-1]]
        else:
            exactly = [*reached[:-1], torch.zeros_like(reached[-1])]
        darker, brighter = torch.stack(exactly, 3).flatten(4)
        return torch.cat([darker.flip(2), 1 - (darker + brighter).sum(2, keepdim=True), brighter], 2)

    def _soft_counts(self, form: int, planes: Tensor, variance: Tensor | None) -> Tensor:
        assert self.softness is not None
        check_reach(planes, self.radius)
        variance = plane_variances(planes) if variance is None else variance
        if self.threshold is None:
            limit, ramp = _usual_steps(variance, self.softness)
        else:
            ramp = ramp_of(variance, self.softness)
            limit = self.limit(planes, variance, tie_margin(ramp))
        # Only RI-LRI's votes read the softness, and a compiled graph is tied to the value that an op is given.
        softness = float(fixed(self.softness)) if form == rings.RI_LRI else 1.0
        ring = rings.Ring(form, float(fixed(self.radius)), softness=softness)
        return ring_sums(rings.soft_lri, ring, planes, limit, ramp)

    def histogram(self, planes: Tensor, variance: Tensor | None = None) -> Tensor:
        """The (N, 8, 2·radius + 1) shares, for (N, H, W) planes of range 1."""
        if self.softness is not None:
            counts = self._soft_counts(rings.LRI_A if self.kind == "a" else rings.LRI_D, planes, variance)
        else:
            limit = self.limit(planes.detach(), variance).detach()
            counts = kernel.lri_counts(planes.detach(), limit, self.radius, self.kind)
        return to_shares(counts.view(len(planes), 8, 2 * self.radius + 1), planes)

    def ri_histogram(self, planes: Tensor, variance: Tensor | None = None) -> Tensor:
        """The (N, 2·radius + 1, 2·radius + 1) shares of RI-LRI."""
        if self.softness is not None:
            counts = self._soft_counts(rings.RI_LRI, planes, variance)
        else:
            limit = self.limit(planes.detach(), variance).detach()
            counts = kernel.ri_lri_counts(planes.detach(), limit, self.radius)
        return to_shares(counts.view(len(planes), 2 * self.radius + 1, 2 * self.radius + 1), planes, prior=4)


def _alignments(indices: Tensor) -> Tensor:
    """How far the sum of (N, 8, pixels) indices, each along its own direction, points in each direction."""
    down, across = [
        (indices * constant(axis, indices)[:, None]).sum(1, keepdim=True) for axis in zip(*DIRECTIONS, strict=True)
    ]
    unit_down, unit_across = [
        constant(tuple([d[axis] / math.hypot(*d) for d in DIRECTIONS]), indices)[:, None] for axis in (0, 1)
    ]
    return down * unit_down + across * unit_across


def _define_counts(planes: Tensor, limit: Tensor, radius: int, kind: str) -> Tensor:
    def count(strip: Tensor, limit: Tensor) -> Tensor:
        indices = LRIOperator(kind, radius).indices(strip, limit)
        return tally(indices.flatten(0, 1) + radius, 2 * radius + 1).view(len(strip), 8, 2 * radius + 1)

    return count_in_strips(count, planes, radius, 8, limit)


def _define_ri_counts(planes: Tensor, limit: Tensor, radius: int) -> Tensor:
    """Eight times the counts of the pairs of indices along and to the left of the dominant axis."""

    def count(strip: Tensor, limit: Tensor) -> Tensor:
        return _ri_counts(LRIOperator("a", radius).indices(strip, limit).flatten(2), radius, strip.dtype)

    return count_in_strips(count, planes, radius, 64, limit)


def _ri_counts(indices: Tensor, radius: int, dtype: torch.dtype, kept: Tensor | None = None) -> Tensor:
    bins = 2 * radius + 1
    alignments = _alignments(indices.to(dtype))
    # Whole-number sums never lie halfway between two directions. A sum of zero ties all eight.
    best = alignments == alignments.amax(1, keepdim=True)
    votes = best * (8 // best.sum(1, keepdim=True))
    votes = votes if kept is None else votes * kept
    codes = (indices.long() + radius) * bins + indices.roll(-2, 1) + radius
    return tally(codes, bins**2, votes + votes.roll(4, 1))


def masked_histogram(operator: LRIOperator, planes: Tensor, kept: Tensor, *, rotation_invariant: bool) -> Tensor:
    """The exact `histogram` or `ri_histogram` of the pixels that are `kept`, with one axis for all bins."""
    radius = operator.radius
    indices = operator.indices(planes, operator.limit(planes)).flatten(2)
    counted = neighbours(kept, radius, 0, 0).flatten(1)[:, None]
    if rotation_invariant:
        return to_shares(_ri_counts(indices, radius, planes.dtype, counted), planes, prior=4)
    counts = tally(indices.flatten(0, 1) + radius, 2 * radius + 1, counted.expand(indices.shape).flatten(0, 1))
    return to_shares(counts.view(len(planes), -1), planes)


def _define_soft(planes: Tensor, limit: Tensor, ramp: Tensor, margins: Tensor, ring: rings.Ring) -> Tensor:
    radius = rings.reach_of(ring)
    operator = LRIOperator("d" if ring.form == rings.LRI_D else "a", radius)

    def count(strip: Tensor, limit: Tensor, ramp: Tensor) -> Tensor:
        chances = operator.chances(strip, limit, ramp)
        if ring.form != rings.RI_LRI:
            return chances.sum(-1).flatten(1)
        means = (chances * constant(tuple(range(-radius, radius + 1)), strip)[:, None]).sum(2)
        votes = 8 * (_alignments(means) * (fixed(rings.VOTE_SHARPNESS) / ring.softness)).softmax(1)
        return matmul(chances * (votes + votes.roll(4, 1))[:, :, None], chances.roll(-2, 1).mT).sum(1).flatten(1)

    return count_in_strips(count, planes, radius, 64, limit, ramp)


rings.soft_lri.define(_define_soft)
kernel.lri_counts.define(_define_counts)
kernel.ri_lri_counts.define(_define_ri_counts)


def make_operator(
    span: float,
    kind: str = "a",
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    softness: float | None = None,
) -> LRIOperator:
    """Check the options of LRI."""
    check_choice("kind", kind, ("a", "d"))
    radius = check_integer("radius", radius)
    if radius > 63:
        raise ValueError(f"radius must be at most 63, got {radius}")
    if isinstance(threshold, str):
        check_choice("threshold, if not a number,", threshold, ("quantile",))
    elif threshold is not None and not isinstance(threshold, Tensor):
        threshold = check_number("threshold", threshold, 0)
    if check_number("edge_share", edge_share, 0) > 1:
        raise ValueError(f"edge_share must be at most 1, got {edge_share}")
    return LRIOperator(kind, radius, threshold, edge_share, check_softness(softness), span)


def lri_indices(
    image: Tensor,
    *,
    kind: Literal["a", "d"] = "a",
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    data_range: DataRange = None,
) -> Tensor:
    """The index of each pixel at least `radius` from the border, in eight directions.

    Args:
        image: (N, C, H, W), (C, H, W) or (H, W). Colour becomes luma.
        kind: "a" counts the successive pixels that are all brighter (+) or all darker (−) than this one by the
            threshold, up to `radius`. "d" is the distance to the first such pixel, or 0 from `radius` on.
        radius: How many pixels to look along each direction, at most 63.
        threshold: In the image's units: a number, or one for each image. By default, half the image's deviation.
            "quantile" takes it from `edge_share`.
        edge_share: The share of the differences between adjacent pixels that "quantile" makes edges.
        data_range: As for `ssim`.

    Returns:
        (N, 8, H − 2·radius, W − 2·radius) int8 indices from −`radius` to `radius`, without the batch axis if the image
        has none. The directions run counter-clockwise from east.

    Examples:
        >>> lri_indices(torch.tensor([0, 0, 0, 1, 1.0]).expand(5, 5), radius=2).flatten().tolist()
        [2, 2, 0, 0, 0, 0, 0, 2]
    """
    images = grey(image, data_range)
    operator = make_operator(images.span, kind, radius, threshold, edge_share)
    planes = images.data.detach()
    return images.shaped(operator.indices(planes, operator.limit(planes)))


def lri_histogram(
    image: Tensor,
    *,
    kind: Literal["a", "d"] = "a",
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """The histograms of `lri_indices`, one for each direction, with half a count added to each bin.

    Args:
        image, kind, radius, threshold, edge_share, data_range: As for `lri_indices`.
        softness: The width of a sigmoid that stands for each comparison, as a share of the image's deviation. With it
            the result is differentiable; without it, exact and detached.

    Returns:
        (N, 8, 2·radius + 1) shares that sum to 1 over all directions, without the batch axis if the image has none. The
        bins run from the index −`radius` to `radius`.

    Examples:
        Eastwards, half of the pixels meet a darker one and half a brighter. Northwards, none meets an edge:

        >>> stripes = (torch.arange(64) % 2).float().expand(64, 64)
        >>> (8 * lri_histogram(stripes, radius=1)[[0, 2]]).round(decimals=2)
        tensor([[0.5000, 0.0000, 0.5000],
                [0.0000, 1.0000, 0.0000]])
    """
    images = grey(image, data_range)
    operator = make_operator(images.span, kind, radius, threshold, edge_share, softness)
    return images.shaped(operator.histogram(images.data))


def ri_lri_histogram(
    image: Tensor,
    *,
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """The rotation-invariant histogram of LRI-A, with half a count added to each bin.

    Each pixel counts the pair of indices along and to the left of its dominant direction, and the opposite pair.

    Args:
        image, radius, threshold, edge_share, softness, data_range: As for `lri_histogram`.

    Returns:
        (N, 2·radius + 1, 2·radius + 1) shares that sum to 1, without the batch axis if the image has none. Rows are for
        the index along the direction, and columns for that to its left.

    Examples:
        >>> stripes = (torch.arange(64) // 4 % 2).float().expand(64, 64)
        >>> torch.allclose(ri_lri_histogram(stripes.rot90()), ri_lri_histogram(stripes))
        True
    """
    images = grey(image, data_range)
    operator = make_operator(images.span, "a", radius, threshold, edge_share, softness)
    return images.shaped(operator.ri_histogram(images.data))


def dominant_directions(
    image: Tensor,
    *,
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    data_range: DataRange = None,
) -> Tensor:
    """The direction that RI-LRI gives each pixel, which points towards brighter runs.

    It is the one nearest to the sum of the pixel's `lri_indices`, each along its own direction.

    Args:
        image, radius, threshold, edge_share, data_range: As for `lri_indices`.

    Returns:
        (N, H − 2·radius, W − 2·radius) int8 directions, without the batch axis if the image has none. They count
        eighths of a turn counter-clockwise from east, from 0 to 7. Where the sum is zero there is none, which is −1.

    Examples:
        >>> dominant_directions(torch.tensor([0, 0, 0, 1, 1.0]).expand(5, 5), radius=2).item()
        0
    """
    images = grey(image, data_range)
    operator = make_operator(images.span, "a", radius, threshold, edge_share)
    planes = images.data.detach()
    indices = operator.indices(planes, operator.limit(planes))
    strongest, direction = _alignments(indices.flatten(2).to(planes.dtype)).max(1)
    return images.shaped(torch.where(strongest > 0, direction, -1).to(torch.int8).view_as(indices[:, 0]))
