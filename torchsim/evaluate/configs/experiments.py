"""The experiments that `torchsim run` knows. Each takes the data folder, and its config's keys as keywords.

P@1 is the precision at the first rank, MRR the mean reciprocal rank, and MAP the mean average precision.

`surfaces` is the experiment of Zhai and Neuhoff (2015), "Photographic paper classification via local radius index
metric", https://doi.org/10.1109/ICIP.2015.7351038
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim import affine, denoise, texture
from torchsim.core.checks import keyword_options
from torchsim.core.colour import grey
from torchsim.core.images import DataRange, prepare
from torchsim.evaluate.configs.comparisons import compare
from torchsim.evaluate.configs.reading import split_rows
from torchsim.evaluate.ratings.experiment import ratings
from torchsim.evaluate.retrieval import classify, retrieval_scores
from torchsim.evaluate.tables.standings import Standings
from torchsim.io.notes import Notes
from torchsim.io.options import ReadOptions
from torchsim.io.stills import read_still
from torchsim.texture import FeatureIndex
from torchsim.texture.metrics import NAMES
from torchsim.transforms import extract_blocks

Rows = Iterator[list[str]]
"""A heading, and then rows as they are found."""


class Matrices(NamedTuple):
    """A figure that an experiment asks for: the (G, G) costs under each metric, and each image's class."""

    costs: dict[str, Tensor]
    labels: list[str]
    path: str


def _paths(data: Path, patterns: list[str]) -> list[Path]:
    found = []
    for pattern in patterns:
        anchor = Path(pattern).anchor
        if (data / pattern).is_file():  # Its name may hold brackets or stars.
            matches = [data / pattern]
        else:
            matches = sorted(Path(anchor or data).glob(pattern.removeprefix(anchor)))
        if not matches:
            raise ValueError(f"no file matches {data / pattern}; pass the folder that holds the images as --data")
        found += matches
    return found


def _read_all(paths: list[Path], data_range: DataRange = None, *, for_grey: bool = True) -> Iterator[Tensor]:
    """The image in each file, and at the end a warning for each thing that had to be assumed."""
    notes = Notes()
    for path in paths:
        yield read_still(path, notes, ReadOptions(), data_range, for_grey=for_grey)
    notes.warn()


def self_similarity(data: Path, *, images: list[str], rows: dict[str, dict[str, Any]]) -> Rows:
    """A statistic of self-similarity for each row and image."""
    paths = _paths(data, images)
    chosen = split_rows(
        rows, "statistic", ("mean", "std", "entropy"), lambda _: keyword_options(affine.self_similarity)
    )
    yield ["", *(path.stem for path in paths)]
    for label, (statistic, options) in chosen.items():
        loaded = _read_all(paths, data_range=options.pop("data_range", None))
        results = [affine.self_similarity(image, **options) for image in loaded]
        yield [label, *(f"{getattr(result, statistic):.5f}" for result in results)]


def denoising(
    data: Path, *, images: list[str], noise: float, clip: bool = False, seed: int = 0, rows: dict[str, dict[str, Any]]
) -> Rows:
    """The RMS error that each denoiser leaves, for images of range 1 with Gaussian noise."""
    denoisers = ("nl_regression", "nl_means", "block_nl_means", "wavelet_nl_means")
    generator = torch.Generator().manual_seed(seed)
    chosen = split_rows(rows, "denoiser", denoisers, lambda name: keyword_options(getattr(denoise, name)))
    paths = _paths(data, images)
    clean = [prepare(image, None).unit() for image in _read_all(paths, for_grey=False)]
    noisy = [image + noise * torch.randn(image.shape, generator=generator) for image in clean]
    yield ["", *(path.stem for path in paths)]
    for label, (name, options) in chosen.items():
        results = (getattr(denoise, name)(x.clamp(0, 1) if clip else x, **{"data_range": 1} | options) for x in noisy)
        yield [label, *(f"{(x - y).square().mean().sqrt():.4f}" for x, y in zip(results, clean, strict=True))]


def _texture_rows(rows: dict[str, dict[str, Any]]) -> dict[str, tuple[str, dict[str, Any]]]:
    return split_rows(rows, "metric", NAMES, lambda name: keyword_options(getattr(texture, name)))


def retrieval(
    data: Path,
    *,
    gallery: list[str],
    queries: list[str] | None = None,
    tile: int = 128,
    noise: list[float] | None = None,
    seed: int = 0,
    rows: dict[str, dict[str, Any]],
) -> Rows:
    """Percentages for each texture metric on 8-bit tiles, whose class is their file's folder.

    P@1 and MAP leave each gallery tile out in turn. `queries` are classified by their nearest gallery tile. Each level
    of `noise`, out of 255, is added to the gallery for another P@1.
    """
    chosen = _texture_rows(rows)

    def tiles(paths: list[Path]) -> tuple[Tensor, list[str]]:
        parts = [
            extract_blocks(255 * grey(image, None).data, tile).reshape(-1, 1, tile, tile).round().byte()
            for image in _read_all(paths)
        ]
        return torch.cat(parts), [path.parent.name for path, part in zip(paths, parts, strict=True) for _ in part]

    def indexed(name: str, options: dict[str, Any], images: Tensor) -> FeatureIndex:
        index = FeatureIndex(name, **options)
        for part in images.split(128):
            index.add(part)
        return index

    known = _paths(data, gallery)
    generator = torch.Generator().manual_seed(seed)
    images, labels = tiles(known)
    if queries:
        asked, true_labels = tiles([path for path in _paths(data, queries) if path not in known])
    noisy = [
        (images + level * torch.randn(images.shape, generator=generator)).round().clamp(0, 255).byte()
        for level in noise or []
    ]
    yield ["", "P@1", "MAP", *(["classified"] if queries else []), *(f"P@1, σ = {level:g}" for level in noise or [])]
    for label, metric in chosen.items():
        indexes = [indexed(*metric, part) for part in (images, *noisy)]
        index = indexes[0]
        direction = {"higher_is_better": index.higher_is_better}
        plain, *rest = (retrieval_scores(each.scores(each.features), labels, None, **direction) for each in indexes)
        cells = [plain.precision_at_1, plain.map]
        if queries:
            guesses = classify(index.scores(indexed(*metric, asked).features), labels, **direction)
            cells.append(sum(guess == truth for guess, truth in zip(guesses, true_labels, strict=True)) / len(guesses))
        yield [label, *(f"{100 * cell:.1f}" for cell in (*cells, *(result.precision_at_1 for result in rest)))]


def surfaces(
    data: Path,
    *,
    gallery: list[str],
    distractors: list[str] | None = None,
    downsample: int = 1,
    figure: str | None = None,
    rows: dict[str, dict[str, Any]],
) -> Iterator[list[str] | Matrices]:
    """Percentages for each texture metric on whole images, whose class is their folder (Zhai 2015, chapter 6).

    Each image of the `gallery` is a query among all the others. `distractors` can be found, and are never right.
    `figure` names a file for the matrices of all pairs.
    """
    indexes = {
        label: FeatureIndex(name, downsample=downsample, **options)
        for label, (name, options) in _texture_rows(rows).items()
    }
    others = _paths(data, distractors or [])
    known = [path for path in _paths(data, gallery) if path not in others]
    for image in _read_all(known + others):
        for index in indexes.values():
            index.add(image)
    yield ["", "P@1", "MRR", "MAP"]
    costs = {}
    for label, index in indexes.items():
        scores = index.scores(index.features)
        costs[label] = -scores if index.higher_is_better else scores
        found = retrieval_scores(costs[label], [*(path.parent for path in known), *others], higher_is_better=False)
        yield [label, *(f"{100 * share:.1f}" for share in (found.precision_at_1, found.mrr, found.map))]
    if figure:
        labels = [path.parent.name for path in known] + ["others"] * len(others)
        yield Matrices(costs, labels, path=figure)


EXPERIMENTS: dict[str, Callable[..., Standings | Iterator[list[str] | Matrices]]] = {
    function.__name__: function for function in (compare, self_similarity, denoising, retrieval, surfaces, ratings)
}
