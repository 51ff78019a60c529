"""Checks of images for test suites, such as of screenshots and plots."""

import os
import tempfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import check_number, times
from torchsim.core.files import check_not_input, guarding_inputs
from torchsim.core.images import DataRange, Images, as_batch, prepare
from torchsim.core.ranges import warn_if_range_is_doubtful
from torchsim.evaluate.gate import Requirement, requirement_of, with_required
from torchsim.evaluate.run.comparison import compare_dataset
from torchsim.io import write_image
from torchsim.io.stills import read_frames
from torchsim.io.writing import check_suffix
from torchsim.plot.overlays import as_rgb, draw_boxes, with_heat
from torchsim.structural import ssim_map

__all__ = ["assert_similar"]

_DEFAULT = "worst_ssim>=0.98"
_LEVEL = 1 / 255
_MOST_SHIFTED = 2 * _LEVEL  # In the mean of any window. SSIM hardly sees a change of flat colour.
_ROUNDING = 0.01  # Of a level. Bringing 16 bits to float32 and back moves them by less.
_WINDOW = 7
_BOX_REACH = 12
_GAP = 4


def _from_pillow(image: Any) -> np.ndarray:
    from PIL import ImageOps

    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I;16"):
        return np.array(image).astype(np.uint16)
    if image.mode in ("I", "F"):
        return np.array(image)
    return np.array(image.convert("RGBA" if image.has_transparency_data else "RGB"))


def _frames_of_pillow(image: Any) -> list[np.ndarray]:
    from PIL import ImageSequence

    shown = image.tell()
    frames = [_from_pillow(frame) for frame in ImageSequence.Iterator(image)]
    image.seek(shown)
    return frames


def _from_array(array: np.ndarray) -> Tensor:
    pixels = torch.from_numpy(np.array(array, array.dtype.newbyteorder("=")))
    return pixels.permute(2, 0, 1) if pixels.ndim == 3 and pixels.shape[2] <= 4 else pixels


def _frames(name: str, image: Any) -> list[Tensor]:
    """Each with its channels first."""
    if isinstance(image, (str, os.PathLike)):
        return list(read_frames(image))
    if hasattr(image, "getbands"):
        return [_from_array(frame) for frame in _frames_of_pillow(image)]
    if isinstance(image, np.ndarray):
        return [_from_array(image)]
    if not isinstance(image, Tensor):
        raise TypeError(f"{name} must be a path, a PIL image, an array or a tensor, got {type(image).__name__}")
    return [image.detach().cpu()]


def _checked(name: str, image: Tensor, data_range: DataRange) -> Images:
    batch = as_batch(name, image)
    if len(batch) != 1:
        raise ValueError(f"{name} must be one image, got {times(batch.shape)}")
    return prepare(batch, data_range, name=name, may_be_faint=True)


class _Levels(NamedTuple):
    """How a pair was stored. A requirement's own `data_range`, `threshold` and `luma` refer to that."""

    low: float
    span: float
    dtype: torch.dtype
    is_grey: bool

    def of(self, actual: Tensor, expected: Tensor) -> tuple[Tensor, ...]:
        """Two images of range 1 in these levels. They are whole numbers again unless that would round them."""
        stored = torch.stack([actual, expected])[:, : 1 if self.is_grey else None] * self.span + self.low
        is_whole = not self.dtype.is_floating_point and (stored - stored.round()).abs().max() < _ROUNDING
        return (stored.round().to(self.dtype) if is_whole else stored).unbind()


_UNIT = _Levels(low=0, span=1, dtype=torch.float32, is_grey=False)


def _levels_of(actual: Images, expected: Images) -> _Levels:
    """Those of `expected`."""
    return _Levels(
        low=expected.low,
        span=expected.span,
        dtype=expected.data.dtype if actual.data.dtype == expected.data.dtype else torch.float32,
        is_grey=max(actual.data.shape[1], expected.data.shape[1]) <= 2,
    )


def _as_unit(image: Images) -> Tensor:
    """(C, H, W) floats of range 1. Grey and RGB become RGBA, whose colours count only as far as they show."""
    unit = image.unit(torch.float32)[0]
    if len(unit) > 4:
        return unit
    colours, alpha = (unit, torch.ones_like(unit[:1])) if len(unit) % 2 else (unit[:-1], unit[-1:])
    return torch.cat([colours.expand(3, -1, -1) * alpha, alpha])


def _on_white(image: Tensor) -> Tensor:
    return as_rgb(image[:3] + 1 - image[3:] if len(image) == 4 else image)


def _write_difference(actual: Tensor, expected: Tensor, picture: str | os.PathLike[str] | None) -> str:
    """Write both images and their difference side by side, and say where that is greatest."""
    errors = (1 - ssim_map(actual, expected, border="symmetric", data_range=1).amin(0)).nan_to_num(2)
    errors = torch.maximum(errors, (actual - expected).abs().amax(0).nan_to_num(2))
    changed = ~(actual == expected).all(0)
    row, column = divmod(int(errors.where(changed, -1).argmax()), errors.shape[1])
    box = max(row - _BOX_REACH, 0), max(column - _BOX_REACH, 0), row + _BOX_REACH, column + _BOX_REACH
    marked = draw_boxes(with_heat(0.5 * _on_white(expected), (10 * errors).clamp_max(0.5) + errors / 2), [box])
    panels = [functional.pad(panel, (0, _GAP), value=0.5) for panel in (_on_white(expected), _on_white(actual))]
    if picture is None:
        picture = os.path.join(tempfile.mkdtemp(prefix="torchsim-"), "difference.png")
    os.makedirs(os.path.dirname(os.path.abspath(picture)), exist_ok=True)
    write_image(picture, torch.cat([*panels, marked], 2))
    return (
        f"{int(changed.sum())} pixels differ, the most visibly at row {row}, column {column}.\n"
        f"Expected, actual and the difference are in {os.fspath(picture)}"
    )


def _check_picture(picture: str | os.PathLike[str], *images: Any) -> None:
    check_suffix(picture)
    paths = [getattr(image, "filename", image) for image in images]
    with guarding_inputs(path for path in paths if isinstance(path, (str, os.PathLike))):
        check_not_input(picture, "picture")


def _unmet(actual: Tensor, expected: Tensor, requirements: list[Requirement], levels: _Levels) -> list[str]:
    columns: Any = with_required([], requirements)
    pairs: Any = [levels.of(actual, expected)]
    options = {"data_range": (levels.low, levels.low + levels.span)}
    (row,) = compare_dataset(pairs, columns, options=options, workers=0, device="cpu").rows
    if row.error:
        raise ValueError(row.error)
    return [each.shortfall(row.scores[each.label]) for each in requirements if not each.holds(row.scores[each.label])]


def _shifted_colour(actual: Tensor, expected: Tensor) -> list[str]:
    window = [min(side, _WINDOW) for side in actual.shape[1:]]
    shift = float(functional.avg_pool2d(actual - expected, window, stride=1).abs().max())
    is_shifted = shift > _MOST_SHIFTED * (1 + 1e-3)
    return [f"a colour has moved by {shift / _LEVEL:.0f} levels of 255 beyond the tolerance"] if is_shifted else []


def _shortfalls(actual: Tensor, expected: Tensor, requirements: list[Requirement] | None, levels: _Levels) -> list[str]:
    """Alpha is judged by itself, so that an unchanged one does not dilute the error of the colours."""
    if not (actual.isfinite().all() and expected.isfinite().all()):
        return ["one holds NaN or infinity"]
    parts = {"": slice(3 if len(actual) == 4 else None)}
    if len(actual) == 4 and not torch.equal(actual[3], expected[3]):
        parts["in alpha, "] = slice(3, None)
    found = []
    for label, channels in parts.items():
        pair = actual[channels], expected[channels]
        own = _unmet(*pair, requirements or [requirement_of(_DEFAULT)], levels)
        own += [] if requirements else _shifted_colour(*pair)
        found += [label + shortfall for shortfall in own]
    return found


def _requirements(require: str | Sequence[str] | None) -> list[Requirement] | None:
    if require is None:
        return None
    if not require:
        raise ValueError("require is empty, so nothing could fail; leave it out for the default")
    return [requirement_of(text) for text in ([require] if isinstance(require, str) else require)]


def _forgiven(actual: Tensor, expected: Tensor, tolerance: float) -> Tensor:
    if tolerance == 0:
        return actual
    return expected + functional.softshrink(actual - expected, tolerance * (1 + 1e-4) + 1e-7)


def assert_similar(
    actual: Any,
    expected: Any,
    *,
    require: str | Sequence[str] | None = None,
    tolerance: float | None = None,
    data_range: DataRange = None,
    picture: str | os.PathLike[str] | None = None,
) -> None:
    """Assert that two images look alike everywhere. By default dither passes, and one changed digit does not.

    Args:
        actual, expected: Each is a path, a PIL image, an (H, W) or (H, W, C) array, or an (H, W) or (C, H, W) tensor.
            The last of two or four channels is alpha, which counts too. Every frame of a file or PIL image counts.
        require: What they must score, as for `torchsim compare --require`, such as ["psnr>=40", "lpips<0.05"]. By
            default every window needs an SSIM of 0.98, and a mean colour within 2 levels of 255.
        tolerance: Each value of `actual` is first moved this far towards `expected`, as a share of the range. By
            default that is 1 / 255, or 0 if `require` is given.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        picture: Where a failure writes both images and their difference. By default it is a new temporary folder.

    Raises:
        AssertionError: With the scores, the place of the greatest difference, and the path of that picture.

    Examples:
        >>> page = np.full((40, 60, 3), 250, np.uint8)
        >>> assert_similar(page + 1, page)
    """
    __tracebackhide__ = True  # pytest then shows the caller's line.
    requirements = _requirements(require)
    if tolerance is None:
        tolerance = 0 if requirements else _LEVEL
    if check_number("tolerance", tolerance, 0) >= 1:
        raise ValueError(f"tolerance is a share of the range, so {tolerance:g} forgives all; try {tolerance:g} / 255")
    if picture is not None:
        _check_picture(picture, actual, expected)
    own_frames = _frames("actual", actual)
    true_frames = _frames("expected", expected)
    if len(own_frames) != len(true_frames):
        raise AssertionError(
            f"The images differ in frames: actual has {len(own_frames)}, and expected {len(true_frames)}."
        )

    for number, (own, true) in enumerate(zip(own_frames, true_frames, strict=True), 1):
        first, second = _checked("actual", own, data_range), _checked("expected", true, data_range)
        if data_range is None:  # The tolerance would forgive all between two faint images.
            warn_if_range_is_doubtful({"actual": first.data, "expected": second.data}, None)
        x, y = _as_unit(first), _as_unit(second)
        if x.shape != y.shape:
            shapes = [times(image.shape[len(x) == len(y) :]) for image in (x, y)]
            raise AssertionError(f"The images differ in size: actual is {shapes[0]}, and expected is {shapes[1]}.")
        x = _forgiven(x, y, tolerance)
        levels = _levels_of(first, second) if requirements else _UNIT
        if shortfalls := _shortfalls(x, y, requirements, levels):
            where = f" in frame {number}" if len(own_frames) > 1 else ""
            raise AssertionError(
                f"The images differ{where}: {'; '.join(shortfalls)}.\n{_write_difference(x, y, picture)}"
            )
