"""Two-level images: checking them, and cutting them into windows."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypedDict

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import check_integer, check_number
from torchsim.core.colour import grey_pair, luma
from torchsim.core.images import DataRange, Images, as_batch, check_pair, prepare
from torchsim.core.numerics import compute_dtype
from torchsim.core.tiling import in_batches
from torchsim.core.tracing import holds_values

Foreground = Literal["minority", 0, 1]


class BilevelOptions(TypedDict, total=False):
    """The keyword options of every bilevel metric.

    Attributes:
        window_size: The side of a window, 32 by default, or None for the whole image. Edge windows may be smaller.
        stride: The step between windows, by default their side.
        threshold: For grey input: values from this up are 1, in the image's own units.
        data_range: Only needed if the two levels are not 0 and 1, 0 and 255, or 0 and the type's usual white.
    """

    window_size: int | None
    stride: int | None
    threshold: float | None
    data_range: DataRange


class Windows(NamedTuple):
    """Windows of `size`, `step` apart, on images of `shape`."""

    shape: tuple[int, ...]
    size: tuple[int, ...]
    step: tuple[int, ...]

    def _padded(self, planes: Tensor) -> Tensor:
        down, across = [(size - side) % step for side, size, step in zip(self.shape, self.size, self.step, strict=True)]
        return functional.pad(planes, (0, across, 0, down)) if down or across else planes

    def cut(self, planes: Tensor) -> Tensor:
        """(..., rows, columns, height, width) windows, with zeros past the image's edge."""
        return self._padded(planes).unfold(-2, self.size[0], self.step[0]).unfold(-2, self.size[1], self.step[1])

    def total(self, planes: Tensor, dtype: torch.dtype) -> Tensor:
        """The (..., rows, columns) sum over each window."""
        if planes.dtype == torch.bool and self.size[0] < 256:  # Columns are counted in bytes, many at a time.
            columns = (
                self._padded(planes.view(torch.uint8)).unfold(-2, self.size[0], self.step[0]).sum(-1, dtype=torch.uint8)
            )
        else:
            columns = self._padded(planes).unfold(-2, self.size[0], self.step[0]).sum(-1, dtype=dtype)
        return columns.to(dtype).unfold(-1, self.size[1], self.step[1]).sum(-1)


class Sheets(NamedTuple):
    """(N, H, W) input and target, as bool or as probabilities, with their windows and the type of results."""

    x: Tensor
    y: Tensor
    windows: Windows
    dtype: torch.dtype

    def total(self, planes: Tensor) -> Tensor:
        """The sum over each window."""
        return self.windows.total(planes, self.dtype)

    def area(self) -> Tensor:
        """The pixels in each window."""
        down, across = [
            (side - torch.arange(0, side - size + step, step, device=self.x.device)).clamp_max(size)
            for side, size, step in zip(*self.windows, strict=True)
        ]
        return (down[:, None] * across).to(self.dtype)

    def ones_in_front(self, foreground: Foreground) -> Tensor:
        """Whether each window's foreground is its ones. They are the target's minority if they are at most half."""
        if foreground not in ("minority", 0, 1):
            raise ValueError(f'foreground must be "minority", 0 or 1, got {foreground!r}')
        few = 2 * self.total(self.y.detach()) <= self.area()
        return few if foreground == "minority" else torch.full_like(few, bool(foreground))


def as_bits(
    name: str, image: Tensor, threshold: float | None = None, data_range: DataRange = None
) -> tuple[Tensor, Tensor]:
    """(N, H, W) truth values, and (N,) marks on the images that have none: those with NaN, or grey on a GPU."""
    batch = as_batch(name, image).detach()
    planes = (
        batch[:, 0]
        if batch.shape[1] == 1 and batch.dtype in (torch.bool, torch.uint8)
        else luma(batch, compute_dtype(batch))
    )
    sound = planes.new_zeros(len(planes), dtype=torch.bool)
    if planes.dtype == torch.bool:
        return planes, sound
    has_nan = planes.isnan().flatten(1).any(1) if planes.is_floating_point() else sound
    if threshold is not None:
        return planes.to(compute_dtype(planes)) >= check_number("threshold", threshold), has_nan
    white = 65535 if batch.dtype == torch.uint16 else 255
    if data_range is not None:
        _, low, white, _ = prepare(image, data_range)  # type: ignore[assignment]
        planes = planes.to(compute_dtype(planes)) - low
    top, bits = planes.amax((1, 2)), planes != 0
    tolerance = 1e-6 * white
    two_levels = (top == 0) | (top == 1) | ((top.float() - white).abs() <= tolerance)
    is_grey = ~has_nan & (~two_levels | (bits & (planes != top[:, None, None])).view(torch.uint8).amax((1, 2)).bool())
    if planes.device.type == "cpu" and holds_values(planes) and is_grey.any():
        raise ValueError(
            f"{name} is not bilevel: its values are not just 0 and 1, or 0 and {white:g}; pass a threshold"
        )
    return bits, has_nan | is_grey


def _as_probabilities(image: Tensor, unit: Images, threshold: float | None, softness: float | None) -> Tensor:
    """Whole numbers are labels, so a mask of 0 and 1 is as good as one of 0 and 255."""
    width = None if softness is None else check_number("softness", softness, 0, exclusive=True)
    if threshold is None and not image.is_floating_point():
        return (unit.data > 0).to(unit.data.dtype)
    level = 0.5 if threshold is None else (threshold - unit.low) / unit.width
    if width is not None:
        return ((unit.data - level) / width).sigmoid()
    return unit.data if image.is_floating_point() else (unit.data >= level).to(unit.data.dtype)


def _windows(shape: tuple[int, ...], size: int | None, stride: int | None) -> Windows:
    sides = shape if size is None else tuple([min(check_integer("window_size", size), side) for side in shape])
    if stride is not None and (size is None or check_integer("stride", stride) > size):
        raise ValueError(f"stride must be at most window_size, {size}, got {stride}")
    return Windows(shape, sides, tuple([min(stride or side, side) for side in sides]))


def measure(
    formula: Callable[[Sheets], Tensor],
    input: Tensor,
    target: Tensor,
    options: BilevelOptions,
    softness: float | None = None,
    probabilities: bool = False,
) -> Tensor:
    """A formula's (N, ..., rows, columns) values, without the batch axis if the caller gave none."""
    for name in options:
        if name not in BilevelOptions.__annotations__:
            raise TypeError(
                f"unknown option {name!r}; all bilevel metrics take {', '.join(BilevelOptions.__annotations__)}"
            )
    threshold, data_range = options.get("threshold"), options.get("data_range")
    first, _ = check_pair(input, target, 1 if data_range is None else data_range, warn=False)
    windows = _windows(tuple(first.data.shape[2:]), options.get("window_size", 32), options.get("stride"))
    dtype = compute_dtype(input, target)
    if probabilities or softness is not None:
        units = grey_pair(input, target, data_range)
        x = _as_probabilities(input, units[0], threshold, softness)
        y = _as_probabilities(target, units[1], threshold, softness)
        values = formula(Sheets(x, y, windows, dtype))
    else:
        x, spoilt_x = as_bits("input", input, threshold, data_range)
        y, spoilt_y = as_bits("target", target, threshold, data_range)
        both = torch.stack([x, y.expand(x.shape)], 1)
        values = in_batches(lambda part: formula(Sheets(part[:, 0], part[:, 1], windows, dtype)), both)
        values = values.masked_fill((spoilt_x | spoilt_y).view(-1, *[1] * (values.ndim - 1)), torch.nan)
    return values if max(input.ndim, target.ndim) == 4 else values[0]
