"""Local binary patterns (LBP), in their rotation-invariant uniform form.

Ojala et al. (2002), "Multiresolution gray-scale and rotation invariant texture classification with local binary
patterns", https://doi.org/10.1109/TPAMI.2002.1017623
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim.core.checks import check_integer, check_number
from torchsim.core.colour import grey
from torchsim.core.images import DataRange
from torchsim.core.tracing import fixed
from torchsim.kernels.rings import ops as rings
from torchsim.kernels.texture import ops as kernel
from torchsim.texture.counting import (
    check_reach,
    check_softness,
    count_in_strips,
    neighbours,
    plane_variances,
    ring_sums,
    steps_about_zero,
    tally,
    to_shares,
)


def uniform_codes(ones: Tensor) -> Tensor:
    """For (N, points, h, w) bits on a circle, the number of ones where they form one arc, and else points + 1."""
    return torch.where((ones != ones.roll(1, 1)).sum(1) <= 2, ones.sum(1), ones.shape[1] + 1)


@dataclass  # The compiler of torch 2.9 cannot follow the properties of a NamedTuple.
class Circle:
    """The settings of LBP."""

    points: int = 8
    radius: float = 1
    interpolate: bool = False
    softness: float | None = None

    @property
    def reach(self) -> int:
        """How far from the border a pixel must be."""
        return math.ceil(fixed(self.radius))

    def gaps(self, planes: Tensor) -> Tensor:
        """The (N, points, h, w) samples less the centre. Differences are interpolated, so that ties stay exact."""
        middle = neighbours(planes, self.reach, 0, 0)
        found = []
        for pixels in rings.circle_samples(fixed(self.points), fixed(self.radius), self.interpolate):
            terms = [
                weight * (neighbours(planes, self.reach, down, across) - middle) for down, across, weight in pixels
            ]
            found.append(sum(terms[1:], terms[0]))
        return torch.stack(found, 1)

    def codes(self, planes: Tensor) -> Tensor:
        """The exact (N, h, w) codes."""
        return uniform_codes(self.gaps(planes) >= -kernel.ROUNDING)

    def logits(self, planes: Tensor, limit: Tensor, ramp: Tensor) -> Tensor:
        """The `gaps` less each image's limit, over its ramp."""
        return (self.gaps(planes) - limit[:, None, None, None]) / ramp[:, None, None, None]

    def chances(self, planes: Tensor, limit: Tensor, ramp: Tensor) -> Tensor:
        """The (N, points + 2, h, w) probability of each code, with each comparison a sigmoid."""
        one = self.logits(planes, limit, ramp).clamp_min(-20).sigmoid()
        ones, zeros = [one], [1 - one]  # The chance of a run of each length that starts at each point.
        for length in range(1, self.points):
            turned = one.roll(-length, 1)
            ones.append(ones[-1] * turned)
            zeros.append(zeros[-1] * (1 - turned))
        mixed = [(ones[k - 1] * zeros[-k - 1].roll(-k, 1)).sum(1) for k in range(1, self.points)]
        uniform = torch.stack([zeros[-1][:, 0], *mixed, ones[-1][:, 0]], 1)
        return torch.cat([uniform, 1 - uniform.sum(1, keepdim=True)], 1)

    def histogram(self, planes: Tensor, variance: Tensor | None = None) -> Tensor:
        """The (N, points + 2) shares, for (N, H, W) planes of range 1. `variance` is theirs, if at hand."""
        check_reach(planes, self.reach)
        ring = rings.Ring(rings.LBP, float(fixed(self.radius)), fixed(self.points), self.interpolate)
        if self.softness is None:
            return to_shares(kernel.lbp_counts(planes.detach(), ring), planes)
        limit, ramp = steps_about_zero(plane_variances(planes) if variance is None else variance, self.softness)
        return to_shares(ring_sums(rings.soft_lbp, ring, planes, limit, ramp), planes)


def _define_counts(planes: Tensor, ring: rings.Ring) -> Tensor:
    circle = Circle(ring.points, ring.radius, ring.interpolate)
    return count_in_strips(
        lambda strip: tally(circle.codes(strip), circle.points + 2), planes, circle.reach, circle.points
    )


def _define_soft(planes: Tensor, limit: Tensor, ramp: Tensor, margins: Tensor, ring: rings.Ring) -> Tensor:
    circle = Circle(ring.points, ring.radius, ring.interpolate)

    def count(strip: Tensor, limit: Tensor, ramp: Tensor) -> Tensor:
        return circle.chances(strip, limit, ramp).sum((2, 3))

    return count_in_strips(count, planes, circle.reach, circle.points**2, limit, ramp)


rings.soft_lbp.define(_define_soft)
kernel.lbp_counts.define(_define_counts)


def make_circle(points: int = 8, radius: float = 1, interpolate: bool = False, softness: float | None = None) -> Circle:
    """Check the options of LBP."""
    return Circle(
        check_integer("points", points, 2),
        check_number("radius", radius, 1),
        bool(interpolate),
        check_softness(softness),
    )


def lbp_codes(
    image: Tensor, *, points: int = 8, radius: float = 1, interpolate: bool = False, data_range: DataRange = None
) -> Tensor:
    """The pattern about each pixel that is at least `radius` from the border.

    Each sample on a circle is a 1 if it is no darker than the centre.

    Args:
        image: (N, C, H, W), (C, H, W) or (H, W). Colour becomes luma.
        points: How many samples the circle has, at least 2.
        radius: The circle's radius in pixels, at least 1.
        interpolate: Take bilinear samples, in place of the nearest pixels.
        data_range: As for `ssim`.

    Returns:
        (N, H − 2⌈radius⌉, W − 2⌈radius⌉) int64 codes, without the batch axis if the image has none. A code is the
        number of ones where they form one arc, and `points` + 1 elsewhere.

    Examples:
        On the bright side of an edge, five of the eight neighbours are no darker:

        >>> lbp_codes(torch.tensor([0.0, 0, 1, 1]).expand(3, 4))
        tensor([[8, 5]])
    """
    images = grey(image, data_range)
    circle = make_circle(points, radius, interpolate)
    check_reach(images.data, circle.reach)
    return images.shaped(circle.codes(images.data.detach()))


def lbp_histogram(
    image: Tensor,
    *,
    points: int = 8,
    radius: float = 1,
    interpolate: bool = False,
    softness: float | None = None,
    data_range: DataRange = None,
) -> Tensor:
    """The histogram of `lbp_codes`, with half a count added to each bin.

    Args:
        image, points, radius, interpolate, data_range: As for `lbp_codes`.
        softness: As for `lri_histogram`.

    Returns:
        (N, points + 2) shares that sum to 1, without the batch axis if the image has none.

    Examples:
        All 25 inner pixels of a flat image have the code 8, whose share is (25 + 0.5) / (25 + 10 · 0.5):

        >>> lbp_histogram(torch.zeros(7, 7))[8]
        tensor(0.8500)
    """
    images = grey(image, data_range)
    return images.shaped(make_circle(points, radius, interpolate, softness).histogram(images.data))
