"""The metrics of a comparison with their options, and all that is done to a pair before they see it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsim.core import fingerprints
from torchsim.core.checks import check_choice, check_integer
from torchsim.core.foreign import Foreign
from torchsim.core.images import DataRange, prepare
from torchsim.core.version import VERSION
from torchsim.evaluate.columns import Column, column_of
from torchsim.evaluate.options import RunOptions, check_run_options, recorded
from torchsim.evaluate.preprocess.masks import as_labels, for_bilevel
from torchsim.evaluate.preprocess.pairs import (
    Operands,
    Sides,
    check_one_unit,
    clipped,
    note_values_outside,
    on_one_range,
)
from torchsim.evaluate.preprocess.sizes import SIZES, to_one_size
from torchsim.evaluate.treatments import (
    RANGE_RULES,
    Treatment,
    blaming,
    options_taken,
    settle_options,
    settle_treatment,
)
from torchsim.io.metadata.record import MILLIMETRES
from torchsim.io.options import Reading, parse_frames
from torchsim.structural.framing import Luma, cropped, to_luma
from torchsim.structural.presets import convention_of

IN_MILLIMETRES = "distances are in millimetres, by the spacing that the reference gives"
_KINDS = ("levels", "colours", "masks", "regions")


def _luma_in_own_units(frames: Tensor, data_range: DataRange, luma: Luma) -> Tensor:
    images = prepare(frames, data_range)
    unit = to_luma(images.unit(), luma, frames.dtype)
    return unit if data_range is None else unit * images.span + images.low


def _range_of(pair: Sides, rule: str) -> tuple[float, float]:
    values = pair.target.frames if pair.target.frames.is_floating_point() else pair.target.frames.float()
    low = float(values.min()) if rule == "span" else 0.0
    span = float(values.max() - low)
    if not 0 < span < float("inf"):
        raise ValueError(f"the {rule} of {pair.target.name} is {span:g}, which is no range; give a number")
    return low, low + span


def _by_label(names: Sequence[str | Column]) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for column in map(column_of, [names] if isinstance(names, str) else names):
        earlier = columns.setdefault(column.label, column)
        if _described(earlier) != _described(column):
            raise ValueError(f"two different metrics have the label {column.label!r}; give each its own")
    if not columns:
        raise ValueError("metrics must name at least one metric")
    return columns


def _described(column: Column) -> tuple[Any, ...]:
    function = column.metric.function
    if not isinstance(function, Foreign):
        return function, column.options
    return function.source, function.given, column.options


class Recipe:
    """Metrics with their options, and what is done to the images first. `RunOptions` describes the arguments.

    Attributes:
        metrics, options, treatments: Those of each column, by its label.
        data_range, range_rule, luma, crop, volume: As in a `Treatment`, for the columns that have none of their own.
        families: The labels of the columns that take the same operands.
    """

    def __init__(self, names: Sequence[str | Column], run: RunOptions) -> None:
        check_run_options(run)
        self.run = run
        self.reading = Reading.of(run)
        self.columns = _by_label(names)
        self.metrics = {label: column.metric for label, column in self.columns.items()}
        self._settle(dict(run.get("options") or {}))
        self.sizes = run.get("sizes")
        if self.sizes is not None:
            check_choice("sizes", self.sizes, SIZES)
        by_treatment: dict[str, list[str]] = {}
        for label in sorted(self.columns, key=lambda label: _KINDS.index(self.metrics[label].takes)):
            by_treatment.setdefault(repr(self.treatments[label]), []).append(label)
        self.families = [tuple(labels) for labels in by_treatment.values()]
        self.target_reading = replace(self.reading, raw=run.get("target_raw") or self.reading.raw)
        self.input_frames = parse_frames("input_frames", run.get("input_frames"))
        self.target_frames = parse_frames("target_frames", run.get("target_frames"))
        if self.reading.frame and (run.get("input_frames") or run.get("target_frames")):
            raise ValueError("--frame chooses the frame of both sides; leave it out, or each side's own frames")
        unmasked = [label for label, metric in self.metrics.items() if "mask" not in metric.options]
        if unmasked and run.get("masks") is not None:
            raise ValueError(f"{unmasked[0]} takes no mask; score it in a run without masks")

    def _settle(self, options: dict[str, Any]) -> None:
        chosen = self.metrics.values()
        for option in options:
            if not any(option in metric.options for metric in chosen):
                raise ValueError(f"{option} is not an option of {' or '.join(self.metrics)}")
        self.luma = self.run.get("luma", False)
        self.volume = self.run.get("volume", False)
        self.crop = check_integer("crop", self.run.get("crop", 0), 0)
        if convention_of(options.get("preset")).takes_range_from_target:  # That of the whole volume, for PSNR too.
            options.setdefault("data_range", "max")
            self.volume = self.volume or all(metric.volumes for metric in chosen)
        shared = dict(options)
        self.range_rule = options.pop("data_range") if options.get("data_range") in RANGE_RULES else None
        self.data_range = options.get("data_range")
        self.treatments: dict[str, Treatment] = {}
        self.options: dict[str, dict[str, Any]] = {}
        for label, column in self.columns.items():
            with blaming(column):
                run = self.run | {"volume": self.volume}
                self.treatments[label] = settle_treatment(column, options_taken(column.metric, shared), run)
                self.options[label] = settle_options(column, options, self.treatments[label])

    @property
    def has_regions(self) -> bool:
        """Whether some metric takes a stack as one volume, unasked."""
        return any(treatment.takes == "regions" for treatment in self.treatments.values())

    @property
    def reads_whole(self) -> bool:
        """Whether some metric needs all frames of any file at once."""
        return any(treatment.volume or treatment.range_rule for treatment in self.treatments.values())

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed. "columns" has those with a label or options of their own."""
        always = {"metrics": list(self.options), "options": self.options, "luma": self.luma, "crop": self.crop}
        columns = {}
        for label, column in self.columns.items():
            function = column.metric.function
            own = (function.given if isinstance(function, Foreign) else {}) | column.options
            if own or label != column.metric.name:
                columns[label] = {"metric": column.metric.name, "options": own}
        implied = {"volume": self.volume, "data_range": self.range_rule, "columns": columns}
        return always | recorded(self.run) | {name: value for name, value in implied.items() if value}

    def options_for(self, label: str, operands: Operands) -> dict[str, Any]:
        """The options to call a metric with."""
        options = {name: value for name, value in self.options.get(label, {}).items() if name != "data_range"}
        from_operands: dict[str, Any] = {"data_range": operands.data_range, "mask": operands.mask}
        if label in self.metrics and "spacing" in self.metrics[label].options and options.get("spacing") is None:
            from_operands["spacing"] = operands.spacing
        return options | {key: value for key, value in from_operands.items() if value is not None}

    def treatment_of(self, label: str) -> Treatment:
        """That of a column, or else of the metric of this name under the run's own options."""
        if label in self.treatments:
            return self.treatments[label]
        return settle_treatment(column_of(label), {"data_range": self.range_rule or self.data_range}, self.run)

    def fingerprint(self) -> list[str]:
        """What a stored score depends on, beside the `identity` and the images."""
        foreign = [metric.function.metric for metric in self.metrics.values() if isinstance(metric.function, Foreign)]
        networks = [self.options[label] for label, metric in self.metrics.items() if metric.needs_weights]
        weights = [Path(options["weights"]).expanduser() for options in networks if options.get("weights")]
        return [VERSION, *map(fingerprints.of_object, foreign), *map(fingerprints.of_file, weights)]

    def _levels(self, pair: Sides, treatment: Treatment) -> Operands:
        data_range = treatment.data_range
        threshold = treatment.threshold
        if treatment.is_bilevel:
            return as_labels(pair, data_range) if treatment.has_labels else for_bilevel(pair, threshold, data_range)
        if treatment.range_rule:
            check_one_unit(pair.input, pair.target)
            low, high = _range_of(pair, treatment.range_rule)
            operands = Operands(pair.input.frames, pair.target.frames, high - low)
            return clipped(operands, (low, high)) if self.run.get("clip") else operands
        if threshold is not None and data_range is None:
            check_one_unit(pair.input, pair.target)
        operands = on_one_range(pair, data_range)
        if self.run.get("clip"):
            return clipped(operands, operands.data_range)
        if data_range is not None:
            note_values_outside(pair, data_range)
        return operands

    def frames(self, pair: Sides, labels: Sequence[str]) -> Operands:
        """The frames of a pair as they are scored by these metrics, which are of one family."""
        treatment = self.treatment_of(labels[0])
        pair = to_one_size(pair, self.sizes, nearest=treatment.is_bilevel)
        mask = None if pair.mask is None else pair.mask.expand(len(pair.target.frames), -1, -1, -1)
        operands = self._levels(pair, treatment)._replace(mask=mask)
        x, y, data_range, mask, _ = operands.map(lambda frames: cropped(frames, treatment.crop))
        spared = [
            label for label in labels if treatment.takes == "colours" and "luma" not in self.columns[label].options
        ]
        if self.luma and spared:
            pair.notes.add(f"luma is not for {', '.join(spared)}: such metrics are given the colours")
        if treatment.luma and x.shape[1] == 3 and not treatment.is_bilevel:
            x, y = [_luma_in_own_units(frames, data_range, treatment.luma) for frames in (x, y)]
        elif treatment.luma and x.shape[1] not in (1, 3):
            pair.notes.add("luma is for three bands, so these were scored as they are", pair.input.name)
        return Operands(x, y, data_range, mask, self._spacing(pair, labels))

    def _spacing(self, pair: Sides, labels: Sequence[str]) -> tuple[float, ...] | None:
        """The reference's own, if some metric measures lengths and was given none."""
        measuring = [label for label in labels if label in self.metrics and "spacing" in self.metrics[label].options]
        if all(self.options[label].get("spacing") is not None for label in measuring):
            return None
        is_volume = self._depth(pair, labels) is not None
        steps = (pair.geometry.spacing or (None,) * 3)[0 if is_volume else 1 :]
        spacing = tuple(step * MILLIMETRES[pair.geometry.unit] for step in steps if step) if all(steps) else None
        if spacing is not None:
            pair.notes.add(IN_MILLIMETRES, pair.target.name)
            for label in measuring:
                if (
                    "tolerance" in self.metrics[label].options
                    and not {"tolerance", "spacing"} & self.options[label].keys()
                ):
                    pair.notes.add(f"the tolerance of {label} is 1 mm; for another, write surface_dice(tolerance=...)")
        elif is_volume or pair.geometry.spacing:
            pair.notes.add("the file does not give its whole spacing, so distances are in pixels", pair.target.name)
        return spacing

    def _depth(self, pair: Sides, labels: Sequence[str]) -> int | None:
        """How many frames make a volume for these metrics, or None if each is scored by itself."""
        treatment = self.treatment_of(labels[0])
        depth = pair.depth or len(pair.target.frames)
        if treatment.takes == "regions":  # A volume of one slice would be all surface.
            is_volume = pair.geometry.is_volume if treatment.volume is None else treatment.volume
            return depth if depth > 1 and is_volume else None
        return depth if treatment.volume else None

    def counted(self, pair: Sides, labels: Sequence[str]) -> list[bool]:
        """For each frame or volume, whether the mask leaves anything of it."""
        count = len(pair.target.frames)
        mask = None if pair.mask is None else to_one_size(pair, self.sizes, nearest=True).mask
        crop = self.treatment_of(labels[0]).crop
        weights = torch.ones(1, 1, 1, 1, device="cpu") if mask is None else cropped(mask, crop)
        return _as_scored(weights.expand(count, -1, -1, -1), self._depth(pair, labels)).flatten(1).any(1).tolist()

    def prepared(self, pair: Sides, labels: Sequence[str]) -> Operands:
        """The `frames`, or the volumes that they make, as far as they are `counted`."""
        depth = self._depth(pair, labels)
        treatment = self.treatment_of(labels[0])
        if depth is not None and pair.depth is None and not treatment.volume:
            pair.notes.add(
                f"the frames were taken for the slices of one volume, for {', '.join(labels)}", pair.target.name
            )
        operands = self.frames(pair, labels).map(lambda frames: _as_scored(frames, depth))
        if pair.mask is None or all(counted := self.counted(pair, labels)):
            return operands
        pair.notes.add("the frames whose mask is empty were left out", pair.target.name)
        return operands.map(lambda images: images[counted])


def _as_scored(frames: Tensor, depth: int | None) -> Tensor:
    """Frames, or the volumes that they make."""
    return frames if depth is None else frames.unflatten(0, (-1, depth)).transpose(1, 2)
