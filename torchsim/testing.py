"""Checks of images for test suites, such as of screenshots and plots."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.checks import check_number, times
from torchsim.core.files import atomic_write, check_not_input, guarding_inputs
from torchsim.core.images import DataRange
from torchsim.evaluate.gate import Requirement, parse_requirement, with_required
from torchsim.evaluate.plan import Plan
from torchsim.evaluate.preprocess.pairs import Preprocessing, preprocess
from torchsim.evaluate.preprocess.sources import DatasetPairs, as_picture
from torchsim.evaluate.run.runner import score_one
from torchsim.io import write_image
from torchsim.io.alignment import aligned_readings
from torchsim.io.formats import BY_SUFFIX
from torchsim.io.levels import on_usual_range, range_ends, resolve_levels
from torchsim.io.notes import Notes
from torchsim.io.options import ReadOptions
from torchsim.io.pairs import match_pair
from torchsim.io.picture import Picture, join_frames
from torchsim.io.reading import read_geometry, read_picture
from torchsim.io.writing import check_holds, check_suffix, lost_samples, suffix_of, write_picture
from torchsim.plot.overlays import as_rgb, draw_boxes, with_heat
from torchsim.structural import ssim_map

__all__ = ["assert_similar"]

_DEFAULT = "worst_ssim>=0.98"
_LEVEL = 1 / 255
_MOST_SHIFTED = 2 * _LEVEL  # In the mean of any window. SSIM hardly sees a change of flat colour.
_WINDOW = 7
_BOX_REACH = 12
_GAP = 4
_UPDATE = "TORCHSIM_UPDATE_BASELINES"


def _from_array(name: str, array: np.ndarray) -> Picture:
    pixels = torch.from_numpy(np.array(array, array.dtype.newbyteorder("=")))
    return as_picture(name, pixels.permute(2, 0, 1) if pixels.ndim == 3 and pixels.shape[2] <= 4 else pixels)


def _from_pillow(name: str, image: Any) -> Picture:
    from PIL import ImageOps, ImageSequence

    shown = image.tell()
    frames = []
    for frame in map(ImageOps.exif_transpose, ImageSequence.Iterator(image)):
        mode = "RGBA" if frame.has_transparency_data else "RGB" if frame.mode[0] not in "1LIF" else frame.mode
        picture = _from_array(name, np.array(frame if frame.mode == mode else frame.convert(mode)))
        frames.append(replace(picture.with_alpha(), is_rgb=mode.startswith("RGB")))
    image.seek(shown)
    return join_frames(frames)


def _is_path(image: Any) -> bool:
    return isinstance(image, (str, os.PathLike))


def _picture(name: str, image: Any, reading: ReadOptions, file: Picture | None = None) -> Picture:
    """The last of an array's two or four channels is alpha, unless the `file` on the other side has as many of data."""
    if _is_path(image):
        return replace(read_picture(image, reading), geometry=read_geometry(image, reading))
    if hasattr(image, "getbands"):
        return _from_pillow(name, image)
    if not isinstance(image, (np.ndarray, Tensor)):
        raise TypeError(f"{name} must be a path, a PIL image, an array or a tensor, got {type(image).__name__}")
    picture = as_picture(name, image) if isinstance(image, Tensor) else _from_array(name, image)
    is_data = file is not None and not file.is_padded and file.bands.shape[1] == picture.bands.shape[1]
    return picture if is_data else picture.with_alpha()


def _pictures(actual: Any, expected: Any) -> tuple[Picture, Picture]:
    if _is_path(actual) and _is_path(expected):
        own, theirs, notes = aligned_readings(actual, expected, ReadOptions(), ReadOptions())
        return _picture("actual", actual, own).noting(*notes), _picture("expected", expected, theirs)
    if _is_path(actual):
        x = _picture("actual", actual, ReadOptions())
        return x, _picture("expected", expected, ReadOptions(), x)
    y = _picture("expected", expected, ReadOptions())
    return _picture("actual", actual, ReadOptions(), y if _is_path(expected) else None), y


def _write_baseline(actual: Any, path: str | os.PathLike[str], draft: Path, data_range: DataRange) -> None:
    """Write a `draft` of `path`. A file of that format is copied. Floats become bytes where it has no floats."""
    if _is_path(actual) and suffix_of(actual) == suffix_of(path):
        shutil.copyfile(actual, draft)
        return
    picture = _picture("actual", actual, ReadOptions())
    picture = replace(picture, is_rgb=picture.bands.shape[1] == 3)
    fits_bytes = picture.bands.dtype.kind == "f" and (data_range is None or range_ends(data_range) == (0, 255))
    if fits_bytes and lost_samples(BY_SUFFIX[check_suffix(path)], picture):
        (unit,) = resolve_levels([replace(picture, bands=picture.samples, alpha=None)], data_range)
        levels = (255 * on_usual_range(unit).clamp(0, 1)).round().byte()
        picture = replace(unit, bands=levels.numpy(), white=255).with_alpha()
    check_holds(path, picture)
    write_picture(draft, picture)


def _write_difference(actual: Tensor, expected: Tensor, picture: str | os.PathLike[str] | None) -> str:
    """Write both images and their difference side by side, and say where that is greatest."""
    errors = (1 - ssim_map(actual, expected, border="symmetric", data_range=1).amin(0)).nan_to_num(2)
    errors = torch.maximum(errors, (actual - expected).abs().amax(0).nan_to_num(2))
    changed = ~(actual == expected).all(0)
    row, column = divmod(int(errors.where(changed, -1).argmax()), errors.shape[1])
    box = max(row - _BOX_REACH, 0), max(column - _BOX_REACH, 0), row + _BOX_REACH, column + _BOX_REACH
    marked = draw_boxes(with_heat(0.5 * as_rgb(expected), (10 * errors).clamp_max(0.5) + errors / 2), [box])
    panels = [functional.pad(panel, (0, _GAP), value=0.5) for panel in (as_rgb(expected), as_rgb(actual))]
    if picture is None:
        picture = os.path.join(tempfile.mkdtemp(prefix="torchsim-"), "difference.png")
    os.makedirs(os.path.dirname(os.path.abspath(picture)), exist_ok=True)
    write_image(picture, torch.cat([*panels, marked], 2))
    return (
        f"{int(changed.sum())} pixels differ, the most visibly at row {row}, column {column}.\n"
        f"Expected, actual and the difference are in {os.fspath(picture)}"
    )


def _unit(x: Picture, y: Picture, data_range: DataRange) -> tuple[Tensor, Tensor]:
    """(F, C, H, W) floats of range 1, as a metric sees them."""
    pair = preprocess(x, y, Preprocessing(data_range=data_range), Notes())
    return pair.unit(pair.input).float(), pair.unit(pair.target).float()


def _tolerated(x: Picture, y: Picture, tolerance: float, data_range: DataRange) -> tuple[Picture, Picture, DataRange]:
    """Both in the reference's levels, with each value of the input moved towards it, and those levels."""
    actual, expected = _unit(x, y, data_range)
    actual = expected + functional.softshrink(actual - expected, tolerance * (1 + 1e-4) + 1e-7)
    levels = match_pair(x, y, None, data_range)[1].levels
    assert levels

    def in_levels(unit: Tensor, own: Picture) -> Picture:
        bands = (unit * (levels[1] - levels[0]) + levels[0]).numpy()
        return Picture(bands=bands, white=1, name=own.name, depth=own.depth, geometry=own.geometry)

    return in_levels(actual, x), in_levels(expected, y), levels


def _failures(
    x: Picture, y: Picture, requirements: list[Requirement] | None, data_range: DataRange
) -> dict[int, list[str]]:
    """By frame, what is not met."""
    if not (np.isfinite(x.bands).all() and np.isfinite(y.bands).all()):
        return {0: ["one holds NaN or infinity"]}
    chosen = requirements or [parse_requirement(_DEFAULT)]
    plan = Plan(with_required([], chosen), {"data_range": data_range})
    _, outcome = score_one(DatasetPairs([(x, y)], plan), torch.device("cpu"))
    found: dict[int, list[str]] = {}
    for own in chosen:
        for frame, scores in enumerate(outcome.frames[own.label]):
            if scores and not own.holds(scores[own.label]):
                found.setdefault(frame, []).append(own.explain(scores[own.label]))
    if requirements is None:
        errors = torch.sub(*_unit(x, y, data_range))
        means = functional.avg_pool2d(errors, [min(side, _WINDOW) for side in errors.shape[2:]], stride=1)
        for frame, shift in enumerate(means.abs().amax((1, 2, 3)).tolist()):
            if shift > _MOST_SHIFTED * (1 + 1e-3):
                found.setdefault(frame, []).append(
                    f"a colour has moved by {shift / _LEVEL:.0f} levels of 255 beyond the tolerance"
                )
    return found


def _alphas(x: Picture, y: Picture) -> tuple[Picture, ...]:
    """Each one's alpha as a picture, in RGB so that it is taken for neither a mask nor a faint one."""
    return tuple(Picture(bands=own.alpha_or_opaque.repeat(3, 1), white=own.white, name=own.name) for own in (x, y))


def _check(
    x: Picture,
    y: Picture,
    requirements: list[Requirement] | None,
    tolerance: float,
    data_range: DataRange,
    picture: str | os.PathLike[str] | None,
) -> None:
    if len(x.bands) != len(y.bands):
        raise AssertionError(f"The images differ in frames: actual has {len(x.bands)}, and expected {len(y.bands)}.")
    counts = {own.bands.shape[1] - own.is_padded for own in (x, y)}
    if x.bands.shape[2:] != y.bands.shape[2:] or (x.bands.shape != y.bands.shape and counts not in ({3}, {1, 3})):
        shapes = [times(own.bands.shape[2 if counts <= {1, 3} else 1 :]) for own in (x, y)]
        raise AssertionError(f"The images differ in size: actual is {shapes[0]}, and expected is {shapes[1]}.")
    parts: dict[str, tuple[Picture, ...]] = {"": (x, y)}
    if requirements is None and not (x.alpha is None and y.alpha is None):
        parts["in alpha, "] = _alphas(x, y)
    for label, (first, second) in parts.items():
        levels = data_range
        if tolerance:
            first, second, levels = _tolerated(first, second, tolerance, data_range)
        for frame, failures in sorted(_failures(first, second, requirements, levels).items()):
            try:
                actual, expected = _unit(first, second, levels)
            except ValueError:  # Labels have no white but the greatest.
                actual, expected = _unit(x, y, max(float(x.bands.max()), float(y.bands.max()), 1))
            where = f" in frame {frame + 1}" if len(x.bands) > 1 else ""
            raise AssertionError(
                f"The images differ{where}: {label}{'; '.join(failures)}.\n"
                + _write_difference(actual[frame], expected[frame], picture)
            )


def _requirements(require: str | Sequence[str] | None) -> list[Requirement] | None:
    if require is None:
        return None
    if not require:
        raise ValueError("require is empty, so nothing could fail; leave it out for the default")
    return [parse_requirement(text) for text in ([require] if isinstance(require, str) else require)]


def assert_similar(
    actual: Any,
    expected: Any,
    *,
    require: str | Sequence[str] | None = None,
    tolerance: float | None = None,
    data_range: DataRange = None,
    picture: str | os.PathLike[str] | None = None,
    update: bool | None = None,
) -> None:
    """Assert that two images look alike everywhere. By default dither passes, and one changed digit does not.

    Args:
        actual, expected: Each is a path, a PIL image, an (H, W) or (H, W, C) array, or an (H, W) or (C, H, W) tensor.
            Files are read as `torchsim compare` reads them, and the last of an array's two or four channels is
            alpha. Every frame counts.
        require: What they must score, as for `torchsim compare --require`, such as ["psnr>=40", "lpips<0.05"]. By
            default every window needs an SSIM of 0.98, and a mean colour within 2 levels of 255.
        tolerance: Each value of `actual` is first moved this far towards `expected`, as a share of the range. By
            default that is 1 / 255, or 0 if `require` is given.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        picture: Where a failure writes both images and their difference. By default it is a new temporary folder.
        update: Write `actual` to the path `expected` if that is missing or would fail. By default it is whether the
            environment variable TORCHSIM_UPDATE_BASELINES is 1.

    Raises:
        AssertionError: With the scores, the place of the greatest difference, and the path of that picture.
        FileNotFoundError: There is no baseline yet.
        ValueError: The images cannot be scored, as when their values do not fit their range.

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
    paths = [path for path in (getattr(image, "filename", image) for image in (actual, expected)) if _is_path(path)]

    def check(baseline: Any, picture: str | os.PathLike[str] | None) -> None:
        with guarding_inputs(paths):
            _check(*_pictures(actual, baseline), requirements, tolerance, data_range, picture)

    if picture is not None:
        check_suffix(picture)
        with guarding_inputs(paths):
            check_not_input(picture, "picture")
    if not _is_path(expected):
        return check(expected, picture)
    if os.environ.get(_UPDATE) == "1" if update is None else update:
        with tempfile.TemporaryDirectory() as scratch:
            with suppress(AssertionError, ValueError, FileNotFoundError):
                return check(expected, picture or Path(scratch, "difference.png"))
            draft = Path(scratch, f"baseline{suffix_of(expected)}")
            _write_baseline(actual, expected, draft, data_range)
            check(draft, picture)  # One that would fail, as for NaN or in a lossy format, must not replace the older.
            Path(expected).parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(expected) as file:
                file.write(draft.read_bytes())
        return None
    if not os.path.exists(expected):
        raise FileNotFoundError(
            f"there is no baseline {os.fspath(expected)}; to write it, run with {_UPDATE}=1 or pass update=True"
        )
    try:
        return check(expected, picture)
    except AssertionError as failure:
        raise AssertionError(f"{failure}\nIf the change is meant, run with {_UPDATE}=1.") from None
