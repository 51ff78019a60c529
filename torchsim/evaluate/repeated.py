"""Scoring batch after batch with one metric, which on a GPU is replayed from a graph."""

from collections.abc import Callable
from math import isnan
from typing import Any

from torch import Tensor

from torchsim.bilevel.regions import ClassScores
from torchsim.core.replay import Replayer, may_replay
from torchsim.metrics import Metric

_FEW_LAUNCHES = "psnr", "ssim", "ssim_distance"
_READS_BACK = ("connected_components",)


class ReplayedMetric:
    """A metric for many calls, with the graphs of those that recur. A registered metric is never replayed."""

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.replayer = Replayer()
        is_builtin = not isnan(metric.best)
        self._replays = is_builtin and metric.name not in (*_FEW_LAUNCHES, *_READS_BACK)

    def _call(self, function: Callable[..., Any], input: Tensor, target: Tensor, options: dict[str, Any]) -> Any:
        if self._replays and may_replay(input):
            return self.replayer(function, input, target, options, state=function)
        return function(input, target, **options)

    def __call__(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        return self._call(self.metric.function, input, target, options)

    def by_class(self, input: Tensor, target: Tensor, **options: Any) -> ClassScores:
        """For a score of segmentations, all that is known of each class."""
        assert self.metric.classes is not None
        return ClassScores(*self._call(self.metric.classes.by_class, input, target, options))
