"""Copying what a video's container holds beside the frames: sound, subtitles, chapters and texts."""

from fractions import Fraction
from io import BytesIO
from typing import Any

from torchsim.io.formats.video import import_av, videos_of

_KINDS = {"audio": "the sound", "subtitle": "the subtitles", "video": "a further video or cover picture"}
_OF_CONTAINER = ("encoder", "major_brand", "minor_version", "compatible_brands")


def _others(source: Any) -> list[Any]:
    main = videos_of(source)[0]
    return [stream for stream in source.streams if stream.index != main.index]


def _name(stream: Any) -> str:
    codec = getattr(stream.codec_context, "name", None)
    return _KINDS.get(stream.type, f"the {stream.type} stream") + (f" ({codec})" if codec else "")


def _texts(source: Any) -> dict[str, str]:
    return {key: text for key, text in source.metadata.items() if key.lower() not in _OF_CONTAINER}


def names_of_all(source: Any) -> list[str]:
    """For a format that holds only frames."""
    signs = {"the title and other tags": _texts(source), "the chapters": source.chapters()}
    return [*map(_name, _others(source)), *(name for name, is_there in signs.items() if is_there)]


def _can_copy(stream: Any, format: str) -> bool:
    """Only writing a header tells whether a container takes a codec."""
    av = import_av()
    if stream.type not in ("audio", "subtitle") or stream.codec_context is None:
        return False
    if format == "mp4" and stream.codec_context.name.startswith("pcm_"):  # Older readers take it for 16 bits.
        return False
    try:
        with av.open(BytesIO(), "w", format=format) as trial:
            trial.add_stream_from_template(stream)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


class Remuxer:
    """Copies the other streams of `source` to `output`, in step with the frames. `lost` names those that it cannot."""

    def __init__(self, source: Any, output: Any, format: str) -> None:
        self._output = output
        self._copies: dict[int, Any] = {}
        self.lost: list[str] = []
        output.metadata.update(_texts(source))
        output.streams.video[0].disposition = videos_of(source)[0].disposition
        if chapters := source.chapters():
            output.set_chapters(chapters)
        for stream in _others(source):
            if not _can_copy(stream, format):
                self.lost.append(_name(stream))
                continue
            copy = self._copies[stream.index] = output.add_stream_from_template(stream)
            copy.metadata.update(stream.metadata)
            copy.disposition = stream.disposition
        packets = source.demux([source.streams[index] for index in self._copies]) if self._copies else ()
        self._packets = (packet for packet in packets if packet.size)
        self._next = next(self._packets, None)

    def copy_until(self, time: Fraction | None) -> None:
        """Copy the packets up to a second, or with None all that are left."""
        while (packet := self._next) is not None:
            if time is not None and packet.dts is not None and packet.dts * packet.time_base > time:
                return
            packet.stream = self._copies[packet.stream.index]
            self._output.mux(packet)
            self._next = next(self._packets, None)
