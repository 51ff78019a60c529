"""Reading the description of an experiment, and checking it against the function that runs it."""

import difflib
import inspect
import os
import re
import tomllib
import types
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from torchsim.core.text import describe_lookalike, read_text
from torchsim.evaluate.options import FOR_PROGRAMS

_VERSION = 1
_STRING = re.compile("\"[^\"]*\"|'[^']*'")
_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


def check_key(key: object, known: Collection[str], what: str) -> None:
    """Refuse a key that is not known, and suggest the nearest that is."""
    if not isinstance(key, str) or key not in known:
        near = difflib.get_close_matches(str(key).lower(), known, 1)
        advice = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"
        if lookalike := describe_lookalike(str(key)):
            advice = f"it holds {lookalike}"
        raise ValueError(f"unknown {what} {key!r}; {advice}")


def _check_value(key: str, value: Any, kind: Any) -> None:
    if key == "data_range":  # A number, a list or a rule, which its user checks.
        return
    if typing.get_origin(kind) in (types.UnionType, typing.Union):  # The first is the usual one. TOML has no None.
        first, *others = typing.get_args(kind)
        takes_text = any(other is str or value in typing.get_args(other) for other in others)
        return None if isinstance(value, str) and takes_text else _check_value(key, value, first)
    outer = typing.get_origin(kind) or kind
    inner = typing.get_args(kind)
    if outer is Mapping:
        return _check_value(key, value, dict[str, Any])
    if outer is Sequence:
        return _check_value(key, value, list[str])
    if outer is Any:
        return
    if type(value) is not outer and not (outer is float and type(value) is int):
        raise ValueError(f"{key} must be {_WORDS[outer]}, got {value!r}")
    if outer not in (dict, list):
        return
    for item in value.values() if outer is dict else value:
        _check_value(f"each entry of {key}", item, inner[-1])


def _parse(text: str) -> dict[str, Any]:
    """Parse TOML. The parser says where it stopped, but not that what it met there only looks right."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.split("\n")
        place = re.search(r"at line (\d+), column (\d+)", str(error))
        number, column = (int(place[1]), int(place[2])) if place else (len(lines), 1)
        line = lines[number - 1]
        code = line.partition("#")[0]
        if lookalike := describe_lookalike(line[column - 1 : column]) or describe_lookalike(_STRING.sub("", code)):
            raise ValueError(f"line {number} holds {lookalike}") from error
        if "\\" in code:
            raise ValueError(f"{error}; write paths with / or in single quotes") from error
        raise ValueError(f"{error}: {line.strip()[:80]!r}") from error


def _check_version(version: object) -> None:
    if not isinstance(version, (int, float)):
        raise ValueError(f"version must be a whole number without quotes, as in version = {_VERSION}; got {version!r}")
    if version != _VERSION:
        raise ValueError(f"it has version {version!r}, and this torchsim reads version {_VERSION}")


def _keys_of(experiment: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Its keyword-only parameters, with the options of its `**run: Unpack[...]`."""
    keys = {}
    for parameter in inspect.signature(experiment).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY:
            keys[parameter.name] = parameter
        elif parameter.kind is parameter.VAR_KEYWORD:
            for name, kind in typing.get_args(parameter.annotation)[0].__annotations__.items():
                if name not in FOR_PROGRAMS:
                    keys[name] = inspect.Parameter(name, parameter.KEYWORD_ONLY, default=None, annotation=kind)
    return keys


def check_settings(settings: Mapping[str, Any], experiment: Callable[..., Any]) -> None:
    """Refuse a key that an experiment does not have, and a value of the wrong type."""
    parameters = _keys_of(experiment)
    for key, value in settings.items():
        if key == "require":
            raise ValueError("a config has no gate; for one, run torchsim compare with --require")
        check_key(key, parameters, "key")
        _check_value(key, value, parameters[key].annotation)


def read_config(
    path: str | os.PathLike[str], experiments: Mapping[str, Callable[..., Any]]
) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The experiment that a TOML file names, and its keyword arguments."""
    text = read_text(path)
    try:
        settings = _parse(text)
        _check_version(settings.pop("version", _VERSION))
        if "experiment" not in settings:
            near = difflib.get_close_matches("experiment", settings, 1)
            instead = f", not {near[0]!r}" if near else ""
            raise ValueError(f"it needs the key 'experiment'{instead}: one of {', '.join(experiments)}")
        name = settings.pop("experiment")
        check_key(name, experiments, "experiment")
        check_settings(settings, experiments[name])
        for key, parameter in _keys_of(experiments[name]).items():
            if parameter.default is parameter.empty and not settings.get(key):
                raise ValueError(f"the experiment {name!r} needs the key {key!r}")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return experiments[name], settings


def split_rows(
    rows: dict[str, dict[str, Any]], key: str, choices: Collection[str], options_of: Callable[[str], Collection[str]]
) -> dict[str, tuple[str, dict[str, Any]]]:
    """Each row's choice for `key`, and the rest of its keys, checked as the options of that choice."""
    for row in rows.values():
        if key not in row:
            raise ValueError(f"each row needs the key {key!r}, got {', '.join(row) or 'none'}")
        check_key(row[key], choices, key)
        for name in row:
            check_key(name, [*options_of(row[key]), key], "key")
    return {label: (row[key], {name: row[name] for name in row if name != key}) for label, row in rows.items()}
