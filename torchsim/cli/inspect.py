"""Find where an image, or each of a folder, is unlike the rest of it or unlike good samples."""

import argparse
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from torchsim import texture
from torchsim.cli.mapping import Mapped, add_mapping_options, images_in, map_each, read_unit
from torchsim.cli.output import CheckFailedError
from torchsim.cli.reading_options import reading_of
from torchsim.core.checks import check_integer, check_number
from torchsim.io.notes import Notes
from torchsim.io.reading import read_picture
from torchsim.plot.overlays import draw_boxes, with_heat
from torchsim.texture.maps.anomalies import THRESHOLD, Inspector

_MOST_LISTED = 10
_BACKGROUNDS = "#202020", "#e0e0e0"  # Not black and white, over which a drawing in either would be a blank image.


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--reference", metavar="PATH", help="a good sample, or a folder of them (default: the rest of each image)")
    add(
        "--threshold",
        type=float,
        default=THRESHOLD,
        metavar="X",
        help="report what lies X times as far from the usual as sound texture does (default: %(default)s)",
    )
    add("--fail", action="store_true", help="look at every file that can be read; exit with code 3 on any find")
    add_mapping_options(parser, folder="torchsim-inspect")


def _lines(found: list[texture.Anomaly], peak: float) -> list[str]:
    if not found:
        return [f"nothing found; the highest is {peak:.2f}"]
    boxes = [
        f"{each.peak:.2f} at rows {each.top} to {each.bottom - 1}, columns {each.left} to {each.right - 1}"
        for each in found[:_MOST_LISTED]
    ]
    rest = [f"and {len(found) - _MOST_LISTED} more, which --json lists"] * (len(found) > _MOST_LISTED)
    return [f"{len(found)} found", *boxes, *rest]


def _further_backgrounds(path: Path, arguments: argparse.Namespace) -> tuple[str, ...]:
    """What else a check must lay the image over, as mid-grey hides mid-grey. It refuses to pass over frames."""
    picture = read_picture(path, replace(reading_of(arguments), frame=arguments.frame or 1))
    if picture.unread and arguments.frame is None:
        frames = picture.unread + 1
        raise ValueError(f"{path} has {frames} frames, and a check of the first alone could pass; set --frame")
    return _BACKGROUNDS if picture.alpha is not None and arguments.background is None else ()


def run(arguments: argparse.Namespace) -> None:
    notes = Notes()
    threshold = check_number("--threshold", arguments.threshold, 1, exclusive=True)
    check_integer("--downsample", arguments.downsample)
    listed = partial(images_in, notes=notes, output=arguments.output, every_kind=arguments.fail)
    references = {} if arguments.reference is None else listed(arguments.reference)

    @cache
    def inspector_over(background: str | None) -> Inspector:
        samples = (read_unit(path, arguments, notes, background) for path in references.values())
        return Inspector(
            samples if references else None, downsample=arguments.downsample, colour=not arguments.grey, data_range=1
        )

    inspector = inspector_over(None)

    def work(_: str, path: Path) -> Mapped:
        backgrounds = _further_backgrounds(path, arguments) if arguments.fail else ()
        image = read_unit(path, arguments, notes)
        oddness = inspector(image).cpu()
        for background in backgrounds:
            oddness = oddness.maximum(inspector_over(background)(read_unit(path, arguments, notes, background)).cpu())
        found = texture.find_anomalies(oddness, threshold)
        peak = float(oddness.max())
        heat = (oddness - 1) / (threshold - 1) - 0.5  # From halfway to the threshold, to as far beyond it.
        overlay = draw_boxes(with_heat(image.cpu(), heat), [each[:4] for each in found])
        record = {"peak": peak, "anomalies": [each._asdict() for each in found]}
        return Mapped([oddness, overlay], record, _lines(found, peak))

    records = map_each(listed(arguments.image), arguments, notes, ["-map.tif", "-overlay.png"], work)
    if arguments.fail and (count := sum(bool(record["anomalies"]) for record in records.values())):
        raise CheckFailedError(f"found something in {count} of {len(records)} images")
