"""Local binary patterns (Ojala et al. 2002), in their rotation-invariant uniform form."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.core.checks import check_integer, check_number
from torchsim.core.colour import grey
from torchsim.core.images import DataRange
from torchsim.core.internals import constant_when_compiled
from torchsim.core.tracing import fixed
from torchsim.kernels import texture as kernel
from torchsim.kernels.dispatch import use_kernel
from torchsim.kernels.ops import register_definition
from torchsim.texture.counting import (
    ROUNDING,
    check_reach,
    check_softness,
    count_in_strips,
    neighbours,
    step_width,
    tally,
    tie_margin,
    to_shares,
)


@constant_when_compiled
def _samples(points: int, radius: float, interpolate: bool) -> tuple[tuple[tuple[int, int, float], ...], ...]:
    """For each point of the circle, the (down, across, weight) of the pixels that it is taken from."""
    found = []
    for point in range(points):
        angle = 2 * math.pi * point / points
        place = [round(radius * value, 9) for value in (-math.sin(angle), math.cos(angle))]
        down, across = place if interpolate else [math.copysign(math.floor(abs(v) + 0.5), v) for v in place]
        rows = range(math.floor(down), math.ceil(down) + 1)
        columns = range(math.floor(across), math.ceil(across) + 1)
        found.append(tuple((i, j, (1 - abs(down - i)) * (1 - abs(across - j))) for i in rows for j in columns))
    return tuple(found)


class Circle(NamedTuple):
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
        middle, found = neighbours(planes, self.reach, 0, 0), []
        for pixels in _samples(fixed(self.points), fixed(self.radius), self.interpolate):
            terms = [
                weight * (neighbours(planes, self.reach, down, across) - middle) for down, across, weight in pixels
            ]
            found.append(sum(terms[1:], terms[0]))
        return torch.stack(found, 1)

    def codes(self, planes: Tensor) -> Tensor:
        """The exact (N, h, w) codes."""
        ones = self.gaps(planes) >= -ROUNDING
        return torch.where((ones != ones.roll(1, 1)).sum(1) <= 2, ones.sum(1), self.points + 1)

    def chances(self, planes: Tensor, width: Tensor) -> Tensor:
        """The (N, points + 2, h, w) probability of each code, with each comparison a sigmoid."""
        one = ((self.gaps(planes) + tie_margin(width)[:, None]) / width[:, None]).clamp_min(-20).sigmoid()
        ones, zeros = [one], [1 - one]  # The chance of a run of each length that starts at each point.
        for length in range(1, self.points):
            turned = one.roll(-length, 1)
            ones.append(ones[-1] * turned)
            zeros.append(zeros[-1] * (1 - turned))
        mixed = [(ones[k - 1] * zeros[-k - 1].roll(-k, 1)).sum(1) for k in range(1, self.points)]
        uniform = torch.stack([zeros[-1][:, 0], *mixed, ones[-1][:, 0]], 1)
        return torch.cat([uniform, 1 - uniform.sum(1, keepdim=True)], 1)

    def _count(self, planes: Tensor, width: Tensor) -> Tensor:
        return (
            tally(self.codes(planes), self.points + 2)
            if self.softness is None
            else self.chances(planes, width).sum((2, 3))
        )

    def histogram(self, planes: Tensor) -> Tensor:
        """The (N, points + 2) shares, for (N, H, W) planes of range 1."""
        check_reach(planes, self.reach)
        if self.softness is None:
            planes = planes.detach()
            if use_kernel("LBP", planes, None if self[:3] == (8, 1, False) else "patterns but the 8 nearest pixels"):
                return to_shares(kernel.lbp_counts(planes, ROUNDING), planes)
        depth = self.points if self.softness is None else self.points**2
        return to_shares(
            count_in_strips(self._count, planes, self.reach, depth, step_width(planes, self.softness)), planes
        )


register_definition(kernel.lbp_counts, lambda planes, tie: tally(Circle().codes(planes), 10))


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
    """The code of each pixel at least `radius` from the border: (N, H − 2⌈radius⌉, W − 2⌈radius⌉).

    Each of `points` samples on a circle is a 1 if it is no darker than the centre. The code is the number of ones where
    they form one arc, and `points` + 1 elsewhere. A sample is the nearest pixel, or bilinear with `interpolate`.
    """
    images, circle = grey(image, data_range), make_circle(points, radius, interpolate)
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
    """The (N, points + 2) histogram of `lbp_codes`. See `lri_histogram` for its scaling and for `softness`."""
    images = grey(image, data_range)
    return images.shaped(make_circle(points, radius, interpolate, softness).histogram(images.data))
