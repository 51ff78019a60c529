"""The metrics on a command line: lists with commas, other people's metrics, and where the paths after them start."""

import argparse
import os
import re
from collections.abc import Sequence

from torchsim import metrics
from torchsim.core import foreign

_FLAGS = ("-m", "--metric")
_FOREIGN = re.compile(r"([^=,:]+=)?[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")


def _is_metric(name: str) -> bool:
    return name in metrics.names() or _FOREIGN.fullmatch(name) is not None


def metric_list(text: str) -> list[str]:
    """The names in one word."""
    names = [name.strip() for name in text.split(",") if name.strip()]
    for name in names or [text]:
        if not _is_metric(name):
            choices = ", ".join(metrics.names())
            raise argparse.ArgumentTypeError(
                f"invalid choice: {name!r} (choose from {choices}, or package.module:name)"
            )
    return names


def _is_path(word: str) -> bool:
    if all(_is_metric(name) for name in word.split(",") if name):
        return False
    return os.path.exists(word) or any(sign in word for sign in "./\\")


def with_metrics_bound(words: Sequence[str]) -> list[str]:
    """The words with each metric tied to its own flag, so that paths after `-m ssim psnr` are not taken for more."""
    bound: list[str] = []
    in_list = is_first = False
    for place, word in enumerate(words):
        if word == "--":
            return [*bound, *words[place:]]
        if in_list and not word.startswith("-") and (is_first or not _is_path(word)):
            if is_first:
                bound.pop()  # The bare flag.
            bound.append(f"--metric={word}")
            is_first = False
        else:
            bound.append(word)
            in_list = is_first = word in _FLAGS
    return bound


def resolve(name: str) -> str:
    """The name of a metric in the table. "[LABEL=]package.module:name" is imported and registered first."""
    if ":" not in name:
        return name
    label, _, spec = name.rpartition("=")
    try:
        return metrics.register(label or spec, foreign.load(spec)).name
    except TypeError as error:
        raise ValueError(str(error)) from error
