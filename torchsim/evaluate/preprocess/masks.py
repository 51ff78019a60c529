"""Masks and labels. A threshold that is meant for one side of a pair must not blank the other."""

from dataclasses import replace

import numpy as np

from torchsim.io.options import option
from torchsim.io.picture import Picture

Regions = tuple[tuple[str, tuple[int, ...]], ...]
"""The name of each region, and the labels that it joins."""


def check_palettes(x: Picture, y: Picture) -> None:
    """Refuse two palettes by which a colour that both pictures use stands for different labels."""
    if x.palette is None or y.palette is None or np.array_equal(x.palette.colours, y.palette.colours):
        return
    own, theirs = [
        {int(index): tuple(colours[:, index]) for index in np.unique(indices) if index < colours.shape[1]}
        for indices, colours in (x.palette, y.palette)
    ]
    for index, colour in own.items():
        if theirs.get(index) != colour and colour in theirs.values():
            raise ValueError(
                f"{x.name} and {y.name} have their palettes in different orders, so their colours and their indices "
                "give different labels; save both with one palette"
            )


def _palette_bits(picture: Picture, partner: Picture, threshold: float | None) -> Picture | None:
    """The ones of a palette image of two colours: the colour that is not black, or else the later entry."""
    if picture.palette is None:
        return None
    indices, colours = picture.palette
    off, on = int(indices.min()), int(indices.max())
    if ((indices != off) & (indices != on)).any():
        return None
    is_uniform = off == on
    if is_uniform:  # An empty or a full mask uses only one of its colours.
        off, on = 0, max(on, 1)
    if on >= colours.shape[1] or np.array_equal(colours[:, off], colours[:, on]):
        return None
    is_grey = (colours[:, [off, on]] == colours[0, [off, on]]).all()
    could_hold_more = is_uniform or colours.shape[1] > 2
    if is_grey and could_hold_more and threshold is not None:  # It is a grey image that happens to use few levels.
        return None
    if not colours[:, on].any():
        off, on = on, off
    if colours[:, off].any():
        check_palettes(picture, partner)
        picture = picture.noting("neither colour of the mask is black, so the later one in the palette was taken for 1")
    elif is_uniform and not is_grey and (indices == on).all():
        picture = picture.noting("the mask has one colour, which is not black, and so was taken for 1")
    return replace(picture, bands=np.broadcast_to((indices == on)[:, None], picture.bands.shape))


def _as_bits(picture: Picture, partner: Picture, threshold: float | None) -> Picture:
    """Truth values if it holds only 0 and one of the levels that masks are saved with, and else the picture itself."""
    if found := _palette_bits(picture, partner, threshold):
        return found
    bits = picture.bands != 0
    top = picture.bands.max().item()
    if (bits & (picture.bands != top)).any():
        return picture
    is_below = threshold is not None and 0 < top < threshold
    whites = 0, 1, 255, picture.white or 1, picture.levels[1] if picture.levels else 1
    if not np.isclose(top, whites, rtol=1e-6, atol=0).any():  # A file's scaling may leave it just off.
        return picture.noting(*["there are two levels, and both are below the threshold"] * is_below)
    note = f"the only levels are 0 and {top:g}, so it was taken for a mask without a threshold"
    return replace(picture, bands=bits).noting(*[note] * is_below)


def _thresholded(picture: Picture, threshold: float) -> Picture:
    """A threshold on a colour picture bears on its luma. NaN stays, to be told of."""
    levels = picture.bands
    if levels.dtype != bool and levels.shape[1] == 3:
        red, green, blue = np.split(levels.astype(np.result_type(levels, np.float32)), 3, axis=1)
        levels = green + 0.299 * (red - green) + 0.114 * (blue - green)
    bits = levels[:, : 1 if levels.shape[1] == 3 else None] if levels.dtype == bool else levels >= threshold
    return replace(picture, bands=np.where(np.isnan(levels), levels, bits) if levels.dtype.kind == "f" else bits)


def check_one_unit(x: Picture, y: Picture) -> None:
    """Refuse a level, such as a threshold, for two pictures in which it means different things."""
    if x.white != y.white and None not in (x.white, y.white):
        raise ValueError(
            f"a given threshold, or a range from the reference, needs two images of one depth, and white is {x.white} "
            f"in {x.name} and {y.white} in {y.name}; if their numbers are on one scale, give {option('data_range')}"
        )


def as_masks(x: Picture, y: Picture, threshold: float | None, *, has_range: bool) -> tuple[Picture, Picture]:
    """Pictures of 0 and 1. The threshold is in stored levels, and bears only on those that are not bilevel already."""
    if has_range and x.levels and x.levels[0] != 0 and threshold is None:
        x, y = [replace(p, bands=p.bands - x.levels[0], levels=(0, x.levels[1] - x.levels[0])) for p in (x, y)]
    if not (has_range and x.levels and x.levels[0] != 0):
        x, y = _as_bits(x, y, threshold), _as_bits(y, x, threshold)
    greys = [picture for picture in (x, y) if picture.bands.dtype != bool]
    if threshold is not None:
        if len(greys) == 2 and not has_range:
            check_one_unit(x, y)
        return _thresholded(x, threshold), _thresholded(y, threshold)
    if greys and not np.isfinite(greys[0].bands).all():
        raise ValueError("an image holds NaN or infinity")
    if greys:
        raise ValueError(
            f"{greys[0].name} is not bilevel: its values are not just 0 and 1, or 0 and white; "
            f"give {option('threshold')}, or for labels {option('classes')} or {option('ignore_index')}"
        )
    if x.bands.shape[1] == 3 and any((picture.bands != picture.bands[:, :1]).any() for picture in (x, y)):
        x = x.noting(f"each colour was scored as its own mask; for one mask, give {option('threshold')}")
    return x, y


def as_labels(picture: Picture) -> Picture:
    """The stored numbers as one band, which for a palette are its indices."""
    labels = picture.without_padding().bands if picture.palette is None else picture.palette.indices[:, None]
    if (labels != labels[:, :1]).any():
        raise ValueError(f"{picture.name} has colours or bands, and labels must be one band or a palette")
    return replace(picture, bands=labels[:, :1], alpha=None, palette=None)


def as_regions(picture: Picture, regions: Regions, ignore_index: int | None) -> Picture:
    """A band for each region, which is 1 at any of its labels. A pixel that is to be ignored is 2 in all."""
    labels = np.rint(picture.bands) if picture.bands.dtype.kind == "f" else picture.bands
    if picture.bands.dtype.kind == "f" and not np.allclose(labels, picture.bands, rtol=1e-5, atol=1e-5):
        raise ValueError(f"{picture.name} must hold labels, and its values are not whole numbers")
    masks = np.concatenate([np.isin(labels, joined) for _, joined in regions], axis=1).astype(np.uint8)
    return replace(picture, bands=masks if ignore_index is None else np.where(labels == ignore_index, 2, masks))
