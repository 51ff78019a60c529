"""The frames of a clip as planes of stored numbers, from PyAV's frames and to them."""

import re
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from torchsim.io.formats import video_frames
from torchsim.io.formats.exif import oriented_planes
from torchsim.io.formats.video import import_av
from torchsim.io.picture import Picture

_PLANAR_RGB = re.compile(r"gbra?p(9|10|12|14|16)le")
_RGB_OF_PLANES = [2, 0, 1]  # FFmpeg's planes are green, blue and red.
_PLANES_OF_RGB = [1, 2, 0]


class Planes(NamedTuple):
    """The samples of a frame.

    Attributes:
        layout: FFmpeg's name for their planar format, such as "yuv420p10le".
        bits: Their depth.
        parts: (C, H, W) arrays: grey alone, RGB together, or luma and the two of chroma each by itself.
        alpha: (1, H, W), if there is any.
    """

    layout: str
    bits: int
    parts: list[np.ndarray]
    alpha: np.ndarray | None


class Frame(NamedTuple):
    """Planes, with the second at which they are shown and for how many."""

    planes: Planes
    time: Fraction
    duration: Fraction


@dataclass(frozen=True, kw_only=True)
class Clip:
    """What holds for all the frames of a video.

    Attributes:
        first: The planes of the first frame.
        rate: Frames a second.
        time_base: The seconds of which all times are multiples.
        codec: FFmpeg's name for that of the file, if it is a video.
        is_low_bitrate: Whether the file is lossy, and at a rate that the usual setting of the encoder exceeds.
        count: About how many frames there are, or 0 if that is not known.
        aspect: The width of a pixel over its height, if it is given.
        colour: Those of FFmpeg's `color_range`, `colorspace`, `color_primaries` and `color_trc` that are given.
        chroma_location: Where subsampled chroma lies, such as "left", if that is known.
        tags: The video stream's own texts.
        notes: What had to be assumed.
        lost: The names of what is in the file, and can be written to none.
    """

    first: Planes
    rate: Fraction
    time_base: Fraction
    count: int
    codec: str | None = None
    is_low_bitrate: bool = False
    aspect: Fraction | None = None
    colour: dict[str, int] = field(default_factory=dict)
    chroma_location: str | None = None
    tags: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()


def of_picture(picture: Picture, index: int = 0) -> Planes:
    """One frame of grey or RGB."""
    bits = int(picture.white or 0).bit_length()
    bands = picture.bands[index]
    alpha = None if picture.alpha is None else picture.alpha[index]
    if alpha is not None and len(bands) == 1:
        bands = bands.repeat(3, axis=0)  # No planar format has grey and alpha.
    family = "gray" if len(bands) == 1 else "gbrp" if alpha is None else "gbrap"
    return Planes(family + (f"{bits}le" if bits > 8 else ""), bits, [bands], alpha)


def _split(frame: Any) -> Planes:
    bits = frame.format.components[0].bits
    arrays = [video_frames.samples(plane, bits)[None].copy() for plane in frame.planes]
    alpha = arrays.pop() if len(arrays) == 4 else None
    parts = [np.concatenate(arrays)[_RGB_OF_PLANES]] if frame.format.is_rgb else arrays
    return Planes(frame.format.name, bits, parts, alpha)


def of_decoded(frame: Any, orientation: int) -> Planes:
    """The planes of a frame of PyAV, turned upright as EXIF's `orientation` says."""
    tags = video_frames.tags_of(frame)
    if tags and (tags.chroma or len(frame.format.components) == 1):
        if orientation >= 5 and tags.chroma in ("422", "440", "411"):  # On its side it would be another layout.
            tags = tags._replace(chroma="444")
        common, _ = video_frames.common_format(tags, tags)
        planes = _split(video_frames.to_planar(frame, tags, common, bool(tags.is_full), bool(tags.is_full)))
    elif _PLANAR_RGB.fullmatch(frame.format.name):
        planes = _split(frame)
    else:
        planes = of_picture(video_frames.to_picture(frame, None, stored_luma=False))
    return planes._replace(
        parts=[oriented_planes(part, orientation) for part in planes.parts],
        alpha=None if planes.alpha is None else oriented_planes(planes.alpha, orientation),
    )


def stored_planes(planes: Planes) -> list[np.ndarray]:
    """(H, W) arrays in FFmpeg's order."""
    parts = [planes.parts[0][_PLANES_OF_RGB]] if planes.layout.startswith("gbr") else planes.parts
    return [plane for part in (*parts, planes.alpha) if part is not None for plane in part]


def to_encode(planes: Planes) -> Any:
    """A frame of PyAV, with no tags."""
    height, width = planes.parts[0].shape[1:]
    frame = import_av().VideoFrame(width, height, planes.layout)
    for plane, samples in zip(frame.planes, stored_planes(planes), strict=True):
        video_frames.samples(plane, planes.bits)[:] = samples
    return frame
