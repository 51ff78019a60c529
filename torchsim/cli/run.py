"""Run the experiment that a TOML file describes."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from torchsim.cli.output import print_table, progress, stdout_to_stderr
from torchsim.cli.results import print_results, report_problems
from torchsim.core.files import add_inputs
from torchsim.evaluate.columns import parse_column, parse_metric
from torchsim.evaluate.configs.experiments import EXPERIMENTS, Matrices
from torchsim.evaluate.configs.reading import read_config
from torchsim.evaluate.tables.standings import Standings
from torchsim.plot import figures


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG.toml", type=Path)
    parser.add_argument(
        "--data", metavar="DIR", type=Path, help="where the config's paths start (default: its own folder)"
    )
    parser.add_argument("--allow-imports", action="store_true", help="let the config's metrics be package.module:name")


def _allow_imports(settings: dict[str, Any], arguments: argparse.Namespace) -> None:
    """A config may come from anyone, and importing a module runs it."""
    names = settings.get("metrics", [])
    imported = [
        *(name for name in names if parse_metric(name).is_import),
        *settings.get("single", ()),
        *settings.get("sets", ()),
    ]
    if imported and not arguments.allow_imports:
        raise ValueError(f"{arguments.config} would import {imported[0]!r}; if you trust it, pass --allow-imports")
    names[:] = [parse_column(name, may_import=True) if name in imported else name for name in names]


def _collect(
    found: Iterable[list[str] | Matrices], settings: dict[str, Any], report: Callable[[int, int], None]
) -> list[list[str]]:
    """An experiment's rows, as it finds them. The figures that it asks for are drawn."""
    rows = []
    for row in found:
        if isinstance(row, Matrices):
            figures.save(figures.similarity_matrices(row.costs, row.labels), row.path)
        else:
            rows.append(row)
            report(len(rows) - 1, len(settings.get("rows", rows)))
    return rows


def run(arguments: argparse.Namespace) -> None:
    experiment, settings = read_config(arguments.config, EXPERIMENTS)
    add_inputs([arguments.config])
    figures.check_plot(settings.get("figure"), "figure")
    with stdout_to_stderr(), progress("Running") as report:
        _allow_imports(settings, arguments)
        try:
            result = experiment(arguments.data or arguments.config.parent, **settings)
            rows = [] if isinstance(result, Standings) else _collect(result, settings, report)
        except TypeError as error:  # An option of the wrong type is the config's fault.
            raise ValueError(f"{arguments.config}: {error}") from error
    if isinstance(result, Standings):
        print_results(result, rows="output" not in settings)
        report_problems(result)
    else:
        print_table(rows)
