"""A pair of images made ready for windows: checked, and where the definition needs it, masked, halved and padded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor

from torchsim.core.checks import TooSmallError, times
from torchsim.core.images import Pair, Ranges, about_volumes, as_batch, prepare_mask, prepare_pair, refuse_video
from torchsim.core.numerics import compute_dtype, safe_divide, weighted_mean
from torchsim.core.tracing import fixed, replaced
from torchsim.kernels.ssim.contract import margins
from torchsim.structural.options import Settings, WindowOptions, resolve
from torchsim.structural.preprocess import preprocessed
from torchsim.structural.presets import convention_of
from torchsim.transforms.borders import Border, pad
from torchsim.transforms.resample import box_average
from torchsim.transforms.windows import blur

_BY_AXIS = "window_size for each axis, such as (1, 11, 11)"


@dataclass  # The compiler of torch 2.9 cannot follow the properties of a NamedTuple.
class SSIMInputs:
    """Two batches in the caller's units, with the weight of each pixel. Pixels without weight may hold anything."""

    pair: Pair
    mask: Tensor | None
    settings: Settings

    @property
    def axes(self) -> int:
        """The number of spatial axes."""
        return self.pair.input.ndim - 2

    def holding(self, x: Tensor, y: Tensor, mask: Tensor | None) -> "SSIMInputs":
        """The same range and settings, for other images."""
        pair = Pair(x, y, low=self.pair.low, span=self.pair.span, axes=self.pair.axes)
        return SSIMInputs(pair, mask, self.settings)

    def in_floats(self) -> "SSIMInputs":
        """Images and mask in the type to compute in, with 0 for the pixels that have no weight."""
        dtype = compute_dtype(self.pair.input, self.pair.target)
        x, y = self.pair.input.to(dtype), self.pair.target.to(dtype)
        if self.mask is None:
            return self.holding(x, y, None)
        kept = self.mask != 0
        return self.holding(torch.where(kept, x, 0), torch.where(kept, y, 0), self.mask.to(dtype))

    def about_volumes(self) -> str:
        """Advice for five axes that are too shallow for their window, since they may be frames and not a volume."""
        return "" if self.axes == 2 else about_volumes(_BY_AXIS)

    def check_size(self) -> None:
        """Refuse images in which no window fits."""
        window = self.settings.window
        shape = self.pair.input.shape[2:]
        if window is None or self.settings.border != "valid":
            return
        for side, taps in zip(shape, window, strict=True):
            if side < len(taps):
                advice = self.about_volumes() or 'pass a smaller window_size, or a border such as "reflect"'
                when = "" if self.settings.downsample == 1 else " once downsampled"
                raise TooSmallError(
                    f"input and target are {times(shape)}{when}, "
                    f"smaller than the {times([len(taps) for taps in window])} window; {advice}"
                )

    def padded(self, margins: Sequence[tuple[int, int]], border: Border) -> "SSIMInputs":
        """The inputs extended past their edges. A border of zeros counts as data, whatever the mask."""
        x, y = self.pair.input, self.pair.target
        low = self.pair.low
        if border == "zeros" and low != 0:  # An integer type may not hold the low end.
            x, y = x.to(compute_dtype(x, y)), y.to(compute_dtype(x, y))
        mask = None if self.mask is None else pad(self.mask, margins, border, 1)
        return self.holding(pad(x, margins, border, low), pad(y, margins, border, low), mask)

    def bordered(self) -> "SSIMInputs":
        """The inputs with the border that their window asks for, so that only the windows that fit are left to take."""
        window = self.settings.window
        border = self.settings.border
        if window is None or border == "valid":
            return self
        padded = self.padded(margins(window, border), border)
        return SSIMInputs(padded.pair, padded.mask, replaced(self.settings, border="valid"))

    def averaged(self, factor: int) -> "SSIMInputs":
        """The mean of each box of `factor` pixels a side, over the pixels that the mask keeps."""
        dtype = compute_dtype(self.pair.input, self.pair.target)
        if self.mask is None:
            x, y = [box_average(image, factor, self.axes, dtype) for image in (self.pair.input, self.pair.target)]
            return self.holding(x, y, None)
        inputs = self.in_floats()
        assert inputs.mask is not None
        mask = box_average(inputs.mask, factor, self.axes, dtype)
        sums = [
            box_average(image * inputs.mask, factor, self.axes, dtype)
            for image in (inputs.pair.input, inputs.pair.target)
        ]
        return self.holding(safe_divide(sums[0], mask), safe_divide(sums[1], mask), mask)

    def downsampled(self, factor: int) -> "SSIMInputs":
        """Every `factor`-th pixel of the box-filtered inputs, from the first, with a symmetric border."""
        if factor == 1:
            return self
        before = (factor - 1) // 2
        margins = [(before, max(-size % factor - before, 0)) for size in self.pair.input.shape[2:]]
        return self.padded(margins, "symmetric").averaged(factor)

    def halved(self, halving: str) -> "SSIMInputs":
        """The means of boxes of two pixels a side. `halving` says what becomes of an odd side."""
        if halving == "floor":
            return self.averaged(2)
        if halving == "pad":
            return self.padded([(size % 2, 0) for size in self.pair.input.shape[2:]], "zeros").averaged(2)
        return self.downsampled(2)

    def stabilisers(self) -> tuple[float, float | Tensor]:
        """c₁ and c₂ for a range of 1. Scaling c₂ by (n − 1) / n turns population variances into sample variances."""
        c1, c2 = self.settings.c1, self.settings.c2
        if not self.settings.whole_sample:
            return c1, c2
        if self.mask is None:
            return c1, c2 * (1 - 1 / max(math.prod(self.pair.input.shape[2:]), 2))
        kept = (self.mask != 0).sum(tuple(range(-self.axes, 0)), keepdim=True)
        return c1, c2 * (1 - 1 / kept.to(compute_dtype(self.pair.input, self.pair.target)).clamp_min(2))

    def coverage(self) -> Tensor | None:
        """How much weight the mask leaves in each window."""
        if self.mask is None:
            return None
        mask = self.mask.to(compute_dtype(self.pair.input, self.pair.target))
        window = self.settings.window
        if window is None:
            return mask.mean(tuple(range(-self.axes, 0)), keepdim=True)
        mask = pad(mask, margins(window, self.settings.border), self.settings.border, 1)
        return blur(mask, window)

    def has_weight(self) -> Tensor:
        """For inputs with a mask, the (N, C) planes in which a window that counts has any weight."""
        self.check_size()
        weights = self.coverage() if self.settings.border == "valid" else self.mask
        assert weights is not None
        return weights.flatten(2).ne(0).any(2)

    def is_masked_by_channel(self) -> bool:
        """Whether the mask may empty some channels of an image and not others."""
        return self.mask is not None and self.mask.shape[1] > 1 and self.mask.stride(1) != 0

    def mean_of_channels(self, values: Tensor) -> Tensor:
        """The mean of (N, C, ...) values over the channels that have weight, or over all where none has."""
        if not self.is_masked_by_channel():
            return values.mean(1)
        counted = self.has_weight()
        counted = (counted | ~counted.any(1, keepdim=True))[(..., *[None] * (values.ndim - 2))]
        return torch.where(counted, values, 0).sum(1) / counted.sum(1)

    def pool(self, deficits: Tensor) -> Tensor:
        """The (N, C) mean of a map that is 0 at a match, with each window weighted by its `coverage`."""
        return weighted_mean(deficits, self.coverage(), axes=self.axes)

    def reduced(self, values: Tensor, reduction: str) -> Tensor:
        """From (N,) values, their mean over the "batch", or that of each "image" with the caller's axes."""
        return values.mean() if reduction == "batch" else self.pair.shaped(values)


def _largest_values(target: Tensor) -> Tensor:
    """The largest value of each target, which fastMRI takes for its range. A blank target gets 1."""
    batch = as_batch("target", target, volumes=True).detach()
    largest = batch.to(compute_dtype(batch)).flatten(1).amax(1)
    return torch.where(largest > 0, largest, 1)


def _check_depth(pair: Pair, settings: Settings, options: WindowOptions) -> None:
    """Refuse five axes that may be video. A border would hide that their window does not fit."""
    if any(isinstance(options.get(name), (tuple, list)) for name in ("window_size", "sigma")):
        return
    if settings.window is not None and pair.input.shape[2] < len(settings.window[0]):
        raise TooSmallError(
            f"input and target are {times(pair.input.shape[2:])}, smaller than the "
            f"{times([len(taps) for taps in settings.window])} window; {about_volumes(_BY_AXIS)}"
        )
    if settings.window is None or len(settings.window[0]) > 1:
        refuse_video(pair.input, _BY_AXIS)


def prepare_inputs(
    input: Tensor,
    target: Tensor,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    **options: Unpack[WindowOptions],
) -> SSIMInputs:
    """Check the arguments of a windowed function, and apply its downsampling."""
    if data_range is None and convention_of(options.get("preset")).takes_range_from_target:
        data_range = _largest_values(target)
    return inputs_of(prepare_pair(input, target, data_range, volumes=True), mask, options)


def inputs_of(pair: Pair, mask: Tensor | None, options: WindowOptions) -> SSIMInputs:
    """`prepare_inputs`, for a pair that has been checked."""
    settings = resolve(options, pair.input.ndim - 2)
    if pair.input.ndim == 5:
        _check_depth(pair, settings, options)
    pair, mask = preprocessed(pair, prepare_mask(mask, pair), luma=settings.luma, crop=settings.crop)
    inputs = SSIMInputs(pair, mask, settings)
    if settings.downsample == 1:
        return inputs
    factor = settings.downsample
    shortest = min(inputs.pair.input.shape[2:])
    if convention_of(settings.preset).drops_partial_boxes:
        factor = max(round(fixed(shortest) / 256), 1) if factor == "auto" else factor
        return inputs.averaged(factor) if factor > 1 else inputs
    return inputs.downsampled(max((shortest + 128) // 256, 1) if factor == "auto" else factor)
