"""The experiment "compare": methods against their references, in one data set or in several with their own options."""

import os
from itertools import combinations
from pathlib import Path
from typing import Any, Unpack

from torchsim import metrics as known_metrics
from torchsim.evaluate.columns import parse_column, parse_metric
from torchsim.evaluate.comparison import compare_methods
from torchsim.evaluate.configs.reading import check_key, check_settings
from torchsim.evaluate.options import RunOptions
from torchsim.evaluate.tables.standings import Standings, sheet_outputs
from torchsim.evaluate.tables.table import ALL, Table, check_table_path

_NAME = "{dataset}"
_FOR_ALL = ("metrics", "single", "sets", "datasets", "output", "resume", "table", "paper")


def _one_set(data: Path, name: str, settings: dict[str, Any], metrics: list[Any]) -> Standings:
    run = dict(settings)
    input = run.pop("input", None)
    methods = run.pop("methods", None)
    target = run.pop("target", None)
    if run.pop("mean", None) is not None and not name:
        raise ValueError("mean is for the tables under 'datasets'; without them, the long table has both means")
    if bool(input) == bool(methods):
        raise ValueError("the experiment 'compare' needs the key 'input', or else the table 'methods', and not both")
    if not target and (metrics or run.get("sets")):
        raise ValueError("the experiment 'compare' needs the key 'target'")
    for option in run.get("options", {}):
        check_key(option, [known for text in metrics for known in parse_column(text).metric.options], "key")

    def placed(path: str) -> Path:
        return data / (path.replace(_NAME, name) if name else path)

    if run.get("masks"):
        run["masks"] = placed(run["masks"])
    folders: Any = [placed(input)] if input else {method: placed(folder) for method, folder in methods.items()}
    return compare_methods(folders, placed(target) if target else None, metrics, **run)


def _joined(sets: dict[str, Standings], settings: dict[str, Any]) -> Standings:
    """The sets as subfolders of one. A lone method keeps the name that it has in the first."""
    methods = list(next(iter(sets.values())).tables)
    first = next(iter(sets.values())).tables[methods[0]]
    tables = {method: Table(first.metrics, [], [], [], settings) for method in methods}
    for name, standings in sets.items():
        own = dict(zip(methods, standings.tables.values(), strict=False)) if len(methods) == 1 else standings.tables
        if own.keys() != tables.keys() or len(own) != len(standings.tables):
            raise ValueError(f"the data set {name!r} has other methods than the first; all must have the same")
        for method, table in own.items():
            tables[method].rows.extend(row._replace(name=f"{name}/{row.name}") for row in table.rows)
            tables[method].files.update({f"{name}/{row}": files for row, files in table.files.items()})
            tables[method].unpaired.extend(table.unpaired)
            tables[method].skipped.extend(table.skipped)
            for label, scores in table.set_scores.items():
                tables[method].set_scores.setdefault(label, {})[name] = scores[ALL]
                tables[method].set_scores[label] |= {ALL: scores[ALL]} if len(sets) == 1 else {}
    return Standings(tables, settings)


def _in_common(records: list[dict[str, Any]]) -> dict[str, Any]:
    first, *others = records
    return {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}


def _settings_of(
    sets: dict[str, Standings], datasets: dict[str, dict[str, Any]], means: dict[str, str]
) -> dict[str, Any]:
    """The settings that all sets share, with the rest under "datasets"."""
    each = [standings.settings for standings in sets.values()]
    shared = _in_common(each)
    options = {label: _in_common([settings["options"][label] for settings in each]) for label in each[0]["options"]}
    own = {}
    for name, settings in zip(sets, each, strict=True):
        differing = {key: settings[key] for key in sorted(settings.keys() - shared.keys()) if settings[key]}
        for label, used in settings["options"].items():
            differing |= {key: value for key, value in used.items() if key not in options[label]}
        own[name] = differing | datasets[name].get("options", {})
        if len(sets[name].groups) > 1:  # Without subfolders the two means are one.
            own[name]["mean"] = means[name]
    missing = sum(settings.get("missing", 0) for settings in each)
    return shared | {"options": options, "datasets": own} | ({"missing": missing} if missing else {})


def _check_distinct(datasets: dict[str, dict[str, Any]], shared: dict[str, Any]) -> None:
    """Refuse two sets that would score the same pairs in the same way."""
    for (first, own), (second, other) in combinations(datasets.items(), 2):
        if shared | own == shared | other and _NAME not in repr(shared | own):
            raise ValueError(
                f"the data sets {first!r} and {second!r} have the same paths and options; put {_NAME} in the paths"
            )


def _several_sets(
    data: Path, datasets: dict[str, dict[str, Any]], shared: dict[str, Any], metrics: list[Any]
) -> Standings:
    output = shared.pop("output", None)
    for name, own in datasets.items():
        if misplaced := [key for key in own if key in _FOR_ALL]:
            raise ValueError(f"{misplaced[0]} is for all data sets; move it from {name!r} to above the first table")
        try:
            check_settings(own, compare)
        except ValueError as error:
            raise ValueError(f"in the data set {name!r}: {error}") from error
    _check_distinct(datasets, shared)
    if output:  # Each set has a table and a journal of its own, to resume from.
        check_table_path(output)
        os.makedirs(f"{output}.journal", exist_ok=True)
    sets = {}
    means = {name: own.get("mean", shared.get("mean", "images")) for name, own in datasets.items()}
    for mean in means.values():
        check_key(mean, ("images", "folders"), "mean")
    for number, (name, own) in enumerate(datasets.items(), 1):
        settings = shared | own | {"options": shared.get("options", {}) | own.get("options", {})}
        settings |= {"output": os.path.join(f"{output}.journal", f"set-{number}.jsonl")} if output else {}
        sets[name] = _one_set(data, name, settings, metrics)
    standings = _joined(sets, _settings_of(sets, datasets, means))
    if output:
        standings.save_rows(output)
    return standings


def compare(
    data: Path,
    *,
    input: str | None = None,
    methods: dict[str, str] | None = None,
    target: str | None = None,
    metrics: list[str] | None = None,
    datasets: dict[str, dict[str, Any]] | None = None,
    mean: str | None = None,
    table: list[str] | str | None = None,
    paper: list[str] | str | None = None,
    **run: Unpack[RunOptions],
) -> Standings:
    """Every image of a folder, or of each method's folder, against its reference."""
    metrics = metrics or []
    if not (metrics or run.get("single") or run.get("sets")):
        raise ValueError("the experiment 'compare' needs the key 'metrics'")
    for text in (text for text in metrics if isinstance(text, str)):  # Imported ones are columns already.
        check_key(parse_metric(text).name, known_metrics.names(), "metric")
    sheets = sheet_outputs(table, paper)
    shared = {"input": input, "methods": methods, "target": target, **run} | ({} if mean is None else {"mean": mean})
    standings = _several_sets(data, datasets, shared, metrics) if datasets else _one_set(data, "", shared, metrics)
    for path, layout in sheets:
        standings.save(path, layout=layout)
    return standings
