"""The input contract: what counts as an image or a pair of images."""

from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchsim.core.checks import TooSmallError, broadcasts_to, check_number, times
from torchsim.core.numerics import compute_dtype
from torchsim.core.ranges import DataRange, find_range, warn_if_range_is_doubtful
from torchsim.core.tracing import holds_values, is_among

Ranges: TypeAlias = float | Tensor | tuple[float | Tensor, float | Tensor] | None
"""A `DataRange` whose numbers may be tensors, of one value or of one for each image."""


class Images(NamedTuple):
    """A checked batch, (N, C, H, W) or (N, C, D, H, W), still in its own units and type."""

    data: Tensor
    low: float
    span: float
    batched: bool

    def unit(self, dtype: torch.dtype | None = None) -> Tensor:
        """The batch as floats whose range is 0..1."""
        data = self.data.to(dtype or compute_dtype(self.data))
        data = data - self.low if self.low else data
        return data / self.span if self.span != 1 else data

    def restore(self, result: Tensor, shape: tuple[int, ...]) -> Tensor:
        """A batch of range 1 in the range and shape that the caller gave."""
        result = result if self.span == 1 else result * self.span
        return (result + self.low if self.low else result).reshape(shape)

    def shaped(self, result: Tensor) -> Tensor:
        """A result for each image, without the batch axis if the caller gave none."""
        return result if self.batched else result[0]


class Pair(NamedTuple):
    """Two checked batches of one shape, in the same units."""

    input: Tensor
    target: Tensor
    low: float
    span: float | Tensor
    """A tensor has one value, or one for each image, and the axes of the batches."""
    axes: int
    """The number of axes that the caller's input had."""

    def shaped(self, result: Tensor) -> Tensor:
        """A result for each image, without the batch axis if the caller gave none."""
        return result if self.axes > 3 else result[0]

    def shaped_map(self, result: Tensor) -> Tensor:
        """A map for each image and channel, with only the axes that the caller gave."""
        return result[0, 0] if self.axes == 2 else self.shaped(result)


def check_tensor(name: str, value: object) -> Tensor:
    """Refuse anything but a dense tensor of real numbers."""
    if not isinstance(value, Tensor):
        hint = "; convert it with torch.from_numpy" if type(value).__name__ == "ndarray" else ""
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}{hint}")
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor of real numbers, got {value.dtype} laid out {value.layout}")
    return value


def as_batch(name: str, image: Tensor, *, volumes: bool = False) -> Tensor:
    """Check the shape of an image, and give it the batch and channel axes that it lacks."""
    shape = check_tensor(name, image).shape
    if not 2 <= len(shape) <= (5 if volumes else 4):
        also = ", or (N, C, D, H, W) for volumes" if volumes else ""
        advice = f"; for the frames of videos, pass {name}.flatten(0, 1)" if len(shape) == 5 else ""
        raise ValueError(f"{name} must have shape (H, W), (C, H, W) or (N, C, H, W){also}, got {times(shape)}{advice}")
    batch = image[(None,) * (4 - len(shape))] if len(shape) < 4 else image
    if 0 in batch.shape[1:]:
        raise ValueError(f"{name} must have at least one channel and one pixel, got {times(shape)}")
    channels, height, width = batch.shape[1], batch.shape[-2], batch.shape[-1]
    if width <= 4 and width != 2 and channels > 4 and height > 4:
        raise ValueError(
            f"{name} has shape {times(shape)}, which looks channels-last; put the channels first, "
            f"with {name}.movedim(-1, {1 if len(shape) > 3 else 0})"
        )
    return batch


def about_volumes(remedy: str) -> str:
    """Advice for five axes that may be frames and not a volume."""
    return (
        "five axes mean volumes, (N, C, D, H, W): for (N, T, C, H, W) videos score the frames, with "
        f".flatten(0, 1) on both, and for a thin volume give {remedy}"
    )


def refuse_video(batch: Tensor, remedy: str) -> None:
    """Refuse five axes that are more likely frames, grey or RGB, than volumes. The `remedy` says that they are not."""
    if batch.ndim == 5 and (batch.shape[2] == 1 or batch.shape[2] == 3) and batch.shape[1] > batch.shape[2]:
        raise TooSmallError(f"input is {times(batch.shape)}, which looks like video; {about_volumes(remedy)}")


def _settle(name: str, image: Tensor, data_range: DataRange, volumes: bool) -> Images:
    batch = as_batch(name, image, volumes=volumes)
    return Images(batch, *find_range(name, batch, data_range), image.ndim > 3)


def prepare(
    image: Tensor,
    data_range: DataRange,
    *,
    name: str = "image",
    volumes: bool = False,
    may_be_faint: bool = False,
    needs_black: bool = False,
) -> Images:
    """Check one image or batch, and settle its range."""
    images = _settle(name, image, data_range, volumes)
    warn_if_range_is_doubtful({name: images.data}, data_range, may_be_faint=may_be_faint, needs_black=needs_black)
    return images


def check_pair(
    input: Tensor,
    target: Tensor,
    data_range: DataRange,
    *,
    volumes: bool = False,
    any_size: bool = False,
    warn: bool = True,
) -> tuple[Images, Images]:
    """Check that two images or batches can be compared, and settle the range of each.

    With `any_size` their heights and widths may differ. `warn` looks whether the values fit the range.
    """
    first = _settle("input", input, data_range, volumes)
    second = _settle("target", target, data_range, volumes)
    x, y = first.data, second.data
    same_images = x.shape[1] == y.shape[1] if any_size else x.shape[1:] == y.shape[1:]
    if not same_images or (y.shape[0] != x.shape[0] and y.shape[0] != 1):
        raise ValueError(
            f"input is {times(input.shape)} and target is {times(target.shape)}; they must have the same "
            f"{'batch and channels' if any_size else 'shape'}, except that the target may be a batch of one"
        )
    if x.device != y.device:
        raise ValueError(f"input is on {x.device} and target is on {y.device}; move them to one device")
    if warn:
        warn_if_range_is_doubtful({"input": x, "target": y}, data_range)
    return first, second


def _for_each_image(value: float | Tensor, batch: Tensor, dtype: torch.dtype) -> float | Tensor:
    if not isinstance(value, Tensor):
        return check_number("data_range", value)
    if not is_among(check_tensor("data_range", value).numel(), 1, batch.shape[0]) or value.squeeze().ndim > 1:
        raise ValueError(f"data_range is {times(value.shape)}; it must hold one value, or {batch.shape[0]}")
    return value.to(batch.device, dtype).reshape(-1, *[1] * (batch.ndim - 1))


def _with_tensor_range(input: Tensor, target: Tensor, data_range: Any, volumes: bool) -> Pair:
    first, second = check_pair(input, target, 1, volumes=volumes, warn=False)
    x = first.data
    y = second.data.expand(first.data.shape)
    dtype = compute_dtype(input, target)
    ends = data_range if isinstance(data_range, (tuple, list)) else (0, data_range)
    if len(ends) != 2:
        raise ValueError(f"data_range must be a width, or (low, high), got {len(ends)} values")
    low, high = [_for_each_image(end, x, dtype) for end in ends]
    span = high - low
    assert isinstance(span, Tensor)
    if span.is_cpu and holds_values(span) and not (span.isfinite() & (span > 0)).all():
        raise ValueError(f"data_range must have a finite width above 0, got {span.flatten().tolist()}")
    if isinstance(low, Tensor):
        x, y = x.to(dtype) - low, y.to(dtype) - low
        low = 0.0
    return Pair(x, y, low=low, span=span, axes=max(input.ndim, target.ndim))


def holds_tensor(option: object) -> bool:
    """Whether an option is a tensor, or has one among its items."""
    if isinstance(option, (tuple, list)):
        return any(isinstance(item, Tensor) for item in option)
    return isinstance(option, Tensor)


def prepare_pair(input: Tensor, target: Tensor, data_range: Ranges, *, volumes: bool = False) -> Pair:
    """Check two images or batches. Types whose usual ranges differ, such as bytes and floats, are brought to 0..1."""
    if data_range is not None and holds_tensor(data_range):
        return _with_tensor_range(input, target, data_range, volumes)
    first, second = check_pair(input, target, data_range, volumes=volumes)  # type: ignore[arg-type]
    x, y = first.data, second.data
    axes = max(input.ndim, target.ndim)
    if first.span != second.span:
        dtype = compute_dtype(x, y)
        return Pair(first.unit(dtype), second.unit(dtype).expand(x.shape), low=0.0, span=1.0, axes=axes)
    y = y if y.shape[0] == x.shape[0] else y.expand(x.shape)
    return Pair(x, y, low=first.low, span=first.span, axes=axes)


def prepare_mask(mask: Tensor | None, pair: Pair, name: str = "mask") -> Tensor | None:
    """Check a mask, and return it with the pair's shape: as bool, uint8 or the float type to compute in."""
    if mask is None:
        return None
    shape = pair.input.shape
    # Broadcasting an (N, H, W) mask would silently take N for the channels.
    has_right_axes = check_tensor(name, mask).ndim in (len(shape) - 2, pair.axes)
    if not has_right_axes or not broadcasts_to(mask.shape, shape):
        raise ValueError(
            f"{name} is {times(mask.shape)}; it must be {times(shape[2:])}, "
            f"or have the axes of the input, {times(shape[-pair.axes :])}, with 1 where it is shared"
        )
    if mask.device != pair.input.device:
        raise ValueError(f"{name} is on {mask.device} and input is on {pair.input.device}; move them to one device")
    if mask.dtype not in (torch.bool, torch.uint8):
        mask = mask.to(compute_dtype(pair.input, pair.target))
    return mask.expand(shape)
