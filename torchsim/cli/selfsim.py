"""Measure how well an image's blocks are fitted by its other blocks."""

import argparse
from typing import Any

from torchsim import affine
from torchsim.cli.output import print_json, print_table, progress
from torchsim.cli.reading_options import add_reading_options, read_options
from torchsim.core.colour import grey
from torchsim.core.files import add_inputs
from torchsim.evaluate.diagnostics.self_similarity import tabulate_cases
from torchsim.io.notes import Notes
from torchsim.io.stills import read_still
from torchsim.plot import figures


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE")
    parser.add_argument("--block", type=int, default=8, help="the side of a block (default: %(default)s)")
    parser.add_argument("--wavelet", metavar="NAME", help="compare the quadtrees of this wavelet, such as haar")
    parser.add_argument("--source", metavar="IMAGE", help="take the domain blocks from this image")
    parser.add_argument("--samples", type=int, metavar="N", help="draw N pairs at random, for very large images")
    parser.add_argument("--seed", type=int, default=0, help="decides the draw (default: %(default)s)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--plot", metavar="OUT.png", help="draw the histograms")
    add_reading_options(parser)


def run(arguments: argparse.Namespace) -> None:
    add_inputs(filter(None, [arguments.image, arguments.source]))
    figures.check_plot(arguments.plot)
    notes = Notes()
    reading = read_options(arguments)
    image = read_still(arguments.image, notes, reading, arguments.data_range, for_grey=True)
    source = (
        read_still(arguments.source, notes, reading, arguments.data_range, for_grey=True) if arguments.source else None
    )
    notes.warn()
    blocks: dict[str, Any] = {"block": arguments.block}
    if arguments.wavelet:
        blocks |= {"space": "wavelet", "wavelet": arguments.wavelet}
    options = {**blocks, "source": source, "samples": arguments.samples, "seed": arguments.seed}
    with progress("Fitting blocks") as report:
        rows = tabulate_cases(image, report, **options)
        if arguments.plot:
            alpha = affine.self_similarity(image, of="alpha", bins=201, **options)
            deviation = affine.block_deviation(image, bins=400, **blocks)
    table = [
        {"case": row.case, "fit": row.fit, "criterion": row.criterion}
        | {name: float(getattr(row.result, name)) for name in ("mean", "std", "entropy")}
        for row in rows
    ]
    if arguments.json:
        settings = {
            name: getattr(arguments, name) for name in ("image", "block", "wavelet", "source", "samples", "seed")
        }
        print_json({**settings, "results": table})
    else:
        cells = [
            [f"{value:.4f}" if isinstance(value, float) else str(value) for value in row.values()] for row in table
        ]
        print_table([list(table[0]), *cells])
    if arguments.plot:
        figures.save(figures.self_similarity(grey(image, None).data, rows, deviation, alpha), arguments.plot)
