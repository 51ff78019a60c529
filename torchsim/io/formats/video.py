"""Video in MP4, QuickTime, Matroska, WebM, AVI and Y4M files, through PyAV."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from torchsim.core.extras import import_extra
from torchsim.io.formats.orientation import turned
from torchsim.io.limits import check_size
from torchsim.io.options import Reading
from torchsim.io.picture import Picture, from_pixels, join_frames

_STILL_BRANDS = (b"avif", b"avis", b"heic", b"heix", b"mif1", b"msf1")
_ORIENTATIONS = {90: 8, 180: 3, 270: 6}  # From degrees counter-clockwise.
_FULL_RANGE = 2


def container_of(start: bytes) -> str | None:
    """FFmpeg's name for the container of a file that starts so. It is not left to guess, as a playlist opens others."""
    if start[4:8] in (b"ftyp", b"moov", b"mdat", b"wide") and start[8:12] not in _STILL_BRANDS:
        return "mov"
    if start.startswith(b"RIFF") and start[8:12] == b"AVI ":
        return "avi"
    return {b"\x1a\x45\xdf\xa3": "matroska", b"YUV4": "yuv4mpegpipe"}.get(start[:4])


def _frames(file: BinaryIO) -> Iterator[Any]:
    av = import_extra("av", extra="video", purpose="reading video")
    name = container_of(file.read(12))
    file.seek(0)
    with av.open(file, "r", format=name) as container:
        if not container.streams.video:
            raise ValueError("it holds no video")
        video, packets = container.streams.video[0], 0
        video.codec_context.options = {"err_detect": "explode"}  # A decoder would otherwise paint over damage.
        for packet in container.demux(video):
            if packet.is_corrupt:
                raise ValueError("it is damaged or cut short")
            packets += packet.size > 0
            yield from packet.decode()
        if name == "mov" and packets < video.frames:
            raise ValueError(f"it is cut short: it has {packets} of its {video.frames} frames")


def _stored_luma(frame: Any, bits: int) -> Picture:
    first, plane = frame.format.components[0], frame.planes[0]
    is_alone = all(component.plane != first.plane for component in frame.format.components[1:])
    if not first.is_luma or not is_alone or frame.format.has_palette or bits < 8:
        raise ValueError(
            f"its {frame.format.name} frames have no plane of luma; convert it to planar YUV, or drop --luma"
        )
    wide = ">u2" if frame.format.is_big_endian else "<u2"
    kind = np.dtype(np.uint8 if bits == 8 else wide)
    rows = np.frombuffer(plane, kind).reshape(-1, plane.line_size // kind.itemsize)
    is_full = frame.color_range == _FULL_RANGE or frame.format.name.startswith("yuvj")
    bands = rows[None, None, : frame.height, : frame.width].copy()
    return Picture(bands=bands, white=2**bits - 1, layout=f"luma of {'full' if is_full else 'limited'} range")


def _picture(frame: Any, reading: Reading) -> Picture:
    check_size(frame.height, frame.width)
    components = frame.format.components
    if reading.stored_luma:
        picture = _stored_luma(frame, components[0].bits)
    else:
        has_alpha = any(part.is_alpha for part in components)
        narrow, wide = ("rgba", "rgba64le") if has_alpha else ("rgb24", "rgb48le")
        picture = from_pixels(frame.to_ndarray(format=wide if components[0].bits > 8 else narrow)[None])
    return picture if reading.ignore_rotation else turned(picture, _ORIENTATIONS.get(frame.rotation % 360))


def stream(file: BinaryIO, reading: Reading) -> Iterator[Picture]:
    """Each frame of the first video stream, in the order in which they are shown."""
    for frame in _frames(file):
        yield _picture(frame, reading)


def read(file: BinaryIO, reading: Reading) -> Picture:
    """The frames that are asked for."""
    pictures: list[Picture] = []
    count = 0
    for count, frame in enumerate(_frames(file), 1):
        if reading.frame in (None, count):
            check_size(frame.height, frame.width, frames=len(pictures) + 1)
            pictures.append(_picture(frame, reading))
    if not reading.frames_of(count):
        raise ValueError("it holds no frames")
    return replace(join_frames(pictures), unread=count - len(pictures))
