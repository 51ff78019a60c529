"""The torchmetrics adapter. Importing this module loads torchmetrics."""

import zlib
from functools import cache
from typing import Any

import torch
import torchmetrics
from torch import Tensor

from torchsim import metrics
from torchsim.core.modules import Configured, check_options

_BASE_OPTIONS = (
    "compute_on_cpu",
    "compute_with_cache",
    "dist_sync_fn",
    "dist_sync_on_step",
    "distributed_available_fn",
    "process_group",
    "sync_on_compute",
)


def _fingerprint(options: dict[str, Any]) -> int:
    plain = {name: value.tolist() if isinstance(value, Tensor) else value for name, value in options.items()}
    return zlib.crc32(repr(sorted(plain.items())).encode())


def _refuse_per_class(options: dict[str, Any]) -> None:
    if options.get("per_class"):
        raise ValueError("this gives one number; for each class's, use evaluate.Accumulator")


class MeanScore(torchmetrics.Metric):
    """The mean score of all images seen."""

    full_state_update = False
    total: Tensor
    images: Tensor
    empty_images: Tensor
    _empty_on_all_ranks: Tensor | None = None

    def __init__(self, metric: str, options: dict[str, Any]) -> None:
        super().__init__(**{name: value for name, value in options.items() if name in _BASE_OPTIONS})
        options = {name: value for name, value in options.items() if name not in _BASE_OPTIONS}
        self.metric = metrics.get(metric)
        check_options(metric, self.metric.function, options, self.metric.options)
        self.configured = Configured(options, self.metric.options)
        _refuse_per_class(options)
        # The base class takes these for constants of a class, and refuses to set them.
        vars(self).update(higher_is_better=self.metric.higher_is_better, is_differentiable=self.metric.differentiable)
        self.add_state("total", torch.zeros(()), "sum")
        self.add_state("images", torch.zeros((), dtype=torch.int64), "sum")
        self.add_state("empty_images", torch.zeros((), dtype=torch.int64), "sum")
        # A collection merges metrics whose states are equal after one batch, unless the states' names differ.
        self.add_state(f"is_{metric}_{_fingerprint(options)}", torch.zeros(()), "sum")

    @property
    def options(self) -> dict[str, Any]:
        """Those of the metric."""
        return self.configured.merged({})

    @property
    def empty(self) -> int:
        """How many images had nothing to score: after `compute`, on all the ranks that it took, else on this one."""
        return int(self.empty_images if self._empty_on_all_ranks is None else self._empty_on_all_ranks)

    def update(self, preds: Tensor, target: Tensor, **options: Any) -> None:
        _refuse_per_class(options)
        options = self.configured.merged(options)
        scores = self.metric(preds, target, **options)
        is_empty = self.metric.is_empty(preds, target, **options)
        self.total = self.total + scores.masked_fill(is_empty, 0).sum()
        self.images = self.images + (~is_empty).sum()
        self.empty_images = self.empty_images + is_empty.sum()
        self._empty_on_all_ranks = None

    def forward(self, *args: Any, **options: Any) -> Any:
        mean = super().forward(*args, **options)
        self._empty_on_all_ranks = None  # That was the count of this batch alone.
        return mean

    def reset(self) -> None:
        super().reset()
        self._empty_on_all_ranks = None

    def _filter_kwargs(self, **kwargs: Any) -> dict[str, Any]:
        """A collection offers each member the keywords of all."""
        return {name: value for name, value in kwargs.items() if name in ("preds", "target", *self.metric.options)}

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        super()._reduce_states(incoming_state)
        self.total = self.total.detach()  # Calling the metric gives a batch's mean with its graph; keep none of that.

    def compute(self) -> Tensor:
        self._empty_on_all_ranks = self.empty_images
        return self.total / self.images

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot one result or several, by default that of `compute`."""
        return self._plot(val, ax)


@cache
def named_class(metric: str) -> type[MeanScore]:
    """`MeanScore` under the name of a metric, since a collection made from a list takes its keys from the classes."""
    return type(metrics.get(metric).name, (MeanScore,), {"__module__": __name__})


def __getattr__(name: str) -> type[MeanScore]:
    """Let pickle find those classes."""
    if name not in metrics.names():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return named_class(name)
