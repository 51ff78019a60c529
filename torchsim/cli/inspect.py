"""Find where an image, or each of a folder, is unlike the rest of it or unlike good samples."""

import argparse

from torch import Tensor

from torchsim import texture
from torchsim.cli.mapping import Mapped, add_mapping_options, images_in, map_each, read_unit
from torchsim.cli.output import CheckFailedError
from torchsim.core.checks import check_integer, check_number
from torchsim.io.notes import Notes
from torchsim.plot.overlays import draw_boxes, with_heat
from torchsim.texture.maps.anomalies import THRESHOLD, Inspector

_MOST_LISTED = 10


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
    add("--fail", action="store_true", help="exit with code 3 if anything is found")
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


def run(arguments: argparse.Namespace) -> None:
    notes = Notes()
    threshold = check_number("--threshold", arguments.threshold, 1, exclusive=True)
    check_integer("--downsample", arguments.downsample)
    paths = (
        [] if arguments.reference is None else images_in(arguments.reference, notes, output=arguments.output).values()
    )
    samples = (read_unit(path, arguments, notes) for path in paths) if paths else None
    inspector = Inspector(samples, downsample=arguments.downsample, colour=not arguments.grey, data_range=1)

    def work(_: str, image: Tensor) -> Mapped:
        oddness = inspector(image).cpu()
        found = texture.find_anomalies(oddness, threshold)
        peak = float(oddness.max())
        heat = (oddness - 1) / (threshold - 1) - 0.5  # From halfway to the threshold, to as far beyond it.
        overlay = draw_boxes(with_heat(image.cpu(), heat), [each[:4] for each in found])
        record = {"peak": peak, "anomalies": [each._asdict() for each in found]}
        return Mapped([oddness, overlay], record, _lines(found, peak))

    records = map_each(arguments, notes, ["-map.tif", "-overlay.png"], work, one_frame=arguments.fail)
    if arguments.fail and (count := sum(bool(record["anomalies"]) for record in records.values())):
        raise CheckFailedError(f"found something in {count} of {len(records)} images")
