"""Writing YUV4MPEG2: a line of header, and then the bare planes at an even rate."""

import re
from collections.abc import Iterable
from typing import BinaryIO

from torchsim.io.clips.frames import Clip, Frame, stored_planes

_CHROMA_LOCATION = {"left": "mpeg2", "topleft": "paldv"}
_RANGES = {1: " XCOLORRANGE=LIMITED", 2: " XCOLORRANGE=FULL"}


def colour_space(clip: Clip) -> str | None:
    """The header's name for the clip's layout, if it has one."""
    layout = clip.first.layout
    if layout == "yuv420p":
        return "420" + _CHROMA_LOCATION.get(clip.chroma_location or "", "jpeg")
    if found := re.fullmatch(r"gray(?:(9|10|12|16)le)?", layout):
        return f"mono{found[1] or ''}"
    if found := re.fullmatch(r"yuv(420|422|444)(p\d+)le", layout):
        return found[1] + found[2]
    return {"yuv411p": "411", "yuv422p": "422", "yuv444p": "444", "yuva444p": "444alpha"}.get(layout)


def write(file: BinaryIO, clip: Clip, frames: Iterable[Frame]) -> list[str]:
    """Returns the names of what the format could not hold."""
    height, width = clip.first.parts[0].shape[1:]
    rate = "{}:{}".format(*clip.rate.as_integer_ratio())
    aspect = "{}:{}".format(*clip.aspect.as_integer_ratio()) if clip.aspect else "0:0"
    levels = _RANGES.get(clip.colour.get("color_range", 0), "")
    file.write(f"YUV4MPEG2 W{width} H{height} F{rate} Ip A{aspect} C{colour_space(clip)}{levels}\n".encode())
    start = None
    is_uneven = False
    for index, frame in enumerate(frames):
        start = frame.time if start is None else start
        is_uneven |= abs((frame.time - start) * clip.rate - index) > 0.25
        file.write(b"FRAME\n")
        file.writelines(plane.astype(plane.dtype.newbyteorder("<")).tobytes() for plane in stored_planes(frame.planes))
    signs = {
        "the colour matrix, primaries and transfer": clip.colour.keys() - {"color_range"},
        "the frames' uneven times": is_uneven,
    }
    return [name for name, is_lost in signs.items() if is_lost]
