"""Find the nearest textures in a folder; or with no query, score a metric on a folder for each class."""

import argparse
import os
import sys
from pathlib import Path, PurePosixPath

import torch

from torchsim import io
from torchsim.cli.output import check_output, check_plot, print_json, print_table, progress
from torchsim.core.checks import check_integer
from torchsim.core.colour import grey
from torchsim.evaluate.retrieval import retrieval_scores
from torchsim.io.folders import find_images
from torchsim.io.pairs import flatten
from torchsim.texture import FeatureIndex
from torchsim.texture.descriptors import NAMES


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("gallery", metavar="GALLERY", help="a folder of images, or an index written by --save")
    parser.add_argument("queries", metavar="QUERY", nargs="*", help="image files")
    parser.add_argument(
        "-m", "--metric", choices=NAMES, metavar="NAME", help=f"one of {', '.join(NAMES)} (default: the first)"
    )
    parser.add_argument("--variant", choices=["a", "b", "c"], help="of lri_plus")
    parser.add_argument("-k", type=int, default=5, help="how many neighbours (default: %(default)s)")
    parser.add_argument(
        "--plot", "--sheet", metavar="OUT.png", help="a contact sheet; with no query, precision against recall"
    )
    parser.add_argument("--save", metavar="INDEX.npz", help="keep the gallery's features for later searches")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _index(arguments: argparse.Namespace) -> tuple[FeatureIndex, int]:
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
    metric = arguments.metric or NAMES[0]
    if arguments.variant and metric != "lri_plus":
        raise ValueError(f"--variant is for lri_plus, not {metric}")
    options = ({"log": True} if metric.endswith("plus") else {}) | (
        {"variant": arguments.variant} if arguments.variant else {}
    )
    index, names = FeatureIndex(metric, **options), find_images(arguments.gallery)
    with progress("Reading the gallery") as report:
        for done, name in enumerate(names):
            path = Path(arguments.gallery, name)
            try:
                image = flatten(io.read_image(path))
                if image.is_floating_point() and not image.isfinite().all():
                    raise ValueError("it holds NaN or infinity")
                index.add(image, [path.absolute().as_posix()])
            except (ValueError, OSError) as error:
                print(f"torchsim retrieve: left out {path}: {error}", file=sys.stderr)
            report(done, len(names))
    if not index:
        raise ValueError(f"{arguments.gallery} holds no image that can be used")
    return index, len(names) - len(index)


def _tile(path: str, note: str) -> tuple[torch.Tensor, str]:
    name = "/".join(Path(path).parts[-2:])
    return grey(flatten(io.read_image(path)), None).data, f"{name if len(name) <= 26 else '…' + name[-25:]}\n{note}"


def _search(index: FeatureIndex, arguments: argparse.Namespace) -> None:
    results = {}
    for query in arguments.queries:
        scores, places = index.search(flatten(io.read_image(query)), k=arguments.k)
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
            [_tile(query, "query"), *[_tile(path, f"{score:.4g}") for path, score in found]]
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
    check_plot(arguments.plot)
    index, skipped = _index(arguments)
    for option, path in (("--plot", arguments.plot), ("--save", arguments.save)):
        if path:
            check_output(option, path, *arguments.queries, *filter(os.path.exists, index.keys))
    if arguments.save:
        index.save(arguments.save)
    (_search if arguments.queries else _evaluate)(index, arguments)
    if skipped:
        raise ValueError(f"{skipped} of the gallery's files were left out")
