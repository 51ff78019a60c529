"""The metrics on a command line: lists with commas, other people's metrics, and where the paths after them start."""

import argparse
import os
import re
from collections.abc import Sequence

from torchsim import metrics
from torchsim.evaluate.columns import parse_metric, split_list

_FLAGS = {"-m": "--metric", **{flag: flag for flag in ("--metric", "--single", "--set", "--region")}}
_REGION = re.compile(r"([^=/\\]+)=(\d+(?:,\d+)*)")


def _metric_error(text: str) -> str | None:
    """Why a text is no metric."""
    try:
        spec = parse_metric(text)
    except ValueError as error:
        return str(error)
    if spec.name in metrics.names() or spec.is_import:
        return None
    return f"invalid choice: {spec.name!r} (choose from {', '.join(metrics.names())}, or package.module:name)"


def metric_list(text: str) -> list[str]:
    """The metrics in one word."""
    names = split_list(text)
    for name in names or [text]:
        if objection := _metric_error(name):
            raise argparse.ArgumentTypeError(objection)
    return names


def region(text: str) -> tuple[str, list[int]]:
    """The name and the labels in NAME=LABEL,LABEL."""
    if (found := _REGION.fullmatch(text.replace(", ", ","))) is None:
        raise argparse.ArgumentTypeError(f"give a name and its labels, as in whole=1,2,4; got {text!r}")
    return found[1], list(map(int, found[2].split(",")))


def _is_path(word: str) -> bool:
    if not any(map(_metric_error, split_list(word))) or _REGION.fullmatch(word):
        return False
    return os.path.exists(word) or any(sign in word.partition("(")[0] for sign in "./\\")


def bind_list_arguments(words: Sequence[str]) -> list[str]:
    """The words with each item of a list tied to its flag, so that paths after `-m ssim psnr` stay paths."""
    bound: list[str] = []
    flag = None
    is_first = False
    for place, word in enumerate(words):
        if word == "--":
            return [*bound, *words[place:]]
        if flag and not word.startswith("-") and (is_first or not _is_path(word)):
            if is_first:
                bound.pop()  # The bare flag.
            bound.append(f"{flag}={word}")
            is_first = False
        else:
            bound.append(word)
            flag = _FLAGS.get(word)
            is_first = flag is not None
    return bound
