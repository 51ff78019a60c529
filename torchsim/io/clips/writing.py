"""Writing a clip a frame at a time: without loss as FFV1 or YUV4MPEG2, or at a high quality as H.264."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from fractions import Fraction
from typing import Any, BinaryIO

from torchsim.core.files import atomic_write, open_regular
from torchsim.io.clips import y4m
from torchsim.io.clips.frames import Clip, Frame, Planes, to_encode
from torchsim.io.clips.remux import Remuxer, names_of_all
from torchsim.io.formats import BY_SUFFIX, video
from torchsim.io.formats.base import Encoding
from torchsim.io.formats.video import import_av
from torchsim.io.options import ReadOptions
from torchsim.io.writing import suffix_of

_H264 = "libx264"
_ENCODINGS = {suffix: format.encoding for suffix, format in BY_SUFFIX.items() if format.encoding}
SUFFIXES = (*_ENCODINGS, ".y4m")
LOSSY_CODECS = {suffix: "h264" for suffix, encoding in _ENCODINGS.items() if encoding.codec == _H264}
_FOR_LOW_BITRATE = {"crf": "12"}
_UNSLICED = {"level": "1", "slicecrc": "0"}  # Matroska's own checksums still show damage.
_BT709 = 1
_OF_CONVERTED_RGB = {"colorspace": _BT709, "color_range": 1}
_OF_RGB = {"colorspace": 0, "color_range": 2}


def _refusal(suffix: str, clip: Clip) -> str | None:
    """What of the frames the format would not keep."""
    layout = clip.first.layout
    if suffix == ".y4m":
        return None if y4m.colour_space(clip) else f"frames of {layout}"
    encoding = _ENCODINGS[suffix]
    av = import_av()
    if encoding.codec not in av.codecs_available:
        return f"any frames, since this PyAV lacks the encoder {encoding.codec}"
    if encoding.layouts.get(layout, layout) not in [own.name for own in av.Codec(encoding.codec, "w").video_formats]:
        return f"frames of {layout}"
    height, width = clip.first.parts[0].shape[1:]
    is_odd = ("420" in layout and (height % 2 or width % 2)) or ("422" in layout and width % 2)
    return f"an odd side with frames of {layout}" if is_odd and encoding.codec == _H264 else None


def check_holds_clip(path: str | os.PathLike[str], clip: Clip) -> None:
    """Refuse a format that could not hold the frames, and name one that could."""
    suffix = suffix_of(path)
    if lost := _refusal(suffix, clip):
        able = next((other for other in (".mkv", ".y4m") if not _refusal(other, clip)), ".tif")
        raise ValueError(f"cannot write {path}: {suffix} would not keep {lost}; use {able}")


def _colour(clip: Clip, layout: str) -> dict[str, int]:
    if not clip.first.layout.startswith("gbr"):
        return clip.colour
    return clip.colour | (_OF_CONVERTED_RGB if layout.startswith("yuv") else _OF_RGB)


def _can_be_sliced(planes: Planes) -> bool:
    """FFV1's encoder finds no slices for tiny frames, and its slices lose samples of chroma at a quarter width."""
    return min(planes.parts[0].shape[1:]) >= 16 and not planes.layout.startswith(("yuv411", "yuv410"))


def _add_video(output: Any, clip: Clip, encoding: Encoding) -> Any:
    options = encoding.options | ({"chroma_sample_location": clip.chroma_location} if clip.chroma_location else {})
    options |= _FOR_LOW_BITRATE if clip.is_low_bitrate and encoding.codec == _H264 else {}
    options |= _UNSLICED if encoding.codec == "ffv1" and not _can_be_sliced(clip.first) else {}
    stream = output.add_stream(encoding.codec, rate=clip.rate, options=options)
    stream.metadata.update(clip.tags)
    stream.time_base = clip.time_base
    context = stream.codec_context
    context.height, context.width = clip.first.parts[0].shape[1:]
    context.pix_fmt = encoding.layouts.get(clip.first.layout, clip.first.layout)
    context.time_base = clip.time_base
    if clip.aspect:
        context.sample_aspect_ratio = clip.aspect
    for name, value in _colour(clip, context.pix_fmt).items():
        setattr(context, name, value)
    return stream


def _encodable(frame: Frame, clip: Clip, layout: str) -> Any:
    result = to_encode(frame.planes)
    if layout.startswith("yuv") and result.format.is_rgb:
        result = result.reformat(format=layout, dst_colorspace="ITU709", src_color_range="JPEG", dst_color_range="MPEG")
    elif layout != frame.planes.layout:
        result = result.reformat(format=layout)
    result.pts = round(frame.time / clip.time_base)
    result.time_base = clip.time_base
    return result


def _encode(file: BinaryIO, clip: Clip, frames: Iterable[Frame], encoding: Encoding, source: Any) -> list[str]:
    with import_av().open(file, "w", format=encoding.container) as output:
        stream = _add_video(output, clip, encoding)
        remuxer = None if source is None else Remuxer(source, output, encoding.container)
        durations: dict[int, Fraction] = {}  # Of the frames that the encoder holds back.

        def mux(packets: list[Any]) -> None:
            for packet in packets:
                duration = durations.pop(round(packet.pts * packet.time_base / clip.time_base), 1 / clip.rate)
                packet.duration = round(duration / packet.time_base)
                output.mux(packet)

        for frame in frames:
            encodable = _encodable(frame, clip, stream.codec_context.pix_fmt)
            durations[encodable.pts] = frame.duration
            mux(stream.encode(encodable))
            if remuxer:
                remuxer.copy_until(frame.time)
        mux(stream.encode(None))
        if remuxer:
            remuxer.copy_until(None)
    is_aspect_lost = encoding.container == "matroska" and clip.aspect not in (None, 1)  # PyAV cannot set it there.
    return [*(remuxer.lost if remuxer else ()), *[f"the pixels' aspect of {clip.aspect}"] * is_aspect_lost]


def write_clip(
    path: str | os.PathLike[str],
    clip: Clip,
    frames: Iterable[Frame],
    *,
    source: str | os.PathLike[str] | None,
    reading: ReadOptions,
) -> list[str]:
    """Write the frames atomically, with the sound and the tags of the video at `source`, which `reading` opens.

    Returns:
        The names of what was not kept.
    """
    check_holds_clip(path, clip)
    suffix = suffix_of(path)
    with ExitStack() as files, atomic_write(path) as file:
        container = source and files.enter_context(video.opened(files.enter_context(open_regular(source)), reading))
        if suffix == ".y4m":
            return [*clip.lost, *y4m.write(file, clip, frames), *(names_of_all(container) if container else ())]
        try:
            return [*clip.lost, *_encode(file, clip, frames, _ENCODINGS[suffix], container)]
        except import_av().FFmpegError as error:
            raise ValueError(f"cannot write {path}: FFmpeg refused the streams ({error.strerror})") from error
