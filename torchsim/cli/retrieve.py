"""Find the nearest textures in a folder; or with no query, score a metric on a folder for each class."""

import argparse
import os
import sys
import warnings
from pathlib import Path, PurePosixPath

import torch

from torchsim.cli.files import add_reading_options, reading_of
from torchsim.cli.output import check_output, check_plot, print_json, print_table, progress
from torchsim.core.checks import check_integer
from torchsim.core.colour import grey
from torchsim.evaluate.retrieval import retrieval_scores
from torchsim.io.folders import describe_skipped, list_folder
from torchsim.io.notes import Notes
from torchsim.io.stills import read_for_grey
from torchsim.texture import FeatureIndex
from torchsim.texture.metrics import NAMES


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("gallery", metavar="GALLERY", help="a folder of images, or an index written by --save")
    parser.add_argument("queries", metavar="QUERY", nargs="*", help="image files")
    parser.add_argument(
        "-m", "--metric", choices=NAMES, metavar="NAME", help=f"one of {', '.join(NAMES)} (default: lri_plus)"
    )
    parser.add_argument("--variant", choices=["a", "b", "c"], help="of lri_plus")
    parser.add_argument("-k", type=int, default=5, help="how many neighbours (default: %(default)s)")
    parser.add_argument(
        "--plot", "--sheet", metavar="OUT.png", help="a contact sheet; with no query, precision against recall"
    )
    parser.add_argument("--save", metavar="INDEX.npz", help="keep the gallery's features for later searches")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_reading_options(parser)


def _read(path: str | Path, arguments: argparse.Namespace, notes: Notes) -> torch.Tensor:
    return read_for_grey(path, notes, reading_of(arguments), arguments.data_range)


def _index(arguments: argparse.Namespace, notes: Notes) -> tuple[FeatureIndex, int]:
    """The gallery, and how many of its files could not be used."""
    if os.path.isfile(arguments.gallery):
        index = FeatureIndex.load(arguments.gallery)
        if arguments.metric not in (None, index.metric) or arguments.variant not in (
            None,
            index.options.get("variant", "a"),
        ):
            raise ValueError(
                f"{arguments.gallery} holds the features of {index.metric} {index.options}; it serves no other"
            )
        return index, 0
    metric = arguments.metric or "lri_plus"
    if arguments.variant and metric != "lri_plus":
        raise ValueError(f"--variant is for lri_plus, not {metric}")
    options = ({"log": True} if metric.endswith("plus") else {}) | (
        {"variant": arguments.variant} if arguments.variant else {}
    )
    index = FeatureIndex(metric, **options)
    names, skipped = list_folder(arguments.gallery)
    if skipped:
        warnings.warn(describe_skipped(skipped), stacklevel=1)
    with progress("Reading the gallery") as report:
        for done, name in enumerate(names):
            path = Path(arguments.gallery, name)
            try:
                image = _read(path, arguments, notes)
                if image.is_floating_point() and not image.isfinite().all():
                    raise ValueError("it holds NaN or infinity")
                index.add(image, [path.absolute().as_posix()])
            except (ValueError, OSError) as error:
                print(f"torchsim retrieve: left out {path}: {error}", file=sys.stderr)
            report(done, len(names))
    if not index:
        raise ValueError(f"{arguments.gallery} holds no image that can be used")
    return index, len(names) - len(index)


def _tile(path: str, note: str, arguments: argparse.Namespace) -> tuple[torch.Tensor, str]:
    name = "/".join(Path(path).parts[-2:])
    image = _read(path, arguments, Notes())  # What is assumed was told when it was searched.
    return grey(image, None).data, f"{name if len(name) <= 26 else '…' + name[-25:]}\n{note}"


def _search(index: FeatureIndex, arguments: argparse.Namespace, notes: Notes) -> None:
    results = {}
    for query in arguments.queries:
        scores, places = index.search(_read(query, arguments, notes), k=arguments.k)
        results[query] = [
            (index.keys[place], score) for place, score in zip(places[0].tolist(), scores[0].tolist(), strict=True)
        ]
    if arguments.json:
        listed = {query: [{"path": path, "score": score} for path, score in found] for query, found in results.items()}
        print_json({"metric": index.metric, "options": index.options, "neighbours": listed})
    else:
        heading = f"log10 {index.metric}" if index.options.get("log") else index.metric
        for query, found in results.items():
            print_table([(query, heading), *[(f"  {path}", f"{score:.4f}") for path, score in found]])
    if arguments.plot:
        from torchsim.plot import figures, retrieval

        rows = [
            [_tile(query, "query", arguments), *[_tile(path, f"{score:.4g}", arguments) for path, score in found]]
            for query, found in results.items()
        ]
        figures.save(retrieval.contact_sheet(rows), arguments.plot)


def _evaluate(index: FeatureIndex, arguments: argparse.Namespace) -> None:
    labels = [PurePosixPath(key).parent for key in index.keys]
    if not 1 < len(set(labels)) < len(labels):
        if arguments.save:
            return
        raise ValueError(
            f"give a QUERY, or lay out {arguments.gallery} as two or more folders, each with a class of images"
        )
    result = retrieval_scores(index.scores(index.features), labels, higher_is_better=index.higher_is_better)
    if arguments.json:
        scores = {
            name: value.tolist() if isinstance(value, torch.Tensor) else value
            for name, value in result._asdict().items()
        }
        print_json(
            {
                "metric": index.metric,
                "options": index.options,
                "images": len(labels),
                "classes": len(set(labels)),
                **scores,
            }
        )
    else:
        print(f"{index.metric} on {len(labels)} images in {len(set(labels))} classes, each left out in turn")
        print_table(
            [(name, f"{value:.4f}") for name, value in zip(("P@1", "MRR", "MAP", "AUROC"), result, strict=False)]
        )
    if arguments.plot:
        from torchsim.plot import figures, retrieval

        figures.save(retrieval.precision_recall(result, index.metric), arguments.plot)


def run(arguments: argparse.Namespace) -> None:
    check_integer("-k", arguments.k)
    reading_of(arguments)  # A wrong option is refused once, and not for each file.
    check_plot(arguments.plot, *arguments.queries)
    if arguments.save:
        check_output("--save", arguments.save, *arguments.queries)
    notes = Notes()
    index, left_out = _index(arguments, notes)
    for option, path in (("--plot", arguments.plot), ("--save", arguments.save)):
        if path:
            check_output(option, path, *index.keys)
    if arguments.save:
        index.save(arguments.save)
    if arguments.queries:
        _search(index, arguments, notes)
    else:
        _evaluate(index, arguments)
    notes.warn()
    if left_out:
        raise ValueError(f"{left_out} of the gallery's files were left out")
