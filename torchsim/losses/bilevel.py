"""The bilevel losses. Floats are probabilities, as after a sigmoid or a softmax, and each channel is its own mask.

The target may be masks of the same shape, or each pixel's class. On 0 and 1 each loss agrees with its exact metric.

APE is the adjusted percentage error, GH the gradient histogram, and IoU the intersection over the union.

Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis, section 2.2 and chapter 8
"""

from typing import Any, Literal

from torch import Tensor

from torchsim.bilevel.measures import evaluate
from torchsim.bilevel.scores import MEASURES
from torchsim.bilevel.windows import Foreground, WindowSize
from torchsim.core.images import DataRange
from torchsim.losses.base import BuiltinLoss


class _BilevelLoss(BuiltinLoss):
    window_size: WindowSize = 32
    stride: int | None = None
    ignore_index: int | None = None
    include_background: bool = True
    classes: int | None = None
    softness: float | None = None
    threshold: float | None = None
    data_range: DataRange = None

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        measure = MEASURES[self.metric]
        scores = evaluate(measure, input, target, probabilities=True, **options)
        return measure.best - scores if measure.best else scores


class PercentageErrorLoss(_BilevelLoss):
    """`bilevel.percentage_error`: the mean absolute error of the probabilities.

    Args:
        window_size: The side of a window, or None for the whole image.
        ignore_index: The value in the target, such as 255, that marks pixels to leave out.
        softness: For grey input that is not probabilities: the width of a sigmoid about `threshold`.
        stride, include_background, classes, threshold, data_range: See `torchsim.bilevel.BilevelOptions`.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "percentage_error"


class APELoss(_BilevelLoss):
    """`bilevel.ape`: the mean of the error rates in the target's foreground and background.

    Args:
        variant: "plain", "dilated" to grow the foreground by a pixel, or "foreground" for all errors over its size.
        foreground: The target's "minority" colour in each window, or always 0 or 1.
        window_size: The side of a window, or None for the whole image.
        ignore_index: The value in the target, such as 255, that marks pixels to leave out.
        softness: For grey input that is not probabilities: the width of a sigmoid about `threshold`.
        stride, include_background, classes, threshold, data_range: See `torchsim.bilevel.BilevelOptions`.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "ape"

    variant: Literal["plain", "dilated", "foreground"] = "plain"
    foreground: Foreground = "minority"


class GradientHistogramLoss(_BilevelLoss):
    """`bilevel.gradient_histogram`. It sees only which way contours run, so use it beside another loss.

    Args:
        variant: "product", "divergence" or "weighted", for GH¹ to GH³.
        window_size: The side of a window, or None for the whole image.
        ignore_index: The value in the target, such as 255, that marks pixels to leave out.
        softness: For grey input that is not probabilities: the width of a sigmoid about `threshold`.
        stride, include_background, classes, threshold, data_range: See `torchsim.bilevel.BilevelOptions`.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "gradient_histogram"
    blind_spots = ("position", "negation")

    variant: Literal["product", "divergence", "weighted"] = "divergence"


class APEGHLoss(_BilevelLoss):
    """`bilevel.ape_gh`: bad if either the pixels or the contours are.

    Args:
        exponents: The powers of the two similarities.
        foreground: The target's "minority" colour in each window, or always 0 or 1.
        window_size: The side of a window, or None for the whole image.
        ignore_index: The value in the target, such as 255, that marks pixels to leave out.
        softness: For grey input that is not probabilities: the width of a sigmoid about `threshold`.
        stride, include_background, classes, threshold, data_range: See `torchsim.bilevel.BilevelOptions`.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "ape_gh"

    exponents: tuple[float, float] = (0.2, 0.4)
    foreground: Foreground = "minority"


class OverlapLoss(_BilevelLoss):
    """1 − `bilevel.overlap`. With `window_size=None` and `foreground=1` it is the usual soft Dice loss.

    Where the target has no foreground, the loss is about the largest probability, so false positives train away.

    Args:
        index: "dice", "jaccard" for IoU, or another of those of `bilevel.overlap`.
        foreground: The target's "minority" colour in each window, or always 0 or 1.
        window_size: The side of a window, or None for the whole image.
        ignore_index: The value in the target, such as 255, that marks pixels to leave out.
        softness: For grey input that is not probabilities: the width of a sigmoid about `threshold`.
        stride, include_background, classes, threshold, data_range: See `torchsim.bilevel.BilevelOptions`.
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
    """

    metric = "overlap"

    index: str = "dice"
    foreground: Foreground = "minority"

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        if options.get("index") == "kulczynski_1":
            raise ValueError('the index "kulczynski_1" has no bound to make a loss of; "jaccard" ranks the same way')
        return super().per_image(input, target, **options)
