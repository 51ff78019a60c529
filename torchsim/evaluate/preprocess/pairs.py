"""From two pictures to the tensors that a metric is called with."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.core.images import DataRange, Images
from torchsim.core.ranges import find_range
from torchsim.evaluate.preprocess.masks import Regions, as_labels, as_masks, as_regions, check_one_unit, check_palettes
from torchsim.evaluate.preprocess.sizes import to_one_size
from torchsim.io.levels import as_tensor, check_levels, has_usual_levels, on_usual_range, range_ends
from torchsim.io.notes import Notes
from torchsim.io.options import option
from torchsim.io.pairs import match_pair
from torchsim.io.picture import Geometry, Picture
from torchsim.structural.preprocess import Luma, cropped, to_luma

RANGE_RULES = ("max", "span")


class Preprocessing(NamedTuple):
    """What is done to a pair for a metric. Columns with the same share their tensors.

    Attributes:
        takes: As for `Metric`, or "labels".
        volume: None leaves it to the metric and the file.
        range_rule: One of RANGE_RULES, if the range follows from each reference.
        threshold: That of the metric, if it is a level.
        needs_srgb: Whether the metric models the eye, and so cannot take linear light.
        is_single: Whether it scores the input alone.
    """

    takes: str = "levels"
    luma: Luma = False
    crop: int = 0
    volume: bool | None = None
    data_range: DataRange = None
    range_rule: str | None = None
    threshold: float | None = None
    regions: Regions = ()
    ignore_index: int | None = None
    is_region_metric: bool = False
    needs_srgb: bool = False
    is_single: bool = False
    background: str | None = None
    sizes: str | None = None
    clip: bool = False
    round: bool = False

    @property
    def is_bilevel(self) -> bool:
        """Whether the metric takes masks or labels."""
        return self.takes in ("masks", "labels")

    def is_volume(self, geometry: Geometry | None) -> bool:
        """Whether the frames of a file are scored as slices. A metric of regions takes a stack so unasked."""
        return bool(self.is_region_metric and geometry and geometry.is_volume) if self.volume is None else self.volume

    def spacing(self, geometry: Geometry | None, is_volume: bool) -> tuple[float, ...] | None:
        """That of the axes that are scored, if the file gives it for all."""
        steps = geometry.spacing[not is_volume :] if geometry and geometry.spacing else (None,)
        return None if None in steps else steps  # type: ignore[return-value]


class ImagePair(NamedTuple):
    """What a metric is called with: two batches of images or volumes, their range, any mask and any spacing."""

    input: Tensor
    target: Tensor
    data_range: DataRange = None
    mask: Tensor | None = None
    spacing: tuple[float, ...] | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "ImagePair":
        """With `function` applied to each tensor."""
        mask = None if self.mask is None else function(self.mask)
        return self._replace(input=function(self.input), target=function(self.target), mask=mask)

    def part(self, index: slice | list[int]) -> "ImagePair":
        """Some of the images."""
        if isinstance(index, slice):
            return self.map(lambda images: images[index])
        return self.map(lambda images: torch.stack([images[i] for i in index]))  # torch 2.6 cannot gather uint16.

    def unit(self, frames: Tensor) -> Tensor:
        """The input or the target as floats of range 1."""
        return Images(frames, *find_range("image", frames, self.data_range), True).unit()


def _checked_against_range(picture: Picture, partner: Picture, how: Preprocessing) -> Picture:
    """With a note where the range that was given does not seem to be its own."""
    assert picture.levels
    black, white = picture.levels
    is_clipped = how.clip or (how.round and picture.bands.dtype.kind == "f")
    least, most = np.fmin.reduce(picture.bands, axis=None), np.fmax.reduce(picture.bands, axis=None)
    margin = 0.01 * (white - black)
    advice = f"without {option('data_range')}, each image's own white is used"
    if picture.bands.dtype.kind == "f":
        if 0 < most <= 2 <= (white - black) / 127:
            return picture.noting(f"the floats are of about 0..1, far below the range given; {advice}")
    elif picture.white and picture.white < white:
        return picture.noting(
            f"white is {picture.white}, yet the stored numbers were scored on a range to {white:g}; {advice}"
        )
    elif white - black <= 2 and most > black + 4 * (white - black) and not is_clipped:
        raise ValueError(f"{picture.name} has whole numbers far above the range given; {advice}")
    elif picture.white and picture.white != partner.white and most > 2 * white - black:
        picture = picture.noting(f"the stored numbers go far above {white:g}, and were scored as they are; {advice}")
    if is_clipped or not (least < black - margin or most > white + margin):
        return picture
    return picture.noting(
        f"values lie outside {black:g} to {white:g}, and count as they are; to clip, set {option('clip', True)}"
    )


def _with_range_of_reference(x: Picture, y: Picture, rule: str) -> tuple[Picture, Picture]:
    check_one_unit(x, y)
    low, high = float(y.bands.min()) if rule == "span" else 0.0, float(y.bands.max())
    if not 0 < high - low < np.inf:
        raise ValueError(f"the {rule} of {y.name} is {high - low:g}, which is no range; give a number")
    return replace(x, levels=(low, high)), replace(y, levels=(low, high))


def _with_checked_levels(x: Picture, y: Picture, how: Preprocessing) -> tuple[Picture, Picture]:
    if how.range_rule:
        return _with_range_of_reference(x, y, how.range_rule)
    if how.data_range is not None:
        return _checked_against_range(x, y, how), _checked_against_range(y, x, how)
    if how.threshold is not None:
        check_one_unit(x, y)
    if how.needs_srgb and (x.is_linear or y.is_linear):
        raise ValueError(
            f"{(x if x.is_linear else y).name} holds linear light, and this metric takes sRGB; tone-map it first, "
            f"or if it is sRGB after all, give {option('data_range')}"
        )
    check_levels([x] if how.is_single else [replace(x, mask=y.mask), y], is_clipped=how.clip or how.round)
    return x, y


def _clipped(picture: Picture, how: Preprocessing) -> Picture:
    """Within its levels, and with floats as bytes if they are to be rounded. NaN stays."""
    assert picture.levels
    if how.round and picture.bands.dtype.kind == "f":
        levels = (255 * on_usual_range(picture).clamp(0, 1)).round()
        bands = levels if levels.isnan().any() else levels.byte()
        return replace(picture, bands=bands.numpy(), white=255, levels=(0, 255))
    if how.clip and (picture.bands.dtype.kind == "f" or not has_usual_levels(picture)):
        return replace(
            picture, bands=picture.bands.astype(np.result_type(picture.bands, np.float32)).clip(*picture.levels)
        )
    return picture


def _on_one_range(x: Picture, y: Picture, how: Preprocessing) -> ImagePair:
    x, y = _clipped(x, how), _clipped(y, how)
    assert x.levels
    is_usual = how.data_range is None and has_usual_levels(x) and not x.is_linear
    if x.levels != y.levels or (is_usual and not how.range_rule):
        return ImagePair(on_usual_range(x), on_usual_range(y))
    is_width = how.range_rule or x.levels[0] == 0  # A rule gives only the width, as in the libraries that have it.
    data_range = x.levels[1] - x.levels[0] if is_width else x.levels
    is_as_given = how.data_range is not None and x.levels == range_ends(how.data_range)
    return ImagePair(as_tensor(x.bands), as_tensor(y.bands), how.data_range if is_as_given else data_range)


def _in_luma(pair: ImagePair, luma: Luma) -> ImagePair:
    """In the same units."""
    x, y = [to_luma(pair.unit(frames), luma, frames.dtype) for frames in pair[:2]]
    if pair.data_range is not None:
        black, white = range_ends(pair.data_range)
        x, y = [frames * (white - black) + black for frames in (x, y)]
    return pair._replace(input=x, target=y)


def _as_volumes(pair: ImagePair, y: Picture, how: Preprocessing) -> ImagePair:
    depth = y.depth or len(y.bands)
    is_volume = how.is_volume(y.geometry) and (depth > 1 or not how.is_region_metric)  # One slice is all surface.
    if is_volume:
        pair = pair.map(lambda frames: frames.unflatten(0, (-1, depth)).transpose(1, 2))
    return pair._replace(spacing=how.spacing(y.geometry, is_volume))


def preprocess(x: Picture, y: Picture, how: Preprocessing, notes: Notes) -> ImagePair:
    """As many frames of an input and of its reference, ready to be scored. What was assumed is added to `notes`."""
    y = replace(x, mask=None) if how.is_single else y
    if how.takes == "labels":
        check_palettes(x, y)
        x, y = to_one_size(as_labels(x), as_labels(y), how.sizes, nearest=True)
        if how.regions:
            x, y = as_regions(x, how.regions, None), as_regions(y, how.regions, how.ignore_index)
    else:
        x, y = match_pair(x, y, how.background, how.data_range)
        x, y = to_one_size(x, y, how.sizes, nearest=how.is_bilevel)
    if how.takes == "masks":
        x, y = as_masks(x, y, how.threshold, has_range=how.data_range is not None)
    if how.is_bilevel:
        is_stored = how.takes == "labels" and not how.regions
        pair = ImagePair(as_tensor(x.bands), as_tensor(y.bands), how.data_range if is_stored else None)
    else:
        x, y = _with_checked_levels(x, y, how)
        pair = _on_one_range(x, y, how)
    if y.mask is not None:
        pair = pair._replace(mask=as_tensor(y.mask).expand(len(y.bands), -1, -1, -1))
    pair = pair.map(lambda frames: cropped(frames, how.crop))
    if how.luma and pair.input.shape[1] == 3 and not how.is_bilevel:
        pair = _in_luma(pair, how.luma)
    elif how.luma and pair.input.shape[1] not in (1, 3):
        x = x.noting("luma is for three bands, so these were scored as they are")
    if x.depth != y.depth and None not in (x.depth, y.depth):
        x = x.noting("the slices are grouped into other volumes than the reference's, whose grouping was used")
    pair = _as_volumes(pair, replace(y, depth=y.depth or x.depth), how)
    if pair.input.ndim == 5 and not (how.volume or x.depth or y.depth):
        y = y.noting("the frames were taken for the slices of one volume")
    for picture in (x, y):
        notes.add_each(picture.notes, picture.name)
    return pair


def joined(pairs: list[ImagePair]) -> ImagePair:
    """Pairs of one shape and type as one batch."""
    if len(pairs) == 1:
        return pairs[0]
    inputs, targets, _, masks, _ = zip(*pairs, strict=True)
    mask = None if masks[0] is None else torch.cat(masks)
    return pairs[0]._replace(input=torch.cat(inputs), target=torch.cat(targets), mask=mask)
