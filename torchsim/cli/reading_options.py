"""The options that say how to read an image file, which every command that reads one takes."""

import argparse

from torchsim.core.images import DataRange
from torchsim.io.options import ALPHA_CHOICES, ReadOptions


def _data_range(text: str) -> DataRange:
    try:
        ends = [float(part) for part in text.strip("() ").split(",")]
    except ValueError:
        ends = []
    if len(ends) not in (1, 2):
        raise argparse.ArgumentTypeError(f"give the value of white, or LOW,HIGH; got {text!r}")
    return ends[0] if len(ends) == 1 else (ends[0], ends[1])


def _data_range_or_rule(text: str) -> DataRange | str:
    return text if text in ("max", "span") else _data_range(text)


def add_reading_options(parser: argparse.ArgumentParser, *, background: bool = True, has_truth: bool = False) -> None:
    """Add the options, with `--background` unless the command keeps alpha as it is.

    If the command `has_truth`, the range may follow from that.
    """
    rules = "; max or span take it from each TARGET" if has_truth else ""
    add = parser.add_argument_group("how files are read").add_argument
    add(
        "--data-range",
        type=_data_range_or_rule if has_truth else _data_range,
        metavar="WIDTH",
        help=f"white, such as 4095, or both ends, as in --data-range=-1,1{rules} (default: the file's own)",
    )
    add("--axes", metavar="HWC", help="the axes of an array that names none: F for frames, C for bands, H and W")
    add(
        "--alpha",
        choices=ALPHA_CHOICES,
        help="last: the last of two or four bands is alpha; data: alpha is one more band (default: as the file says)",
    )
    add("--frame", type=int, metavar="N", help="use only this frame or page, counted from 1")
    add("--ignore-rotation", action="store_true", help="leave the pixels as stored, whatever the EXIF data say")
    add("--raw", metavar="WxH:FORMAT", help="the size and format of .yuv files, such as 1920x1080:yuv420p")
    if background:
        add("--background", metavar="COLOUR", help="what shows through transparency, such as white (default: grey)")


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    """What those options say."""
    return ReadOptions.of(vars(arguments))
