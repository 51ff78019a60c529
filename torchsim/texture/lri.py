"""The Local Radius Index (Zhai 2015, chapters 3, 4 and 6): how far it is between edges, in eight directions."""

import itertools
import math
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchsim.core.checks import check_choice, check_integer, check_number, times
from torchsim.core.colour import grey
from torchsim.core.constants import constant
from torchsim.core.images import DataRange
from torchsim.core.numerics import matmul, quantile
from torchsim.kernels import texture as kernel
from torchsim.kernels.dispatch import use_kernel
from torchsim.kernels.ops import register_definition
from torchsim.texture.counting import (
    DIRECTIONS,
    ROUNDING,
    check_reach,
    check_softness,
    count_in_strips,
    deviation,
    neighbours,
    step_width,
    tally,
    tie_margin,
    to_shares,
)

Threshold: TypeAlias = float | Tensor | Literal["quantile"] | None


def differences(planes: Tensor, steps: int) -> list[Tensor]:
    """The differences between all pixels `steps` apart: horizontally, along each diagonal, and vertically."""
    east, west, south, north = planes[..., steps:], planes[..., :-steps], planes[:, steps:], planes[:, :-steps]
    return [east - west, east[:, :-steps] - west[:, steps:], north - south, west[:, :-steps] - east[:, steps:]]


class Operator(NamedTuple):
    """The settings of LRI. A given `threshold` is in the units of images whose range is `span`."""

    kind: str
    radius: int
    threshold: Threshold
    edge_share: float
    softness: float | None
    span: float

    def limit(self, planes: Tensor, width: Tensor | None = None) -> Tensor:
        """The (N, 1, 1) difference that makes an edge. A tie with the threshold does, and a zero difference never."""
        check_reach(planes, self.radius)
        margin = ROUNDING if width is None else tie_margin(width)[:, 0, 0]
        if self.threshold is None:
            return (deviation(planes)[:, 0, 0] / 2).clamp_min(margin)[:, None, None]
        if isinstance(self.threshold, str):
            level = quantile(
                torch.cat([part.flatten(1) for part in differences(planes, 1)], 1).abs(), 1 - self.edge_share
            )
        elif isinstance(self.threshold, Tensor):
            if self.threshold.shape not in ((), (1,), (len(planes),)):
                raise ValueError(
                    f"threshold is {times(self.threshold.shape)}; it must hold one value, or {len(planes)}"
                )
            level = self.threshold.to(planes).expand(len(planes)) / self.span
        else:
            level = planes.new_full((len(planes),), self.threshold / self.span)
        return (level - margin).clamp_min(margin)[:, None, None]

    def indices(self, planes: Tensor, limit: Tensor) -> Tensor:
        """The exact (N, 8, h, w) indices."""
        middle, found = neighbours(planes, self.radius, 0, 0), []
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

    def chances(self, planes: Tensor, limit: Tensor, width: Tensor) -> Tensor:
        """The (N, 8, 2·radius + 1, pixels) probability of each index, with each comparison a sigmoid."""
        middle, scale = neighbours(planes, self.radius, 0, 0)[:, None], (limit / width)[:, None]
        alive, reached = planes.new_ones(()), []
        for step in range(1, self.radius + 1):
            ring = torch.stack([neighbours(planes, self.radius, step * i, step * j) for i, j in DIRECTIONS], 1)
            gap = (ring - middle) / width[:, None]
            edges = (torch.stack([-gap, gap]) - scale).clamp_min(-20).sigmoid()  # Products stay clear of denormals.
            reached.append(alive * edges)
            alive = reached[-1] if self.kind == "a" else alive * (1 - edges.sum(0))
        if self.kind == "a":
            exactly = [*[here - further for here, further in itertools.pairwise(reached)], reached[-1]]
        else:
            exactly = [*reached[:-1], torch.zeros_like(reached[-1])]
        darker, brighter = torch.stack(exactly, 3).flatten(4)
        return torch.cat([darker.flip(2), 1 - (darker + brighter).sum(2, keepdim=True), brighter], 2)

    def _count(self, planes: Tensor, limit: Tensor, width: Tensor) -> Tensor:
        if self.softness is not None:
            return self.chances(planes, limit, width).sum(-1)
        bins = 2 * self.radius + 1
        return tally(self.indices(planes, limit).flatten(0, 1) + self.radius, bins).view(len(planes), 8, bins)

    def histogram(self, planes: Tensor) -> Tensor:
        """The (N, 8, 2·radius + 1) shares, for (N, H, W) planes of range 1."""
        planes = planes.detach() if self.softness is None else planes
        width = step_width(planes, self.softness)
        limit = self.limit(planes, width)
        if self.softness is None and use_kernel("LRI", planes):
            return to_shares(kernel.lri_counts(planes, limit.detach().flatten(), self.radius, self.kind), planes)
        return to_shares(
            count_in_strips(self._count, planes, self.radius, 8 if self.softness is None else 64, limit, width), planes
        )

    def _count_turned(self, planes: Tensor, limit: Tensor, width: Tensor) -> Tensor:
        """Eight times the counts of the pairs of indices along and to the left of the dominant axis."""
        bins = 2 * self.radius + 1
        if self.softness is None:
            means = (indices := self.indices(planes, limit).flatten(2)).to(planes.dtype)
        else:
            levels = constant(tuple(range(-self.radius, self.radius + 1)), planes)
            means = ((chances := self.chances(planes, limit, width)) * levels[:, None]).sum(2)
        down, across = [
            (means * constant(axis, planes)[:, None]).sum(1, keepdim=True) for axis in zip(*DIRECTIONS, strict=True)
        ]
        unit_down, unit_across = [
            constant(tuple([d[axis] / math.hypot(*d) for d in DIRECTIONS]), planes)[:, None] for axis in (0, 1)
        ]
        alignment = down * unit_down + across * unit_across
        if self.softness is None:
            # Whole-number sums never lie halfway between two directions. A sum of zero ties all eight.
            best = alignment == alignment.amax(1, keepdim=True)
            votes = best * (8 // best.sum(1, keepdim=True))
            codes = (indices.long() + self.radius) * bins + indices.roll(-2, 1) + self.radius
            return tally(codes, bins**2, votes + votes.roll(4, 1)).view(-1, bins, bins)
        votes = 8 * (alignment * (0.1 / self.softness)).softmax(1)
        return matmul(chances * (votes + votes.roll(4, 1))[:, :, None], chances.roll(-2, 1).mT).sum(1)

    def turned_histogram(self, planes: Tensor) -> Tensor:
        """The (N, 2·radius + 1, 2·radius + 1) shares of RI-LRI."""
        planes = planes.detach() if self.softness is None else planes
        width = step_width(planes, self.softness)
        counts = count_in_strips(self._count_turned, planes, self.radius, 64, self.limit(planes, width), width)
        return to_shares(counts, planes, 4)


register_definition(
    kernel.lri_counts,
    lambda planes, limit, radius, kind: Operator(kind, radius, None, 0, None, 1)._count(
        planes, limit[:, None, None], limit
    ),
)


def make_operator(
    width: float,
    kind: str = "a",
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    softness: float | None = None,
) -> Operator:
    """Check the options of LRI."""
    check_choice("kind", kind, ("a", "d"))
    if check_integer("radius", radius) > 63:
        raise ValueError(f"radius must be at most 63, got {radius}")
    if isinstance(threshold, str):
        check_choice("threshold, if not a number,", threshold, ("quantile",))
    elif threshold is not None and not isinstance(threshold, Tensor):
        threshold = check_number("threshold", threshold, 0)
    if check_number("edge_share", edge_share, 0) > 1:
        raise ValueError(f"edge_share must be at most 1, got {edge_share}")
    return Operator(kind, radius, threshold, edge_share, check_softness(softness), width)


def lri_indices(
    image: Tensor,
    *,
    kind: Literal["a", "d"] = "a",
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    data_range: DataRange = None,
) -> Tensor:
    """The (N, 8, H − 2·radius, W − 2·radius) int8 indices of each pixel, counter-clockwise from east.

    Args:
        kind: "a" counts the successive pixels that are all brighter (+) or all darker (−) than this one by the
            threshold, up to `radius`. "d" is the distance to the first such pixel, or 0 from `radius` on.
        threshold: In the image's units: a number, or one for each image. By default, half the image's deviation.
            "quantile" makes `edge_share` of the differences between adjacent pixels edges.

    Example:
        >>> lri_indices(torch.tensor([0, 0, 0, 1, 1.0]).expand(5, 5), radius=2).flatten().tolist()
        [2, 2, 0, 0, 0, 0, 0, 2]
    """
    images = grey(image, data_range)
    operator, planes = make_operator(images.width, kind, radius, threshold, edge_share), images.data.detach()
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
    """The (N, 8, 2·radius + 1) histograms of `lri_indices`, with half a count added to each bin, summing to 1 in all.

    `softness` is the width of a sigmoid that stands for each comparison, as a share of the image's deviation. With it
    the result is differentiable; without it, exact and detached.
    """
    images = grey(image, data_range)
    return images.shaped(
        make_operator(images.width, kind, radius, threshold, edge_share, softness).histogram(images.data)
    )


def ri_lri_histogram(
    image: Tensor,
    *,
    radius: int = 4,
    threshold: Threshold = None,
    edge_share: float = 0.3,
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """The rotation-invariant (N, 2·radius + 1, 2·radius + 1) histogram of LRI-A.

    Each pixel counts the pair of indices along and to the left of its dominant direction, and the opposite pair. The
    arguments are those of `lri_histogram`.
    """
    images = grey(image, data_range)
    operator = make_operator(images.width, "a", radius, threshold, edge_share, softness)
    return images.shaped(operator.turned_histogram(images.data))
