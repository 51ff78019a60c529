"""Every metric by name, and the scores of all pairs from two sets."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torchsim import affine, bilevel, perceptual, structural
from torchsim.bilevel import regions, surfaces
from torchsim.bilevel.masks import MaskReading, read_maps
from torchsim.bilevel.regions import RegionMeasure, RegionOptions
from torchsim.bilevel.scores import FUNCTIONS as BILEVEL_FUNCTIONS
from torchsim.bilevel.scores import MEASURES
from torchsim.core.checks import check_choice, keyword_options, times
from torchsim.core.external import ExternalMetric
from torchsim.core.images import Pair, as_batch, prepare, prepare_mask
from torchsim.core.modules import check_names
from torchsim.core.tiling import needs_gradient
from torchsim.perceptual.networks import NETWORKS
from torchsim.structural.inputs import inputs_of
from torchsim.structural.options import WindowOptions
from torchsim.structural.preprocess import check_luma_and_crop, preprocessed
from torchsim.structural.worst import with_border, worst_channel_map
from torchsim.texture.descriptors import describe_pair
from torchsim.texture.index import compare_all
from torchsim.texture.metrics import TABLE as TEXTURE_TABLE

__all__ = ["Metric", "get", "names", "pairwise", "register"]

_PAIRWISE_VALUES = 1 << 24  # The most pixel values of the gallery that one call of a metric takes.


@dataclass(frozen=True, kw_only=True)
class Metric:
    """A metric to call as `metric(input, target, **options)`, and what to expect of it.

    Attributes:
        function: The function itself.
        higher_is_better: True for a similarity, False for a distance.
        differentiable: Whether gradients reach the images with the default options.
        best: The score of an image against itself, or NaN for a registered metric.
        map: The function that gives the score of each window, if there is one.
        takes: What a comparison gives it: "levels", "masks" or labels, the same as whole "regions" of a volume, or
            "colours", which are never reduced to luma.
        volumes: Whether it takes (N, C, D, H, W) volumes.
        needs_weights: Whether it runs a pretrained network, which its first use may download.
        classes: For a score of segmentations, what gives that of each class.
        title: Its name as papers print it. By default that is `name`.
        decimals: How many a table gives its scores.
    """

    function: Callable[..., Tensor]
    higher_is_better: bool
    differentiable: bool = True
    best: float
    map: Callable[..., Tensor] | None = None
    takes: Literal["levels", "masks", "regions", "colours"] = "levels"
    volumes: bool = False
    needs_weights: bool = False
    classes: RegionMeasure | None = None
    title: str = ""
    decimals: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "title", self.title or self.name)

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

    def is_empty(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        """Which images leave nothing to score under these options. Their scores belong in no mean.

        That is where a mask leaves no weight, where every pixel is `ignore_index`, and for a score of segmentations
        where neither side holds a class that counts. Nothing is read back from an accelerator.

        Returns:
            (N,) truth values, or a scalar for one image.

        Examples:
            >>> masks = torch.tensor([0, 1]).view(2, 1, 1, 1)
            >>> get("dice").is_empty(masks, masks)
            tensor([ True, False])
        """
        if self.classes is not None:
            reading = _among(options, RegionOptions.__annotations__.keys() - {"per_class"})
            found = regions.DICE.by_class(input, target, **reading)
            return found.is_empty() if found.batched else found.is_empty()[0]
        if self.takes == "masks":
            return _is_all_ignored(input, target, options)
        if self.function is structural.worst_ssim:
            options = with_border(options)
        x, y = as_batch("input", input, volumes=True), as_batch("target", target, volumes=True)
        axes = max(input.ndim, target.ndim)
        is_empty = x.new_zeros(len(x), dtype=torch.bool)
        for name, images in (("mask", x), ("target_mask", y)):
            if options.get(name) is not None and name in self.options:
                images = images.expand(len(x), *images.shape[1:])
                pair = Pair(images, images, low=0.0, span=1.0, axes=axes)
                is_empty = is_empty | ~self._has_weight(pair, options[name], options)
        return is_empty if axes > 3 else is_empty[0]

    def _has_weight(self, pair: Pair, mask: Tensor, options: dict[str, Any]) -> Tensor:
        """The (N,) images in which something is left of a mask, in the pixels or the windows that count."""
        if "window" in self.options:
            return inputs_of(pair, mask, _among(options, WindowOptions.__annotations__)).has_weight().any(1)
        luma_and_crop = check_luma_and_crop(options.get("luma", False), options.get("crop", 0))
        _, weights = preprocessed(pair, prepare_mask(mask, pair), *luma_and_crop)
        assert weights is not None
        return weights.flatten(1).ne(0).any(1)


def _among(options: dict[str, Any], names: Collection[str]) -> Any:
    return {name: value for name, value in options.items() if name in names}


def _is_all_ignored(input: Tensor, target: Tensor, options: dict[str, Any]) -> Tensor:
    maps = read_maps(input, target, MaskReading(**_among(options, MaskReading._fields)), volumes=True)
    is_empty = torch.zeros_like(maps.spoilt)
    if maps.kept is not None:
        first = maps.first_class(options.get("include_background", True))
        kept = maps.kept if maps.y.shape[1] < maps.classes else maps.kept[:, first:]
        is_empty = ~kept.flatten(1).any(1) & ~maps.spoilt
    return is_empty if maps.batched else is_empty[0]


def _builtin(function: Callable[..., Tensor], title: str, *, best: float, **traits: Any) -> Metric:
    """One of torchsim's own, all of whose distances are 0 at a match."""
    return Metric(function=function, title=title, higher_is_better=best > 0, best=best, **traits)


_STRUCTURAL = [
    _builtin(structural.psnr, "PSNR", best=float("inf"), volumes=True, decimals=2),
    _builtin(structural.ssim, "SSIM", best=1, volumes=True, map=structural.ssim_map),
    _builtin(structural.ms_ssim, "MS-SSIM", best=1, volumes=True),
    _builtin(structural.ssim_distance, "SSIM distance", best=0, volumes=True, map=structural.ssim_distance_map),
    _builtin(structural.cw_ssim, "CW-SSIM", best=1),
    _builtin(affine.self_similarity_distance, "Self-similarity", best=0),
    _builtin(structural.worst_ssim, "Worst SSIM", best=1, volumes=True, map=worst_channel_map),
]
_TEXTURE_TITLES = {
    "stsim": "STSIM",
    "stsim2": "STSIM-2",
    "scd": "SCD",
    "ri_scd": "RI-SCD",
    "lri_plus": "LRI+",
    "ri_lri_plus": "RI-LRI+",
    "lri_distance": "LRI",
    "ri_lri_distance": "RI-LRI",
    "lbp_distance": "LBP",
    "lebc_distance": "LEBC",
    "sliced_wasserstein": "Sliced Wasserstein",
    "texture_distance": "Texture distance",
}
_TEXTURE = [
    _builtin(row.function, _TEXTURE_TITLES.get(name, ""), best=row.best, differentiable=row.differentiable, map=row.map)
    for name, row in TEXTURE_TABLE.items()
    if row.listed
]
_BILEVEL_TITLES = {"overlap": "Windowed overlap", "ape": "APE"}
_BILEVEL = [
    _builtin(
        BILEVEL_FUNCTIONS[name],
        _BILEVEL_TITLES.get(name, name),
        best=measure.best,
        differentiable=False,
        map=partial(bilevel.window_map, name),
        takes="masks",
        volumes=measure.volumes,
    )
    for name, measure in MEASURES.items()
]


def _of_regions(function: Callable[..., Tensor], title: str, measure: RegionMeasure) -> Metric:
    return _builtin(
        function, title, best=measure.best, differentiable=False, takes="regions", volumes=True, classes=measure
    )


_SEGMENTATION = [
    _of_regions(bilevel.dice, "Dice", regions.DICE),
    _of_regions(bilevel.iou, "IoU", regions.IOU),
    _of_regions(bilevel.hausdorff, "HD", surfaces.HAUSDORFF),
    _of_regions(bilevel.surface_distance, "ASSD", surfaces.SURFACE_DISTANCE),
    _of_regions(bilevel.surface_dice, "NSD", surfaces.SURFACE_DICE),
    _builtin(bilevel.drd, "DRD", best=0, differentiable=False, takes="masks"),
]
_of_colours = partial(_builtin, best=0, takes="colours")
_PERCEPTUAL = [
    _of_colours(perceptual.lpips, "LPIPS", needs_weights=True, map=perceptual.lpips_map),
    _of_colours(perceptual.dists, "DISTS", needs_weights=True),
    _of_colours(perceptual.wasserstein_distortion, "WD", needs_weights=True),
    _of_colours(perceptual.flip, "FLIP", map=perceptual.flip_map),
    _builtin(perceptual.vif, "VIF", best=1),
]
_TABLE = {metric.name: metric for metric in (*_STRUCTURAL, *_PERCEPTUAL, *_TEXTURE, *_BILEVEL, *_SEGMENTATION)}
_RESERVED = {
    *TEXTURE_TABLE,
    "name",
    "method",
    "error",
    "version",
    "input",
    "target",
    "settings",
    "frames",
    "set_scores",
}


def names() -> list[str]:
    """The names of all metrics.

    Returns:
        A new list of torchsim's own, family by family, and then of those that were registered.

    Examples:
        >>> names()[:3]
        ['psnr', 'ssim', 'ms_ssim']
    """
    return list(_TABLE)


def get(name: str) -> Metric:
    """Look up a metric.

    Args:
        name: One of `names`.

    Returns:
        The `Metric`, which can be called, and says what to expect of it.

    Examples:
        >>> metric = get("ssim_distance")
        >>> metric.higher_is_better, metric.best
        (False, 0)
    """
    check_choice("the metric's name", name, _TABLE)
    return _TABLE[name]


def check_free(name: str) -> None:
    """Refuse a name or a label that would pass for one of torchsim's own metrics, or for another part of a table."""
    is_built_in = name in _TABLE and not isinstance(_TABLE[name].function, ExternalMetric)
    if name in _RESERVED or is_built_in:
        raise ValueError(f"the name {name!r} is taken; choose another")


def from_external(function: ExternalMetric, higher_is_better: bool | None = None) -> Metric:
    """What `register` enters."""
    direction = function.is_higher_better() if higher_is_better is None else bool(higher_is_better)
    return Metric(
        function=function,
        higher_is_better=direction,
        differentiable=False,
        best=float("nan"),
        takes="colours",
        volumes=True,
    )


def register(name: str, metric: Any, *, higher_is_better: bool | None = None) -> Metric:
    """Add someone else's metric to the table, for `pairwise`, the comparisons and the accumulators.

    Args:
        name: A new name, or one that was registered before, whose metric it replaces. torchsim's own are refused.
        metric: A function or `nn.Module` of (input, target), or the class of a module or of a torchmetrics metric. It
            gets (1, C, H, W) floats from 0 to 1, and must give one number. Where it takes `data_range` that is set to
            1, and where it has `normalize=False` that is set to True. A module is put in `eval()` mode.
        higher_is_better: By default its own attribute of that name, or else what a trial on noise shows.

    Returns:
        The `Metric` that `get` now gives for `name`.

    Examples:
        >>> mae = register("mae", lambda x, y: (x - y).abs().mean(), higher_is_better=False)
        >>> mae(torch.full((8, 8), 51, dtype=torch.uint8), torch.zeros(8, 8))
        tensor(0.2000)
    """
    if not isinstance(name, str) or not name.strip() or "," in name:
        raise ValueError(f"name must be text without a comma, got {name!r}")
    check_free(name)
    _TABLE[name] = from_external(ExternalMetric(name, metric), higher_is_better)
    return _TABLE[name]


def _pairwise_by_vectors(name: str, queries: Tensor, gallery: Tensor, options: dict[str, Any]) -> Tensor:
    data_range = options.pop("data_range", None)
    options = {option: value for option, value in options.items() if option not in ("mask", "target_mask")}
    first, second = prepare(queries, data_range, name="queries"), prepare(gallery, data_range, name="gallery")
    descriptor = describe_pair(TEXTURE_TABLE[name].describe, first, second, options)
    channels = {queries.shape[1], gallery.shape[1]}
    if descriptor.colour and len(channels) > 1 and channels != {1, 3}:
        raise ValueError(f"queries have {queries.shape[1]} channels and gallery images {gallery.shape[1]}")
    vectors = descriptor.vectors(first, like=gallery), descriptor.vectors(second, like=queries)
    return compare_all(descriptor, *vectors)


def _can_hold_features(queries: Tensor, gallery: Tensor, options: dict[str, Any]) -> bool:
    """Whether a metric on a network can take all pairs with features that it finds once."""
    is_plain = not any(isinstance(value, Tensor) or callable(value) for value in options.values())
    fits = gallery.ndim == 4 and gallery.shape[2] * gallery.shape[3] <= NETWORKS["vgg"].tile_pixels
    return is_plain and fits and queries.device == gallery.device and not needs_gradient(queries, gallery)


def pairwise(name: str, queries: Tensor, gallery: Tensor, **options: Any) -> Tensor:
    """Score every gallery image, as the input, against every query, as the reference.

    Without gradients, memory does not grow with Q · G. A texture metric extracts each image's features once, and one on
    a network seldom more.

    Args:
        name: One of `names`.
        queries, gallery: Batches of Q and of G images or volumes. A single image counts as a batch of one. Their sizes
            may differ only for a texture metric on whole images.
        **options: The metric's own. A mask among them must be one that all pairs share.

    Returns:
        The (Q, G) scores.

    Examples:
        >>> gallery = torch.tensor([0.01, 0.1, 1]).view(3, 1, 1, 1).expand(3, 1, 8, 8)
        >>> pairwise("psnr", torch.zeros(8, 8), gallery).round().int().tolist()
        [[40, 20, 0]]
    """
    metric = get(name)
    queries, gallery = as_batch("queries", queries, volumes=True), as_batch("gallery", gallery, volumes=True)
    if name in TEXTURE_TABLE and all(options.get(option) is None for option in ("window_size", "mask", "target_mask")):
        return _pairwise_by_vectors(name, queries, gallery, options)
    if queries.shape[1:] != gallery.shape[1:]:
        raise ValueError(
            f"queries are {times(queries.shape[1:])} and gallery images are {times(gallery.shape[1:])}; "
            "they must have the same shape"
        )
    if len(queries) == 0:
        return metric(gallery[:0], queries, **options).new_empty((0, len(gallery)))
    if metric.needs_weights and len(gallery) and _can_hold_features(queries, gallery, options):
        check_names(name, options, metric.options)
        data_range = options.pop("data_range", None)
        return perceptual.ON_NETWORKS[name](**options).pairwise(queries, gallery, data_range)
    parts = gallery.split(max(_PAIRWISE_VALUES // queries[0].numel(), 1))
    return torch.stack([torch.cat([metric(part, query, **options) for part in parts]) for query in queries.split(1)])
