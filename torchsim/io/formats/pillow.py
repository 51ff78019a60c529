"""What the formats that Pillow decodes share.

They call its plugins directly: `PIL.Image.open` would apply a pixel limit that is global, and lower than some cameras'.
"""

from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from torchsim.io.formats.base import check_size
from torchsim.io.formats.exif import PREFIX
from torchsim.io.metadata import Metadata, Timing
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Palette, Picture, from_pixels, join_frames

if TYPE_CHECKING:
    from PIL.Image import Image


def current_frame(image: "Image") -> Picture:
    """The frame that an image stands at, as grey or RGB, with alpha if it has any."""
    check_size(image.height, image.width)
    image.load()
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    pixels = np.asarray(image if image.mode == mode else image.convert(mode))
    picture = from_pixels(pixels.reshape(1, image.height, image.width, -1))
    if image.mode != "P":
        return picture
    colours = np.array(image.getpalette("RGB"), np.uint8).reshape(-1, 3).T
    return replace(picture, palette=Palette(np.asarray(image)[None], colours))


def read_frames(image: "Image", places: range | list[int], reading: ReadOptions) -> Picture:
    """Those that are asked for of the frames at `places`, each as it is shown."""
    chosen = reading.frames_of(len(places))
    check_size(image.height, image.width, frames=len(chosen))
    frames = []
    for index in chosen:
        image.seek(places[index])
        frames.append(current_frame(image))
    return join_frames(frames, unread=len(places) - len(chosen))


def metadata_of(image: "Image") -> Metadata:
    """The profile, the EXIF data and the XMP packet."""
    exif = image.info.get("exif", b"").removeprefix(PREFIX)
    return Metadata(profile=image.info.get("icc_profile"), exif=exif or None, xmp=image.info.get("xmp"))


def timing_of(image: Any, *, plays: int) -> Timing:
    """Pillow knows for how long a frame is shown only once it has decoded it."""
    delays = []
    for index in range(image.n_frames if image.is_animated else 0):
        image.seek(index)
        image.load()
        delays.append(Fraction(round(image.info.get("duration", 0)), 1000))
    return Timing(tuple(delays), plays)


def write(file: BinaryIO, picture: Picture, **options: Any) -> None:
    """Write one frame of bytes with its metadata. The `options` are Pillow's, and name the format."""
    from PIL import Image

    metadata = picture.metadata
    described: dict[str, Any] = {
        "icc_profile": metadata.profile,
        "exif": metadata.exif and PREFIX + metadata.exif,
        "xmp": metadata.xmp,
        "dpi": metadata.resolution and metadata.resolution[:2],
    }
    (frame,) = picture.samples
    pixels = frame[0] if len(frame) == 1 else np.moveaxis(frame, 0, -1)
    Image.fromarray(pixels.copy()).save(file, **{key: value for key, value in described.items() if value}, **options)
