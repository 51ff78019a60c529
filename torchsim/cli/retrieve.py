"""Find the nearest textures in a folder; or with no query, score a metric on a folder for each class."""

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch

from torchsim.cli.gallery import add_gallery_options, classes_of, open_gallery, read_texture
from torchsim.cli.output import print_json, print_table
from torchsim.cli.reading_options import add_reading_options, reading_of
from torchsim.core.checks import check_integer
from torchsim.core.colour import grey
from torchsim.core.files import add_inputs, check_destination
from torchsim.evaluate.retrieval import retrieval_scores
from torchsim.io.notes import Notes
from torchsim.plot import figures
from torchsim.texture import FeatureIndex


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("gallery", metavar="GALLERY", help="a folder of images, or an index written by --save")
    parser.add_argument("queries", metavar="QUERY", nargs="*", help="image files")
    parser.add_argument("-k", type=int, default=5, help="how many neighbours (default: %(default)s)")
    parser.add_argument(
        "--plot", "--sheet", metavar="OUT.png", help="a contact sheet; with no query, precision against recall"
    )
    parser.add_argument("--matrix", metavar="OUT.png", help="draw how alike all pairs of the gallery are")
    parser.add_argument("--save", metavar="INDEX.npz", help="keep the gallery's features for later searches")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_gallery_options(parser)
    add_reading_options(parser)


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
    folders = classes_of(index)
    labels = [Path(name).name for name in (folders if len(set(folders)) > 1 else index.keys)]
    costs = -scores if index.higher_is_better else scores
    figures.save(figures.similarity_matrices({_title(index): costs}, labels), path)


def _tile(path: str, note: str, arguments: argparse.Namespace) -> tuple[torch.Tensor, str]:
    name = "/".join(Path(path).parts[-2:])
    image = read_texture(path, arguments, Notes())  # What is assumed was told when it was searched.
    return grey(image, None).data, f"{name if len(name) <= 26 else '…' + name[-25:]}\n{note}"


def _search(index: FeatureIndex, arguments: argparse.Namespace, notes: Notes) -> None:
    results = {}
    for query in arguments.queries:
        scores, places = index.search(read_texture(query, arguments, notes), k=arguments.k)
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
    labels = classes_of(index)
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
    reading_of(arguments)  # A wrong option is refused once, and not for each file.
    add_inputs([arguments.gallery, *arguments.queries])
    _check_outputs(arguments)
    notes = Notes()
    index, left_out = open_gallery(arguments, notes)
    add_inputs(index.keys)
    _check_outputs(arguments)
    if arguments.fit:
        index.fit(classes_of(index))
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
