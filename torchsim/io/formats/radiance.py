"""Radiance's HDR: linear light as floats."""

import re
from dataclasses import replace
from typing import BinaryIO

from torchsim.io.limits import check_size
from torchsim.io.options import Reading
from torchsim.io.picture import Picture, from_pixels

MAGIC = (b"#?RADIANCE", b"#?RGBE")

_HDR_SIZE = re.compile(rb"\n\n([-+][XY]) (\d+) ([-+][XY]) (\d+)\n")
UNMAPPED = "the values were taken as they are stored, with no tone mapping; white is 1 unless --data-range is set"


def read(file: BinaryIO, reading: Reading) -> Picture:
    """The stored RGB. An exposure in the header is not applied."""
    import imagecodecs

    data = file.read()
    size = _HDR_SIZE.search(data)
    if size is None or (size[1], size[3]) != (b"-Y", b"+X") or b"32-bit_rle_xyze" in data[: size.start()]:
        raise ValueError("only RGB that runs from the top left is read; save it so, or as OpenEXR")
    check_size(int(size[2]), int(size[4]))
    return replace(from_pixels(imagecodecs.rgbe_decode(data)[None]), is_linear=True).noting(UNMAPPED)
