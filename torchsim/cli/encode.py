"""Compress an image with the fractal codec or with Matched Texture Coding."""

import argparse
from typing import Any

import torch

from torchsim import psnr
from torchsim.cli.output import progress
from torchsim.cli.reading_options import add_reading_options, read_options
from torchsim.codecs import fractal, mtc
from torchsim.codecs.mtc.search import METRICS
from torchsim.core.colour import grey
from torchsim.core.files import add_inputs, atomic_write, check_destination
from torchsim.io.notes import Notes
from torchsim.io.stills import read_still
from torchsim.plot import figures

_OWN_OPTIONS = {"block": "fractal", "criterion": "fractal", "metric": "mtc"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN")
    parser.add_argument("output", metavar="OUT")
    parser.add_argument("--codec", choices=["mtc", "fractal"], default="mtc", help="(default: %(default)s)")
    parser.add_argument("--quality", type=float, help="from 0 to 100")
    parser.add_argument("--bpp", type=float, help="in place of --quality: the most bits a pixel")
    parser.add_argument("--block", type=int, help="for fractal, in place of both: one side for all blocks (default: 8)")
    parser.add_argument("--criterion", choices=["rmse", "ssim"], help="for fractal: what each block's fit optimises")
    parser.add_argument("--metric", choices=[*METRICS, "none"], help="for mtc: what judges a match (default: lri_plus)")
    parser.add_argument("--plot", metavar="OUT.png", help="draw how each block was coded")
    add_reading_options(parser)


def _read(arguments: argparse.Namespace) -> torch.Tensor:
    """The image to encode, with a warning for whatever of the file a stream cannot hold."""
    notes = Notes()
    image = read_still(arguments.input, notes, read_options(arguments), arguments.data_range)
    if len(image) not in (1, 3):
        raise ValueError(f"{arguments.input} has {len(image)} bands, and a stream holds 1 or 3; save them apart")
    if image.dtype != torch.uint8:
        notes.add("a stream holds 8 bits, so the levels were rounded to 0..255", arguments.input)
    notes.warn()
    return image


def run(arguments: argparse.Namespace) -> None:
    options: dict[str, Any] = {"quality": arguments.quality, "bpp": arguments.bpp}
    for name, owner in _OWN_OPTIONS.items():
        if (value := getattr(arguments, name)) is not None:
            if owner != arguments.codec:
                raise ValueError(f"--{name} is for --codec {owner}")
            options[name] = None if value == "none" else value
    add_inputs([arguments.input])
    check_destination(arguments.output, "OUT")
    figures.check_plot(arguments.plot)
    image = _read(arguments)
    codec = mtc if arguments.codec == "mtc" else fractal
    with progress("Encoding") as report:
        data = codec.encode(image, progress=report, data_range=1 if image.is_floating_point() else None, **options)
    with atomic_write(arguments.output) as file:
        file.write(data)
    decoded = codec.decode(data)
    rate = 8 * len(data) / image[0].numel()
    summary = f"{len(data):,} bytes, {rate:.3f} bits a pixel, PSNR {psnr(decoded, image):.2f} dB"
    print(f"Wrote {arguments.output}: {summary}")
    if arguments.plot:
        kinds = codec.block_map(data)
        if codec is mtc:
            names = dict(enumerate(mtc.MODES))
        else:
            names = {side: f"{side}×{side}" for side in kinds.unique().tolist()}
        figures.save(figures.block_modes(grey(decoded, None).data, kinds, names, summary), arguments.plot)
