"""The one rule for the black and the white of a picture, and the types in which torch computes with its samples.

1. A range that the user gives holds for the stored numbers.
2. Otherwise a file has the levels that it declares, or those that its partner of the same type declares.
3. Otherwise masks of 0 and 1, or of 0 and 255, have that white, and any other file has the white of its format.
4. Levels that nobody gave must be borne out by the values.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsim.core.ranges import DataRange, find_range
from torchsim.io.options import option
from torchsim.io.picture import Picture, usual_white

_PLAUSIBLE = (-0.5, 2.0)  # Of floats. Noise and a network's overshoot mostly stay inside this.
_POSSIBLE = (-4.0, 5.0)  # And their tails inside this.
_MOST_TAIL = 0.01
_FAINT_FLOAT = 0.99 / 255
_FAINT_BYTE = 3
LEAST_DEEP_PEAK = 1 << 14
"""Sensors of up to 14 bits are saved in 16 with no word of that."""


def range_ends(data_range: DataRange) -> tuple[float, float]:
    """The black and the white of a range that the user gave, checked as the metrics check it."""
    low, span = find_range("data_range", torch.empty(0, device="cpu"), data_range)
    return low, low + span


def no_range_error(
    name: str, cause: str = "signed or wide integers or measurements, which have no usual range"
) -> ValueError:
    """The refusal of a picture whose white nobody has given."""
    return ValueError(f"{name} holds {cause}; give the value of white with {option('data_range')}")


def _is_one_bit(picture: Picture) -> bool:
    return picture.white == 1 and picture.bands.dtype == np.uint8


def as_bytes(picture: Picture) -> Picture:
    """A one-bit picture as 0 and 255, as programs show it. Any other stays as it is."""
    if not _is_one_bit(picture):
        return picture
    alpha = None if picture.alpha is None else picture.alpha * 255
    return replace(picture, bands=picture.bands * 255, alpha=alpha, white=255)


def _peak(picture: Picture) -> float:
    return picture.bands.max().item() if picture.peak is None else picture.peak


def _is_mask(picture: Picture) -> bool:
    """In colour or in a video, such values are those of a dark frame."""
    if picture.alpha is not None or picture.is_video or (picture.white and picture.bands.shape[1] > 1):
        return False
    peak = _peak(picture)
    return peak in (0, 1, 255, picture.white) and bool(((picture.bands == 0) | (picture.bands == peak)).all())


def _with_own_levels(picture: Picture, pictures: Sequence[Picture]) -> Picture:
    for other in (picture, *pictures):
        if other.levels is None or other.bands.dtype != picture.bands.dtype:
            continue
        if _peak(picture) < 2 * other.levels[1]:  # A sensor's brightest values may pass its white, but not by a bit.
            notes = ["the levels were taken to run from {:g} to {:g}, as declared".format(*other.levels)]
            notes += ["the file declares no levels, and those of its partner were taken"] * (other is not picture)
            return replace(picture, levels=other.levels).noting(*notes)
        if other is picture:
            raise no_range_error(picture.name, f"values far above the white of {other.levels[1]:g} that it declares")
    may_be_mask = picture.bands.dtype.kind != "f" and _is_mask(picture) and _peak(picture) != picture.white
    if may_be_mask and (picture.white is None or all(map(_is_mask, pictures))):
        picture = replace(picture, bands=(picture.bands != 0).astype(np.uint8), white=1, peak=None)
    picture = as_bytes(picture)
    return replace(picture, levels=(0, picture.white) if picture.white else None)


def _with_given_levels(picture: Picture, ends: tuple[float, float]) -> Picture:
    """One bit has no levels of its own: it is the black and the white of whatever range is in use."""
    if _is_one_bit(picture) and picture.alpha is None and ends != (0, 255):
        picture = replace(picture, bands=np.array(ends, np.float32)[picture.bands])
    return replace(as_bytes(picture), levels=ends)


def resolve_levels(pictures: Sequence[Picture], data_range: DataRange) -> list[Picture]:
    """One picture or a pair, with the `levels` that they are taken to have, or None where no rule gives any."""
    if data_range is None:
        return [_with_own_levels(picture, pictures) for picture in pictures]
    return [_with_given_levels(picture, range_ends(data_range)) for picture in pictures]


def has_usual_levels(picture: Picture) -> bool:
    """Whether its levels are those that the metrics take for its type."""
    return picture.levels == (0, usual_white(picture.bands.dtype))


def _counted(picture: Picture) -> np.ndarray:
    """The finite values that a mask leaves."""
    is_counted = np.isfinite(picture.bands)
    if picture.mask is not None:
        is_counted &= picture.mask != 0
    return picture.bands if is_counted.all() else picture.bands[is_counted]


def _check_floats(picture: Picture, *, is_reference: bool, is_clipped: bool) -> None:
    values = _counted(picture)
    least, most = values.min(initial=0), values.max(initial=0)
    if _PLAUSIBLE[0] <= least and most <= _PLAUSIBLE[1]:
        return
    is_tail = ((values < _PLAUSIBLE[0]) | (values > _PLAUSIBLE[1])).mean() <= _MOST_TAIL
    is_possible = _POSSIBLE[0] <= least and most <= _POSSIBLE[1] and not is_reference
    if not (is_tail and (is_possible or is_clipped)):
        raise ValueError(
            f"{picture.name} has values far outside 0..1, the range taken for floats, from {least:.4g} to {most:.4g}; "
            f"give {option('data_range')}, such as 255, or 1 to keep it"
        )


def _is_faint(picture: Picture) -> bool:
    if picture.bands.dtype.kind == "f":
        return max(np.abs(_counted(picture)).max(initial=0), picture.peak or 0) < _FAINT_FLOAT
    if picture.bands.dtype == np.uint8:
        return picture.bands.shape[1] == 1 and _peak(picture) <= _FAINT_BYTE
    if picture.peak is None and _peak(picture) == 65535:  # With nothing near it, that marks hot or missing pixels.
        levels = np.flatnonzero(np.bincount(picture.bands.ravel()))
        return len(levels) > 256 and levels[-2] < LEAST_DEEP_PEAK
    is_widened = _peak(picture) > 0 and _peak(picture) % 257 == 0 and not (picture.bands % 257).any()  # From 8 bits.
    return _peak(picture) < LEAST_DEEP_PEAK and not is_widened


def _check_filled(pictures: Sequence[Picture]) -> None:
    """Refuse what fills so little of its range that differences would hardly count. A dark input is just poor."""
    first, last = pictures[0], pictures[-1]
    if first.bands.dtype == last.bands.dtype:
        is_decided_by_reference = last.bands.dtype == np.uint16 and _peak(last) > 0
        suspects = [last] if is_decided_by_reference else pictures
    else:  # A partner of another type shows whether it is only dark.
        shares = [_peak(picture) / (picture.white or 1) for picture in pictures]
        suspects = [
            p for p, share in zip(pictures, shares, strict=True) if p.white == 65535 and 2 * share < max(shares)
        ]
    if suspects and all(map(_is_faint, suspects)):
        for picture in (picture for picture in suspects[::-1] if _peak(picture) > 0):
            top = picture.peak or picture.bands[picture.bands != picture.white].max()
            raise no_range_error(picture.name, f"no level between {top:.5g} and its type's white of {picture.white}")


def check_levels(pictures: Sequence[Picture], *, is_clipped: bool = False) -> None:
    """Refuse one picture, or an input and its reference, whose settled levels their values belie."""
    for picture in pictures:
        if picture.levels is None:
            raise no_range_error(picture.name)
        if picture.bands.dtype.kind == "f" and has_usual_levels(picture) and not picture.is_linear:
            _check_floats(picture, is_reference=picture is not pictures[0], is_clipped=is_clipped)
    if all(has_usual_levels(picture) and not (picture.is_video or picture.is_linear) for picture in pictures):
        _check_filled(pictures)


def as_stored(values: np.ndarray, dtype: np.dtype, white: float | None = None) -> np.ndarray:
    """Computed values in a file's type. Whole numbers are rounded, and kept within the type and below `white`."""
    if dtype.kind == "f":
        return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    most = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)  # As a float it would round up.
    return np.rint(values).clip(limits.min, white or most).astype(dtype)


def as_tensor(samples: np.ndarray) -> Tensor:
    """The same numbers as a tensor of uint8, uint16, or floats that hold them exactly."""
    is_usual = usual_white(samples.dtype) is not None
    dtype = samples.dtype if is_usual else np.result_type(samples.dtype, np.float32)
    return torch.from_numpy(np.array(samples, dtype, order="C"))


def on_usual_range(picture: Picture) -> Tensor:
    """The (F, C, H, W) bands in a type whose usual range is their levels."""
    assert picture.levels
    frames = as_tensor(picture.bands)
    black, white = picture.levels
    if has_usual_levels(picture):
        return frames
    return ((frames if frames.is_floating_point() else frames.float()) - black) / (white - black)


def stretched(picture: Picture) -> Picture:
    """A picture whose white is below its type's, such as 12 bits in 16, over the type's whole range."""
    full = usual_white(picture.bands.dtype)
    if picture.white is None or full is None or picture.white == full:
        return picture
    table = as_stored(np.arange(full + 1) / picture.white * full, picture.bands.dtype)
    return replace(picture, bands=table[picture.bands], white=full, levels=(0, full))
