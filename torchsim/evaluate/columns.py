"""The columns of a table: metrics with labels and options of their own, spelt as in `vgg=lpips(net="vgg")`."""

import ast
import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchsim import metrics
from torchsim.core import external
from torchsim.core.checks import check_choice
from torchsim.core.text import describe_lookalike
from torchsim.evaluate.preprocess.pairs import ImagePair, Preprocessing

PREPARING = ("luma", "crop", "data_range", "volume")
"""The options that any column may have, since they say what is done to the images first."""

_FORM = re.compile(r"(?:(?P<label>[^=(]+)=)? *(?P<name>[^=( ]+) *(?P<options>\(.*\))?", re.S)
_IMPORT = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")
_WORDS = {"true": True, "false": False, "inf": float("inf")}  # As TOML spells them.


class MetricSpec(NamedTuple):
    """What a column's text says. Without a label of its own, it is called by all of that text."""

    label: str
    name: str
    options: dict[str, Any]
    arguments: tuple[Any, ...] = ()

    @property
    def is_import(self) -> bool:
        """Whether the name is "package.module:name"."""
        return self.name not in metrics.names() and _IMPORT.fullmatch(self.name) is not None


@dataclass(frozen=True)
class Column:
    """A metric under a label, with the options that are for it alone. One that `is_single` scores the input alone.

    A `Plan` adds the `keywords` that the metric gets, from these options and the run's, and the `preprocessing`.
    """

    label: str
    metric: metrics.Metric
    options: dict[str, Any] = field(default_factory=dict)
    is_single: bool = False
    keywords: dict[str, Any] = field(default_factory=dict)
    preprocessing: Preprocessing = field(default_factory=Preprocessing)

    def record(self) -> dict[str, Any]:
        """Its metric and its own options, as a table's settings hold them."""
        options = self.options
        if isinstance(function := self.metric.function, external.ExternalMetric):
            options = ({"arguments": function.arguments} if function.arguments else {}) | function.given | options
        return {"metric": self.metric.name, "options": options}

    def keywords_for(self, pair: ImagePair) -> dict[str, Any]:
        """What to call the metric with, which lacks what preprocessing has done already."""
        how = self.preprocessing
        done = ["data_range", "per_class", *["threshold"] * (how.takes == "masks")]
        done += ["threshold", "classes", "include_background", "ignore_index"] * bool(how.regions)
        options = {name: value for name, value in self.keywords.items() if name not in done}
        found = {"data_range": pair.data_range, "mask": pair.mask, "spacing": options.get("spacing") or pair.spacing}
        found |= {"ignore_index": 2} if how.regions and how.ignore_index is not None else {}
        taken = self.metric.options
        return options | {name: value for name, value in found.items() if value is not None and name in taken}


def _literal(name: str, node: ast.expr) -> Any:
    if isinstance(node, ast.Name) and node.id in _WORDS:
        return _WORDS[node.id]
    try:
        value = ast.literal_eval(node)
        items = value if isinstance(value, (tuple, list)) else [value]
        if all(isinstance(item, int | float | str | None) for item in items):
            return value
    except (ValueError, TypeError):
        pass
    advice = f', such as {name}="{node.id}"' if isinstance(node, ast.Name) else ""
    raise ValueError(f"{name} must be a number, True, False, None, text in quotes or a tuple of those{advice}")


def _arguments(text: str, *, any_by_place: bool) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """Python's parser reads them, and nothing is run. A backslash stays one, as in the paths of Windows."""
    try:
        call = ast.parse("f" + text.replace("\\", "\\\\"), mode="eval").body
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        call = None
    is_call = isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and (any_by_place or not call.args)
    if not isinstance(call, ast.Call) or not is_call or "#" in _unquoted(text):
        lookalike = describe_lookalike(_unquoted(text))
        raise ValueError(f"it holds {lookalike}" if lookalike else "its options must have the form (name=value, ...)")
    options = {}
    for keyword in call.keywords:
        if keyword.arg is None or keyword.arg in options:
            raise ValueError("each of its options must be named, and only once")
        options[keyword.arg] = _literal(keyword.arg, keyword.value)
    return options, tuple(_literal("each argument", node) for node in call.args)


def _unquoted(text: str) -> str:
    return re.sub("\"[^\"]*\"|'[^']*'", "", text)


def parse_metric(text: str) -> MetricSpec:
    """Read `[LABEL=]NAME[(option=value, ...)]`."""
    if text in metrics.names():  # A registered name may be any text.
        return MetricSpec(text, text, {})
    try:
        form = _FORM.fullmatch(text.strip(" "))
        if form is None:
            lookalike = describe_lookalike(text)
            raise ValueError(f"it holds {lookalike}" if lookalike else "it must be [LABEL=]NAME[(option=value, ...)]")
        options, arguments = _arguments(form["options"] or "()", any_by_place=":" in form["name"])
    except ValueError as error:
        raise ValueError(f"cannot read the metric {text!r}: {error}") from None
    listed = ", ".join([*map(repr, arguments), *(f"{name}={value!r}" for name, value in options.items())])
    label = (form["label"] or "").strip() or (f"{form['name']}({listed})" if listed else form["name"])
    return MetricSpec(label, form["name"], options, arguments)


def split_list(text: str) -> list[str]:
    """The parts between the commas that are outside all brackets and quotes."""
    parts = [""]
    depth = 0
    for token in re.findall("\"[^\"]*\"|'[^']*'|.", text, re.S):
        depth += (token == "(") - (token == ")")
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts if part.strip()]


def external_column(spec: MetricSpec, metric: Any, *, is_single: bool = False) -> Column:
    """The column of someone else's function or class."""
    own = {name: value for name, value in spec.options.items() if name not in PREPARING}
    preparing = {name: value for name, value in spec.options.items() if name in PREPARING}
    direction = own.pop("higher_is_better", None)
    try:
        function = external.ExternalMetric(spec.label, metric, own, spec.arguments, is_single=is_single)
    except TypeError as error:
        raise ValueError(str(error)) from error
    return Column(spec.label, metrics.from_external(function, direction), preparing, is_single)


def named_objects(given: Mapping[str, Any] | Sequence[str] | str) -> Iterator[tuple[MetricSpec, Any]]:
    """Other people's objects, which are given by label or as texts that name what to import."""
    for key in [given] if isinstance(given, str) else given:
        spec = MetricSpec(key, key, {}) if isinstance(given, Mapping) else parse_metric(key)
        metrics.check_free(spec.label)
        yield spec, given[key] if isinstance(given, Mapping) else external.load(spec.name)


def parse_column(text: str | Column, *, may_import: bool = False) -> Column:
    """The column that a text names. Importing runs other people's code, so a caller must allow it."""
    if isinstance(text, Column):
        return text
    if not isinstance(text, str):
        check_choice("the metric's name", text, metrics.names())
    spec = parse_metric(text)
    if spec.label != spec.name or spec.is_import:
        metrics.check_free(spec.label)
    if spec.is_import and may_import:
        return external_column(spec, external.load(spec.name))
    metric = metrics.get(spec.name)
    known = list(dict.fromkeys([*metric.options, *PREPARING]))
    for option in spec.options:
        if option not in known:
            near = difflib.get_close_matches(option.lower(), known, 1)
            advice = f"did you mean {near[0]}?" if near else f"it takes {', '.join(known)}"
            raise ValueError(f"{spec.name} has no option {option}; {advice}")
    return Column(spec.label, metric, spec.options)
