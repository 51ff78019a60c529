"""The texture losses. They compare the statistics of whole images, so none sees where anything lies.

STSIM is the structural texture similarity, SCD the subband contrast distribution, LRI the local radius index, LBP local
binary patterns and LEBC locally enhanced binary coding. RI marks a rotation-invariant form. The modules of
`torchsim.texture` name their papers.

`SlicedWassersteinLoss` has blocks of pixels in place of the network's features of Heitz et al. (2021), "A sliced
Wasserstein loss for neural texture synthesis", https://arxiv.org/abs/2006.07229
"""

from typing import Any, Literal, cast

import torch
from torch import Tensor

from torchsim.core.checks import check_number
from torchsim.core.colour import grey, grey_pair
from torchsim.core.images import DataRange, prepare
from torchsim.losses.base import BuiltinLoss
from torchsim.texture.artefacts import excess_roughness, roughness
from torchsim.texture.descriptors import Descriptor, describe_pair
from torchsim.texture.lri import Threshold
from torchsim.texture.metrics import TABLE
from torchsim.texture.metrics.wasserstein import compare_blocks
from torchsim.transforms.borders import pad


def _extended(descriptor: Descriptor, planes: Tensor, guard: float) -> Tensor:
    """The metrics count pixels near the border less or not at all, and training would fill those with outliers."""
    return pad(planes, [(descriptor.margin, descriptor.margin)] * 2, "reflect") if guard else planes


def _summary(descriptor: Descriptor, planes: Tensor, guard: float) -> Tensor:
    """All that a loss needs of its target: the metric's vectors, and then for a guard the roughness."""
    vectors = descriptor.extract(_extended(descriptor, planes, guard))
    return torch.cat([vectors, roughness(planes)], 1) if guard else vectors


class _TextureLoss(BuiltinLoss):
    """A loss on the luma's statistics, with a guard against artefacts. `softness` is the default for that option."""

    softness = cast("float | None", None)  # Without an annotation, since only some of them have the option.

    data_range: DataRange = None

    def merged(self, options: dict[str, Any]) -> dict[str, Any]:
        is_given = "softness" in self.options or self.softness is None
        return super().merged(options if is_given else {"softness": self.softness, **options})

    def _settle(self, options: dict[str, Any]) -> tuple[float, DataRange]:
        """Take the guard and the range out of the options, which leaves those of the metric."""
        if self.softness is not None and options.setdefault("softness", self.softness) is None:
            raise ValueError("softness must be positive in a loss; the exact features have no gradient")
        return check_number("guard", options.pop("guard", 0), 0), options.pop("data_range", None)

    def _features(self, target: Tensor, **options: Any) -> Tensor | None:
        guard, data_range = self._settle(options)
        if options.get("window_size") is not None:
            return None
        y = grey(target, data_range, "target")
        return _summary(TABLE[self.metric].describe(y.span, **options), y.data, guard)

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        features = options.pop("features", None)
        guard, data_range = self._settle(options)
        x, y = grey_pair(input, target, data_range, expand=False)
        if options.get("window_size") is not None:  # Sliding windows give no features to keep.
            losses = 1 - TABLE[self.metric].function(x.data[:, None], y.data[:, None], data_range=1, **options)
            allowed = roughness(y.data) if guard else None
        else:
            descriptor = describe_pair(TABLE[self.metric].describe, x, y, options)
            features = _summary(descriptor, y.data, guard) if features is None else features
            wanted, allowed = features[:, : descriptor.length], features[:, descriptor.length :]
            compare = descriptor.compare if descriptor.loss is None else descriptor.loss
            losses = descriptor.against(_extended(descriptor, x.data, guard), wanted, compare)
        if guard and allowed is not None:
            losses = losses + guard * excess_roughness(roughness(x.data), allowed)
        return x.shaped(losses)


class SlicedWassersteinLoss(BuiltinLoss):
    """`texture.sliced_wasserstein`: the loss that grows real textures. It sees colour, and takes any two sizes.

    In training mode each new input gets new directions, so that none is left unconstrained. They follow from the
    input's own pixels, so the loss holds no state, leaves the global generator alone, and is safe to checkpoint.

    Args:
        block: The side of a block.
        scales: How many scales. The defaults need 33×33 pixels.
        directions: How many directions at each scale.
        seed: Decides the directions, together with the input if they are redrawn.
        redraw: False keeps the metric's own directions, as `eval()` does. L-BFGS and `gradcheck` need that.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "sliced_wasserstein"
    blind_spots = ("position",)

    block: int = 5
    scales: int = 4
    directions: int = 32
    seed: int = 0
    redraw: bool = True
    data_range: DataRange = None

    def _features(self, target: Tensor, **options: Any) -> Tensor | None:
        del options["redraw"]
        y = prepare(target, options.pop("data_range", None), name="target")
        return TABLE[self.metric].describe(y.span, **options).vectors(y, like=target)

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        redraw = options.pop("redraw") and self.training
        return compare_blocks(input, target, redraw=redraw, **options)


class STSIMLoss(_TextureLoss):
    """1 − `stsim`.

    Args:
        scales, orientations: The shape of the steerable pyramid.
        window_size: Compare sliding windows of this side in each band, in place of whole bands.
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "stsim"
    blind_spots = ("position", "brightness", "negation", "colour")

    scales: int = 3
    orientations: int = 4
    window_size: int | None = None
    guard: float = 0.1


class STSIM2Loss(_TextureLoss):
    """1 − `stsim2`.

    Args:
        scales, orientations: The shape of the steerable pyramid.
        window_size: Compare sliding windows of this side in each band, in place of whole bands.
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "stsim2"
    blind_spots = ("position", "brightness", "negation", "colour")

    scales: int = 3
    orientations: int = 4
    window_size: int | None = None
    guard: float = 0.1


class SCDLoss(_TextureLoss):
    """−ln `scd`, since the product itself is too near 0 to descend when the images differ much.

    Args:
        estimated: Use differences between pixels in place of steerable bands, which is faster.
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "scd"
    blind_spots = ("position", "brightness", "negation", "colour")

    estimated: bool = False
    guard: float = 1


class RISCDLoss(_TextureLoss):
    """−ln `ri_scd`.

    Args:
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "ri_scd"
    blind_spots = ("position", "brightness", "contrast", "negation", "colour", "rotation")

    guard: float = 1


class LRILoss(_TextureLoss):
    """The soft `lri_distance`.

    Args:
        kind: "a" for the widths of texture elements, or "d" for the distances between edges.
        radius, threshold, edge_share: What makes an edge, and how far to look for one. See `texture.lri_indices`.
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        softness: The width of the sigmoid that stands for each comparison, as a share of the image's deviation.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "lri_distance"
    blind_spots = ("position", "brightness", "contrast", "colour")

    kind: Literal["a", "d"] = "a"
    radius: int = 4
    threshold: Threshold = None
    edge_share: float = 0.3
    guard: float = 0.1
    softness: float = 0.1


class RILRILoss(_TextureLoss):
    """The soft `ri_lri_distance`.

    Args:
        radius, threshold, edge_share: What makes an edge, and how far to look for one. See `texture.lri_indices`.
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        softness: The width of the sigmoid that stands for each comparison, as a share of the image's deviation.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "ri_lri_distance"
    blind_spots = ("position", "brightness", "contrast", "negation", "colour", "rotation")

    radius: int = 4
    threshold: Threshold = None
    edge_share: float = 0.3
    guard: float = 0.1
    softness: float = 0.1


class LBPLoss(_TextureLoss):
    """The soft `lbp_distance`.

    Args:
        points, radius, interpolate: The circle of samples about each pixel. See `texture.lbp_codes`.
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        softness: The width of the sigmoid that stands for each comparison, as a share of the image's deviation.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "lbp_distance"
    blind_spots = ("position", "brightness", "contrast", "negation", "colour", "rotation")

    points: int = 8
    radius: float = 1
    interpolate: bool = False
    guard: float = 0.1
    softness: float = 0.05


class LEBCLoss(_TextureLoss):
    """The soft `lebc_distance`.

    Args:
        orientation: Take the strongest at each "pixel", or one for the whole "image".
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        softness: The width of the sigmoid that stands for each comparison, as a share of the image's deviation.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "lebc_distance"
    blind_spots = ("position", "brightness", "contrast", "colour", "rotation")

    orientation: Literal["pixel", "image"] = "pixel"
    guard: float = 0.1
    softness: float = 0.03


class LRIPlusLoss(_TextureLoss):
    """p₁√LRI + p₂√LBP + p₃√(−ln SCD / 10) + |μx − μy|, with soft histograms.

    The product in `lri_plus` vanishes with any one factor. This sum keeps pulling on them all.

    Args:
        variant: "a" has LRI-A and SCD, "b" the faster estimated SCD, and "c" LRI-D.
        radius, threshold, edge_share: What makes an edge, and how far to look for one. See `texture.lri_indices`.
        exponents: The weights p₁ to p₃.
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        softness: The width of the sigmoid that stands for each comparison, as a share of the image's deviation.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "lri_plus"
    blind_spots = ("position", "colour")

    variant: Literal["a", "b", "c"] = "a"
    radius: int = 4
    threshold: Threshold = None
    edge_share: float = 0.3
    exponents: tuple[float, float, float] = (1, 1.1, 1.2)
    guard: float = 1
    softness: float = 0.1


class RILRIPlusLoss(_TextureLoss):
    """p₁√RI-LRI + p₂√LBP + p₃√(−ln RI-SCD / 10), with soft histograms.

    Args:
        radius, threshold, edge_share: What makes an edge, and how far to look for one. See `texture.lri_indices`.
        exponents: The weights p₁ to p₃.
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        softness: The width of the sigmoid that stands for each comparison, as a share of the image's deviation.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "ri_lri_plus"
    blind_spots = ("position", "brightness", "contrast", "negation", "colour", "rotation")

    radius: int = 4
    threshold: Threshold = None
    edge_share: float = 0.3
    exponents: tuple[float, float, float] = (0.7, 0.4, 1.3)
    guard: float = 1
    softness: float = 0.1


class STSIMMLoss(_TextureLoss):
    """`texture.stsim_m`. It needs `variances`, so it has no place in the table of names.

    Args:
        variances: The (82,) result of `texture.stsim_variances`. It can also go to each call.
        guard: The weight of a penalty on lone pixels and checkerboards. With 0 the loss is the bare statistic.
        data_range: A width, or (low, high). By default 1 for floats and 255 for uint8.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "stsim_m"
    blind_spots = ("position", "negation", "colour")

    variances: Tensor | None = None
    guard: float = 10
