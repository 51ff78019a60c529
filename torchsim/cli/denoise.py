"""Remove noise from an image file with non-local means, keeping its bit depth and alpha."""

import argparse

import torch

from torchsim import denoise, io
from torchsim.cli.output import check_output, progress
from torchsim.io.pairs import split_alpha
from torchsim.io.writing import check_writable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN")
    parser.add_argument("output", metavar="OUT")
    parser.add_argument(
        "--sigma", type=float, help="the deviation of the noise in the file's levels (default: estimated)"
    )
    parser.add_argument("--strength", type=float, default=1, help="above 1 smooths more, below 1 less")
    parser.add_argument("--patch", type=int, help="the odd width of a patch (default: 5 for grey, 3 for colour)")
    parser.add_argument("--search", type=int, default=13, help="the odd width of the search (default: %(default)s)")
    parser.add_argument("--fit", choices=["identity", "shift", "affine"], default="identity")
    parser.add_argument(
        "--data-range", type=float, metavar="WIDTH", help="the value of white, such as 4095 for 12 bits"
    )


def run(arguments: argparse.Namespace) -> None:
    image = io.read_image(arguments.input)
    check_output("OUT", arguments.output, arguments.input)
    if check_writable(arguments.output, image) != image.dtype:
        raise ValueError(f"{arguments.input} holds floats, which {arguments.output} would not keep; use .tif or .npy")
    colour, alpha = split_alpha(image)
    if image.is_floating_point() and not colour.isfinite().all():
        raise ValueError(f"{arguments.input} holds NaN or infinity, which averaging would spread")
    sigma = float(denoise.estimate_noise(colour)) if arguments.sigma is None else arguments.sigma
    options = {name: getattr(arguments, name) for name in ("strength", "patch", "search", "fit", "data_range")}
    with progress("Denoising"):
        result = denoise.nl_means(colour, sigma=sigma, **options)
    white = 1 if image.is_floating_point() else torch.iinfo(image.dtype).max
    result = result if image.is_floating_point() else result.round().clamp(0, white).to(image.dtype)
    io.write_image(arguments.output, result if alpha is None else torch.cat([result, alpha]))
    found = "estimated" if arguments.sigma is None else "given"
    print(f"Noise: sigma = {sigma:.4g} of {arguments.data_range or white:g} ({found}). Wrote {arguments.output}")
