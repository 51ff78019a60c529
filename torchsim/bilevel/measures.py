"""What all bilevel metrics share: their options, and the way from a formula for each window to a score."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from torchsim.bilevel.masks import MaskReading, Masks, read_maps
from torchsim.bilevel.windows import WindowedMasks, Windows, WindowSize, make_windows
from torchsim.core.images import DataRange, refuse_video
from torchsim.core.numerics import compute_dtype
from torchsim.core.tiling import in_batches


class MaskOptions(TypedDict, total=False):
    """How a bilevel metric reads its images. Each channel is its own mask, and their scores are averaged.

    Against an input of several channels, a target of whole numbers with one channel, or none, holds each pixel's class.

    Attributes:
        threshold: For grey input: values from this up are 1, in the image's own units.
        data_range: Only needed if the two levels are not 0 and 1, 0 and 255, or 0 and the type's usual white.
        ignore_index: The value in the target, such as 255, that marks pixels to leave out.
        classes: The number of classes, if the input too is a map of labels, as after an `argmax`.
        include_background: False leaves out the first of several channels or classes.
    """

    threshold: float | None
    data_range: DataRange
    ignore_index: int | None
    classes: int | None
    include_background: bool


class BilevelOptions(MaskOptions, total=False):
    """The keyword options of the metrics that are means over windows, beside the `MaskOptions`.

    Attributes:
        window_size: The side of a window, 32 by default, or one for each axis, or None for the whole image.
            Those at the edges may be smaller, and count as much as the others.
        stride: The step between windows, by default their side.
    """

    window_size: WindowSize
    stride: int | None


class Measure(NamedTuple):
    """The declaration of a bilevel metric.

    Attributes:
        formula: Takes `WindowedMasks` and the metric's own options to the (N, rows, columns) value of each window. With
            `join`, it gives (N, terms, rows, columns).
        best: The score of a match: 0 for a distance, 1 for a similarity.
        join: Makes one value of the terms, after each has been averaged over the windows.
        join_options: The names of the options that go to `join`.
        contours: Whether the formula makes so many planes that probabilities too are best taken a few at a time.
        volumes: Whether it takes volumes too, in windows that are cubes.
    """

    formula: Callable[..., Tensor]
    best: float = 0
    join: Callable[..., Tensor] | None = None
    join_options: tuple[str, ...] = ()
    contours: bool = False
    volumes: bool = False


def _by_window(measure: Measure, masks: Masks, windows: Windows, dtype: torch.dtype, options: dict[str, Any]) -> Tensor:
    """The (N, C, terms, rows, columns) values of the formula."""
    x, y = masks.x.flatten(0, 1), masks.y.flatten(0, 1)
    kept = None if masks.kept is None else masks.kept.flatten(0, 1)

    def on_some(inputs: Tensor, targets: Tensor, *counted: Tensor) -> Tensor:
        windowed = WindowedMasks(inputs, targets, kept=counted[0] if counted else None, windows=windows, dtype=dtype)
        return measure.formula(windowed, **options)

    planes = [x, y] if kept is None else [x, y, kept]
    if x.dtype == torch.bool:
        values = in_batches(on_some, *planes, depth=2)
    elif measure.contours:
        values = in_batches(on_some, *planes, depth=8)
    else:
        values = on_some(*planes)
    values = values[:, None] if measure.join is None else values
    return values.unflatten(0, masks.x.shape[:2])


def _mean(values: Tensor, counted: Tensor | None, dims: tuple[int, ...], otherwise: float) -> Tensor:
    """The mean of the `counted` values, or `otherwise` where there are none."""
    if counted is None:
        return values.mean(dims, keepdim=True)
    count = counted.sum(dims, keepdim=True)
    total = torch.where(counted, values, 0).sum(dims, keepdim=True)
    return torch.where(count == 0, otherwise, total / count.clamp_min(1))


def evaluate(
    measure: Measure, input: Tensor, target: Tensor, *, pooled: bool = True, probabilities: bool = False, **options: Any
) -> Tensor:
    """A metric's scores, or unless `pooled` its map. Floats may be taken as `probabilities`."""
    how_to_read = {name: options.pop(name) for name in MaskReading._fields if name in options}
    for_join = {name: options.pop(name) for name in measure.join_options if name in options}
    maps = read_maps(input, target, MaskReading(probabilities=probabilities, **how_to_read), volumes=measure.volumes)
    masks = maps.masks(range(maps.first_class(options.pop("include_background", True)), maps.classes))
    size = options.pop("window_size", 32)
    windows = make_windows(tuple(masks.x.shape[2:]), size, options.pop("stride", None))
    if size is not None and not isinstance(size, (tuple, list)) and windows.size[0] > 1:
        refuse_video(maps.x, "window_size for each axis, such as (3, 32, 32)")
    dtype = compute_dtype(input, target)
    values = _by_window(measure, masks, windows, dtype, options)
    counted = None if masks.kept is None else windows.total(masks.kept, dtype)[:, :, None] > 0
    if pooled:
        values = _mean(values, counted, windows.axes, measure.best).flatten(2)
        counted = None if counted is None else counted.flatten(2).any(2, keepdim=True)
    if measure.join is not None:
        values = measure.join(*values.split(1, 2), **for_join)
    values = _mean(values, counted, (1,), measure.best)[:, 0, 0]
    values = values.masked_fill(masks.spoilt.view(-1, *[1] * (values.ndim - 1)), torch.nan)
    return values if masks.batched else values[0]
