"""A pair of images, and how their levels are brought together for a metric."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.core.images import DataRange
from torchsim.core.numerics import compute_dtype
from torchsim.io.geometry import Geometry
from torchsim.io.levels import no_range_error, range_ends
from torchsim.io.notes import Notes
from torchsim.io.picture import Palette

_INTEGER_WHITES = {torch.bool: 1, torch.uint8: 255, torch.uint16: 65535}


def usual_white(image: Tensor) -> float | None:
    """The white that the metrics take for an image when they are given no range."""
    return 1 if image.is_floating_point() else _INTEGER_WHITES.get(image.dtype)


class Side(NamedTuple):
    """The input or the target: (F, C, H, W) frames in their stored numbers, and what their source says of them."""

    name: str
    frames: Tensor
    white: float | None
    palette: Palette | None = None
    levels: tuple[float, float] | None = None


@dataclass(frozen=True)
class Sides:
    """Two sides with as many frames and bands, and what was assumed in reading them. It unpacks to their frames.

    Attributes:
        mask: The (F or 1, 1, H, W) weight of each of the target's pixels.
        depth: How many frames are the slices of one volume, if the file says.
        geometry: What the reference says of its axes, where a metric needs that.
    """

    input: Side
    target: Side
    notes: Notes
    mask: Tensor | None = None
    depth: int | None = None
    geometry: Geometry = field(default_factory=Geometry)

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.input.frames, self.target.frames))


class Operands(NamedTuple):
    """What a metric is called with: two batches of images or volumes, their range, any mask and any spacing."""

    input: Tensor
    target: Tensor
    data_range: DataRange
    mask: Tensor | None = None
    spacing: tuple[float, ...] | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Operands":
        """With `function` applied to each tensor."""
        mask = None if self.mask is None else function(self.mask)
        return self._replace(input=function(self.input), target=function(self.target), mask=mask)

    def each(self) -> list["Operands"]:
        """Batches of one."""
        return [self.map(itemgetter(slice(index, index + 1))) for index in range(len(self.input))]


def joined(group: Sequence[Operands]) -> Operands:
    """Like operands as one batch."""
    if len(group) == 1:
        return group[0]
    inputs, targets, _, masks, _ = zip(*group, strict=True)
    mask = None if masks[0] is None else torch.cat(masks)
    return group[0]._replace(input=torch.cat(inputs), target=torch.cat(targets), mask=mask)


def check_one_unit(x: Side, y: Side) -> None:
    """Refuse a level, such as a threshold, for two sides in which it means different things."""
    if x.white != y.white and None not in (x.white, y.white):
        raise ValueError(
            f"a given threshold, or a range from the reference, needs two images of one depth, and white is {x.white} "
            f"in {x.name} and {y.white} in {y.name}; if their numbers are on one scale, give --data-range"
        )


def _note_misfits(pair: Sides, data_range: DataRange) -> None:
    """Tell of whole numbers whose own white says that the given range is not theirs."""
    low, high = range_ends(data_range)
    sides = pair.input, pair.target
    for side in sides:
        if side.frames.is_floating_point() or side.white in (None, high):
            continue
        assert side.white
        if side.white < high:
            misfit = f"white is {side.white}, yet the stored numbers were scored on a range to {high:g}"
        elif pair.input.white != pair.target.white and side.frames.float().max() > high + (high - low):
            misfit = f"the stored numbers go far above {high:g}, and were scored as they are"
        else:
            continue
        pair.notes.add(f"{misfit}; without --data-range, each image's own white is used", side.name)


def note_values_outside(pair: Sides, data_range: DataRange) -> None:
    """Tell of values that lie clearly outside a range that was given."""
    low, high = range_ends(data_range)
    margin = 0.01 * (high - low)
    for side in (pair.input, pair.target):
        least, most = side.frames.float().aminmax()
        if least < low - margin or most > high + margin:
            pair.notes.add(
                f"values lie outside {low:g} to {high:g}, and count as they are; to clip, set --clip", side.name
            )


def clipped(operands: Operands, data_range: DataRange) -> Operands:
    """Both sides within a range, or with none within their usual ones. NaN stays."""

    def within(frames: Tensor) -> Tensor:
        if data_range is None:
            return frames.clamp(0, 1) if frames.is_floating_point() else frames
        return frames.to(compute_dtype(frames)).clamp(*range_ends(data_range))

    return operands._replace(input=within(operands.input), target=within(operands.target))


def _fits(side: Side, levels: tuple[float, float]) -> bool:
    """A sensor's brightest values may pass its white, but not by a whole bit."""
    return bool(side.frames.float().max() < 2 * levels[1])


def _on_declared_levels(side: Side, other: Side, notes: Notes) -> Side:
    """A side of range 1 if it declares its levels, or if only the other does and it seems to be of the same kind."""
    levels = side.levels
    if levels is None and other.levels and side.frames.dtype == other.frames.dtype and _fits(side, other.levels):
        levels = other.levels
        notes.add("the file declares no levels, and those of its partner were taken", side.name)
    if levels is None:
        return side
    if not _fits(side, levels):
        raise ValueError(
            f"{side.name} holds values far above the white of {levels[1]:g} that it declares; give --data-range"
        )
    notes.add("the levels were taken to run from {:g} to {:g}, as declared".format(*levels), side.name)
    return Side(side.name, (side.frames.to(compute_dtype(side.frames)) - levels[0]) / (levels[1] - levels[0]), white=1)


def _with_usual_white(side: Side) -> Tensor:
    assert side.white
    return side.frames if side.white == usual_white(side.frames) else side.frames.float() / side.white


def on_one_range(pair: Sides, data_range: DataRange) -> Operands:
    """With a range, the stored numbers. Without one, each side's own white is its range."""
    x, y = pair.input, pair.target
    if data_range is not None:
        _note_misfits(pair, data_range)
        return Operands(x.frames, y.frames, data_range)
    x, y = _on_declared_levels(x, y, pair.notes), _on_declared_levels(y, x, pair.notes)
    for side in (x, y):
        if side.white is None:
            raise no_range_error(side.name)
    if x.white == y.white and x.white != usual_white(x.frames):
        return Operands(x.frames, y.frames, x.white)
    return Operands(_with_usual_white(x), _with_usual_white(y), None)
