"""Remove noise from images, volumes and videos, keeping their frames, bands, levels, alpha and metadata."""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path
from typing import get_args

from torchsim.cli.denoising.folders import SUFFIXES, denoise_folder
from torchsim.cli.denoising.frames import OWN_FLAGS, Denoiser
from torchsim.cli.denoising.pictures import denoise_picture
from torchsim.cli.denoising.videos import denoise_video
from torchsim.cli.reading_options import add_reading_options, read_options
from torchsim.core.checks import check_choice
from torchsim.core.files import check_destination, guarding_inputs
from torchsim.denoise.regression import Effort
from torchsim.io.clips import writing as clips
from torchsim.io.reading import is_video
from torchsim.io.writing import suffix_of


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="IN", help="an image, a stack, a volume or a video, or a folder of them")
    add("output", metavar="OUT", help="a file, whose extension gives its format, or a folder if IN is one")
    add("--method", choices=list(OWN_FLAGS), help="default: regression, unless a flag of NL-means is given")
    add("--sigma", type=float, help="the deviation of white noise in the file's levels (default: estimated)")
    add("--strength", type=float, help="above 1 smooths more, below 1 less")
    add("--effort", choices=get_args(Effort), help="for regression: trades time for quality (default: medium)")
    add("--each-frame", action="store_true", help="denoise each frame by itself, as for pages of unrelated pictures")
    add("--device", help="such as cpu or cuda:1 (default: the best at hand)")
    add = parser.add_argument_group("for NL-means").add_argument
    add("--patch", type=int, help="the odd width of a patch (default: 5 for grey, 3 for colour)")
    add("--search", type=int, help="the odd width of the search (default: 13)")
    add("--fit", choices=["identity", "shift", "affine"], help="default: identity")
    add_reading_options(parser, background=False)


def _denoise_file(source: str, output: str, arguments: argparse.Namespace) -> None:
    suffix = suffix_of(output)
    check_choice(f"the extension of {output}", suffix, SUFFIXES)
    with guarding_inputs([source]):
        check_destination(output, "OUT")
        is_streamed = suffix in clips.SUFFIXES and arguments.frame is None and is_video(source)
        denoiser, lost = (denoise_video if is_streamed else denoise_picture)(source, output, arguments)
    if lost:
        warnings.warn(f"{output}: not kept from the input: {'; '.join(dict.fromkeys(lost))}", stacklevel=1)
    print(denoiser.account(output), flush=True)


def run(arguments: argparse.Namespace) -> None:
    read_options(arguments)
    Denoiser(arguments, (0, 1))  # Both refuse a bad option once, and not for each file.
    if os.path.isdir(arguments.input):
        denoise_folder(Path(arguments.input), Path(arguments.output), partial(_denoise_file, arguments=arguments))
    else:
        _denoise_file(arguments.input, arguments.output, arguments)
