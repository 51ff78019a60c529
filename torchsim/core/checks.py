"""Checks of options. Each error names the argument, what came and what would do."""

import inspect
import math
import numbers
from collections.abc import Callable, Collection, Sequence
from typing import Any, get_args


class TooSmallError(ValueError):
    """An image is too small for options that are sound in themselves. It is raised only once they are all checked."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a `value` that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_integer(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def check_number(
    name: str, value: Any, least: float = -math.inf, *, exclusive: bool = False, infinite: bool = False
) -> float:
    """Return `value` as a float of at least `least`, or above it if `exclusive`, and finite unless `infinite`."""
    if isinstance(value, bool) or not isinstance(value, (int, float, numbers.Real)):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not (infinite or -math.inf < number < math.inf):
        raise ValueError(f"{name} must be finite, got {value}")
    is_high_enough = number > least if exclusive else number >= least
    if not is_high_enough:
        raise ValueError(f"{name} must be {'above' if exclusive else 'at least'} {least:g}, got {value}")
    return number


def check_numbers(name: str, values: Any, count: int | None, *, exclusive: bool = False) -> tuple[float, ...]:
    """Return `values` as `count` floats (any number of them for None), none negative, and none zero if `exclusive`."""
    if not isinstance(values, (tuple, list)):
        raise TypeError(f"{name} must be a tuple of {count or 'some'} numbers, got {values!r}")
    if not values or (count is not None and len(values) != count):
        raise ValueError(f"{name} must hold {count or 'one or more'} numbers, got {values!r}")
    return tuple([check_number(name, value, 0, exclusive=exclusive) for value in values])


def per_axis(name: str, value: Any, axes: int) -> tuple[Any, ...]:
    """Return one value for each of `axes` axes, from a single value or from a sequence of that length."""
    if not isinstance(value, (tuple, list)):
        return (value,) * axes
    if len(value) != axes:
        raise ValueError(f"{name} must be one value, or one for each of {axes} axes, got {value!r}")
    return tuple(value)


def broadcasts_to(shape: Sequence[int], full: Sequence[int]) -> bool:
    """Whether a tensor of `shape` can be expanded to `full`."""
    sides = zip(shape[::-1], full[::-1], strict=False)
    return len(shape) <= len(full) and not any(have != 1 and have != want for have, want in sides)


def times(shape: Sequence[int]) -> str:
    """A shape for a message, as in 3×256×256."""
    return "×".join([f"{size}" for size in shape]) or "a scalar"


def keyword_options(function: Callable[..., Any]) -> tuple[str, ...]:
    """The names of a function's keyword-only options, with those of its `**options: Unpack[...]`."""
    found: list[str] = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY:
            found.append(parameter.name)
        elif parameter.kind is parameter.VAR_KEYWORD:
            found.extend(get_args(parameter.annotation)[0].__annotations__)
    return tuple(found)
