"""Find the nearest textures in a folder; or with no query, score a metric on a folder for each class."""

import argparse
import inspect
import json
import os
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import torch
from torch import Tensor

from torchsim.cli.output import print_json, print_table, progress
from torchsim.cli.reading_options import add_reading_options, read_options
from torchsim.core.checks import check_integer
from torchsim.core.colour import grey
from torchsim.core.files import add_inputs, check_destination
from torchsim.evaluate.retrieval import retrieval_scores
from torchsim.io.folders import find_images
from torchsim.io.notes import Notes
from torchsim.io.stills import read_still
from torchsim.plot import figures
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


def _add_gallery_options(parser: argparse.ArgumentParser) -> None:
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


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("gallery", metavar="GALLERY", help="a folder of images, or an index written by --save")
    parser.add_argument("queries", metavar="QUERY", nargs="*", help="image files")
    parser.add_argument("-k", type=int, default=5, help="how many neighbours (default: %(default)s)")
    parser.add_argument("--plot", metavar="OUT.png", help="a contact sheet; with no query, precision against recall")
    parser.add_argument("--matrix", metavar="OUT.png", help="draw how alike all pairs of the gallery are")
    parser.add_argument("--save", metavar="INDEX.npz", help="keep the gallery's features for later searches")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    _add_gallery_options(parser)
    add_reading_options(parser)


def _read_texture(path: str | Path, arguments: argparse.Namespace, notes: Notes) -> Tensor:
    """An image of the gallery, or a query."""
    return read_still(path, notes, read_options(arguments), arguments.data_range, for_grey=True)


def _classes_of(index: FeatureIndex) -> list[str]:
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


def _open_gallery(arguments: argparse.Namespace, notes: Notes) -> tuple[FeatureIndex, int]:
    """The gallery, and how many of its files could not be used."""
    if os.path.isfile(arguments.gallery):
        return _load(arguments), 0
    index = _empty_index(arguments)
    names = find_images(arguments.gallery)
    with progress("Reading the gallery") as report:
        for done, name in enumerate(names):
            path = Path(arguments.gallery, name)
            try:
                image = _read_texture(path, arguments, notes)
                if image.is_floating_point() and not image.isfinite().all():
                    raise ValueError("it holds NaN or infinity")
                index.add(image, [path.absolute().as_posix()])
            except (ValueError, OSError) as error:
                print(f"torchsim retrieve: left out {path}: {error}", file=sys.stderr)
            report(done, len(names))
    if not index:
        raise ValueError(f"{arguments.gallery} holds no image that can be used")
    return index, len(names) - len(index)


def _settings(index: FeatureIndex) -> dict[str, object]:
    """What the scores depend on. Defaults are left out."""
    shrunk = {"downsample": index.downsample} if index.downsample > 1 else {}
    fitted = {} if index.whitening is None else {"fitted": True}
    return {"metric": index.metric, "options": index.options, **shrunk, **fitted}


def _title(index: FeatureIndex) -> str:
    if index.whitening is not None:
        return f"fitted {index.metric}"
    return f"log10 {index.metric}" if index.options.get("log") else index.metric


def _draw_matrix(index: FeatureIndex, scores: torch.Tensor, path: str) -> None:
    folders = _classes_of(index)
    labels = [Path(name).name for name in (folders if len(set(folders)) > 1 else index.keys)]
    costs = -scores if index.higher_is_better else scores
    figures.save(figures.similarity_matrices({_title(index): costs}, labels), path)


def _tile(path: str, note: str, arguments: argparse.Namespace) -> tuple[torch.Tensor, str]:
    name = "/".join(Path(path).parts[-2:])
    image = _read_texture(path, arguments, Notes())  # What is assumed was told when it was searched.
    return grey(image, None).data, f"{name if len(name) <= 26 else '…' + name[-25:]}\n{note}"


def _search(index: FeatureIndex, arguments: argparse.Namespace, notes: Notes) -> None:
    results = {}
    for query in arguments.queries:
        scores, places = index.search(_read_texture(query, arguments, notes), k=arguments.k)
        results[query] = [
            (index.keys[place], score) for place, score in zip(places[0].tolist(), scores[0].tolist(), strict=True)
        ]
    if arguments.json:
        listed = {query: [{"path": path, "score": score} for path, score in found] for query, found in results.items()}
        print_json(_settings(index) | {"neighbours": listed})
    else:
        for query, found in results.items():
            print_table([(query, _title(index)), *[(f"  {path}", f"{score:.4f}") for path, score in found]])
    if arguments.plot:
        rows = [
            [_tile(query, "query", arguments), *[_tile(path, f"{score:.4g}", arguments) for path, score in found]]
            for query, found in results.items()
        ]
        figures.save(figures.contact_sheet(rows), arguments.plot)


def _evaluate(index: FeatureIndex, all_pairs: Callable[[], torch.Tensor], arguments: argparse.Namespace) -> None:
    labels = _classes_of(index)
    if not 1 < len(set(labels)) < len(labels):
        if arguments.save or arguments.matrix:
            return
        raise ValueError(
            f"give a QUERY, or lay out {arguments.gallery} as two or more folders, each with a class of images"
        )
    if index.whitening is not None:
        warnings.warn("the index was fitted on labels; if those were these, its scores flatter it", stacklevel=1)
    result = retrieval_scores(all_pairs(), labels, higher_is_better=index.higher_is_better)
    if arguments.json:
        scores = {
            name: value.tolist() if isinstance(value, torch.Tensor) else value
            for name, value in result._asdict().items()
        }
        print_json(_settings(index) | {"images": len(labels), "classes": len(set(labels)), **scores})
    else:
        print(f"{index.metric} on {len(labels)} images in {len(set(labels))} classes, each left out in turn")
        print_table(
            [(name, f"{value:.4f}") for name, value in zip(("P@1", "MRR", "MAP", "AUROC"), result, strict=False)]
        )
    if arguments.plot:
        figures.save(figures.precision_recall(result, index.metric), arguments.plot)


def _check_outputs(arguments: argparse.Namespace) -> None:
    figures.check_plot(arguments.plot)
    figures.check_plot(arguments.matrix, "--matrix")
    if arguments.save:
        check_destination(arguments.save, "--save")


def run(arguments: argparse.Namespace) -> None:
    check_integer("-k", arguments.k)
    read_options(arguments)  # A wrong option is refused once, and not for each file.
    add_inputs([arguments.gallery, *arguments.queries])
    _check_outputs(arguments)
    notes = Notes()
    index, left_out = _open_gallery(arguments, notes)
    add_inputs(index.keys)
    _check_outputs(arguments)
    if arguments.fit:
        index.fit(_classes_of(index))
    if arguments.save:
        index.save(arguments.save)
    all_pairs = cache(lambda: index.scores(index.features))
    if arguments.matrix:
        _draw_matrix(index, all_pairs(), arguments.matrix)
    if arguments.queries:
        _search(index, arguments, notes)
    else:
        _evaluate(index, all_pairs, arguments)
    notes.warn()
    if left_out:
        raise ValueError(f"{left_out} of the gallery's files were left out")
