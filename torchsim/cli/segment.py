"""Cut an image, or each of a folder, into regions of one texture, and write their labels and an overlay."""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsim import texture
from torchsim.cli.mapping import MapResult, add_mapping_options, images_in, map_each, paired_by_name, read_unit
from torchsim.core.checks import check_integer
from torchsim.io.notes import Notes
from torchsim.io.options import ReadOptions
from torchsim.io.reading import read_picture
from torchsim.plot.overlays import with_regions

_MOST_MARKS = 32


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--regions", type=int, metavar="N", help="how many textures there are (default: estimated)")
    add("--marks", metavar="PATH", help="a black image with strokes of one colour in each region, or a folder of them")
    parser.add_argument("--seed", type=int, default=0, help="decides the first clustering (default: %(default)s)")
    add_mapping_options(parser, folder="torchsim-segment")


def _read_marks(path: Path, arguments: argparse.Namespace) -> Tensor:
    """Grey levels and a palette's indices are the regions' numbers. Colours get numbers; transparent is unmarked."""
    picture = read_picture(path, ReadOptions(frame=1, ignore_rotation=arguments.ignore_rotation))
    bands = (picture.bands if picture.palette is None else picture.palette.indices[:, None])[0].astype(np.int64)
    if picture.alpha is not None and not picture.alpha.all():
        is_drawn = picture.alpha[0] > 0
        has_black_strokes = bool((is_drawn[0] & ~bands.any(0)).any())
        bands = (bands + has_black_strokes) * is_drawn
    if (bands == bands[:1]).all():
        marks = torch.from_numpy(bands[0])
    else:
        colours = np.ravel_multi_index(tuple(bands[:3]), (2**16 + 1,) * len(bands[:3]))
        levels, marks = torch.from_numpy(colours).unique(return_inverse=True)
        marks += int(levels[0] != 0)
    if marks.all():
        raise ValueError(f"{path} marks every pixel; its background must be black or transparent")
    if (count := len(marks.unique()) - 1) > _MOST_MARKS:
        raise ValueError(f"{path} marks {count} regions; draw with a hard brush, and save it without loss, as PNG")
    return marks


def run(arguments: argparse.Namespace) -> None:
    notes = Notes()
    check_integer("--downsample", arguments.downsample)
    marks_for = None if arguments.marks is None else paired_by_name(arguments.marks, "are no marks")

    def work(name: str, path: Path) -> MapResult:
        image = read_unit(path, arguments, notes)
        options = {"downsample": arguments.downsample, "colour": not arguments.grey, "seed": arguments.seed}
        marks = None if marks_for is None else _read_marks(marks_for(name), arguments)
        labels = texture.segment(image, arguments.regions, marks=marks, data_range=1, **options).cpu()
        shares = {
            label: count / labels.numel() for label, count in enumerate(labels.flatten().bincount().tolist()) if count
        }
        stored = labels.to(torch.uint8 if max(shares) < 256 else torch.uint16)
        listed = ", ".join(f"{share:.0%}" for share in shares.values())
        line = f"{len(shares)} region{'s' * (len(shares) > 1)}, of {listed}"
        record = {"regions": [{"label": label, "share": share} for label, share in shares.items()]}
        return MapResult([stored, with_regions(image.cpu(), labels)], record, [line])

    images = images_in(arguments.image, output=arguments.output)
    map_each(images, arguments, notes, ["-labels.png", "-overlay.png"], work)
