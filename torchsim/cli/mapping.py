"""What `segment` and `inspect` share: a file or a folder in, and files named after each image out."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.cli.output import print_json, progress
from torchsim.cli.reading_options import add_reading_options, read_options
from torchsim.core.errors import describe_error
from torchsim.core.extras import MissingExtraError
from torchsim.core.files import add_inputs, check_not_input, guarding_inputs
from torchsim.core.images import prepare
from torchsim.core.text import printable
from torchsim.evaluate.run.ranks import choose_device
from torchsim.io import write_image
from torchsim.io.folders import find_images, stem_of
from torchsim.io.notes import Notes
from torchsim.io.stills import read_still

_RESULTS = ("-labels.png", "-map.tif", "-overlay.png")


class MapResult(NamedTuple):
    """What came of one image: a picture for each suffix, what goes into the JSON, and lines for a person."""

    pictures: list[Tensor]
    record: dict[str, Any]
    lines: list[str]


def add_mapping_options(parser: argparse.ArgumentParser, folder: str) -> None:
    """The options of both commands. `folder` is where they write by default."""
    add = parser.add_argument
    add("image", metavar="IMAGE", help="an image, or a folder of them")
    add("-o", "--output", default=folder, metavar="DIR", help="the folder to write to (default: %(default)s)")
    add("--downsample", type=int, default=1, metavar="N", help="look at the image N times smaller, for coarse textures")
    add("--grey", action="store_true", help="ignore the colours")
    add("--device", help="such as cpu or cuda:1 (default: the best at hand)")
    add("--json", action="store_true", help="print one JSON object")
    add_reading_options(parser)


def images_in(place: str, *, output: str | None = None, every_kind: bool = False) -> dict[str, Path]:
    """A file or the images of a folder, by their names, but for what these commands have written to `output`."""
    os.stat(place)
    add_inputs([place])
    if not os.path.isdir(place):
        return {Path(place).name: Path(place)}
    names = find_images(place, every_kind=every_kind)
    written = None if output is None else Path(output).resolve()
    if written == Path(place).resolve():
        raise ValueError(f"--output is the folder of the images, {place}; choose another")
    results = {name for name in names if name.endswith(_RESULTS) and written in Path(place, name).resolve().parents}
    found = {name: Path(place, name) for name in names if name not in results}
    add_inputs(found.values())
    if not found:
        raise ValueError(f"there are no images in {place}")
    return found


def paired_by_name(place: str, what: str) -> Callable[[str], Path]:
    """For an image's name, the one file at `place`, or that of its name if this is a folder."""
    by_stem = {stem_of(name): path for name, path in images_in(place).items()}

    def path_for(name: str) -> Path:
        path = by_stem.get(stem_of(name)) if os.path.isdir(place) else Path(place)
        if path is None:
            raise ValueError(f"there {what} of its name in {place}")
        return path

    return path_for


def read_unit(path: Path, arguments: argparse.Namespace, notes: Notes, background: str | None = None) -> Tensor:
    """A (C, H, W) image of range 1, on the device to work on. By default the background is that of the flag."""
    reading = replace(read_options(arguments), background=background or arguments.background)
    image = read_still(path, notes, reading, arguments.data_range, for_grey=True)
    return prepare(image, None).unit(torch.float32)[0].to(choose_device(arguments.device))


def map_each(
    images: dict[str, Path],
    arguments: argparse.Namespace,
    notes: Notes,
    suffixes: list[str],
    work: Callable[[str, Path], MapResult],
) -> dict[str, dict[str, Any]]:
    """Do the work on each image, write and print the results, and give the records. One bad file stops no other."""
    records = {}
    errors = {}
    stems = Counter(map(stem_of, images))
    with progress("Mapping") as report:
        for done, (name, path) in enumerate(images.items()):
            report(done, len(images))
            stem = stem_of(name) if stems[stem_of(name)] == 1 else name
            outputs = [os.path.join(arguments.output, stem + suffix) for suffix in suffixes]
            try:
                with guarding_inputs([path]):
                    for output in outputs:
                        check_not_input(output, "--output")
                    mapped = work(name, path)
                    os.makedirs(os.path.dirname(outputs[0]), exist_ok=True)
                    for output, picture in zip(outputs, mapped.pictures, strict=True):
                        write_image(output, picture)
            except (ValueError, OSError, MissingExtraError) as error:
                if not os.path.isdir(arguments.image):
                    raise
                errors[name] = describe_error(error)
                print(printable(f"{name}: {errors[name]}"), file=sys.stderr)
                continue
            records[name] = mapped.record | {"files": outputs}
            if not arguments.json:
                print(f"{printable(name)}: " + "\n  ".join(mapped.lines))
    notes.warn()
    if arguments.json:
        print_json({"images": records, "errors": errors})
    elif records:
        print(f"Wrote to {printable(arguments.output)}")
    if errors:
        raise ValueError(f"{len(errors)} of {len(images)} images failed")
    return records
