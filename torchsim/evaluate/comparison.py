"""Comparing folders or a dataset from Python."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from torchsim.evaluate.options import FOR_FILES, RunOptions
from torchsim.evaluate.plan import Plan
from torchsim.evaluate.preprocess.sources import DatasetPairs, FolderPairs
from torchsim.evaluate.run.runner import run_comparison
from torchsim.evaluate.tables.standings import Standings
from torchsim.evaluate.tables.table import Table

_USUAL = ("ssim", "psnr")


def compare_methods(
    methods: Sequence[str | os.PathLike[str]] | Mapping[str, str | os.PathLike[str]],
    target: str | os.PathLike[str] | None,
    metrics: Sequence[str] = _USUAL,
    **run: Unpack[RunOptions],
) -> Standings:
    """Score several folders against one folder of references, each of which is decoded once.

    Args:
        methods: A list of folders, or a folder for each method's name. One in a list is named by the shortest part of
            its path that tells it from the others.
        target, metrics: As for `compare_folders`.
        **run: See `RunOptions`.

    Returns:
        The `Standings`: a `Table` for each method, with their means and the differences between those.

    Examples:
        >>> import pathlib, tempfile, torch
        >>> from torchsim.io import write_image
        >>> with tempfile.TemporaryDirectory() as temporary:
        ...     root = pathlib.Path(temporary)
        ...     for name, level in {"truth": 0.5, "ours": 0.51, "theirs": 0.6}.items():
        ...         (root / name).mkdir()
        ...         write_image(root / name / "a.npy", torch.full((8, 8), level))
        ...     standings = compare_methods([root / "ours", root / "theirs"], root / "truth", ["psnr"])
        >>> {method: round(mean) for method, mean in standings.means("psnr").items()}
        {'ours': 40, 'theirs': 20}
        >>> standings.best("psnr")
        ['ours']
    """
    if isinstance(methods, (str, os.PathLike)) or not methods:
        raise TypeError(f"methods must be a list of folders, or a dict of them by name, got {methods!r}")
    plan = Plan(metrics if target is not None or metrics != _USUAL else (), run)
    return run_comparison(FolderPairs(methods, target, plan))


def compare_folders(
    input: str | os.PathLike[str],
    target: str | os.PathLike[str] | None,
    metrics: Sequence[str] = _USUAL,
    **run: Unpack[RunOptions],
) -> Table:
    """Score the images of one folder against those of another, paired by relative path without the extension.

    Names that differ only by a prefix or a suffix that is constant in each folder pair too, if the pictures bear that
    out. A video pairs with a folder of frames.

    Args:
        input: The folder of images to score, with its subfolders.
        target: The folder of references, or one file for all, or None if every column is `single`.
        metrics: The columns. Each is a metric's name, with any label and options of its own, as in
            "small=ssim(window_size=7)".
        **run: See `RunOptions`.

    Returns:
        A `Table` with a row for each pair. A pair that cannot be scored gets a row with an error.

    Warns:
        UserWarning: Once for each thing that had to be assumed, and once if files were skipped.

    Examples:
        >>> import pathlib, tempfile, torch
        >>> from torchsim.io import write_image
        >>> with tempfile.TemporaryDirectory() as temporary:
        ...     root = pathlib.Path(temporary)
        ...     for name, level in {"truth": 0.5, "results": 0.6}.items():
        ...         (root / name).mkdir()
        ...         write_image(root / name / "a.npy", torch.full((8, 8), level))
        ...     table = compare_folders(root / "results", root / "truth", ["psnr"])
        >>> {name: round(score) for name, score in table.column("psnr").items()}
        {'a.npy': 20}
    """
    (table,) = compare_methods([input], target, metrics, **run).tables.values()
    return table


def compare_dataset(dataset: Any, metrics: Sequence[str] = _USUAL, **run: Unpack[RunOptions]) -> Table:
    """Score the pairs of a dataset.

    Args:
        dataset: Anything with a length and an index, whose items start with an input and a target image.
        metrics: As for `compare_folders`.
        **run: See `RunOptions`. Those that say how to read files are refused.

    Returns:
        A `Table` with a row for each item, named by its number from 0.

    Examples:
        >>> import torch
        >>> pairs = [(torch.full((1, 16, 16), 0.25), torch.full((1, 16, 16), 0.5))] * 3
        >>> round(compare_dataset(pairs).summary("ssim").mean, 4)
        0.8001
    """
    if for_files := [name for name in FOR_FILES if run.get(name) not in (None, False)]:
        raise ValueError(f"{for_files[0]} says how to read files; it is an option of compare_folders")
    (table,) = run_comparison(DatasetPairs(dataset, Plan(metrics, run))).tables.values()
    return table
