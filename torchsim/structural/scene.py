"""A pair of images made ready for windows: checked, masked, downsampled and padded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim.core.checks import TooSmallError, times
from torchsim.core.images import DataRange, Pair, prepare_mask, prepare_pair
from torchsim.core.numerics import compute_dtype, safe_divide
from torchsim.structural.options import Settings, WindowOptions, resolve
from torchsim.transforms.borders import Border, pad
from torchsim.transforms.resample import box_average
from torchsim.transforms.windows import Window, gaussian_taps, uniform_taps

_LEAST_CONSTANT = 1e-15  # Stands in for a stabiliser of 0, so that two flat windows give 1 and not 0 / 0.


@dataclass  # torch 2.6 cannot compile the properties of a NamedTuple.
class Scene:
    """Two batches in the caller's units, with the weight of each pixel. Pixels without weight hold finite values."""

    pair: Pair
    mask: Tensor | None
    settings: Settings

    @property
    def axes(self) -> int:
        """The number of spatial axes."""
        return self.pair.input.ndim - 2

    def about_volumes(self) -> str:
        """Advice for five axes that are too shallow for their window, since they may be frames and not a volume."""
        if self.axes == 2:
            return ""
        return (
            "five axes mean volumes, (N, C, D, H, W): for (N, T, C, H, W) videos score the frames, with "
            ".flatten(0, 1) on both, and for a thin volume give window_size for each axis, such as (1, 11, 11)"
        )

    def padded(self, widths: Sequence[tuple[int, int]], border: Border) -> "Scene":
        """The scene extended past its edges. A border of zeros counts as data, whatever the mask."""
        x, y, low = self.pair.input, self.pair.target, self.pair.low
        if border == "zeros" and low != 0:  # An integer type may not hold the low end.
            x, y = x.to(compute_dtype(x, y)), y.to(compute_dtype(x, y))
        mask = None if self.mask is None else pad(self.mask, widths, border, 1)
        return self._with(pad(x, widths, border, low), pad(y, widths, border, low), mask)

    def averaged(self, factor: int) -> "Scene":
        """The mean of each box of `factor` pixels a side, over the pixels that the mask keeps."""
        images = self.pair.input, self.pair.target
        dtype = compute_dtype(*images)
        if self.mask is None:
            x, y = [box_average(image, factor, self.axes, dtype) for image in images]
            return self._with(x, y, None)
        mask = box_average(self.mask, factor, self.axes, dtype)
        x, y = [safe_divide(box_average(i.to(dtype) * self.mask, factor, self.axes, dtype), mask) for i in images]
        return self._with(x, y, mask)

    def downsampled(self, factor: int) -> "Scene":
        """Every `factor`-th pixel of the box-filtered scene, from the first, with a symmetric border."""
        if factor == 1:
            return self
        before = (factor - 1) // 2
        widths = [(before, max(-size % factor - before, 0)) for size in self.pair.input.shape[2:]]
        return self.padded(widths, "symmetric").averaged(factor)

    def windowed(self) -> "tuple[Scene, Window | None]":
        """The scene with the border that its window needs, and that window: None for one over the whole image."""
        settings, shape = self.settings, self.pair.input.shape[2:]
        if settings.window == "whole":
            return self, None
        if settings.border == "valid" and any(have < need for have, need in zip(shape, settings.sizes, strict=True)):
            advice = self.about_volumes() or 'pass a smaller window_size, or a border such as "reflect"'
            raise TooSmallError(
                f"input and target are {times(shape)}{'' if settings.downsample == 1 else ' once downsampled'}, "
                f"smaller than the {times(settings.sizes)} window; {advice}"
            )
        window = [
            gaussian_taps(size, sigma) if settings.window == "gaussian" else uniform_taps(size)
            for size, sigma in zip(settings.sizes, settings.sigmas, strict=True)
        ]
        return self.padded([(size // 2, (size - 1) // 2) for size in settings.sizes], settings.border), tuple(window)

    def stabilisers(self) -> tuple[float, float | Tensor]:
        """c₁ and c₂ for a range of 1. Scaling c₂ by (n − 1) / n turns population variances into sample variances."""
        c1, c2 = [max(k**2, _LEAST_CONSTANT) for k in self.settings.constants]
        if not self.settings.sample:
            return c1, c2
        whole = self.settings.window == "whole"
        if whole and self.mask is not None:
            kept = (self.mask != 0).sum(tuple(range(-self.axes, 0)), keepdim=True).to(self.mask.dtype)
            return c1, c2 * (1 - 1 / kept.clamp_min(2))
        return c1, c2 * (1 - 1 / max(math.prod(self.pair.input.shape[2:] if whole else self.settings.sizes), 2))

    def _with(self, x: Tensor, y: Tensor, mask: Tensor | None) -> "Scene":
        return Scene(Pair(x, y, self.pair.low, self.pair.width, self.pair.axes), mask, self.settings)


def prepare_scene(
    input: Tensor, target: Tensor, data_range: DataRange, mask: Tensor | None, options: WindowOptions
) -> Scene:
    """Check the arguments of a windowed function, and apply its mask and its downsampling."""
    pair = prepare_pair(input, target, data_range, volumes=True)
    scene = Scene(pair, prepare_mask(mask, pair), resolve(options, pair.input.ndim - 2))
    if scene.mask is not None:
        x, y = [torch.where(scene.mask != 0, image.to(scene.mask.dtype), 0) for image in (pair.input, pair.target)]
        scene = scene._with(x, y, scene.mask)
    factor = scene.settings.downsample
    return scene.downsampled(max((min(pair.input.shape[2:]) + 128) // 256, 1) if factor == "auto" else factor)
