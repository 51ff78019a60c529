"""Score an image file against a reference."""

import argparse
from typing import Any

import torch

from torchsim import io, metrics
from torchsim.cli.output import print_json, print_table, refuse_to_overwrite
from torchsim.io.writing import check_suffix
from torchsim.structural.options import PRESETS


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="the image to score")
    parser.add_argument("target", metavar="TARGET", help="the reference")
    parser.add_argument(
        "-m",
        "--metric",
        nargs="+",
        action="extend",
        choices=metrics.names(),
        metavar="NAME",
        help=f"any of {', '.join(metrics.names())} (default: ssim psnr)",
    )
    parser.add_argument("--preset", choices=list(PRESETS), help="give the SSIM that this library gives")
    parser.add_argument(
        "--data-range", type=float, metavar="WIDTH", help="the value of white, such as 4095 for 12 bits"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--map", metavar="OUT.png", help="write where the images differ: white is equal, black is not")


def _options(metric: metrics.Metric, arguments: argparse.Namespace) -> dict[str, Any]:
    given = {"preset": arguments.preset, "data_range": arguments.data_range}
    return {name: value for name, value in given.items() if value is not None and name in metric.options}


def _write_map(x: torch.Tensor, y: torch.Tensor, chosen: list[metrics.Metric], arguments: argparse.Namespace) -> None:
    """Draw the first chosen metric that has a map, or else SSIM, with one value for each pixel."""
    metric = next(metric for metric in (*chosen, metrics.get("ssim")) if metric.map)
    assert metric.map
    values = metric.map(x, y, **_options(metric, arguments), border="reflect", downsample=1).mean(0)
    io.write_image(arguments.map, values if metric.higher_is_better else 1 - values)


def run(arguments: argparse.Namespace) -> None:
    chosen = [metrics.get(name) for name in dict.fromkeys(arguments.metric or ["ssim", "psnr"])]
    x, y = io.read_pair(arguments.input, arguments.target)
    if arguments.data_range is not None and x.dtype != y.dtype:
        raise ValueError(f"--data-range needs two images of one depth, got {x.dtype} and {y.dtype}")
    if arguments.map:
        check_suffix(arguments.map)
        refuse_to_overwrite("--map", arguments.map, arguments.input, arguments.target)
    scores = {metric.name: float(metric(x, y, **_options(metric, arguments))) for metric in chosen}
    if arguments.map:
        _write_map(x, y, chosen, arguments)
    if arguments.json:
        print_json({"input": arguments.input, "target": arguments.target, **scores})
    else:
        print_table([(name, f"{score:.6f}") for name, score in scores.items()])
