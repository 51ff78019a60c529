"""Linear light as floats: Radiance's HDR, and of OpenEXR the colour of a render, on its whole frame."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchsim.core.extras import import_extra
from torchsim.io.formats.base import Format, Rank, check_size, unkept_metadata
from torchsim.io.options import ReadOptions, option
from torchsim.io.picture import Picture, from_pixels, join_frames

_HDR_SIZE = re.compile(rb"\n\n([-+][XY]) (\d+) ([-+][XY]) (\d+)\n")
_COLOURS = ("R", "G", "B")
_SHORT = {"red": "R", "green": "G", "blue": "B", "alpha": "A"}  # As Nuke names the channels of a layer.
_FINISHED = ("combined", "beauty", "rgba", "rgb", "color", "colour", "c")  # What renderers call the final picture.


class _Layer(NamedTuple):
    """The channels of a part whose names agree up to the last dot. `channels` has their full names by the rest."""

    part: int
    name: str
    channels: dict[str, str]

    @property
    def is_colour(self) -> bool:
        return set(_COLOURS) <= self.channels.keys()


def _as_linear(picture: Picture) -> Picture:
    white = f"white is 1 unless {option('data_range')} is set"
    return replace(picture, is_linear=True).noting(
        f"the values were taken as they are stored, with no tone mapping; {white}"
    )


def _layers(headers: list[dict[str, Any]]) -> list[_Layer]:
    found = []
    for part, header in enumerate(headers):
        by_name: defaultdict[str, dict[str, str]] = defaultdict(dict)
        for channel in header["channels"]:
            name, _, own = channel.name.rpartition(".")
            by_name[name][own.upper() if len(own) == 1 else _SHORT.get(own.lower(), own)] = channel.name
        found += [_Layer(part, name, channels) for name, channels in by_name.items()]
    return found


def _colour_layers(headers: list[dict[str, Any]]) -> list[_Layer]:
    """The layers that hold the picture, one for each frame, or none if the file has no colour."""

    def title(layer: _Layer) -> str:
        own_name = headers[layer.part].get("name", "") if len(headers) > 1 else ""
        return layer.name or own_name

    colours = [layer for layer in _layers(headers) if layer.is_colour]
    finished = [layer for layer in colours if title(layer).rpartition(".")[2].lower() in ("", *_FINISHED)]
    unnamed = [layer for layer in finished or colours if not layer.name]
    chosen = unnamed or finished or colours
    if len({layer.name for layer in chosen}) > 1:
        names = ", ".join(sorted({layer.name for layer in chosen}))
        raise ValueError(f"it has several layers of colour ({names}); save the one that is to be scored by itself")
    return chosen


def _data_layer(part: int, header: dict[str, Any]) -> _Layer:
    """Without colour, every channel is a band, but for the depth beside a grey picture."""
    names = {channel.name for channel in header["channels"]}
    if {"RY", "BY"} & names:
        raise ValueError("its colours are subsampled or stored as chroma; save it as RGB")
    kept = names - {"Z"} if "Y" in names and "X" not in names else names
    return _Layer(part, "", {name: name for name in sorted(kept)})


def _sides(window: Any) -> tuple[int, int]:
    (left, top), (right, bottom) = window
    return int(bottom) - int(top) + 1, int(right) - int(left) + 1


def _on_whole_frame(planes: np.ndarray, header: dict[str, Any]) -> np.ndarray:
    """The data window within the display window. What lies outside the data is 0, as viewers show it."""
    frame = np.zeros((len(planes), *_sides(header["displayWindow"])), np.float32)
    places = []
    sources = []
    for axis, side, length in zip((1, 0), frame.shape[1:], planes.shape[1:], strict=True):
        offset = int(header["dataWindow"][0][axis]) - int(header["displayWindow"][0][axis])
        start = max(offset, 0)
        stop = max(min(offset + length, side), start)
        places.append(slice(start, stop))
        sources.append(slice(start - offset, stop - offset))
    frame[:, *places] = planes[:, *sources]
    return frame


def _picture(layer: _Layer, part: Any) -> Picture:
    has_alpha = "A" in layer.channels and len(layer.channels) > 1
    names = list(_COLOURS) if layer.is_colour else [name for name in layer.channels if name != "A" or not has_alpha]
    planes = [part.channels[layer.channels[name]].pixels for name in names]
    if {plane.shape for plane in planes} != {_sides(part.header["dataWindow"])}:
        raise ValueError("its colours are subsampled or stored as chroma; save it as RGB")
    bands = np.stack(planes).astype(np.float32)
    channels = None if len(names) == 1 or layer.is_colour else f"the channels {', '.join(names)}"
    picture = Picture(bands=bands[None], white=1, is_rgb=layer.is_colour, channels=channels)
    if not np.array_equal(part.header["dataWindow"], part.header["displayWindow"]):
        picture = replace(picture, bands=_on_whole_frame(bands, part.header)[None])
        picture = picture.noting("the data do not fill the frame or reach beyond it, and the frame is what was read")
    if has_alpha and not (part.channels[layer.channels["A"]].pixels == 1).all():
        # Colours are premultiplied, and may glow where nothing covers the background. So they stand as they are.
        return picture.noting("the colours were taken as they show over black, without their alpha")
    return picture


def _left_out(layers: list[_Layer], headers: list[dict[str, Any]]) -> list[str]:
    used = set()
    for layer in layers:
        own = [name for short, name in layer.channels.items() if short in (*_COLOURS, "A") or not layer.is_colour]
        used |= {(layer.part, name) for name in own}
    every = {(part, channel.name) for part, header in enumerate(headers) for channel in header["channels"]}
    return sorted({name.rpartition(".")[0] or headers[part].get("name") or name for part, name in every - used})


def _read_exr(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The colour of each part that has it. Other passes, such as depth, are left out and named."""
    exr = import_extra("OpenEXR", extra="exr", purpose="reading OpenEXR")
    headers = [part.header for part in exr.File(file.name, header_only=True).parts]
    for header in headers:
        if "deep" in str(header.get("type", "")).lower():
            raise ValueError("it is a deep image, with several samples in a pixel; flatten it first")
        for window in ("dataWindow", "displayWindow"):
            check_size(*_sides(header[window]), frames=len(headers), bands=len(header["channels"]))
    layers = _colour_layers(headers) or [_data_layer(part, header) for part, header in enumerate(headers)]
    parts = exr.File(file.name, separate_channels=True).parts
    if len(parts) != len(headers) or not parts:
        raise ValueError("it is damaged or cut short")
    chosen = [layers[index] for index in reading.frames_of(len(layers))]
    picture = join_frames([_picture(layer, parts[layer.part]) for layer in chosen], unread=len(layers) - len(chosen))
    if left_out := _left_out(layers, headers):
        picture = picture.noting(f"only the colour was read, and not {', '.join(left_out)}")
    return _as_linear(picture)


def _read_radiance(file: BinaryIO, reading: ReadOptions) -> Picture:
    """The stored RGB. An exposure in the header is not applied."""
    import imagecodecs

    data = file.read()
    size = _HDR_SIZE.search(data)
    if size is None or (size[1], size[3]) != (b"-Y", b"+X") or b"32-bit_rle_xyze" in data[: size.start()]:
        raise ValueError("only RGB that runs from the top left is read; save it so, or as OpenEXR")
    check_size(int(size[2]), int(size[4]))
    return _as_linear(from_pixels(imagecodecs.rgbe_decode(data)[None]))


EXR = Format(
    name="OpenEXR",
    suffixes=(".exr",),
    rank=Rank.OTHER,
    magic=rb"v/1\x01",
    read=_read_exr,
    read_metadata=unkept_metadata("the OpenEXR header's attributes"),
)
RADIANCE = Format(
    name="Radiance",
    suffixes=(".hdr",),
    rank=Rank.OTHER,
    magic=rb"#\?(RADIANCE|RGBE)",
    read=_read_radiance,
    read_metadata=unkept_metadata("the Radiance header's attributes"),
)
