"""A picture of where two images differ."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsim import metrics
from torchsim.core.images import DataRange
from torchsim.evaluate.plan import Recipe
from torchsim.evaluate.preprocess.pairs import Operands, Sides
from torchsim.evaluate.preprocess.sizes import to_one_size
from torchsim.evaluate.preprocess.sources import Source
from torchsim.evaluate.run.scoring import on_device
from torchsim.structural import worst_ssim


class AgreementMap(NamedTuple):
    """An (H, W) map that is 1 where the images are equal.

    Attributes:
        frame: The frame that it is of, counted from 0.
        pair, place: Some frames at one size, and this one's place among them.
        data_range: The range that it was found with.
        kept: Where the mask is not 0, if there is one.
    """

    values: Tensor
    frame: int
    pair: Sides
    place: int
    data_range: DataRange
    kept: Tensor | None


def mapped_metric(recipe: Recipe) -> str:
    """The first metric that has a map, or else the first that takes masks, or else SSIM."""
    mapped = [label for label, metric in recipe.metrics.items() if metric.map]
    bilevel = [label for label, treatment in recipe.treatments.items() if treatment.is_bilevel]
    return [*mapped, *bilevel, "ssim"][0]


def _centred(values: Tensor, *, like: Tensor) -> Tensor:
    """A map that lacks a border, with one that agrees."""
    rows, columns = like.shape[-2] - values.shape[-2], like.shape[-1] - values.shape[-1]
    return functional.pad(values, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2), value=1)


def _frame_map(recipe: Recipe, name: str, operands: Operands) -> Tensor:
    metric = recipe.metrics.get(name) or metrics.get(name)
    if metric.map is None:  # Masks or labels agree or do not.
        threshold = recipe.treatments[name].threshold
        x, y = operands.input[0].float(), operands.target[0].float()
        return (x.isclose(y) if threshold is None else (x >= threshold) == (y >= threshold)).float().mean(0)
    map_of = partial(metric.map, operands.input, operands.target, **recipe.options_for(name, operands))
    if metric.function is worst_ssim:  # Any other window than its own could be worse than the one that was scored.
        values = map_of()
        if values.shape[-2:] != operands.input.shape[-2:]:
            values = _centred(values, like=map_of(border="symmetric"))
    else:
        values = map_of(border="reflect", downsample=1) if "border" in metric.options else map_of()
    values = functional.interpolate(values.view(1, -1, *values.shape[-2:]), operands.input.shape[2:])[0].mean(0)
    return values if metric.higher_is_better else 1 - values


def _frame_maps(
    recipe: Recipe, source: Source, place: int, device: torch.device, name: str, only: int | None
) -> Iterator[AgreementMap]:
    start = 0
    for part in source.parts(
        [place], stored_luma=recipe.treatment_of(name).takes_stored_luma and source.has_stored_luma([place])
    ):
        pair = part.pairs[place]
        if isinstance(pair, Exception):
            raise pair
        for index, operands in enumerate(recipe.frames(pair, [name]).each()):
            if only in (None, start + index):
                values = _frame_map(recipe, name, on_device(operands, device))
                shown = to_one_size(pair, recipe.sizes, nearest=False)
                kept = None if operands.mask is None else operands.mask[0, 0] != 0
                values = values if kept is None else values.where(kept.to(values.device), 1)
                yield AgreementMap(values, start + index, shown, index, operands.data_range, kept)
        start += len(pair.input.frames)


def agreement_map(
    recipe: Recipe, source: Source, place: int, device: torch.device, frame: int | None = None
) -> AgreementMap:
    """The map of a pair's `frame`, or else of the one that agrees least."""
    name = mapped_metric(recipe)
    maps = _frame_maps(recipe, source, place, device, name, frame)
    agreement = Tensor.min if _is_of_worst_window(recipe, name) else Tensor.mean
    return min(maps, key=lambda found: float(agreement(found.values))) if frame is None else next(maps)


def _is_of_worst_window(recipe: Recipe, label: str) -> bool:
    return label in recipe.metrics and recipe.metrics[label].function is worst_ssim


def worst_window(recipe: Recipe, source: Source, place: int, label: str) -> dict[str, int] | None:
    """For `worst_ssim`, the "row" and "column" of that window from 0, and among several frames its "frame" from 1."""
    if not _is_of_worst_window(recipe, label) or recipe.treatments[label].volume:
        return None
    worst = None
    frames = 0
    for found in _frame_maps(recipe, source, place, torch.device("cpu"), label, only=None):
        frames += 1
        worst = found if worst is None or found.values.min() < worst.values.min() else worst
    assert worst is not None
    row, column = divmod(int(worst.values.argmin()), worst.values.shape[1])
    crop = recipe.treatments[label].crop
    return ({"frame": worst.frame + 1} if frames > 1 else {}) | {"row": row + crop, "column": column + crop}


def describe_place(place: dict[str, int]) -> str:
    """What `worst_window` gave, in words."""
    return ", ".join(f"{axis} {number}" for axis, number in place.items())
