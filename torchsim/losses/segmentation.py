"""The losses of segmentation networks. They take logits, and each pixel's class or a mask for each channel.

Milletari, Navab and Ahmadi (2016), "V-Net: fully convolutional neural networks for volumetric medical image
segmentation", https://arxiv.org/abs/1606.04797

Salehi, Erdogmus and Gholipour (2017), "Tversky loss function for image segmentation using 3D fully convolutional deep
networks", https://arxiv.org/abs/1706.05721

Karimi and Salcudean (2019), "Reducing the Hausdorff distance in medical image segmentation with convolutional neural
networks", https://arxiv.org/abs/1904.10030
"""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchsim.bilevel.distances import Spacing, check_spacing, distance_transform
from torchsim.core.checks import (
    TooSmallError,
    check_choice,
    check_integer,
    check_number,
    check_numbers,
    per_axis,
    times,
)
from torchsim.core.constants import constant
from torchsim.core.images import as_batch, check_tensor, refuse_video
from torchsim.core.modules import check_names
from torchsim.core.numerics import compute_dtype
from torchsim.core.ranges import check_probabilities
from torchsim.core.tracing import holds_values, is_among
from torchsim.kernels.dice.ops import has_labels
from torchsim.kernels.formulas.ops import formula
from torchsim.losses.base import BuiltinLoss
from torchsim.losses.class_sums import Activation, activate, class_sums, has_strays, read_target

Weight = Sequence[float] | Tensor | None


def _check_switch(name: str, value: object) -> None:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def _batches(input: Tensor, target: Tensor, activation: Activation, ignore_index: int | None) -> tuple[Tensor, Tensor]:
    """The (N, C, ...) input, and its (N, 1, ...) labels or (N, C, ...) masks."""
    x = as_batch("input", input, volumes=True)
    lacks_channel = check_tensor("target", target).ndim == input.ndim - 1 >= 3
    y = target.unsqueeze(1) if lacks_channel else target
    y = y[(None,) * (4 - y.ndim)] if y.ndim < 4 else y
    classes = x.shape[1]
    if y.shape[2:] != x.shape[2:] or not is_among(y.shape[1], 1, classes) or not is_among(y.shape[0], 1, x.shape[0]):
        raise ValueError(
            f"input is {times(input.shape)} and target is {times(target.shape)}; the target must have the input's "
            "shape, or as labels one channel or none, and may be a batch of one"
        )
    if x.device != y.device:
        raise ValueError(f"input is on {x.device} and target is on {y.device}; move them to one device")
    if activation is None:
        check_probabilities("input", x, 0, 1)
    elif not x.is_floating_point():
        raise TypeError(f"input must be floats, as logits are, got {x.dtype}; for masks pass activation=None")
    if activation == "softmax" and classes == 1:
        raise TooSmallError('input has one channel, whose softmax is always 1; pass activation="sigmoid"')
    if ignore_index is not None and y.shape[1] > 1 and 0 <= ignore_index < classes:
        raise ValueError(f"ignore_index is the class {ignore_index}, so target must be labels; pass target.argmax(1)")
    if holds_values(x):  # A subclass such as MONAI's would copy its metadata at every op.
        x, y = [image if type(image) is Tensor else image.as_subclass(Tensor) for image in (x, y)]
    return x, y.expand(x.shape[0], *y.shape[1:])


def _refuse_strays(x: Tensor, y: Tensor, ignore_index: int | None) -> None:
    """Name a value that the target may not hold."""
    advice = "pass ignore_index if it marks pixels to leave out"
    read, kept = read_target(x, y.detach(), ignore_index)
    if has_labels(x, y):
        label = y.double()[(read != y.double()) & (True if kept is None else kept)][0]
        raise ValueError(f"target has the label {label:g}, but the classes are 0 to {x.shape[1] - 1}; {advice}")
    masks = read.nan_to_num(0.5).flatten()
    value = masks[(masks - 0.5).abs().argmax()]
    if not 0 <= value <= 1:
        raise ValueError(
            f"target has the input's channels, so it must be masks from 0 to 1, but it holds {value:g}; {advice}"
        )


def _class_weights(weight: Weight, counts: tuple[int, ...], like: Tensor) -> Tensor | None:
    if weight is None:
        return None
    if not isinstance(weight, Tensor):
        weight = constant(check_numbers("weight", weight, None), like)
    elif weight.device != like.device:
        raise ValueError(f"input is on {like.device} and weight is on {weight.device}; move them to one device")
    elif weight.is_cpu and holds_values(weight) and (weight < 0).any():
        raise ValueError(f"weight must be at least 0, got {weight.tolist()}")
    if weight.ndim != 1 or not is_among(weight.shape[0], *counts):
        raise TooSmallError(f"weight must hold a number for each of the {counts[0]} classes, got {times(weight.shape)}")
    return weight.to(like.dtype)


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """For a numerator that is 0 where the denominator is."""
    return numerator / denominator.masked_fill(denominator == 0, 1)


def _over_classes(losses: Tensor, weight: Tensor | None, reduction: str) -> Tensor:
    """As in MONAI, a lone class takes no weight, and "sum" adds up the classes too."""
    scored = losses.shape[-1]
    if weight is not None and scored > 1:
        losses = losses * weight[..., -scored:]
    return losses.sum(-1) if reduction == "sum" else losses.mean(-1)


@formula(axes=2)
def _dice(sums: Tensor, usual: Tensor, *rest: Any, first: int, reduction: str) -> Tensor:
    """From each image's `class_sums`, and those that count its pixels. Any (1, C) weights precede the numbers."""
    *weights, alpha, beta, above, below, cross_entropy = rest
    weight = weights[0] if weights else None
    predicted, actual, shared, *entropy = sums.unbind(1)
    errors = alpha * (predicted - shared) + beta * (actual - shared) + below
    losses = _ratio(errors - above, shared + errors)
    losses = _over_classes(losses[:, first:] if first else losses, weight, reduction)
    if not entropy:
        return losses
    # Each image's share of torch's `cross_entropy`, or of `binary_cross_entropy_with_logits`.
    total = (entropy[0] if weight is None else entropy[0] * weight).sum(1)
    if len(entropy) == 1:  # Labels under a softmax.
        count = (usual[:, 1] if weight is None else usual[:, 1] * weight).sum(1)
    elif len(entropy) == 2:  # Masks under a softmax.
        count = usual[:, 4].mean(1)
    else:
        total, count = total + entropy[1].sum(1), usual[:, 5].sum(1)
    return losses + cross_entropy * (total if reduction == "sum" else _ratio(total, count))


class _SegmentationLoss(BuiltinLoss):
    activation: Literal["softmax", "sigmoid"] | None = "softmax"
    include_background: bool = True
    weight: Sequence[float] | Tensor | None = None
    ignore_index: int | None = None

    def _checked(self, options: dict[str, Any]) -> dict[str, Any]:
        """Every option: those of one call over the module's, over the defaults."""
        options = {**type(self)._defaults, **self.merged(options)}
        check_names(type(self).__name__, options, type(self)._defaults)
        if options["activation"] is not None:
            check_choice("activation", options["activation"], ("softmax", "sigmoid"))
        _check_switch("include_background", options["include_background"])
        if options["weight"] is not None and not isinstance(options["weight"], Tensor):
            check_numbers("weight", options["weight"], None)
        if options["ignore_index"] is not None:
            check_integer("ignore_index", options["ignore_index"], -(2**63))
        return options


class DiceLoss(_SegmentationLoss):
    """The soft Dice or Tversky loss, with or without cross-entropy: MONAI's `DiceLoss`, `TverskyLoss` and `DiceCELoss`.

    The input is (N, C, H, W) or (N, C, D, H, W). The target is whole labels of any type, with one channel or none, or
    masks of the input's shape. No one-hot tensor of the labels is kept.

    Args:
        activation: "softmax" for classes that exclude each other, "sigmoid" for masks, or None for probabilities.
        batch: Whether to pool each class's pixels over the batch. The loss is then one number under any `reduction`.
        include_background: Whether class 0 counts in the Dice term. It always does in the cross-entropy.
        weight: A factor for each class, in both terms. Without cross-entropy it may omit a background that is left out.
        ignore_index: The value in the target, such as 255, that marks pixels to leave out.
        alpha, beta: Tversky's weights of false positives and of false negatives. If one is given, the other is 0.5.
        cross_entropy: The weight of that term. Under "sigmoid" it is binary, and `weight` is that of the positives.
        smooth: What is added to the numerator and the denominator: one number, or one for each.
        reduction: "mean", "sum" over images, classes and the cross-entropy's pixels, or "none" for one mean an image.

    Examples:
        >>> import torch
        >>> DiceLoss(cross_entropy=1)(torch.zeros(1, 2, 2, 2), torch.tensor([[[0, 0], [1, 1]]]))
        tensor(1.1931)
    """

    metric = "dice"
    _replays = False

    batch: bool = False
    alpha: float | None = None
    beta: float | None = None
    cross_entropy: float = 0.0
    smooth: float | tuple[float, float] = 1e-5

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        options = self._checked(options)
        activation, ignore_index, alpha, beta = [
            options[name] for name in ("activation", "ignore_index", "alpha", "beta")
        ]
        _check_switch("batch", options["batch"])
        above, below = check_numbers("smooth", per_axis("smooth", options["smooth"], 2), 2)
        if alpha is None and beta is None:  # Dice's fraction is Tversky's with both parts doubled.
            above, below = above / 2, below / 2
        alpha = 0.5 if alpha is None else check_number("alpha", alpha, 0)
        beta = 0.5 if beta is None else check_number("beta", beta, 0)
        entropy = check_number("cross_entropy", options["cross_entropy"], 0)
        if entropy > 0 and activation is None:
            raise ValueError('cross_entropy needs logits; pass them, with activation="softmax" or "sigmoid"')
        x, y = _batches(input, target, activation, ignore_index)
        classes = x.shape[1]
        first = 0 if options["include_background"] or classes == 1 else 1

        sums = class_sums(x, y, activation, ignore_index, entropy > 0)
        if y.is_cpu and holds_values(y) and math.isnan(sums.detach()[:, 1].sum()):
            _refuse_strays(x, y, ignore_index)
        weight = _class_weights(options["weight"], (classes,) if entropy > 0 else (classes, classes - first), sums)
        sums = sums.sum(0, keepdim=True) if options["batch"] else sums
        usual = sums.detach().mean(0, keepdim=True) if entropy > 0 and self.reduction == "mean" else sums.detach()
        weights = [] if weight is None else [weight[None]]
        losses = _dice(sums, usual, *weights, alpha, beta, above, below, entropy, first=first, reduction=self.reduction)
        return losses[0] if options["batch"] or input.ndim < 4 else losses


def _boundary_distances(masks: Tensor, kept: Tensor | None, steps: tuple[float, ...]) -> Tensor:
    """From each pixel to the nearest of the other kind that is kept. It is infinite where there is none."""
    sides = [masks, ~masks] if kept is None else [masks | ~kept, ~masks | ~kept]
    inside, outside = distance_transform(torch.cat(sides, 1), steps).chunk(2, 1)
    return inside + outside


def _costs(guess: Tensor, truth: Tensor, kept: Tensor | None, steps: tuple[float, ...], exponent: float) -> Tensor:
    """The weight of each pixel's squared error."""
    to_guess, to_truth = [_boundary_distances(masks, kept, steps) for masks in (guess, truth)]
    diagonal = math.sqrt(sum([(step * side) ** 2 for step, side in zip(steps, guess.shape[2:], strict=True)]))
    to_truth = to_truth.masked_fill((to_guess == math.inf) & (to_truth == math.inf) & (guess != truth), diagonal)
    costs = to_guess.nan_to_num(posinf=0) ** exponent + to_truth.nan_to_num(posinf=0) ** exponent
    return costs if kept is None else costs * kept


class HausdorffLoss(_SegmentationLoss):
    """Squared errors, weighted by their distances from both boundaries: MONAI's `HausdorffDTLoss`.

    It takes the inputs of `DiceLoss`. Use it beside that loss, with a small factor, since it is in units of `spacing`
    to the power `exponent`. A mask that is empty or full has no boundary, and adds no distance. Where one side is empty
    and the other full, the distance is the image's diagonal.

    Args:
        activation: "softmax" for classes that exclude each other, "sigmoid" for masks, or None for probabilities.
        include_background: Whether class 0 counts.
        weight: A factor for each class. It may omit a background that is left out.
        ignore_index: The value in the target, such as 255, that marks pixels to leave out. They make no boundary.
        spacing: The distance between neighbouring pixels, or one for each axis. By default it is 1.
        exponent: The power of the distances, which is the paper's α.
        reduction: "mean" or "sum" over images and classes, or "none" for one mean an image.

    Examples:
        >>> import torch
        >>> HausdorffLoss(activation=None)(torch.tensor([[1.0, 1, 1, 0]]), torch.tensor([[1, 0, 0, 0]]))
        tensor(2.5000)
    """

    metric = "hausdorff"

    spacing: Spacing = None
    exponent: float = 2.0

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        options = self._checked(options)
        activation, ignore_index, spacing = options["activation"], options["ignore_index"], options["spacing"]
        exponent = check_number("exponent", options["exponent"], 0, exclusive=True)
        steps = check_spacing(spacing, max(check_tensor("input", input).ndim - 2, 2))
        x, y = _batches(input, target, activation, ignore_index)
        if x.ndim == 5 and (spacing is None or isinstance(spacing, (int, float))):
            refuse_video(x, "give spacing for each axis")
        classes, axes, dtype = x.shape[1], tuple(range(2, x.ndim)), compute_dtype(x, y)
        first = 0 if options["include_background"] or classes == 1 else 1

        p = activate(x, activation, dtype)[:, first:]
        q, kept = read_target(x, y, ignore_index)
        is_spoilt = has_strays(y, q, kept)
        if y.is_cpu and holds_values(y) and is_spoilt.any():
            _refuse_strays(x, y, ignore_index)
        if has_labels(x, y):
            q = truth = q == torch.arange(first, classes, device=x.device).view(-1, *[1] * len(axes))
        else:
            q, kept = q[:, first:], None if kept is None else kept[:, first:]
            truth = q > 0.5
        weights = _class_weights(options["weight"], (classes, classes - first), p)

        totals = (_costs(p > 0.5, truth, kept, steps, exponent) * (p - q.to(dtype)).square()).sum(axes)
        means = totals / math.prod(x.shape[2:]) if kept is None else _ratio(totals, kept.sum(axes))
        losses = _over_classes(means, weights, self.reduction) * torch.where(is_spoilt, torch.nan, 1.0).to(dtype)
        return losses[0] if input.ndim < 4 else losses
