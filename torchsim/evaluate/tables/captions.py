"""A table's settings in words: the titles of its columns, and its caption."""

import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchsim import metrics
from torchsim.perceptual.networks import NETWORKS

_MEANS = {"images": "the mean over all its images", "folders": "the mean of its subfolders' means"}


_OF_FILES = ("torchsim", "input", "target", "datasets", "missing")
_OF_COLUMNS = ("metrics", "higher_is_better", "options", "columns", "single", "units", "sets")
_NOT_OPTIONS = (*_OF_FILES, *_OF_COLUMNS)


def recorded_column(settings: Mapping[str, Any], label: str) -> tuple[dict[str, Any], metrics.Metric | None]:
    """The "metric" and the own "options" of a column, and that metric if this process knows it."""
    column = settings.get("columns", {}).get(label, {"metric": label, "options": {}})
    return column, metrics.get(column["metric"]) if column["metric"] in metrics.names() else None


def _without_places(options: dict[str, Any]) -> dict[str, Any]:
    """An absolute path says more of one machine than a paper should."""
    paths = [name for name in ("target", "masks", "weights") if isinstance(options.get(name), str)]
    return options | {name: Path(options[name]).name for name in paths if os.path.isabs(options[name])}


def _listed(settings: dict[str, Any]) -> list[str]:
    options = _without_places(settings)
    regions = [f"{name} = {'+'.join(map(str, labels))}" for name, labels in options.pop("regions", {}).items()]
    return [name if value is True else f"{name} {value}" for name, value in options.items()] + regions


def _as_call(column: dict[str, Any]) -> str:
    """A recorded metric with its own options."""
    own = ", ".join(f"{name}={value!r}" for name, value in _without_places(column["options"]).items())
    return f"{column['metric']}({own})" if own else column["metric"]


def describe_settings(settings: dict[str, Any], titles: dict[str, str] | None = None) -> str:
    """A sentence with the version, the reference and every option that is set, and one for each column with its own."""
    given = {name: value for name, value in settings.items() if name not in _NOT_OPTIONS and value}
    networks = []
    own_sentences = []
    for label, options in settings.get("options", {}).items():
        column, metric = recorded_column(settings, label)
        given |= {name: value for name, value in options.items() if name != "net" and name not in column["options"]}
        title = (titles or {}).get(label, label)
        networks += [f"{title} on {NETWORKS[options['net']].title}"] if options.get("net") in NETWORKS else []
        if label in settings.get("columns", {}) and _as_call(column) != title:
            own_sentences.append(f"{title} is {_as_call(column)}.")
        if given.get("luma") and metric and metric.takes == "colours" and not column["options"].get("luma"):
            own_sentences.append(f"{title} takes the colours, and not the luma.")
        if column["metric"] == "overlap" and options.get("window_size", 32) is not None:
            own_sentences.append(f"{label} is a mean over windows, of which the empty ones score 1.")
    parts = [*networks, *_listed(given)]
    against = f" against {_without_places(settings)['target']}" if "target" in settings else ""
    first = f"Scored by torchsim {settings.get('torchsim', '')}{against}, with {', '.join(parts) or 'the defaults'}."
    for label, own in settings.get("sets", {}).items():
        what = "" if _as_call(own) == label else f"{_as_call(own)} "
        colours = ", in colour" if given.get("luma") else ""
        own_sentences.append(f"{label} is {what}of all images as one set{colours}.")
    for name, own in settings.get("datasets", {}).items():
        listed = _listed({key: own[key] for key in own if key not in ("methods", "mean", *_NOT_OPTIONS)})
        own_sentences += [f"{name} has {', '.join(listed)}."] if listed else []
        own_sentences += [f"{name} is {_MEANS[own['mean']]}."] if "mean" in own else []
    return " ".join([first, *own_sentences])


def titles_of(labels: list[str], settings: Mapping[str, Any]) -> dict[str, str]:
    """Each column's proper name. A label that the user gave stays, and so do options that tell two apart."""
    titles = {}
    for label in labels:
        column, metric = recorded_column(settings, label)
        is_own_label = label.partition("(")[0] != column["metric"]
        percentile = column["options"].get("percentile")
        title = (metric.title if metric else label) + (f"{percentile:g}" if percentile else "")
        titles[label] = label if is_own_label else title
    counts = Counter(titles.values())
    return {
        label: title if counts[title] == 1 or label in metrics.names() else label for label, title in titles.items()
    }
