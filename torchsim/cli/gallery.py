"""The gallery of `torchsim retrieve`: its options, and reading it from a folder or a saved index."""

import argparse
import inspect
import json
import os
import sys
from pathlib import Path, PurePosixPath
from typing import Any

from torch import Tensor

from torchsim.cli.output import progress
from torchsim.cli.reading_options import reading_of
from torchsim.io.folders import find_images
from torchsim.io.notes import Notes
from torchsim.io.stills import read_still
from torchsim.texture import FeatureIndex
from torchsim.texture.metrics import NAMES, TABLE

_FLAGS = ("variant", "threshold", "edge_share", "radius", "rotation_invariant")


def _value(text: str) -> Any:
    """A number, true or false if it reads as one, and else text."""
    try:
        return json.loads(text.lower())
    except ValueError:
        return text


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"give NAME=VALUE, got {text!r}")
    return name.replace("-", "_"), _value(value)


def add_gallery_options(parser: argparse.ArgumentParser) -> None:
    """The metric, its options, and what is done to the images first."""
    add = parser.add_argument_group("the metric").add_argument
    add("-m", "--metric", choices=NAMES, metavar="NAME", help=f"one of {', '.join(NAMES)} (default: lri_plus)")
    add("--rotation-invariant", action="store_const", const=True, help="for texture_distance: ignore turns")
    add("--variant", choices=["a", "b", "c"], help="of lri_plus")
    add("--threshold", type=_value, metavar="SHARE", help='for LRI: an edge, as a share of the range, or "quantile"')
    add("--edge-share", type=float, metavar="P", help="with --threshold quantile: the share of steps that are edges")
    add("--radius", type=int, metavar="K", help="for LRI and LBP")
    add("--option", type=_option, action="append", default=[], metavar="NAME=VALUE", help="any other of its options")
    add("--downsample", type=int, metavar="N", help="first average boxes of N×N pixels")
    add("--fit", action="store_true", help="learn from the gallery's subfolders which differences matter")


def read_texture(path: str | Path, arguments: argparse.Namespace, notes: Notes) -> Tensor:
    """An image of the gallery, or a query."""
    return read_still(path, notes, reading_of(arguments), arguments.data_range, for_grey=True)


def classes_of(index: FeatureIndex) -> list[str]:
    """The folder of each of the gallery's images."""
    return [str(PurePosixPath(key).parent) for key in index.keys]


def _defaults(metric: str) -> dict[str, Any]:
    parameters = inspect.signature(TABLE[metric].function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "data_range"}


def _given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    flags = {name: getattr(arguments, name) for name in _FLAGS if getattr(arguments, name) is not None}
    return flags | dict(arguments.option)


def _load(arguments: argparse.Namespace) -> FeatureIndex:
    index = FeatureIndex.load(arguments.gallery)
    own = _defaults(index.metric) | index.options | {"metric": index.metric, "downsample": index.downsample}
    asked = _given_options(arguments) | {"metric": arguments.metric, "downsample": arguments.downsample}
    if any(value is not None and own.get(name) != value for name, value in asked.items()):
        raise ValueError(
            f"{arguments.gallery} holds the features of {index.metric} {index.options}; it serves no other"
        )
    return index


def _empty_index(arguments: argparse.Namespace) -> FeatureIndex:
    metric = arguments.metric or "lri_plus"
    options = _given_options(arguments)
    for name in options:
        if name not in _defaults(metric):
            owners = " or ".join(other for other in NAMES if name in _defaults(other)) or "no metric"
            raise ValueError(f"--{name.replace('_', '-')} is for {owners}, not {metric}")
    if "edge_share" in options and options.get("threshold") != "quantile":
        raise ValueError("--edge-share needs --threshold quantile")
    if isinstance(options.get("threshold"), (int, float)) and options["threshold"] > 1:
        raise ValueError(f"--threshold is a share of the range, from 0 to 1; got {options['threshold']}")
    downsample = 1 if arguments.downsample is None else arguments.downsample
    if metric.endswith("plus"):  # The products span many powers of ten.
        options = {"log": True} | options
    try:
        return FeatureIndex(metric, downsample=downsample, **options)
    except TypeError as error:
        raise ValueError(str(error)) from error


def open_gallery(arguments: argparse.Namespace, notes: Notes) -> tuple[FeatureIndex, int]:
    """The gallery, and how many of its files could not be used."""
    if os.path.isfile(arguments.gallery):
        return _load(arguments), 0
    index = _empty_index(arguments)
    names = find_images(arguments.gallery)
    with progress("Reading the gallery") as report:
        for done, name in enumerate(names):
            path = Path(arguments.gallery, name)
            try:
                image = read_texture(path, arguments, notes)
                if image.is_floating_point() and not image.isfinite().all():
                    raise ValueError("it holds NaN or infinity")
                index.add(image, [path.absolute().as_posix()])
            except (ValueError, OSError) as error:
                print(f"torchsim retrieve: left out {path}: {error}", file=sys.stderr)
            report(done, len(names))
    if not index:
        raise ValueError(f"{arguments.gallery} holds no image that can be used")
    return index, len(names) - len(index)
