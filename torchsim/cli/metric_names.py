"""The metrics on a command line: lists with commas, other people's metrics, and where the paths after them start."""

import argparse
import os
from collections.abc import Sequence

from torchsim import metrics
from torchsim.evaluate.columns import spelling_of, split_list

_FLAGS = ("-m", "--metric")


def _is_metric(text: str) -> bool:
    try:
        spelling = spelling_of(text)
    except ValueError:
        return False
    return spelling.name in metrics.names() or spelling.is_import


def metric_list(text: str) -> list[str]:
    """The metrics in one word."""
    names = split_list(text)
    for name in names or [text]:
        try:
            spelling = spelling_of(name)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        if not _is_metric(name):
            choices = ", ".join(metrics.names())
            raise argparse.ArgumentTypeError(
                f"invalid choice: {spelling.name!r} (choose from {choices}, or package.module:name)"
            )
    return names


def _is_path(word: str) -> bool:
    if all(map(_is_metric, split_list(word))):
        return False
    return os.path.exists(word) or any(sign in word.partition("(")[0] for sign in "./\\")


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
