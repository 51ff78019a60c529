"""The bilevel losses. Floats are probabilities, as after a sigmoid. On 0 and 1 each agrees with its exact metric."""

from typing import Any

from torch import Tensor

from torchsim.bilevel.scores import evaluate
from torchsim.losses.base import Loss


class _BilevelLoss(Loss):
    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return evaluate(self.metric, input, target, True, True, **options)


class PercentageErrorLoss(_BilevelLoss):
    """`bilevel.percentage_error`."""

    metric = "percentage_error"


class APELoss(_BilevelLoss):
    """`bilevel.ape`."""

    metric = "ape"


class GradientHistogramLoss(_BilevelLoss):
    """`bilevel.gradient_histogram`, on the expected counts."""

    metric = "gradient_histogram"


class APEGHLoss(_BilevelLoss):
    """`bilevel.ape_gh`."""

    metric = "ape_gh"


class OverlapLoss(_BilevelLoss):
    """1 − `bilevel.overlap`. With `window_size=None` and `foreground=1` it is the usual soft Dice loss."""

    metric = "overlap"

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        if options.get("index") == "kulczynski_1":
            raise ValueError('the index "kulczynski_1" has no bound to make a loss of; "jaccard" ranks the same way')
        return 1 - super().per_image(input, target, **options)
