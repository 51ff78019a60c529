"""A picture of where two images differ."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.evaluate.columns import Column, parse_column
from torchsim.evaluate.plan import Plan
from torchsim.evaluate.preprocess.pairs import ImagePair, preprocess
from torchsim.evaluate.preprocess.sources import Source
from torchsim.evaluate.run.scoring import on_device
from torchsim.io.notes import Notes
from torchsim.io.picture import Picture
from torchsim.structural import worst_ssim


class SimilarityMap(NamedTuple):
    """An (H, W) map that is 1 where the images are equal or masked out.

    Attributes:
        frame: The frame that it is of, counted from 0.
        pictures, place: Some frames of the input and of the reference, and this one's place among them.
    """

    values: Tensor
    frame: int
    pictures: tuple[Picture, Picture]
    place: int


def mapped_column(plan: Plan) -> Column:
    """The first column that has a map, or else the first that takes masks, or else one of SSIM."""
    columns = [column for column in plan.columns.values() if column.metric.map]
    columns += [column for column in plan.columns.values() if column.preprocessing.is_bilevel]
    return columns[0] if columns else plan.resolve(parse_column("ssim"))


def _centred(values: Tensor, *, like: Tensor) -> Tensor:
    """A map that lacks a border, with one that agrees."""
    rows, columns = like.shape[-2] - values.shape[-2], like.shape[-1] - values.shape[-1]
    return functional.pad(values, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2), value=1)


def _frame_map(column: Column, pair: ImagePair) -> Tensor:
    metric = column.metric
    if metric.map is None:  # Masks or labels agree or do not.
        return pair.input[0].float().isclose(pair.target[0].float()).float().mean(0)
    map_of = partial(metric.map, pair.input, pair.target, **column.keywords_for(pair))
    if metric.function is worst_ssim:  # Any other window than its own could be worse than the one that was scored.
        values = map_of()
        if values.shape[-2:] != pair.input.shape[-2:]:
            values = _centred(values, like=map_of(border="symmetric"))
    else:
        values = map_of(border="reflect", downsample=1) if "border" in metric.options else map_of()
    values = functional.interpolate(values.view(1, -1, *values.shape[-2:]), pair.input.shape[2:])[0].mean(0)
    values = values if metric.higher_is_better else 1 - values
    return values if pair.mask is None else values.where(pair.mask[0, 0] != 0, 1)


def _frame_maps(
    column: Column, source: Source, place: int, device: torch.device, only: int | None = None
) -> Iterator[SimilarityMap]:
    how = column.preprocessing._replace(volume=False)
    start = 0
    for _, pictures in source.read([place], stored_luma=how.luma is True and source.has_stored_luma(place)):
        if isinstance(pictures, Exception):
            raise pictures
        pair = preprocess(*pictures, how, Notes())
        for index in range(len(pair.input)):
            if only in (None, start + index):
                values = _frame_map(column, on_device(pair.part([index]), device))
                yield SimilarityMap(values, start + index, pictures, index)
        start += len(pair.input)


def similarity_map(source: Source, place: int, device: torch.device, frame: int | None = None) -> SimilarityMap:
    """The map of a pair's `frame`, or else of the one that agrees least."""
    column = mapped_column(source.plan)
    agreement = Tensor.min if column.metric.function is worst_ssim else Tensor.mean
    maps = _frame_maps(column, source, place, device, frame)
    return min(maps, key=lambda found: float(agreement(found.values))) if frame is None else next(maps)


def worst_window(source: Source, place: int, label: str) -> dict[str, int] | None:
    """For `worst_ssim`, the "row" and "column" of that window from 0, and among several frames its "frame" from 1."""
    column = source.plan.columns.get(label)
    if column is None or column.metric.function is not worst_ssim or column.preprocessing.volume:
        return None
    maps = _frame_maps(column, source, place, torch.device("cpu"))
    worst = [
        (float(own.values.min()), own.frame, *divmod(int(own.values.argmin()), own.values.shape[1])) for own in maps
    ]
    _, frame, down, across = min(worst)
    crop = column.preprocessing.crop
    return ({"frame": frame + 1} if len(worst) > 1 else {}) | {"row": down + crop, "column": across + crop}


def describe_place(place: dict[str, int]) -> str:
    """What `worst_window` gave, in words."""
    return ", ".join(f"{axis} {number}" for axis, number in place.items())
