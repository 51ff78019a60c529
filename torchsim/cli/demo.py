"""Distort a photograph, score it, restore it with the SSIM loss, and draw that beside each other family."""

import argparse
import sys

import torch
from torch import Tensor

from torchsim import metrics
from torchsim.cli.output import print_table
from torchsim.core.checks import times
from torchsim.demo import experiments
from torchsim.evaluate.run.ranks import choose_device
from torchsim.kernels.ssim.ops import ssim_mean
from torchsim.plot import figures

_SHOWN = ("psnr", "ssim", "ms_ssim", "ssim_distance", "cw_ssim", "stsim2")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="torchsim-demo.png", help="the figure (default: %(default)s)")
    parser.add_argument("--device", help="such as cpu or cuda:1 (default: the best at hand)")


def _say(task: str) -> None:
    print(f"{task} ...", file=sys.stderr, flush=True)


def _scores(label: str, image: Tensor, original: Tensor) -> list[str]:
    return [label, *(f"{metrics.get(name)(image, original):.4f}" for name in _SHOWN)]


def run(arguments: argparse.Namespace) -> None:
    figures.check_plot(arguments.output, "--output")
    device = choose_device(arguments.device)
    _say("Distorting a photograph, and scoring it")
    photograph = experiments.photograph()
    original = photograph.to(device)
    distorted = {kind: image.to(device) for kind, image in experiments.distortions(photograph).items()}
    rows = [_scores(label, image, original) for label, image in distorted.items()]
    _say("Descending the SSIM loss")
    restored, history = experiments.restore(distorted["noise"], original)
    rows.append(_scores("noise, restored", restored, original))
    runs = ssim_mean.runs
    seconds = experiments.seconds_a_step(distorted["noise"], original)
    how = "" if ssim_mean.runs > runs else ", in torch ops; `torchsim doctor` compiles and times the kernels"
    others = {}
    for task, panel in experiments.PANELS.items():
        _say(task)
        caption, picture = panel(original, distorted["noise"])
        others[caption] = picture
    print("Five distortions with the same squared error, and one undone by descending the SSIM loss:\n")
    print_table([["", *_SHOWN], *rows])
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    step = f"One step of that loss and its gradient, at {times(original.shape)}"
    print(f"\n{step}: {1000 * seconds:.2f} ms on {name}{how}")
    print("\nThe other families:", *others, sep="\n  ")
    figures.demo(original, distorted, restored, history, others, arguments.output)
    print(f"\nWrote {arguments.output}")
