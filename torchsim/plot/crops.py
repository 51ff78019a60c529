"""For a report: the place where the methods differ most in one image, cut from each of them at full size."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.evaluate.columns import Column
from torchsim.evaluate.preprocess.pairs import preprocess
from torchsim.evaluate.preprocess.sources import FolderPairs
from torchsim.evaluate.run.maps import SimilarityMap, mapped_column, similarity_map
from torchsim.io.notes import Notes
from torchsim.plot.overlays import as_rgb, coloured, draw_boxes

SIDE = 160
COLOURS = "magma"
_STEP = 8
_OVERVIEW = 240


class Crops(NamedTuple):
    """RGB pictures of range 1, of one `frame` if there are several, at rows and columns that start at `corner`.

    Attributes:
        overview: The whole reference, small, with a box.
        crops, maps: By method.
    """

    overview: Tensor
    reference: Tensor
    crops: dict[str, Tensor]
    maps: dict[str, Tensor]
    corner: tuple[int, int]
    frame: int | None


def _as_shown(found: SimilarityMap, column: Column) -> list[Tensor]:
    """The input and the reference as RGB of range 1. What a mask leaves out may be private, and is mid-grey."""
    how = column.preprocessing._replace(luma=False, volume=False, regions=())
    has_colours = all(picture.palette for picture in found.pictures)
    if how.is_bilevel and has_colours:
        how = how._replace(takes="levels", threshold=None)
    pair = preprocess(*found.pictures, how, Notes()).part([found.place])
    if how.is_bilevel:  # The greatest label is white.
        white = (column.keywords.get("classes") or max(2, int(pair.target.float().max()) + 1)) - 1
        images = [frames[0].float() / white for frames in pair[:2]]
    else:
        images = [pair.unit(frames)[0] for frames in pair[:2]]
    return [as_rgb(image if pair.mask is None else image.where(pair.mask[0] != 0, 0.5)) for image in images]


def _most_different_corner(images: list[Tensor]) -> tuple[int, int]:
    """The corner of the crop in which images of one size differ most."""
    variance = torch.stack(images).var(0, correction=0).mean(0, keepdim=True)
    coarse = functional.avg_pool2d(variance, _STEP, ceil_mode=True)
    sums = coarse
    for _ in range(2):  # Twice half the width, so that a lone fault comes to lie in the middle.
        sums = functional.avg_pool2d(sums, SIDE // _STEP // 2 + 1, stride=1, padding=SIDE // _STEP // 4)
    row, column = divmod(int(sums.argmax()), sums.shape[2])
    top, left = [
        max(min(place * _STEP + (_STEP - SIDE) // 2, side - SIDE), 0)
        for place, side in zip((row, column), variance.shape[1:], strict=True)
    ]
    return top, left


def _overview(image: Tensor, top: int, left: int) -> Tensor:
    factor = min(_OVERVIEW / max(image.shape[1:]), 1)
    size = [max(round(side * factor), 1) for side in image.shape[1:]]
    small = functional.interpolate(image[None], size, mode="area")[0]
    return draw_boxes(small, [[round(edge * factor) for edge in (top, left, top + SIDE, left + SIDE)]])


def crops_of(places: Mapping[str, int], source: FolderPairs) -> tuple[Crops | None, dict[str, str]]:
    """For each method's place in the source, in the frame where the first agrees least; and why any has none."""
    found: dict[str, SimilarityMap] = {}
    failures = {}
    for method, place in places.items():
        first = next(iter(found.values()), None)
        try:
            own = similarity_map(source, place, torch.device("cpu"), None if first is None else first.frame)
            if first is not None and own.values.shape != first.values.shape:
                raise ValueError("it is scored at another size than the first method")
            found[method] = own
        except ValueError as error:
            failures[method] = str(error)
    if not found:
        return None, failures
    column = mapped_column(source.plan)
    first = next(iter(found.values()))
    reference = _as_shown(first, column)[1]
    images = {method: _as_shown(own, column)[0] for method, own in found.items()}
    are_all_alike = all(torch.equal(image, next(iter(images.values()))) for image in images.values())
    top, left = _most_different_corner([*images.values(), *[reference] * are_all_alike])
    window = ..., slice(top, top + SIDE), slice(left, left + SIDE)
    crop = column.preprocessing.crop
    return Crops(
        overview=_overview(reference, top, left),
        reference=reference[window].clone(),
        crops={method: image[window].clone() for method, image in images.items()},
        maps={method: coloured(own.values[window], COLOURS) for method, own in found.items()},
        corner=(top + crop, left + crop),
        frame=first.frame if first.frame or len(first.pictures[0].bands) > 1 else None,
    ), failures
