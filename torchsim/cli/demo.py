"""Distort a photograph, score it, restore it with the SSIM loss, and draw that beside each other family."""

import argparse

from torchsim import metrics
from torchsim.cli.output import check_output, print_table, progress
from torchsim.demo import showcase

_SHOWN = ("psnr", "ssim", "ms_ssim", "ssim_distance", "cw_ssim", "stsim2")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="torchsim-demo.png", help="the figure (default: %(default)s)")


def run(arguments: argparse.Namespace) -> None:
    from torchsim.demo.figure import draw
    from torchsim.plot import figures

    figures.figure_format(arguments.output)
    check_output("--output", arguments.output)
    with progress("Running; the first run on a machine also compiles the kernels"):
        original = showcase.photograph()
        distorted = showcase.distortions(original)
        restored, history = showcase.restore(distorted["noise"], original)
        others = showcase.other_families(original, distorted["noise"])
        rows = [
            [label, *(f"{metrics.get(name)(image, original):.4f}" for name in _SHOWN)]
            for label, image in {**distorted, "noise, restored": restored}.items()
        ]
    print("Five distortions with the same squared error, and one undone by descending the SSIM loss:\n")
    print_table([["", *_SHOWN], *rows])
    print("\nThe other families:", *others, sep="\n  ")
    figures.save(draw(original, distorted, restored, history, others), arguments.output)
    print(f"\nWrote {arguments.output}")
