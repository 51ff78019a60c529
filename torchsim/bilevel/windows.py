"""Pairs of masks, cut into windows."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import check_integer, per_axis

Foreground = Literal["minority", 0, 1]
WindowSize = int | tuple[int, ...] | None


def _unfold(planes: Tensor, axis: int, size: int, step: int) -> Tensor:
    """`Tensor.unfold` of an axis counted from the end. Windows that do not overlap need no copy in backward."""
    if step < size:
        return planes.unfold(axis, size, step)
    return planes.unflatten(axis, (planes.shape[axis] // size, size)).movedim(axis, -1)


class Windows(NamedTuple):
    """Windows of `size`, `step` apart, on images of `shape`."""

    shape: tuple[int, ...]
    size: tuple[int, ...]
    step: tuple[int, ...]

    @property
    def axes(self) -> tuple[int, ...]:
        """The last two axes, or for volumes the last three."""
        return tuple(range(-len(self.shape), 0))

    def _padded(self, planes: Tensor) -> Tensor:
        after = [(size - side) % step for side, size, step in zip(self.shape, self.size, self.step, strict=True)]
        return functional.pad(planes, [width for end in after[::-1] for width in (0, end)]) if any(after) else planes

    def cut(self, planes: Tensor) -> Tensor:
        """(..., rows, columns, height, width) windows, or the like of volumes, with zeros past the image's edge."""
        windows = self._padded(planes)
        for size, step in zip(self.size, self.step, strict=True):
            windows = _unfold(windows, -len(self.shape), size, step)
        return windows

    def total(self, planes: Tensor, dtype: torch.dtype) -> Tensor:
        """The (..., rows, columns) sum over each window."""
        # The first axis is counted in bytes where that holds it, many at a time.
        in_bytes = planes.dtype == torch.bool and self.size[0] < 256
        sums = self._padded(planes.view(torch.uint8) if in_bytes else planes)
        for axis, size, step in zip(self.axes, self.size, self.step, strict=True):
            is_first = axis == self.axes[0]
            sums = _unfold(sums, axis, size, step).sum(-1, dtype=torch.uint8 if in_bytes and is_first else dtype)
        return sums


def make_windows(shape: tuple[int, ...], size: WindowSize, stride: int | None) -> Windows:
    """Check the options of the windows, for images of `shape`."""
    sizes = (
        shape if size is None else [check_integer("window_size", n) for n in per_axis("window_size", size, len(shape))]
    )
    sides = tuple([min(each, side) for each, side in zip(sizes, shape, strict=True)])
    if stride is not None and (size is None or check_integer("stride", stride) > max(sizes)):
        raise ValueError(f"stride must be at most window_size, {size}, got {stride}")
    return Windows(shape, sides, tuple([min(stride or side, side) for side in sides]))


class WindowedMasks(NamedTuple):
    """Input and target, as (N, H, W) or (N, D, H, W) bool or probabilities, with their windows and results' type.

    `kept` marks the pixels that count, or is None for all. The others are 0 in both masks.
    """

    x: Tensor
    y: Tensor
    kept: Tensor | None
    windows: Windows
    dtype: torch.dtype

    def total(self, planes: Tensor) -> Tensor:
        """The sum over each window of (N, H, W) or (N, kinds, H, W) values."""
        if self.kept is not None:
            planes = planes * (self.kept if planes.ndim == self.kept.ndim else self.kept[:, None])
        return self.windows.total(planes, self.dtype)

    def area(self) -> Tensor:
        """The pixels that count in each window, or 1 where none does."""
        if self.kept is not None:
            return self.windows.total(self.kept, self.dtype).clamp_min(1)
        area, *others = [
            (side - torch.arange(0, side - size + step, step, device=self.x.device)).clamp_max(size)
            for side, size, step in zip(*self.windows, strict=True)
        ]
        for lengths in others:
            area = area[..., None] * lengths
        return area.to(self.dtype)

    def inside(self) -> Tensor:
        """Which pixels of each window count, laid out as `Windows.cut` gives them."""
        return self.windows.cut(torch.ones_like(self.y[:1], dtype=torch.bool) if self.kept is None else self.kept)

    def ones_in_front(self, foreground: Foreground) -> Tensor:
        """Whether each window's foreground is its ones. They are the target's minority if they are at most half."""
        if foreground not in ("minority", 0, 1):
            raise ValueError(f'foreground must be "minority", 0 or 1, got {foreground!r}')
        few = 2 * self.total(self.y.detach()) <= self.area()
        return few if foreground == "minority" else torch.full_like(few, bool(foreground))
