"""Find where an image, or each of a folder, is unlike the rest of it or unlike good samples."""

import argparse
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsim import texture
from torchsim.cli.mapping import MapResult, add_mapping_options, images_in, map_each, paired_by_name, read_unit
from torchsim.cli.output import CheckFailedError
from torchsim.cli.reading_options import read_options
from torchsim.core.checks import check_integer, check_number
from torchsim.io.notes import Notes
from torchsim.io.options import ReadOptions
from torchsim.io.reading import read_picture
from torchsim.plot.overlays import draw_boxes, with_heat
from torchsim.texture.maps.anomalies import FALSE_ALARMS, THRESHOLD, Inspector, NoPictureError

_MOST_LISTED = 10
_BACKGROUNDS = "#202020", "#e0e0e0"  # Not black and white, over which a drawing in either would be a blank image.


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--reference", metavar="PATH", help="a good sample, or a folder of them (default: the rest of each image)")
    add(
        "--threshold",
        type=float,
        metavar="X",
        help=f"report what is X times as odd as sound texture (default: from the references, or else {THRESHOLD})",
    )
    add(
        "--false-alarms",
        type=float,
        metavar="SHARE",
        help=f"the share of good parts that the references' threshold may reject (default: {FALSE_ALARMS})",
    )
    add("--masks", metavar="PATH", help="an image that is black or transparent where not to look, or a folder of them")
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
    picture = read_picture(path, replace(read_options(arguments), frame=arguments.frame or 1))
    if picture.unread and arguments.frame is None:
        frames = picture.unread + 1
        raise ValueError(f"{path} has {frames} frames, and a check of the first alone could pass; set --frame")
    return _BACKGROUNDS if picture.alpha is not None and arguments.background is None else ()


def _read_mask(path: Path, arguments: argparse.Namespace) -> Tensor:
    """(H, W): where it is more than half as opaque as anywhere, or without transparency, half as bright."""
    picture = read_picture(path, ReadOptions(frame=1, ignore_rotation=arguments.ignore_rotation))
    has_alpha = picture.alpha is not None and picture.alpha.min() < picture.alpha.max()
    levels = np.asarray(picture.alpha if has_alpha else picture.bands)[0].max(0)
    if not levels.max() > 0:
        raise ValueError(f"the mask {path} leaves nothing to search; make it white where to look")
    return torch.from_numpy(levels > levels.max() / 2)


def _check_options(arguments: argparse.Namespace) -> None:
    check_integer("--downsample", arguments.downsample)
    if arguments.threshold is not None:
        check_number("--threshold", arguments.threshold, 1, exclusive=True)
    if arguments.false_alarms is not None:
        if not 0 < arguments.false_alarms < 1:
            raise ValueError(f"--false-alarms must lie between 0 and 1, such as 0.05, got {arguments.false_alarms}")
        if arguments.reference is None and arguments.threshold is None:
            raise ValueError("--false-alarms needs good parts to set the threshold from; give them as --reference")


def run(arguments: argparse.Namespace) -> None:
    notes = Notes()
    _check_options(arguments)
    listed = partial(images_in, output=arguments.output, every_kind=arguments.fail)
    references = {} if arguments.reference is None else listed(arguments.reference)
    mask_for = None if arguments.masks is None else paired_by_name(arguments.masks, "is no mask")
    is_shared = mask_for is not None and not Path(arguments.masks).is_dir()
    shared_mask = _read_mask(Path(arguments.masks), arguments) if is_shared else None

    @cache
    def judge_over(background: str | None) -> tuple[Inspector, float]:
        samples = (read_unit(path, arguments, notes, background) for path in references.values())
        options = {"downsample": arguments.downsample, "colour": not arguments.grey}
        inspector = Inspector(samples if references else None, mask=shared_mask, data_range=1, **options)
        return inspector, arguments.threshold or inspector.threshold(arguments.false_alarms or FALSE_ALARMS)

    judge_over(None)  # Bad references are one error, and not one for each image.

    def work(name: str, path: Path) -> MapResult:
        backgrounds = [None, *(_further_backgrounds(path, arguments) if arguments.fail else ())]
        mask = None if mask_for is None or is_shared else _read_mask(mask_for(name), arguments)
        image = read_unit(path, arguments, notes)
        maps = []
        for background in backgrounds:
            laid = image if background is None else read_unit(path, arguments, notes, background)
            try:
                maps.append(judge_over(background)[0](laid, mask).cpu())
            except NoPictureError:
                if not maps and background == backgrounds[-1]:
                    raise
        oddness = torch.stack(maps).amax(0)
        threshold = max(judge_over(background)[1] for background in backgrounds)
        found = texture.find_anomalies(oddness, threshold)
        peak = float(oddness.max())
        heat = (oddness - 1) / (threshold - 1) - 0.5  # From halfway to the threshold, to as far beyond it.
        overlay = draw_boxes(with_heat(image.cpu(), heat), [each[:4] for each in found])
        record = {"peak": peak, "anomalies": [each._asdict() for each in found]}
        lines = _lines(found, peak)
        if references and arguments.threshold is None:
            record["threshold"] = threshold
            lines[0] += f" (threshold {threshold:.2f})"
        return MapResult([oddness, overlay], record, lines)

    records = map_each(listed(arguments.image), arguments, notes, ["-map.tif", "-overlay.png"], work)
    if arguments.fail and (count := sum(bool(record["anomalies"]) for record in records.values())):
        raise CheckFailedError(f"found something in {count} of {len(records)} images")
