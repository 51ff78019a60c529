"""What all losses share."""

from typing import Any, ClassVar, Literal

from torch import Tensor

from torchsim import metrics
from torchsim.core.checks import check_choice
from torchsim.core.modules import Configured


class Loss(Configured):
    """The base of all losses: `loss(input, target)`, with the options of its metric fixed at construction.

    Args:
        reduction: "mean" or "sum" over the batch, or "none" for one loss an image.
        **options: Options of the metric. Those that change with each batch, such as `mask`, can go to the call.
    """

    metric: ClassVar[str]

    def __init__(self, *, reduction: Literal["mean", "sum", "none"] = "mean", **options: Any) -> None:
        super().__init__(options, self.known_options())
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.reduction = reduction

    def known_options(self) -> tuple[str, ...]:
        """The names of the options."""
        return metrics.get(self.metric).options

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        """The loss of each image: by default, how far its score falls short of the best."""
        metric = metrics.get(self.metric)
        score = metric.function(input, target, **options)
        return metric.best - score if metric.higher_is_better else score - metric.best

    def forward(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        losses = self.per_image(input, target, **self.merged(options))
        return losses if self.reduction == "none" else losses.mean() if self.reduction == "mean" else losses.sum()

    def extra_repr(self) -> str:
        return f"reduction={self.reduction!r}, {super().extra_repr()}".rstrip(", ")
