"""Show how each metric answers blur, noise, shifts and other distortions of an image, and what it is blind to."""

import argparse
import sys

import numpy as np
import torch
from torch import Tensor

from torchsim import metrics
from torchsim.cli.output import print_json, print_table, progress
from torchsim.cli.reading_options import add_reading_options, read_options
from torchsim.core.checks import check_integer, times
from torchsim.core.files import add_inputs
from torchsim.core.images import prepare
from torchsim.evaluate.diagnostics.probe import Probe, probe_metrics
from torchsim.io.notes import Notes
from torchsim.io.stills import read_still
from torchsim.plot import figures

_METRICS_A_TABLE = 5
_LEAST_SIDE = 16


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("image", metavar="IMAGE", nargs="?", help="an image like those you work with (default: a portrait)")
    add(
        "-m",
        "--metric",
        nargs="+",
        action="extend",
        choices=metrics.names(),
        metavar="NAME",
        help="(default: all that need no weights)",
    )
    add("-o", "--output", default="torchsim-probe.png", help="the figure (default: %(default)s)")
    add("--size", type=int, default=256, metavar="N", help="use the middle N×N pixels (default: %(default)s)")
    add("--json", action="store_true", help="print one JSON object")
    add_reading_options(parser)


def _portrait() -> Tensor:
    """The photograph of Grace Hopper that Matplotlib ships, at half size."""
    from matplotlib.cbook import get_sample_data
    from PIL import Image

    with Image.open(str(get_sample_data("grace_hopper.jpg", asfileobj=False))) as image:
        return torch.from_numpy(np.array(image.reduce(2)))[:256].permute(2, 0, 1) / 255


def _read(arguments: argparse.Namespace) -> Tensor:
    notes = Notes()
    image = read_still(arguments.image, notes, read_options(arguments), arguments.data_range)
    notes.warn()
    return prepare(image, None).unit(torch.float32)[0]


def _middle(image: Tensor, size: int) -> Tensor:
    """A square, so that a quarter turn only turns it."""
    height, width = image.shape[1:]
    side = min(size, height, width)
    if side < _LEAST_SIDE:
        raise ValueError(f"the image is {times((height, width))}; the distortions need {_LEAST_SIDE}×{_LEAST_SIDE}")
    if (side, side) != (height, width):
        print(f"torchsim probe: using the middle {side}×{side} pixels of {height}×{width}", file=sys.stderr)
    top, left = (height - side) // 2, (width - side) // 2
    return image[:, top : top + side, left : left + side]


def _blind_spots(probe: Probe) -> dict[str, list[str]]:
    return {name: [probe.cases[index][0] for index in probe.blind_cases(name)] for name in probe.scores}


def _print_tables(probe: Probe) -> None:
    names = list(probe.scores)
    for start in range(0, len(names), _METRICS_A_TABLE):
        some = names[start : start + _METRICS_A_TABLE]
        rows = [["", *some], ["none", *[f"{metrics.get(name).best:g}" for name in some]]]
        for index in range(len(probe.cases)):
            rows.append([probe.label(index), *[f"{probe.scores[name][index]:.4g}" for name in some]])
        print_table(rows)
        print()
    print("Blind spots, where the strongest distortion scores better than the lightest noise:")
    for name, kinds in _blind_spots(probe).items():
        print(f"  {name}: {', '.join(kinds) or 'none'}")


def run(arguments: argparse.Namespace) -> None:
    add_inputs(filter(None, [arguments.image]))
    figures.check_plot(arguments.output, "--output")
    size = check_integer("--size", arguments.size, _LEAST_SIDE)
    image = _read(arguments) if arguments.image else _portrait()
    names = arguments.metric or [name for name in metrics.names() if not metrics.get(name).needs_weights]
    with progress("Scoring") as report:
        probe = probe_metrics(_middle(image, size), list(dict.fromkeys(names)), report)
    for reason in probe.left_out:
        print(f"torchsim probe: left out {reason}", file=sys.stderr)
    figures.save(figures.metric_responses(probe), arguments.output)
    if arguments.json:
        cases = [{"kind": kind, "amount": amount} for kind, amount in probe.cases]
        results = {"distortions": cases, "scores": probe.scores, "blind_spots": _blind_spots(probe)}
        print_json({"image": arguments.image, **results})
    else:
        _print_tables(probe)
        print(f"\nWrote {arguments.output}")
