"""Turn a stream of either codec back into an image."""

import argparse

from torchsim import io
from torchsim.codecs import fractal, mtc
from torchsim.core.checks import times
from torchsim.core.files import add_inputs, check_destination, open_regular
from torchsim.io.writing import check_suffix


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN")
    parser.add_argument("output", metavar="OUT")
    parser.add_argument(
        "--scale", type=int, default=1, help="decode a fractal stream this many times as large; bicubic does it better"
    )


def run(arguments: argparse.Namespace) -> None:
    with open_regular(arguments.input) as file:
        data = file.read()
    add_inputs([arguments.input])
    check_suffix(arguments.output)
    check_destination(arguments.output, "OUT")
    if data.startswith(fractal.codec.MAGIC):
        image = fractal.decode(data, scale=arguments.scale)
    elif not data.startswith(mtc.codec.MAGIC):
        raise ValueError(f"{arguments.input} is not a stream that torchsim encode wrote")
    elif arguments.scale != 1:
        raise ValueError(f"--scale is for fractal streams, and {arguments.input} is of MTC")
    else:
        image = mtc.decode(data)
    io.write_image(arguments.output, image)
    print(f"Wrote {arguments.output}: {times(image.shape)}")
