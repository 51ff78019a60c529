"""The mean of a metric over the batches of an epoch, and over ranks."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch import distributed as dist

from torchsim import metrics
from torchsim.bilevel.regions import ClassScores
from torchsim.core.extras import import_extra
from torchsim.core.modules import check_options
from torchsim.evaluate.repeated import ReplayedMetric
from torchsim.evaluate.run.ranks import from_all_ranks

if TYPE_CHECKING:
    import torchmetrics


class _KahanSum(NamedTuple):
    """Kahan's summation keeps the digits of a long epoch without float64, which some devices lack."""

    total: Tensor
    lost: Tensor

    def plus(self, values: Tensor) -> "_KahanSum":
        addend = values + self.lost
        total = self.total + addend
        return _KahanSum(total, (addend - (total - self.total)).nan_to_num(0, 0, 0))

    def read(self) -> Tensor:
        return self.total.cpu().double() + self.lost.cpu().double()


class _ClassTotals(NamedTuple):
    """For each class: the sum of its scores, the images that hold it, and its (C, 3) counts of pixels."""

    scores: _KahanSum
    images: Tensor
    pixels: Tensor

    def plus(self, found: ClassScores) -> "_ClassTotals":
        if self.images.ndim and len(self.images) != len(found.numbers):
            raise ValueError(
                f"this batch has {len(found.numbers)} classes, and the earlier ones had {len(self.images)}"
            )
        is_counted = (found.counts.sum(2) > 0) | found.spoilt[:, None]  # A spoilt image must show as NaN.
        scores = self.scores.plus(torch.where(is_counted, found.scores, 0).sum(0))
        return _ClassTotals(scores, self.images + is_counted.sum(0), self.pixels + found.counts.sum(0))


def _summed_over_ranks(parts: list[Tensor], sync: bool, group: "dist.ProcessGroup | None") -> list[Tensor]:
    if not (sync and dist.is_available() and dist.is_initialized()):
        return parts
    return [sum(others, first) for first, *others in zip(*from_all_ranks(parts, group), strict=True)]


class Accumulator:
    """The mean score of all images seen. Its state is a few numbers, and updating reads nothing back from the device.

    Images with nothing to score, as `Metric.is_empty` finds them, are left out of the mean and counted in `empty`.

    Examples:
        >>> mean = Accumulator("psnr")
        >>> _ = mean.update(torch.full((3, 1, 8, 8), 0.1), torch.zeros(3, 1, 8, 8))
        >>> _ = mean.update(torch.ones(8, 8), torch.zeros(8, 8))
        >>> mean.compute()
        tensor(15.)
    """

    def __init__(self, metric: str, **options: Any) -> None:
        self.metric = metrics.get(metric)
        self.options = options
        self._repeated = ReplayedMetric(self.metric)
        check_options(self.metric.name, self.metric.function, options, self.metric.options)
        self.reset()

    def reset(self) -> None:
        """Forget all images."""
        # A scalar on the CPU can be added to a tensor on any device.
        zero = torch.zeros((), device="cpu")
        none = torch.zeros((), dtype=torch.int64, device="cpu")
        self._sum = _KahanSum(zero, zero)
        self._count = self._empty = none
        self._empty_on_all_ranks: int | None = None
        self._classes = _ClassTotals(self._sum, images=none, pixels=none)

    @property
    def empty(self) -> int:
        """How many images had nothing to score: after `compute`, on all the ranks that it took, else on this one."""
        return int(self._empty) if self._empty_on_all_ranks is None else self._empty_on_all_ranks

    def update(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        """Add a batch. Returns its scores, detached."""
        options = {**self.options, **options}
        measure = self.metric.classes
        with torch.no_grad():
            if measure is None:
                scores = given = self._repeated(input, target, **options)
                is_empty = self.metric.is_empty(input, target, **options)
            else:
                per_class = options.pop("per_class", False)
                found = self._repeated.by_class(input, target, **options)
                scores, is_empty = found.means(measure.best), found.is_empty()
                given = found.shaped(measure.best, per_class=per_class)
                self._classes = self._classes.plus(found)
        self._sum = self._sum.plus(scores.masked_fill(is_empty, 0).sum())
        self._count = self._count + (~is_empty).sum()
        self._empty = self._empty + is_empty.sum()
        self._empty_on_all_ranks = None
        return given

    def compute(
        self,
        *,
        per_class: bool | None = None,
        pooled: bool = False,
        sync: bool = True,
        group: "dist.ProcessGroup | None" = None,
    ) -> Tensor:
        """The mean, or NaN if there were no images to score.

        Args:
            per_class: For a score of segmentations, give each class's mean over the images that hold it, or NaN if
                none does. By default it is as the option of that name says.
            pooled: For Dice and IoU, score each class by its counts summed over all images, and then take the mean
                over the classes that were seen. That is the mean IoU which benchmarks report for a data set.
            sync, group: Under `torch.distributed` it is over the ranks of `group`, which must all call, unless `sync`
                is False.

        Examples:
            >>> iou = Accumulator("iou", classes=2)
            >>> _ = iou.update(torch.tensor([[[0, 0]], [[0, 1]]]), torch.tensor([[[0, 0]], [[1, 1]]]))
            >>> iou.compute(), iou.compute(pooled=True), iou.compute(pooled=True, per_class=True)
            (tensor(0.6250), tensor(0.5833), tensor([0.6667, 0.5000]))
        """
        per_class = self.options.get("per_class", False) if per_class is None else per_class
        own = [self._sum.read(), self._count.cpu(), self._empty.cpu()]
        total, count, empty = _summed_over_ranks(own, sync, group)
        self._empty_on_all_ranks = int(empty)
        scores = self._class_scores(pooled, per_class, sync, group) if per_class or pooled else total / count
        return scores.to(self._sum.total)

    def _class_scores(self, pooled: bool, per_class: bool, sync: bool, group: "dist.ProcessGroup | None") -> Tensor:
        measure = self.metric.classes
        own = self._classes
        if measure is None or (pooled and measure.of_counts is None):
            raise ValueError(f"{self.metric.name} has no {'counts to pool' if pooled else 'score for each class'}")
        parts = [own.scores.read(), own.images.cpu(), own.pixels.cpu()]
        totals, images, pixels = _summed_over_ranks(parts, sync, group)
        if not pooled or images.ndim == 0:
            return totals / images
        assert measure.of_counts
        scores = measure.of_counts(pixels.double()).masked_fill(totals.isnan(), torch.nan)
        return scores if per_class else scores[images > 0].mean()


def as_torchmetric(metric: str, **options: Any) -> "torchmetrics.Metric":
    """Wrap a metric for torchmetrics, as Lightning logs it. It needs the extra "torchmetrics".

    Args:
        metric: One of `torchsim.metrics.names`.
        **options: The metric's own, but not `per_class`, and those of any `torchmetrics.Metric`, such as
            `sync_on_compute`. The metric's own, such as `mask`, can also go to each `update`.

    Returns:
        A `torchmetrics.Metric` whose `compute` gives the mean score of all images seen, as a scalar. Those with
        nothing to score are left out, and counted in its `empty`, as in an `Accumulator`.

    Examples:
        >>> mean = as_torchmetric("psnr")
        >>> mean.update(torch.full((3, 1, 8, 8), 0.1), torch.zeros(3, 1, 8, 8))
        >>> mean.update(torch.ones(8, 8), torch.zeros(8, 8))
        >>> mean.compute().round()
        tensor(15.)
    """
    import_extra("torchmetrics", extra="torchmetrics", purpose="as_torchmetric")
    from torchsim.evaluate.adapter import named_class

    return named_class(metric)(metric, options)
