"""Run the experiment that a TOML file describes."""

import argparse
from pathlib import Path

from torchsim.cli.compare import print_results, report_problems
from torchsim.cli.output import print_table, progress
from torchsim.evaluate.comparing.table import Table
from torchsim.evaluate.configs.experiments import EXPERIMENTS
from torchsim.evaluate.configs.reading import read_config


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG.toml", type=Path)
    parser.add_argument(
        "--data", metavar="DIR", type=Path, help="where the config's paths start (default: its own folder)"
    )


def run(arguments: argparse.Namespace) -> None:
    experiment, settings = read_config(arguments.config, EXPERIMENTS)
    with progress("Running") as report:
        try:
            result, rows = experiment(arguments.data or arguments.config.parent, **settings), []
            for row in () if isinstance(result, Table) else result:
                rows.append(row)
                report(len(rows) - 1, len(settings.get("rows", rows)))
        except TypeError as error:  # An option of the wrong type is the config's fault.
            raise ValueError(f"{arguments.config}: {error}") from error
    if isinstance(result, Table):
        print_results(result, rows="output" not in settings)
        report_problems(result)
    else:
        print_table(rows)
