"""Linear light as floats: OpenEXR and Radiance's HDR."""

import re
from typing import Any, BinaryIO

import numpy as np

from torchsim.core.extras import import_extra
from torchsim.io.limits import check_size
from torchsim.io.options import Reading
from torchsim.io.picture import Picture, from_pixels, join_frames

EXR_MAGIC, HDR_MAGIC = b"\x76\x2f\x31\x01", (b"#?RADIANCE", b"#?RGBE")

_HDR_SIZE = re.compile(rb"\n\n([-+][XY]) (\d+) ([-+][XY]) (\d+)\n")
_NOTE = "the values were taken as they are stored, with no tone mapping; white is 1 unless --data-range is set"


def _exr_part(channels: dict[str, Any]) -> Picture:
    if {"RY", "BY"} & channels.keys() or len({channel.pixels.shape for channel in channels.values()}) > 1:
        raise ValueError("its colours are subsampled or stored as chroma; save it as RGB")
    planes = {name: channel.pixels for name, channel in channels.items()}
    alpha = planes.pop("A").astype(np.float32) if "A" in planes and len(planes) > 1 else None
    colours = ["R", "G", "B"] if {"R", "G", "B"} <= planes.keys() else []
    others = sorted(planes.keys() - set(colours))
    bands = np.stack([planes[name] for name in colours + others]).astype(np.float32)[None]
    picture = Picture(bands=bands, white=1, is_rgb=bool(colours), layout=_bands_named(colours + others))
    if colours and others:
        picture = picture.noting("the channels beside R, G, B and A were taken for further bands")
    if alpha is None or (alpha == 1).all():
        return picture
    # Colours are premultiplied, and may glow where nothing covers the background. So they stand as they are.
    return picture.noting("the colours were taken as they show over black, without their alpha")


def _bands_named(names: list[str]) -> str | None:
    return None if len(names) == 1 or names == ["R", "G", "B"] else f"the channels {', '.join(names)}"


def read_exr(file: BinaryIO, reading: Reading) -> Picture:
    """The data window of each part."""
    exr = import_extra("OpenEXR", extra="exr", purpose="reading OpenEXR")
    headers = [part.header for part in exr.File(file.name, header_only=True).parts]
    for header in headers:
        (left, top), (right, bottom) = header["dataWindow"]
        height, width = int(bottom) - int(top) + 1, int(right) - int(left) + 1
        check_size(height, width, frames=len(headers), bands=len(header["channels"]))
    parts = exr.File(file.name, separate_channels=True).parts
    if len(parts) != len(headers) or not parts:
        raise ValueError("it is damaged or cut short")
    chosen = reading.frames_of(len(parts))
    pictures = [_exr_part(parts[index].channels) for index in chosen]
    return join_frames(pictures, unread=len(parts) - len(chosen)).noting(_NOTE)


def read_hdr(file: BinaryIO, reading: Reading) -> Picture:
    """The stored RGB. An exposure in the header is not applied."""
    import imagecodecs

    data = file.read()
    size = _HDR_SIZE.search(data)
    if size is None or (size[1], size[3]) != (b"-Y", b"+X") or b"32-bit_rle_xyze" in data[: size.start()]:
        raise ValueError("only RGB that runs from the top left is read; save it so, or as OpenEXR")
    check_size(int(size[2]), int(size[4]))
    return from_pixels(imagecodecs.rgbe_decode(data)[None]).noting(_NOTE)
