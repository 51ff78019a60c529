"""The mean of a metric over the batches of an epoch, and over ranks."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch import distributed as dist

from torchsim import metrics
from torchsim.core.modules import check_options

if TYPE_CHECKING:
    import torchmetrics


class Accumulator:
    """The mean score of all images seen. Its state is three numbers, and updating reads nothing back from the device.

    Examples:
        >>> mean = Accumulator("psnr")
        >>> _ = mean.update(torch.full((3, 1, 8, 8), 0.1), torch.zeros(3, 1, 8, 8))
        >>> _ = mean.update(torch.ones(8, 8), torch.zeros(8, 8))
        >>> mean.compute()
        tensor(15.)
    """

    def __init__(self, metric: str, **options: Any) -> None:
        self.metric, self.options = metrics.get(metric), options
        check_options(self.metric.name, self.metric.function, options, self.metric.options)
        self.reset()

    def reset(self) -> None:
        """Forget all images."""
        # A scalar on the CPU can be added to a tensor on any device.
        self._sum = self._lost = torch.zeros((), device="cpu")
        self._count = 0

    def update(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        """Add a batch. Returns its scores, detached."""
        with torch.no_grad():
            scores = self.metric(input, target, **{**self.options, **options})
        # Kahan's summation keeps the digits of a long epoch without float64, which some devices lack.
        addend = scores.sum() + self._lost
        total = self._sum + addend
        self._sum, self._lost = total, (addend - (total - self._sum)).nan_to_num(0, 0, 0)
        self._count += scores.numel()
        return scores

    def compute(self, *, sync: bool = True, group: "dist.ProcessGroup | None" = None) -> Tensor:
        """The mean, or NaN if there were no images.

        Under `torch.distributed` it is the mean over the ranks of `group`, which must all call, unless `sync` is False.
        """
        states = [(float(self._sum) + float(self._lost), self._count)]
        if sync and dist.is_available() and dist.is_initialized():
            mine, states = states[0], states * dist.get_world_size(group)
            dist.all_gather_object(states, mine, group)
        total, count = map(sum, zip(*states, strict=True))
        return self._sum.new_tensor(total / count if count else torch.nan)


def as_torchmetric(metric: str, **options: Any) -> "torchmetrics.Metric":
    """A `torchmetrics.Metric` for the mean of any metric, as Lightning logs it. It needs the extra "torchmetrics"."""
    try:
        from torchsim.evaluate.adapter import named_class
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"as_torchmetric needs torchmetrics ({error}); pip install torchmetrics") from error
    return named_class(metric)(metric, options)
