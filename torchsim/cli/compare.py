"""Score an image against a reference, or the folders of one or more methods against a folder of references."""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from torch import distributed as dist

from torchsim import metrics
from torchsim.bilevel.counts import INDICES
from torchsim.cli.compare_files import compare_files
from torchsim.cli.gate import enforce, failures
from torchsim.cli.metric_names import metric_list, region
from torchsim.cli.output import print_json, progress, stdout_to_stderr
from torchsim.cli.reading_options import add_reading_options
from torchsim.cli.results import print_results, report_problems, results_as_json
from torchsim.core.checks import check_choice
from torchsim.core.files import check_destination
from torchsim.core.text import printable
from torchsim.evaluate.columns import parse_metric
from torchsim.evaluate.gate import Requirement, parse_requirement, with_required
from torchsim.evaluate.options import RunOptions
from torchsim.evaluate.pairing.parts import part_names
from torchsim.evaluate.plan import Plan
from torchsim.evaluate.preprocess.sources import FolderPairs
from torchsim.evaluate.run.runner import run_comparison
from torchsim.evaluate.tables.standings import Standings, sheet_outputs
from torchsim.structural.presets import PRESETS

_FOR_METRICS = ("preset", "threshold", "window_size", "index", "foreground", "classes", "ignore_index")


def _window_size(text: str) -> int | str:
    if text != "whole" and not text.lstrip("+-").isdigit():
        raise argparse.ArgumentTypeError(f'give a number or "whole", got {text!r}')
    return text if text == "whole" else int(text)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT [INPUT ...] TARGET [options]"
    parser.set_defaults(refuse_usage=parser.error)
    add = parser.add_argument
    add("input", metavar="INPUT", help="the image to score, or a folder such as out/{scene}/test; one for each method")
    last = add("target", metavar="TARGET", help="the last path: the reference, or a folder of references")
    last.required = False  # With nargs="?" it could not follow an option.
    add("more", nargs="*", default=[], help=argparse.SUPPRESS)
    add(
        "-m",
        "--metric",
        nargs="+",
        action="extend",
        type=metric_list,
        metavar="NAME",
        help=f"any of {', '.join(metrics.names())}, or package.module:name. Each may have a label and options, as in "
        "'hd95=hausdorff(percentile=95)' (default: ssim,psnr)",
    )
    several: Any = {"nargs": "+", "action": "extend", "metavar": "LABEL=package.module:name"}
    add("--single", **several, help="a function of the input alone; with no -m or --set, no path is a reference")
    add("--set", **several, dest="sets", help="a score of a whole method, with update(images, real=...) and compute()")
    add("--preset", choices=list(PRESETS), help="give the SSIM that this library gives")
    add("--window-size", type=_window_size, metavar="N", help='the side of the windows, or "whole" for one window')
    add("--luma", action="store_true", help="score the Y of YCbCr, as papers on super-resolution do")
    add("--crop", type=int, default=0, metavar="N", help="drop N pixels from each border")
    add("--masks", metavar="PATH", help="a mask, or a folder of them named as the references; what is 0 is left out")
    add("--volume", action="store_true", help="take a file's frames for the slices of a volume, with 3-D windows")
    add("--clip", action="store_true", help="clip both images to the range, as papers do with a CT window")
    add("--round", action="store_true", help="clamp floats and round them to 8 bits first, as BasicSR does")
    add(
        "--input-frames", metavar="FIRST:LAST", help="the frames of INPUT to score, counted from 1, such as 2: or 1:100"
    )
    add("--target-frames", metavar="FIRST:LAST", help="the same for TARGET")
    add("--target-raw", metavar="WxH:FORMAT", help="as --raw, for a TARGET that differs from INPUT")
    add("--each-frame", action="store_true", help="for two files, print the scores of every frame")
    add("--device", help="such as cpu or cuda:1 (default: the best at hand)")
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--require",
        action="append",
        default=[],
        metavar="'ssim>=0.98'",
        help="exit with code 3 unless every pair scores so",
    )
    add("--report", metavar="OUT.html", help="write a page with crops of the worst pairs, to flip between")
    add("--map", metavar="OUT.png", help="for two files, write where they differ: white is equal, black is not")
    sizes = parser.add_argument_group("where sizes differ").add_mutually_exclusive_group()
    for name, text in (
        ("modcrop", "crop the reference from its top left corner, as in super-resolution"),
        ("resize", "resize the input to the reference, by bicubic interpolation"),
        ("resize-target", "resize the reference to the input"),
    ):
        sizes.add_argument(f"--{name}", dest="sizes", action="store_const", const=name, help=text)
    add_reading_options(parser, has_truth=True)
    add = parser.add_argument_group("for bilevel metrics").add_argument
    add("--threshold", type=float, metavar="LEVEL", help="for grey images: levels from here up are 1")
    add(
        "--index",
        choices=list(INDICES),
        metavar="NAME",
        help="for overlap, the index in each window (default: dice); plain Dice and IoU are -m dice iou",
    )
    add("--foreground", type=int, choices=[0, 1], help="the colour that counts (default: 1, or each window's minority)")
    add("--classes", type=int, metavar="N", help="the files are maps of the labels 0 to N − 1")
    add("--ignore-index", type=int, metavar="LABEL", help="leave out the pixels where the target has this value")
    add(
        "--region",
        nargs="+",
        action="extend",
        type=region,
        metavar="NAME=1,2",
        help="join labels, and score the regions",
    )
    add("--no-background", dest="include_background", action="store_false", help="leave out class 0")
    add = parser.add_argument_group("for folders").add_argument
    add("-o", "--output", metavar="OUT.csv", help="write the rows to .csv or .jsonl, and not to the terminal")
    add("--table", action="append", default=[], metavar="OUT.md", help="write the means as Markdown or LaTeX (.tex)")
    add("--paper", action="append", default=[], metavar="OUT.tex", help="the same, laid out as papers print it")
    add("--pattern", metavar="TEXT", help="how the inputs are named, such as '{name}_x4'; * stands for any text")
    add("--target-pattern", metavar="TEXT", help="how the references are named (default: '{name}')")
    add("--strict", action="store_true", help="fail if an image has no partner")
    add("--resume", action="store_true", help="go on with the run that was writing OUT.csv")
    add("--sort", action="store_true", help="print the rows best first, by the first metric")
    add("--batch-size", type=int, default=8, metavar="N", help="pairs read together (default: %(default)s)")
    add("--workers", type=int, metavar="N", help="decoding processes (default: one for each core)")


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
        if torch.__version__ < "2.7":  # There closing holds the GIL, which that thread may still be waiting for.
            time.sleep(0.5)
    finally:
        dist.destroy_process_group()


def _compare_folders(arguments: argparse.Namespace, source: FolderPairs) -> Standings | None:
    """Score, and write the tables. Under `torchrun`, only the first rank does that and gets the result."""
    if arguments.map:
        raise ValueError("--map is for two files; for folders, --report shows the maps of the worst pairs")
    if arguments.each_frame:
        raise ValueError("--each-frame is for two files")
    sheets = sheet_outputs(arguments.table, arguments.paper)
    with _process_group() as distributed:
        is_first = not distributed or dist.get_rank() == 0
        try:
            with stdout_to_stderr(), progress("Scoring", show=is_first) as report:
                standings = run_comparison(source, distributed=distributed, progress=report)
        except KeyboardInterrupt:
            advice = "add --resume to go on" if arguments.output else "with -o OUT.csv, --resume could have gone on"
            print(f"torchsim compare: stopped; {advice}", file=sys.stderr)
            raise
    for path, layout in sheets if is_first else ():
        standings.save(path, layout=layout)
    return standings if is_first else None


def _plan(arguments: argparse.Namespace, required: list[Requirement]) -> Plan:
    given: Any = {name: value for name, value in vars(arguments).items() if name in RunOptions.__annotations__}
    given["options"] = {name: getattr(arguments, name) for name in _FOR_METRICS if getattr(arguments, name) is not None}
    given["regions"] = dict(arguments.region or ())
    if len(given["regions"]) < len(arguments.region or ()):
        raise ValueError("two regions have one name; give each its own")
    others = {parse_metric(text).label for text in (*(arguments.single or ()), *(arguments.sets or ()))}
    named = [name for word in arguments.metric or [[] if required or others else ["ssim", "psnr"]] for name in word]
    plan = Plan(with_required(named, [own for own in required if own.metric not in others], may_import=True), given)
    if arguments.threshold is not None and not any(own.takes in ("masks", "regions") for own in plan.metrics.values()):
        raise ValueError(
            "--threshold is for metrics of masks; give another its own, as in 'lri_distance(threshold=10)'"
        )
    for label in (label for label, metric in plan.metrics.items() if metric.name == "overlap"):
        caveat = f"{label} is a mean over windows, slices and classes, of which empty ones score 1"
        warnings.warn(f"{caveat}; for a segmentation's Dice or IoU, use -m dice iou", stacklevel=1)
    return plan


def run(arguments: argparse.Namespace) -> None:
    methods = [arguments.input, *filter(None, [arguments.target]), *arguments.more]
    for path in (path for path in methods if not part_names(path)):
        os.stat(path)  # A mistyped folder is not there, rather than a file.
    if arguments.report:
        check_choice("the extension of --report", Path(arguments.report).suffix.lower(), (".html", ".htm"))
    required = [parse_requirement(text) for text in arguments.require]
    with stdout_to_stderr():
        plan = _plan(arguments, required)
    target = methods.pop() if plan.needs_target or plan.sets else None
    if not methods:
        arguments.refuse_usage("the following arguments are required: TARGET")
    source = FolderPairs(methods, target, plan, is_gate=bool(required))
    if arguments.report:
        check_destination(arguments.report, "--report")
    standings: Standings | None
    if source.listing.is_one_pair:
        standings, result = compare_files(arguments, source)
    elif (standings := _compare_folders(arguments, source)) is None:
        return
    elif arguments.json:
        result = results_as_json(standings)
    else:
        print_results(standings, rows=arguments.sort or not arguments.output, sort=arguments.sort)
    if arguments.report:
        from torchsim.plot.report import write_report

        write_report(arguments.report, standings, source)
    failed = failures(standings, source, required)
    if arguments.json:
        print_json(result | ({"failed": failed} if required else {}))
    for failure in failed:
        print(printable(f"{failure['input']}: {failure['message']}"), file=sys.stderr)
    report_problems(standings)
    if required:
        enforce(failed, source, standings, required)
