"""Scores of a whole set of images against the set of references, such as FID, by other people's metrics."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby, islice
from typing import Any

import torch
from torch import Tensor, nn

from torchsim.core import external
from torchsim.evaluate.columns import MetricSpec


def _in_batches(images: Iterable[Tensor], size: int) -> Iterator[Tensor]:
    for _, alike in groupby(images, lambda image: image.shape):
        while batch := list(islice(alike, size)):
            yield torch.stack(batch)


class SetMetric:
    """An object with torchmetrics' `update(images, real=...)` and `compute()`, or its class or factory.

    The object itself is never updated: each method and each subfolder gets a copy.
    """

    def __init__(self, spec: MetricSpec, metric: Any) -> None:
        self.label = spec.label
        options = dict(spec.options)
        direction = options.pop("higher_is_better", None)
        is_made = isinstance(metric, type) or (callable(metric) and not hasattr(metric, "update"))
        self._metric = external.build(self.label, metric, spec.arguments, options) if is_made else metric
        if not (hasattr(self._metric, "update") and hasattr(self._metric, "compute")):
            raise ValueError(f"{self.label} must have the methods update(images, real=...) and compute()")
        declared = getattr(self._metric, "higher_is_better", None) if direction is None else direction
        self.higher_is_better = bool(declared)  # Most are distances.
        self.record = {
            "metric": spec.name,
            "options": options | ({"arguments": spec.arguments} if spec.arguments else {}),
        }

    def _call(self, method: Any, *arguments: Any, **options: Any) -> Any:
        try:
            with torch.no_grad():
                return method(*arguments, **options)
        except Exception as error:  # It may refuse its input with any kind of error.
            raise ValueError(f"{self.label} raised {type(error).__name__}: {error}") from error

    def _updated(self, metric: Any, images: Iterable[Tensor], real: bool, size: int, device: torch.device) -> Any:
        for batch in _in_batches(images, size):
            batch = batch.to(device).expand(-1, 3 if batch.shape[1] == 1 else -1, -1, -1).contiguous()
            takes_bytes = getattr(metric, "normalize", None) is False  # As torchmetrics has it.
            self._call(metric.update, (255 * batch.clamp(0, 1)).round().byte() if takes_bytes else batch, real=real)
        return metric

    def scores(
        self, references: Iterable[Tensor], methods: Mapping[str, Iterable[Tensor]], size: int, device: torch.device
    ) -> dict[str, float]:
        """Each method's score. Images are (C, H, W) floats of range 1, and are given in batches of `size`."""
        start = self._call(copy.deepcopy, self._metric)
        if isinstance(start, nn.Module):
            start.to(device).eval()
        if hasattr(start, "reset"):
            start.reset()
        if hasattr(start, "distributed_available_fn"):  # One rank sees every image, and must not wait for the others.
            start.distributed_available_fn = bool
        self._updated(start, references, True, size, device)
        scores = {}
        for method, images in methods.items():
            result = self._call(self._updated(self._call(copy.deepcopy, start), images, False, size, device).compute)
            first = result[0] if isinstance(result, tuple) else result  # KID adds a deviation.
            scores[method] = self._call(float, first)
            if math.isnan(scores[method]):
                raise ValueError(f"{self.label} gave NaN for {method or 'the dataset'}")
        return scores
