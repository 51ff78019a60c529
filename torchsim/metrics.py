"""Every metric by name, and the scores of all pairs from two sets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsim import affine, bilevel, structural, texture
from torchsim.core.checks import check_choice, keyword_options, times
from torchsim.core.colour import grey
from torchsim.core.images import as_batch
from torchsim.texture import descriptors
from torchsim.texture.index import compare_all

__all__ = ["Metric", "get", "names", "pairwise"]

_PAIRWISE_VALUES = 1 << 24  # The most pixel values of the gallery that one call of a metric takes.


@dataclass(frozen=True, kw_only=True)
class Metric:
    """A metric to call as `metric(input, target, **options)`, and what to expect of it.

    Attributes:
        function: The function itself.
        higher_is_better: True for a similarity, False for a distance.
        differentiable: Whether gradients reach the images with the default options.
        best: The score of an image against itself.
        map: The function that gives the score of each window, if there is one.
    """

    function: Callable[..., Tensor]
    higher_is_better: bool
    differentiable: bool = True
    best: float
    map: Callable[..., Tensor] | None = None

    @property
    def name(self) -> str:
        """The metric's name, which is its function's."""
        return self.function.__name__

    @property
    def options(self) -> tuple[str, ...]:
        """The names of its keyword options."""
        return keyword_options(self.function)

    def __call__(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return self.function(input, target, **options)


_BILEVEL: dict[Callable[..., Tensor], float] = {
    bilevel.percentage_error: 0,
    bilevel.overlap: 1,
    bilevel.smsim: 1,
    bilevel.ape: 0,
    bilevel.gradient_histogram: 0,
    bilevel.ape_gh: 0,
    bilevel.connected_components: 0,
    bilevel.bilevel_lbp: 0,
    bilevel.bilevel_lri: 0,
}
_TABLE = {
    metric.name: metric
    for metric in (
        Metric(function=structural.psnr, higher_is_better=True, best=float("inf")),
        Metric(function=structural.ssim, higher_is_better=True, best=1, map=structural.ssim_map),
        Metric(function=structural.ms_ssim, higher_is_better=True, best=1),
        Metric(function=structural.ssim_distance, higher_is_better=False, best=0, map=structural.ssim_distance_map),
        Metric(function=structural.cw_ssim, higher_is_better=True, best=1),
        Metric(function=affine.self_similarity_distance, higher_is_better=False, best=0),
        *[
            Metric(function=function, higher_is_better=True, best=1)
            for function in (texture.stsim, texture.stsim2, texture.scd, texture.ri_scd)
        ],
        *[
            Metric(function=function, higher_is_better=False, differentiable=False, best=0)
            for function in (
                texture.lri_plus,
                texture.ri_lri_plus,
                texture.lri_distance,
                texture.ri_lri_distance,
                texture.lbp_distance,
                texture.lebc_distance,
            )
        ],
        *[
            Metric(
                function=function,
                higher_is_better=bool(best),
                differentiable=False,
                best=best,
                map=partial(bilevel.window_map, function.__name__),
            )
            for function, best in _BILEVEL.items()
        ],
    )
}


def names() -> list[str]:
    """The names of all metrics."""
    return list(_TABLE)


def get(name: str) -> Metric:
    """The metric called `name`.

    Example:
        >>> get("ssim_distance").higher_is_better
        False
    """
    check_choice("the metric's name", name, _TABLE)
    return _TABLE[name]


def pairwise(name: str, queries: Tensor, gallery: Tensor, **options: Any) -> Tensor:
    """The (Q, G) scores of every gallery image, as the input, against every query, as the reference.

    A single image counts as a batch of one. Without gradients, memory does not grow with Q · G. A texture metric
    extracts each image's features once. `options` go to the metric; a mask among them must be one that all pairs share.

    Example:
        >>> pairwise("ssim", torch.rand(2, 1, 16, 16), torch.rand(5, 1, 16, 16)).shape
        torch.Size([2, 5])
    """
    metric = get(name)
    queries, gallery = as_batch("queries", queries, volumes=True), as_batch("gallery", gallery, volumes=True)
    if name in descriptors.NAMES and options.get("window_size") is None:
        data_range = options.pop("data_range", None)
        sets = grey(queries, data_range, "queries"), grey(gallery, data_range, "gallery")
        descriptor = descriptors.describe_pair(name, *sets, options)
        return compare_all(descriptor.compare, *[descriptor.extract(images.data) for images in sets])
    if queries.shape[1:] != gallery.shape[1:]:
        raise ValueError(
            f"queries are {times(queries.shape[1:])} and gallery images are {times(gallery.shape[1:])}; "
            "they must have the same shape"
        )
    if len(queries) == 0:
        return metric(gallery[:0], queries, **options).new_empty((0, len(gallery)))
    parts = gallery.split(max(_PAIRWISE_VALUES // queries[0].numel(), 1))
    return torch.stack([torch.cat([metric(part, query, **options) for part in parts]) for query in queries.split(1)])
