"""How each column of a comparison is computed: what is done to a pair first, and the options of its metric."""

import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from torchsim import metrics
from torchsim.core.checks import check_integer
from torchsim.core.foreign import Foreign
from torchsim.core.images import DataRange
from torchsim.core.modules import check_options
from torchsim.evaluate.columns import PREPARING, Column
from torchsim.evaluate.options import RunOptions
from torchsim.io.levels import range_ends
from torchsim.perceptual import ON_NETWORKS
from torchsim.structural.framing import Luma
from torchsim.structural.presets import convention_of

RANGE_RULES = ("max", "span")


def options_taken(metric: metrics.Metric, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that a metric takes. Each family has its own way to say that a window is the whole image."""
    own = {key: value for key, value in options.items() if key in metric.options}
    if own.get("window_size") == "whole":
        del own["window_size"]
        own |= {"window": "whole"} if "window" in metric.options else {"window_size": None}
    return own


def _settled_network(metric: metrics.Metric, options: dict[str, Any]) -> dict[str, Any]:
    """The options of a metric on a network, as a table records them. Its weights are found now, and once."""
    settled = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in options.items()}
    if "net" in metric.options:
        settled.setdefault("net", inspect.signature(metric.function).parameters["net"].default)
    if callable(settled.get("net")):
        raise ValueError(f"a table cannot record a function as net; register {metric.name} with it, under a new name")
    ON_NETWORKS[metric.name](**{key: value for key, value in settled.items() if key != "data_range"})
    return settled


class Treatment(NamedTuple):
    """What is done to a pair for a metric. Metrics with the same treatment share their operands.

    Attributes:
        volume: None leaves it to the metric and the file.
        data_range: The range, if it is given as numbers.
        range_rule: "max" or "span", if it follows from each reference.
        threshold: That of the metric, if it is a level.
        has_labels: Whether the files are maps of labels.
    """

    takes: str
    luma: Luma
    crop: int
    volume: bool | None
    data_range: DataRange
    range_rule: str | None
    threshold: float | None
    has_labels: bool

    @property
    def takes_stored_luma(self) -> bool:
        """Whether a video's own plane of luma serves."""
        return bool(self.luma) and self.luma != "full"

    @property
    def is_bilevel(self) -> bool:
        """Whether the metric takes masks or labels."""
        return self.takes in ("masks", "regions")


def settle_treatment(column: Column, shared: Mapping[str, Any], run: RunOptions) -> Treatment:
    """A column's own options come before the `shared` ones that its metric takes, and before those of the run."""
    metric = column.metric
    own = column.options
    options = {**shared, **own}
    takes_max = convention_of(own.get("preset")).takes_range_from_target
    given_range = options.get("data_range", "max" if takes_max else None)
    is_rule = isinstance(given_range, str) and given_range in RANGE_RULES
    threshold = options.get("threshold")
    luma = own.get("luma", metric.takes != "colours" and (run.get("luma") or False))
    volume = own.get("volume", run.get("volume", False) or takes_max or None)
    if luma not in (False, True, "full") or not isinstance(own.get("luma", False), (bool, str)):
        raise ValueError(f'luma must be True, False or "full", got {luma!r}')
    if not isinstance(own.get("volume", False), bool):
        raise ValueError(f"volume must be True or False, got {volume!r}")
    if luma and threshold is not None:
        raise ValueError("luma changes the levels that threshold is given in; leave it out, as these metrics take luma")
    if volume and not metric.volumes:
        raise ValueError(f"{metric.name} has no form for volumes; otherwise it is the mean over the slices")
    return Treatment(
        takes=metric.takes,
        luma=luma,
        crop=check_integer("crop", own.get("crop", run.get("crop", 0)), 0),
        volume=volume,
        data_range=None if is_rule else tuple(given_range) if isinstance(given_range, list) else given_range,
        range_rule=given_range if is_rule else None,
        threshold=threshold if isinstance(threshold, (int, float)) else None,
        has_labels=any(options.get(name) is not None for name in ("classes", "ignore_index")),
    )


def settle_options(column: Column, shared: dict[str, Any], treatment: Treatment) -> dict[str, Any]:
    """What a column's metric is called with. A mistake in its own options is told now, and not for each pair."""
    metric = column.metric
    own = {name: value for name, value in column.options.items() if name not in PREPARING}
    options = options_taken(metric, shared | own)
    if metric.needs_weights:
        options = _settled_network(metric, options)
    if "data_range" in column.options and treatment.data_range is not None:
        range_ends(treatment.data_range)
    if own and not isinstance(metric.function, Foreign) and not treatment.volume:
        check_options(metric.name, metric.function, options, metric.options)
    return options


@contextmanager
def blaming(column: Column) -> Iterator[None]:
    """Options that were read from text are bad input, whatever is wrong with them."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not column.options:
            raise
        raise ValueError(f"{column.label}: {error}") from error
