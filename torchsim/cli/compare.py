"""Score an image against a reference, or every image of a folder against its reference."""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from torch import distributed as dist

from torchsim import io, metrics
from torchsim.bilevel.counts import INDICES
from torchsim.cli.files import add_reading_options, reading_of
from torchsim.cli.output import check_output, print_json, print_table, progress
from torchsim.core.checks import check_choice
from torchsim.evaluate.comparing.comparison import choose_device, run_comparison
from torchsim.evaluate.comparing.maps import agreement_map
from torchsim.evaluate.comparing.scoring import Scorer
from torchsim.evaluate.comparing.sources import FolderPairs, file_pair
from torchsim.evaluate.comparing.table import Table
from torchsim.io.writing import check_suffix
from torchsim.structural.options import PRESETS

_FOR_METRICS = ("preset", "data_range", "threshold", "window_size", "index", "foreground", "classes", "ignore_index")
_FOR_FOLDERS = ("output", "resume", "report", "sort")


def _window_size(text: str) -> int | str:
    if text != "whole" and not text.lstrip("+-").isdigit():
        raise argparse.ArgumentTypeError(f'give a number or "whole", got {text!r}')
    return text if text == "whole" else int(text)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="the image to score, or a folder of them")
    parser.add_argument("target", metavar="TARGET", help="the reference, or a folder of references with the same names")
    add = parser.add_argument
    add(
        "-m",
        "--metric",
        nargs="+",
        action="extend",
        choices=metrics.names(),
        metavar="NAME",
        help=f"any of {', '.join(metrics.names())} (default: ssim psnr)",
    )
    add("--preset", choices=list(PRESETS), help="give the SSIM that this library gives")
    add("--window-size", type=_window_size, metavar="N", help='the side of the windows, or "whole" for one window')
    add("--luma", action="store_true", help="score the Y of YCbCr, as papers on super-resolution do")
    add("--crop", type=int, default=0, metavar="N", help="drop N pixels from each border")
    add("--device", help="such as cpu or cuda:1 (default: the best at hand)")
    add("--json", action="store_true", help="print one JSON object")
    add("--map", metavar="OUT.png", help="for two files, write where they differ: white is equal, black is not")
    add_reading_options(parser)
    add = parser.add_argument_group("for bilevel metrics").add_argument
    add("--threshold", type=float, metavar="LEVEL", help="for grey images: levels from here up are 1")
    add(
        "--index",
        choices=list(INDICES),
        metavar="NAME",
        help="for overlap: dice (default), jaccard for IoU, or another",
    )
    add("--foreground", type=int, choices=[0, 1], help="the colour that counts (default: each window's minority)")
    add("--classes", type=int, metavar="N", help="the files are maps of the labels 0 to N − 1")
    add("--ignore-index", type=int, metavar="LABEL", help="leave out the pixels where the target has this value")
    add = parser.add_argument_group("for folders").add_argument
    add("-o", "--output", metavar="OUT.csv", help="write the rows to .csv or .jsonl, and not to the terminal")
    add("--resume", action="store_true", help="go on with the run that was writing OUT.csv")
    add("--report", metavar="OUT.html", help="write a page of distributions and the worst pairs")
    add("--sort", action="store_true", help="print the rows best first, by the first metric")
    add("--batch-size", type=int, default=8, metavar="N", help="pairs read together (default: %(default)s)")
    add("--workers", type=int, metavar="N", help="decoding processes (default: the cores, up to 8)")


def _files(arguments: argparse.Namespace, scorer: Scorer) -> None:
    os.stat(arguments.input)  # A mistyped folder is not there, rather than a file.
    for name in _FOR_FOLDERS:
        if getattr(arguments, name):
            raise ValueError(f"--{name} is for folders, and {arguments.input} is a file")
    if arguments.map:
        check_suffix(arguments.map)
        check_output("--map", arguments.map, arguments.input, arguments.target)
    device = choose_device(arguments.device)
    pair = file_pair(arguments.input, arguments.target, reading_of(arguments), scorer.data_range)
    scores = scorer.score_pair(pair, device)
    if arguments.map:
        agreement, frame = agreement_map(scorer, pair, device)
        io.write_image(arguments.map, agreement)
        if len(pair.input.frames) > 1:
            pair.notes.add(f"the map is of frame {frame + 1}, which agrees least", arguments.map)
    pair.notes.warn()
    if arguments.json:
        print_json({"input": arguments.input, "target": arguments.target, **scores})
    else:
        print_table([(name, f"{score:.7g}") for name, score in scores.items()])


@contextmanager
def _process_group() -> Iterator[bool]:
    """Join the other processes of `torchrun`, if any.

    Only rows of text pass between them, so gloo serves any device.
    """
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "LOCAL_RANK" not in os.environ:
        yield False
        return
    dist.init_process_group("gloo", timeout=timedelta(days=7))  # A rank with little to do waits for the rest.
    try:
        yield True
        dist.barrier()  # Without it, gloo can deadlock on closing while a thread still frees the last message.
    finally:
        dist.destroy_process_group()


def print_results(table: Table, *, rows: bool, sort: bool = False) -> None:
    """Print the rows if asked, and then the summary."""
    if rows:
        first = table.metrics[0]
        sign, scored = -1 if metrics.get(first).higher_is_better else 1, [row for row in table.rows if row.scores]
        ordered = sorted(scored, key=lambda row: sign * row.scores.get(first, sign * float("inf"))) if sort else scored
        cells = [
            [row.name, *(f"{row.scores[m]:.6g}" if m in row.scores else "" for m in table.metrics)] for row in ordered
        ]
        print_table([["", *table.metrics], *cells])
        print()
    summaries = {metric: table.summary(metric, worst=3) for metric in table.metrics}
    cells = [[name, str(s.pairs), f"{s.mean:.6g}", f"{s.low:.6g} to {s.high:.6g}"] for name, s in summaries.items()]
    print_table([["", "pairs", "mean", "95% interval"], *cells])
    for name, summary in summaries.items():
        print(f"Worst {name}:", ", ".join(f"{pair} ({score:.4g})" for pair, score in summary.worst))


def report_problems(table: Table) -> None:
    """Name each file without a partner and each pair that failed. A failure makes the command fail."""
    failed = [f"{row.name}: {row.error}" for row in table.rows if row.error]
    for line in (*(f"{path} has no partner" for path in table.unpaired), *failed):
        print(line, file=sys.stderr)
    if failed:
        raise ValueError(f"{len(failed)} of {len(table.rows)} pairs could not be scored")


def _folders(arguments: argparse.Namespace, scorer: Scorer) -> None:
    if arguments.map:
        raise ValueError("--map is for two files; for folders, --report shows the maps of the worst pairs")
    if arguments.report:
        check_choice("the extension of --report", os.path.splitext(arguments.report)[1].lower(), (".html", ".htm"))
        check_output("--report", arguments.report)
    source = FolderPairs(arguments.input, arguments.target, scorer.data_range, reading_of(arguments))
    run = {name: getattr(arguments, name) for name in ("output", "resume", "device", "batch_size", "workers")}
    with _process_group() as distributed:
        first = not distributed or dist.get_rank() == 0
        with progress("Scoring", show=first) as report:
            table = run_comparison(source, scorer, distributed=distributed, progress=report, **run)
    if not first:
        return
    if arguments.report:
        from torchsim.plot.report import write_report

        write_report(arguments.report, f"{arguments.input} against {arguments.target}", table, source, scorer)
    if arguments.json:
        summaries = {metric: table.summary(metric)._asdict() for metric in table.metrics}
        print_json({"input": arguments.input, "target": arguments.target, "summary": summaries})
    else:
        print_results(table, rows=arguments.sort or not arguments.output, sort=arguments.sort)
    report_problems(table)


def run(arguments: argparse.Namespace) -> None:
    options = {name: getattr(arguments, name) for name in _FOR_METRICS if getattr(arguments, name) is not None}
    scorer = Scorer(arguments.metric or ["ssim", "psnr"], options, arguments.luma, arguments.crop)
    (_folders if os.path.isdir(arguments.input) else _files)(arguments, scorer)
