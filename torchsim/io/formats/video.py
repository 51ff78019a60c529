"""Video in any container that PyAV opens, and raw YUV."""

import itertools
import os
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from torchsim.core.extras import MissingExtraError, import_extra
from torchsim.io.formats import video_frames
from torchsim.io.formats.base import Encoding, Format, Rank, check_size, unkept_metadata
from torchsim.io.formats.containers import check_matroska, check_riff, checked_packets, top_boxes
from torchsim.io.formats.exif import oriented
from torchsim.io.options import ReadOptions, option, parse_raw
from torchsim.io.picture import Picture, join_frames

_UNKNOWN = "it is not a PNG, JPEG, TIFF or other image, volume or video of a format that is read"
_HEIF_BRANDS = (b"heic", b"heix", b"mif1", b"msf1")
_NOT_VIDEOS = {
    *("hls", "dash", "concat", "imf", "sdp", "vobsub", "avisynth", "vapoursynth"),  # These open other files.
    *("tty", "bin", "xbin", "adf", "idf", "ico", "rawvideo", "mjpeg", "fits", "image2pipe", "alias_pix", "brender_pix"),
}
_ORIENTATIONS = {  # EXIF's names, by the signs in the top left corner of a display matrix.
    (1, 0, 0, 1): 1,
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}
_BARE_FORMATS = {".yuv": "rawvideo", ".mjpeg": "mjpeg", ".mjpg": "mjpeg"}
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own pass over the alpha.


def import_av() -> Any:
    """PyAV."""
    return import_extra("av", extra="video", purpose="reading or writing video")


def bare_format(path: str | os.PathLike[str]) -> str | None:
    """FFmpeg's name for a video that has no header to be known by, and so is known by its name."""
    return _BARE_FORMATS.get(os.path.splitext(path)[1].lower())


def _container_of(start: bytes) -> str | None:
    """FFmpeg's name for the container of a file that starts so, if it is one of the usual ones."""
    if start[4:8] in (b"ftyp", b"moov", b"mdat", b"wide"):
        return "mov"
    if start.startswith(b"RIFF") and start[8:12] == b"AVI ":
        return "avi"
    return {b"\x1a\x45\xdf\xa3": "matroska", b"YUV4": "yuv4mpegpipe"}.get(start[:4])


def _allowed_formats(av: Any) -> str:
    """Not playlists, devices, or the readers of single images and of text."""
    names = [name for name in av.formats_available if name not in _NOT_VIDEOS and not name.endswith("_pipe")]
    return ",".join(name for name in names if not av.format.ContainerFormat(name).no_file)


def _raw_options(reading: ReadOptions) -> dict[str, str]:
    if reading.raw is None:
        raise ValueError(
            f"raw video does not say its size and format; give them, as {option('raw', '1920x1080:yuv420p')}"
        )
    width, height, layout = parse_raw(reading.raw)
    check_size(height, width)
    return {"video_size": f"{width}x{height}", "pixel_format": layout}


@contextmanager
def opened(file: BinaryIO, reading: ReadOptions) -> Iterator[Any]:
    """PyAV's container, once the file is known to be whole."""
    file.seek(0)
    start = file.read(12)
    if start[4:8] == b"ftyp" and start[8:12] in _HEIF_BRANDS:
        raise ValueError("it is a HEIF image, which is not read; save it as AVIF or PNG")
    name = _container_of(start) or bare_format(file.name)
    try:
        av = import_av()
    except MissingExtraError:
        if name is None:
            raise ValueError(f"{_UNKNOWN}; more kinds of video need PyAV (pip install av)") from None
        raise
    check_length = {"mov": top_boxes, "avi": check_riff, "matroska": check_matroska}.get(name or "")
    if check_length:
        check_length(file)
    options = _raw_options(reading) if name == "rawvideo" else {}
    options["protocol_whitelist"] = "none"  # Nothing but this file is opened.
    if name is None:
        options["format_whitelist"] = _allowed_formats(av)
    # Tags need not be UTF-8. PyAV 19 accepts any, and has dropped this option.
    lenient = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
    file.seek(0)
    try:
        with av.open(file, "r", format=name, container_options=options, **lenient) as container:
            name = name or container.format.name
            yield container
    except av.FFmpegError as error:
        if name == "rawvideo":
            raise ValueError(f"it is not a whole number of frames of {reading.raw}") from error
        raise ValueError(_UNKNOWN if name is None else f"it is damaged ({error.strerror})") from error


def _starts_in_mid_stream(first: list[Any], container: Any) -> bool:
    """Whether the first packets lean on frames before them, as after a cut by `-c copy`."""
    times = [packet.pts for packet in first if packet.pts is not None]
    if "matroska" in container.format.name:  # It cannot hold a time before 0.
        times = [-1 if packet.pts is None else packet.pts for packet in first if packet.size]
    return bool(times) and (not first[0].is_keyframe or min(times) < times[0])


def _decoder_of(video: Any) -> Any:
    own = video.codec_context
    if own is None:
        raise ValueError("PyAV has no decoder for its codec")
    has_alpha = any(key.lower() == "alpha_mode" and value == "1" for key, value in video.metadata.items())
    if not has_alpha or own.name not in _ALPHA_DECODERS:
        return own
    decoder = import_av().CodecContext.create(_ALPHA_DECODERS[own.name], "r")
    decoder.colorspace = own.colorspace
    decoder.color_range = own.color_range
    return decoder


def videos_of(container: Any) -> list[Any]:
    """The video streams that are not cover pictures."""
    return [video for video in container.streams.video if not video.disposition & video.disposition.attached_pic]


def frames(file: BinaryIO, reading: ReadOptions) -> Generator[tuple[Any, int, tuple[str, ...]], None, None]:
    """Each frame of the first video stream as they are shown, with EXIF's name for its turn, and notes on the file."""
    with opened(file, reading) as container:
        videos = videos_of(container)
        if not videos:
            raise ValueError("it holds no video")
        notes = ["only the first of its video streams was read"] * (len(videos) > 1)
        decoder = _decoder_of(videos[0])
        packets = checked_packets(container, videos[0], file.fileno())
        first = list(itertools.islice(packets, 2))
        if _starts_in_mid_stream(first, container):
            notes.append("it starts with frames that lean on missing ones, so damage is concealed, as FFmpeg does it")
        else:
            decoder.options = {"err_detect": "explode"}  # A decoder would otherwise paint over damage.
        orientation = None
        for packet in itertools.chain(first, packets):
            for frame in decoder.decode(packet):
                check_size(frame.height, frame.width)
                orientation = orientation or (1 if reading.ignore_rotation else _orientation_of(frame))
                yield frame, orientation, tuple(notes)
        if orientation is None:
            raise ValueError("it holds no frames")


def _orientation_of(frame: Any) -> int:
    """EXIF's name for the turn that a frame asks for."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 1
    corner = np.frombuffer(bytes(matrix), np.int32)[[0, 1, 3, 4]]
    signs = tuple(np.sign(np.round(corner / max(abs(corner).max(), 1), 2)).astype(int).tolist())
    if signs not in _ORIENTATIONS:
        raise ValueError(f"it asks to be turned by other than a right angle; set {option('ignore_rotation', True)}")
    return _ORIENTATIONS[signs]


def _pictures(file: BinaryIO, reading: ReadOptions) -> Iterator[Picture | None]:
    """A picture for each frame that is asked for, and None for the others."""
    for number, (frame, orientation, notes) in enumerate(frames(file, reading), 1):
        if number == 1:
            profile = bytes(frame.side_data.get("ICC_PROFILE", b""))
        if reading.frame in (None, number):
            picture = video_frames.to_picture(frame, reading.pixel_format, stored_luma=reading.stored_luma)
            yield replace(oriented(picture, orientation), is_video=True, profile=profile).noting(*notes)
        else:
            yield None


def _read_header(file: BinaryIO, reading: ReadOptions) -> video_frames.FrameInfo:
    """What the first frame says of its samples."""
    with closing(frames(file, reading)) as decoded:
        return video_frames.info_of(next(decoded)[0])


def read(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The frames that are asked for."""
    pictures: list[Picture] = []
    unread = 0
    for picture in _pictures(file, reading):
        if picture is None:
            unread += 1
        else:
            pictures.append(picture)
            check_size(*picture.bands.shape[2:], frames=len(pictures))
    reading.frames_of(len(pictures) + unread)  # Refuses a frame past the last.
    return join_frames(pictures, unread=unread)


VIDEO = Format(
    name="video",
    suffixes=(".webm", ".avi", ".y4m"),
    rank=Rank.OTHER,
    magic=b"",
    read=read,
    stream=lambda file, reading: filter(None, _pictures(file, reading)),
    read_metadata=unkept_metadata("the video's timing, its colour tags and any sound"),
    read_header=_read_header,
    is_video=True,
    most_bits=16,
    alpha=True,
    frames=True,
    keeps_white=lambda picture: picture.white in (255, 1023, 4095),
    metadata=("timing",),
)
_H264 = Encoding("mp4", "libx264", {"crf": "1"}, {"gbrp": "yuv444p", "gbrp10le": "yuv444p10le"})
_FFV1 = Encoding("matroska", "ffv1", {"g": "1", "level": "3", "slicecrc": "1"}, {"gbrp": "bgr0", "gbrap": "bgra"})
MATROSKA = replace(VIDEO, suffixes=(".mkv",), encoding=_FFV1)
MP4 = replace(VIDEO, suffixes=(".mp4", ".m4v"), encoding=_H264)
QUICKTIME = replace(VIDEO, suffixes=(".mov",), encoding=_H264._replace(container="mov"))
_RARE_SUFFIXES = (
    *(".yuv", ".ivf", ".obu", ".264", ".h264", ".265", ".h265", ".hevc", ".266", ".vvc", ".ts", ".mts", ".m2ts"),
    *(".mpg", ".mpeg", ".m2v", ".vob", ".flv", ".wmv", ".ogv", ".mxf", ".nut", ".3gp"),
)
RARE_VIDEO = replace(VIDEO, suffixes=_RARE_SUFFIXES, rank=Rank.RARE)
