"""A video file, or the frames of a picture, as a clip."""

import math
import os
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from fractions import Fraction
from typing import Any

from torchsim.io.clips.frames import Clip, Frame, Planes, of_decoded, of_picture
from torchsim.io.formats import video
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture
from torchsim.io.reading import opened
from torchsim.io.writing import fitted_metadata, lost_samples

_USUAL_RATE = Fraction(25)
_NO_RATE = f"it gives no frame rate, so the video has {_USUAL_RATE} frames a second"
_UNSPECIFIED = {"color_range": 0, "colorspace": 2, "color_primaries": 2, "color_trc": 2}
_USUAL_CHROMA_LOCATION = {"mjpeg": "center", **dict.fromkeys(("h264", "hevc", "mpeg2video", "mpeg4"), "left")}
"""Where each codec's standard puts chroma. PyAV does not show what a stream says of it."""
_Y4M_CHROMA_LOCATION = {b"jpeg": "center", b"mpeg2": "left", b"paldv": "topleft"}
_TAGS_OF_ENCODING = re.compile(r"encoder|duration|bps|number_of_|_statistics_|alpha_mode|vendor_id", re.IGNORECASE)
_DELIVERY_CODECS = ("h264", "hevc", "av1", "vp8", "vp9", "mpeg2video", "mpeg4")
_LOW_BITRATE = 0.5  # Bits a pixel. Telephones and streams take about half of that, and masters several times more.
_SIDE_DATA = {
    "MASTERING_DISPLAY_METADATA": "the HDR mastering data",
    "CONTENT_LIGHT_LEVEL": "the HDR light levels",
    "DYNAMIC_HDR_PLUS": "the HDR10+ data",
    "DOVI_METADATA": "the Dolby Vision data",
    "ICC_PROFILE": "the colour profile",
    "A53_CC": "the closed captions",
    "STEREO3D": "the stereo layout",
    "SPHERICAL": "the spherical projection",
}


def _lost(frame: Any, reading: ReadOptions) -> tuple[str, ...]:
    lost = [name for kind, name in _SIDE_DATA.items() if kind in frame.side_data]
    if reading.ignore_rotation and "DISPLAYMATRIX" in frame.side_data:
        lost.append("the rotation")
    if frame.interlaced_frame:
        lost.append("the interlacing, whose fields were taken for one picture")
    if frame.format.components[0].bits > 16:
        lost.append("the depth beyond 16 bits")
    return tuple(lost)


def _colour(frame: Any, planes: Planes) -> dict[str, int]:
    tags = {name: int(getattr(frame, name)) for name in _UNSPECIFIED}
    if frame.format.name.startswith("yuvj"):
        tags["color_range"] = 2
    if planes.layout.startswith("gbr"):
        del tags["color_range"], tags["colorspace"]
    return {name: value for name, value in tags.items() if value not in (0, _UNSPECIFIED[name])}


def _chroma_location(start: bytes, codec: str) -> str | None:
    if start.startswith(b"YUV4") and (found := re.search(rb" C420(jpeg|mpeg2|paldv)", start)):
        return _Y4M_CHROMA_LOCATION[found[1]]
    return _USUAL_CHROMA_LOCATION.get(codec)


def read_clip(path: str | os.PathLike[str], reading: ReadOptions) -> Clip:
    """What the header and the first frame of a video say."""
    with opened(path) as (file, _):
        start = file.read(128)
        with closing(video.frames(file, reading)) as frames:
            frame, orientation, notes = next(frames)
        first = of_decoded(frame, orientation)
        with video.opened(file, reading) as container:
            stream = video.videos_of(container)[0]
            rate = stream.guessed_rate or stream.average_rate
            if rate is None or video.bare_format(path):
                notes += (_NO_RATE,)
            rate = Fraction(rate or _USUAL_RATE)
            aspect = stream.sample_aspect_ratio or None
            is_sited = "420" in first.layout and orientation == 1
            count = stream.frames or round((container.duration or 0) * rate / 1_000_000)
            codec = stream.codec_context.codec.canonical_name
            is_lean = 8 * os.path.getsize(path) < _LOW_BITRATE * count * frame.width * frame.height
            return Clip(
                first=first,
                rate=rate,
                time_base=1 / rate if frame.pts is None else Fraction(stream.time_base),
                count=count,
                codec=codec,
                is_low_bitrate=is_lean and codec in _DELIVERY_CODECS and "420" in first.layout,
                aspect=1 / aspect if aspect and orientation >= 5 else aspect,
                colour=_colour(frame, first),
                chroma_location=_chroma_location(start, stream.codec_context.name) if is_sited else None,
                tags={key: text for key, text in stream.metadata.items() if not _TAGS_OF_ENCODING.match(key)},
                notes=notes,
                lost=_lost(frame, reading),
            )


def stream_frames(path: str | os.PathLike[str], reading: ReadOptions, clip: Clip) -> Generator[Frame, None, None]:
    """Each frame in turn. One that has no time, or none after the last, follows the last at the clip's rate."""
    with opened(path) as (file, _):
        last = None
        for frame, orientation, _notes in video.frames(file, reading):
            planes = of_decoded(frame, orientation)
            if (planes.layout, planes.parts[0].shape) != (clip.first.layout, clip.first.parts[0].shape):
                raise ValueError("its frames differ in size, bands or depth; split it where they change")
            time = None if frame.pts is None else frame.pts * clip.time_base
            if time is None or (last is not None and time <= last):
                time = Fraction(0) if last is None else last + 1 / clip.rate
            last = time
            yield Frame(planes, time, duration=1 / clip.rate)


def as_clip(picture: Picture, path: str | os.PathLike[str]) -> tuple[Clip, Iterator[Frame]]:
    """The frames of an animation or a stack, for the video at `path`. They are taken from the picture only as used."""
    if refused := lost_samples(video.VIDEO, picture):
        raise ValueError(f"cannot write {path}: a video would not keep {refused}; use .tif")
    metadata = fitted_metadata(picture, video.VIDEO)
    is_timed = metadata.timing is not None and all(metadata.timing.delays)
    delays = metadata.timing.delays if metadata.timing and is_timed else (1 / _USUAL_RATE,) * len(picture.bands)
    clip = Clip(
        first=of_picture(picture),
        rate=len(delays) / Fraction(sum(delays)),
        time_base=Fraction(1, min(math.lcm(*(delay.denominator for delay in delays)), 90_000)),
        count=len(delays),
        colour={"color_range": 2},
        notes=() if is_timed or len(delays) == 1 else (_NO_RATE,),
        lost=metadata.lost,
    )

    def frames() -> Iterator[Frame]:
        time = Fraction(0)
        for index, delay in enumerate(delays):
            yield Frame(of_picture(picture, index), time, delay)
            time += delay

    return clip, frames()
