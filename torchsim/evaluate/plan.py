"""What a comparison computes: its columns, each with its options and with what is done to the images first."""

import inspect
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchsim import metrics
from torchsim.core import fingerprints
from torchsim.core.checks import check_choice, check_integer
from torchsim.core.external import ExternalMetric
from torchsim.core.images import DataRange
from torchsim.core.modules import check_options
from torchsim.core.version import VERSION
from torchsim.evaluate.columns import PREPARING, Column, external_column, named_objects, parse_column
from torchsim.evaluate.options import RunOptions, recorded
from torchsim.evaluate.preprocess.masks import Regions
from torchsim.evaluate.preprocess.pairs import RANGE_RULES, Preprocessing
from torchsim.evaluate.preprocess.sizes import SIZES
from torchsim.evaluate.run.sets import SetMetric
from torchsim.io.levels import range_ends
from torchsim.io.options import ReadOptions, option, parse_frames
from torchsim.perceptual import ON_NETWORKS
from torchsim.structural.presets import convention_of


def _by_label(columns: Sequence[Column]) -> dict[str, Column]:
    def described(column: Column) -> tuple[Any, ...]:
        return getattr(column.metric.function, "source", column.metric.function), column.record()["options"]

    found: dict[str, Column] = {}
    for column in columns:
        if described(found.setdefault(column.label, column)) != described(column):
            raise ValueError(f"two different metrics have the label {column.label!r}; give each its own")
    return found


def _checked_regions(regions: Mapping[str, Sequence[int]]) -> Regions:
    for name, labels in regions.items():
        if not isinstance(name, str) or not name.strip() or name.isdigit() or {"[", "]"} & set(name):
            raise ValueError(f"a region's name must be text that is no number and has no brackets, got {name!r}")
        if not isinstance(labels, (tuple, list)) or not labels:
            raise ValueError(f"the region {name} must be a list of labels, got {labels!r}")
    return tuple((name, tuple(check_integer(name, label, 0) for label in own)) for name, own in regions.items())


def _taken(metric: metrics.Metric, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that a metric takes. Each family has its own way to say that a window is the whole image."""
    own = {key: value for key, value in options.items() if key in metric.options}
    if own.get("window_size") == "whole":
        del own["window_size"]
        own |= {"window": "whole"} if "window" in metric.options else {"window_size": None}
    return own


def _with_network(metric: metrics.Metric, options: dict[str, Any]) -> dict[str, Any]:
    """The options of a metric on a network, as a table records them. Its weights are found now, and once."""
    settled = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in options.items()}
    if "net" in metric.options:
        settled.setdefault("net", inspect.signature(metric.function).parameters["net"].default)
    if callable(settled.get("net")):
        raise ValueError(f"a table cannot record a function as net; register {metric.name} with it, under a new name")
    ON_NETWORKS[metric.name](**{key: value for key, value in settled.items() if key != "data_range"})
    return settled


def _is_bilevel(metric: metrics.Metric) -> bool:
    return metric.takes in ("masks", "regions")


def _takes_max(options: Mapping[str, Any]) -> bool:
    """Whether their preset takes the range from the whole reference volume, as fastMRI does."""
    return convention_of(options.get("preset")).takes_range_from_target


def _shared_options(run: RunOptions) -> dict[str, Any]:
    """The options that a run offers to every metric."""
    shared = dict(run.get("options") or {})
    if not run.get("include_background", True):
        shared["include_background"] = False
    if run.get("data_range") is not None:
        shared["data_range"] = run["data_range"]
    if _takes_max(shared):
        shared.setdefault("data_range", "max")
    return shared


def _number_or_rule(data_range: Any) -> tuple[DataRange, str | None]:
    if data_range is None or data_range in RANGE_RULES:
        return None, data_range
    data_range = tuple(data_range) if isinstance(data_range, list) else data_range
    range_ends(data_range)
    return data_range, None


class Plan:
    """Columns, and the options of a run, all checked.

    Attributes:
        columns, metrics: By label.
        sets: The scores of whole methods, by label.
    """

    def __init__(self, names: Sequence[str | Column], run: RunOptions) -> None:
        if unknown := run.keys() - RunOptions.__annotations__:
            raise TypeError(f"unknown option {min(unknown)!r}; a metric's options go in options={{...}}")
        self.run = run
        named = [parse_column(name) for name in ([names] if isinstance(names, str) else names)]
        named += [external_column(*found, is_single=True) for found in named_objects(run.get("single") or ())]
        self.columns = _by_label(named)
        self.metrics = {label: column.metric for label, column in self.columns.items()}
        self.sets = {spec.label: SetMetric(spec, own) for spec, own in named_objects(run.get("sets") or ())}
        self.reading = ReadOptions.of(run)
        self.target_reading = replace(self.reading, raw=run.get("target_raw") or self.reading.raw)
        self.input_frames = parse_frames("input_frames", run.get("input_frames"))
        self.target_frames = parse_frames("target_frames", run.get("target_frames"))
        self.regions = _checked_regions(run.get("regions") or {})
        self._check()
        self._shared = _shared_options(run)
        is_by_volume = _takes_max(self._shared) and all(metric.volumes for metric in self.metrics.values())
        self._volume = run.get("volume") or is_by_volume
        for label, column in self.columns.items():
            try:
                self.columns[label] = self.resolve(column)
            except (TypeError, ValueError) as error:
                if not column.options:
                    raise
                # Options from a text are bad input, whatever is wrong.
                raise ValueError(f"{label}: {error}") from error

    def _check(self) -> None:
        """Refuse what no column could use."""
        run = self.run
        if not (self.columns or self.sets):
            raise ValueError("metrics must name at least one metric")
        if shared_labels := self.columns.keys() & self.sets.keys():
            raise ValueError(f"two different metrics have the label {min(shared_labels)!r}; give each its own")
        known = {"data_range", *(name for metric in self.metrics.values() for name in metric.options)}
        if unknown := (run.get("options") or {}).keys() - known:
            raise ValueError(f"{min(unknown)} is not an option of {' or '.join([*self.metrics, *self.sets])}")
        if not run.get("include_background", True) and "include_background" not in known:
            raise ValueError("only scores of segmentations, such as dice, can leave out the background; name one")
        if run.get("sizes") is not None:
            check_choice("sizes", run["sizes"], SIZES)
        if self.reading.frame and (run.get("input_frames") or run.get("target_frames")):
            raise ValueError(
                f"{option('frame')} chooses the frame of both sides; leave it out, or each side's own frames"
            )
        unmasked = [*(label for label, metric in self.metrics.items() if "mask" not in metric.options), *self.sets]
        if unmasked and run.get("masks") is not None:
            raise ValueError(f"{unmasked[0]} takes no mask; score it in a run without masks")
        if self.regions and not self.has_regions:
            raise ValueError("regions are for scores of segmentations, such as dice; name one of those")

    def resolve(self, column: Column) -> Column:
        """The column with its keywords and its preprocessing. Its own options come before those of the run."""
        metric, own, run = column.metric, column.options, self.run
        shared = dict(self._shared)
        if not _is_bilevel(metric) and any(map(_is_bilevel, self.metrics.values())):
            shared.pop("threshold", None)
        takes_max = _takes_max(own)
        data_range, rule = _number_or_rule(
            own.get("data_range", shared.get("data_range", "max" if takes_max else None))
        )
        if shared.get("data_range") in RANGE_RULES:
            del shared["data_range"]
        options = _taken(metric, shared | {name: value for name, value in own.items() if name not in PREPARING})
        threshold = options.get("threshold")
        luma = own.get("luma", metric.takes != "colours" and (run.get("luma") or False))
        volume = own.get("volume", self._volume or takes_max or None)
        if luma not in (False, True, "full") or not isinstance(own.get("luma", False), (bool, str)):
            raise ValueError(f'luma must be True, False or "full", got {luma!r}')
        if not isinstance(own.get("volume", False), bool):
            raise ValueError(f"volume must be True or False, got {volume!r}")
        if luma and threshold is not None:
            raise ValueError(
                "luma changes the levels that threshold is given in; leave it out, as these metrics take luma"
            )
        if volume and not metric.volumes:
            raise ValueError(f"{metric.name} has no form for volumes; otherwise it is the mean over the slices")
        is_ours = not isinstance(metric.function, ExternalMetric)
        if metric.needs_weights:
            options = _with_network(metric, options)
        if own.keys() - set(PREPARING) and is_ours and not volume:  # A mistake is told now, and not for each pair.
            check_options(metric.name, metric.function, options, metric.options)
        regions = self.regions if metric.takes == "regions" else ()
        takes = "masks" if _is_bilevel(metric) and options.get("softness") is None else "levels"
        has_labels = regions or any(options.get(name) is not None for name in ("classes", "ignore_index"))
        preprocessing = Preprocessing(
            takes="labels" if has_labels else takes,
            luma=luma,
            crop=check_integer("crop", own.get("crop", run.get("crop", 0)), 0),
            volume=volume,
            data_range=data_range,
            range_rule=rule,
            threshold=threshold if isinstance(threshold, (int, float)) else None,
            regions=regions,
            ignore_index=options.get("ignore_index"),
            is_region_metric=metric.takes == "regions",
            needs_srgb=metric.takes == "colours" and is_ours,
            is_single=column.is_single,
            background=self.reading.background,
            sizes=run.get("sizes"),
            clip=run.get("clip", False),
            round=run.get("round", False),
        )
        return replace(column, keywords=options, preprocessing=preprocessing)

    @property
    def has_regions(self) -> bool:
        """Whether some metric takes a stack as one volume, unasked."""
        return any(metric.takes == "regions" for metric in self.metrics.values())

    @property
    def needs_target(self) -> bool:
        """Whether some column compares an input with its own reference."""
        return not all(column.is_single for column in self.columns.values())

    @property
    def reads_whole(self) -> bool:
        """Whether some metric needs all frames of any file at once."""
        return any(how.volume or how.range_rule for how in self.groups())

    def groups(self) -> dict[Preprocessing, list[str]]:
        """The labels of the columns that take the same tensors."""
        groups = defaultdict(list)
        for label, column in self.columns.items():
            groups[column.preprocessing].append(label)
        return groups

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed. "columns" has those with a label or options of their own."""
        keywords = {label: column.keywords for label, column in self.columns.items()}
        always: dict[str, Any] = {"metrics": list(keywords), "options": keywords}
        always |= {"luma": self.run.get("luma", False), "crop": self.run.get("crop", 0)}
        records = {label: column.record() for label, column in self.columns.items()}
        columns = {label: own for label, own in records.items() if own != {"metric": label, "options": {}}}
        rule = self._shared.get("data_range") if self._shared.get("data_range") in RANGE_RULES else None
        single = [label for label, column in self.columns.items() if column.is_single]
        implied = {"volume": self._volume, "data_range": rule, "columns": columns, "single": single}
        return always | recorded(self.run) | {name: value for name, value in implied.items() if value}

    def fingerprint(self) -> list[str]:
        """What a stored score depends on, beside the `identity` and the images."""
        external = [
            metric.function.metric for metric in self.metrics.values() if isinstance(metric.function, ExternalMetric)
        ]
        networks = [column.keywords for column in self.columns.values() if column.metric.needs_weights]
        weights = [Path(options["weights"]).expanduser() for options in networks if options.get("weights")]
        return [VERSION, *map(fingerprints.of_object, external), *map(fingerprints.of_file, weights)]
