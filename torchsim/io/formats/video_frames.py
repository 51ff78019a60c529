"""From a decoded frame of PyAV to a picture, in a pixel format that two videos share.

Each step is FFmpeg's own conversion, so that scores agree with its `psnr` filter.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsim.io.options import PixelFormat, option
from torchsim.io.picture import Picture, from_pixels

DEEPENED = "the videos differ in depth, and the shallower was brought to the deeper, as FFmpeg does it"

_LIMITED = 1
_FULL = 2
_MATRICES = {1: "bt709", 4: "fcc", 5: "bt601", 6: "bt601", 7: "smpte240m", 9: "bt2020"}
_UNTAGGED = (0, 2, 3)
_USUAL_MATRIX = 5
_COLOUR_NAMES = {
    "transfer": {**dict.fromkeys((1, 6, 11, 12, 14, 15), "BT.709"), 8: "linear", 13: "sRGB", 16: "PQ", 18: "HLG"},
    "primaries": {1: "BT.709", 5: "BT.470BG", 6: "SMPTE 170M", 7: "SMPTE 170M", 9: "BT.2020", 11: "DCI-P3", 12: "P3"},
}
"""By the codes of ITU-T H.273. Those that are equivalent share a name."""
_CHROMA = {(1, 1): "444", (2, 1): "422", (2, 2): "420", (4, 1): "411", (1, 2): "440", (4, 4): "410"}
_DEEP_CHROMA = ("420", "422", "444")  # Those that have formats of any depth.
_DEPTHS = (8, 9, 10, 12, 14, 16)


class FrameInfo(NamedTuple):
    """What any frame says: its depth, its format if it is of luma and chroma, and those of `_COLOUR_NAMES` it has."""

    bits: int
    tags: PixelFormat | None
    colour: dict[str, str]


def info_of(frame: Any) -> FrameInfo:
    """What a frame says of its samples."""
    codes = {"transfer": int(frame.color_trc), "primaries": int(frame.color_primaries)}
    colour = {
        tag: _COLOUR_NAMES[tag].get(code, f"number {code}") for tag, code in codes.items() if code not in _UNTAGGED
    }
    return FrameInfo(int(frame.format.components[0].bits), tags_of(frame), colour)


def _has_alpha(frame: Any) -> bool:
    return any(component.is_alpha for component in frame.format.components)


def tags_of(frame: Any) -> PixelFormat | None:
    """None for RGB, a palette, single bits or floats."""
    kind = frame.format
    components = frame.format.components
    if kind.is_rgb or kind.has_palette or not components[0].is_luma or components[0].bits not in _DEPTHS:
        return None
    steps = 64 // kind.chroma_width(64), 64 // kind.chroma_height(64)
    is_full = True if kind.name.startswith("yuvj") else {_LIMITED: False, _FULL: True}.get(frame.color_range)
    return PixelFormat(
        bits=components[0].bits,
        chroma=_CHROMA[steps] if len(components) > 2 else None,
        matrix=None if frame.colorspace in _UNTAGGED else int(frame.colorspace),
        is_full=is_full,
    )


def _common_chroma(input: PixelFormat, target: PixelFormat) -> str | None:
    """The finer layout, which loses nothing of either."""
    layouts = {input.chroma, target.chroma} - {None}
    if not layouts or (len(layouts) == 1 and max(input.bits, target.bits) == 8):
        return next(iter(layouts), None)
    return max(layout if layout in _DEEP_CHROMA else "444" for layout in layouts)  # type: ignore[return-value, type-var]


def common_format(input: PixelFormat, target: PixelFormat) -> tuple[PixelFormat, list[str]]:
    """What both are brought to, and what to tell of that. Where only one has a tag, it holds for both."""
    notes = []
    if input.bits != target.bits:
        notes.append(DEEPENED)
    if input.chroma != target.chroma and None not in (input.chroma, target.chroma):
        notes.append("the videos differ in their chroma layout, and both were brought to the finer")
    if (input.matrix is None) != (target.matrix is None):
        notes.append("only one video names its colour matrix, which was taken for both")
    elif _MATRICES.get(input.matrix or 0) != _MATRICES.get(target.matrix or 0):
        notes.append("the videos name different colour matrices, so equal samples are different colours")
    if {input.is_full, target.is_full} == {None, True}:
        notes.append("only one video names its range, which is full and was taken for both")
    elif {input.is_full, target.is_full} == {False, True}:
        notes.append("one video is of full range and one of limited, so equal samples are different levels")
    greys = [tags for tags in (input, target) if tags.chroma is None]
    if len(greys) == 1 and greys[0].is_full is None:
        notes.append(
            f"one video is grey and names no range, so {option('luma', True)} takes its samples to be of the other's"
        )
    common = PixelFormat(
        bits=max(input.bits, target.bits),
        chroma=_common_chroma(input, target),
        matrix=target.matrix or input.matrix,
        is_full=bool(input.is_full if target.is_full is None else target.is_full),
    )
    return common, notes


def format_against_rgb(own: PixelFormat, bits: int) -> tuple[PixelFormat, list[str]]:
    """FFmpeg has one way to RGB for 8 bits and another for more, which differ by more than a good encode does.

    So the depth of the RGB that a video is compared with chooses the way, and videos of any depth share it.
    """
    common = common_format(own, own)[0]
    if own.chroma is None or (own.bits > 8) == (bits > 8):
        return common, []
    deep = own._replace(bits=10)
    common = common._replace(bits=8) if bits <= 8 else common_format(deep, deep)[0]
    return common, [f"the video was brought to {common.bits} bits, to meet the depth of the RGB on the other side"]


def _rows(plane: Any) -> np.ndarray:
    """A view of a plane's bytes, with the padding at the end of each row."""
    return np.frombuffer(plane, np.uint8)[: plane.height * plane.line_size].reshape(plane.height, -1)


def samples(plane: Any, bits: int) -> np.ndarray:
    """An (H, W) view of a plane."""
    return _rows(plane).view(np.uint8 if bits == 8 else "<u2")[:, : plane.width]


def _bare(frame: Any) -> Any:
    """The same samples with no tags. One such as that of interlacing would change each conversion."""
    bare = type(frame)(frame.width, frame.height, frame.format.name.replace("yuvj", "yuv"))
    for source, plane in zip(frame.planes, bare.planes, strict=True):
        length = min(source.line_size, plane.line_size)
        _rows(plane)[:, :length] = _rows(source)[:, :length]
    return bare


def _planar_name(frame: Any, chroma: str | None, bits: int) -> str:
    depth = f"{bits}le" if bits > 8 else ""
    if chroma is None:
        return frame.format.name if _has_alpha(frame) else f"gray{depth}"
    return f"yuv{'a' * _has_alpha(frame)}{chroma}p{depth}"


def _converted(bare: Any, name: str, *, method: str, is_full: bool, to_full: bool, matrix: int = _USUAL_MATRIX) -> Any:
    bare.color_range = _FULL if is_full else _LIMITED
    bare.colorspace = matrix
    source, target = ["JPEG" if full else "MPEG" for full in (is_full, to_full)]
    return bare.reformat(format=name, interpolation=method, src_color_range=source, dst_color_range=target)


def to_planar(frame: Any, own: PixelFormat, common: PixelFormat, is_full: bool, to_full: bool) -> Any:
    """A frame of luma and chroma in planes, at the common depth and layout, and with no tags."""
    name = _planar_name(frame, own.chroma and common.chroma, common.bits)
    bare = _bare(frame)
    if name == bare.format.name and is_full == to_full:
        return bare
    return _converted(bare, name, method="BICUBIC", is_full=is_full, to_full=to_full)


def _stored_luma(frame: Any, bits: int) -> Picture:
    if not frame.format.is_planar and len(frame.format.components) > 1:
        raise ValueError(
            f"its {frame.format.name} frames have no plane of luma; convert it, or drop {option('luma', True)}"
        )
    alpha = samples(frame.planes[-1], bits)[None, None].copy() if _has_alpha(frame) else None
    return Picture(bands=samples(frame.planes[0], bits)[None, None].copy(), alpha=alpha, white=2**bits - 1)


def _rgb(frame: Any, **tags: Any) -> Picture:
    narrow, wide = ("rgba", "rgba64le") if _has_alpha(frame) else ("rgb24", "rgb48le")
    name = wide if frame.format.components[0].bits > 8 else narrow
    if tags:
        frame = _converted(frame, name, method="BILINEAR", to_full=True, **tags)
    return from_pixels(frame.to_ndarray(format=name)[None])


def to_picture(frame: Any, common: PixelFormat | None, *, stored_luma: bool) -> Picture:
    """RGB, or the Y plane. Without a `common` format, a frame has its own."""
    own = tags_of(frame)
    if own is None:
        if common is not None and frame.format.components[0].bits < common.bits:
            frame = frame.reformat(format=f"gbr{'a' * _has_alpha(frame)}p{common.bits}le")
        return _rgb(frame)
    common = common or common_format(own, own)[0]
    is_full = bool(common.is_full if own.is_full is None else own.is_full)
    if own.chroma is None and not stored_luma:  # FFmpeg takes grey for full range, whatever it says.
        return _rgb(to_planar(frame, own, common, is_full=True, to_full=True), is_full=True)
    if stored_luma and own.chroma is None and is_full != common.is_full:
        raise ValueError(
            f"it is grey, and of another range than the other video; convert it, or drop {option('luma', True)}"
        )
    if stored_luma:
        return _stored_luma(to_planar(frame, own, common, is_full, to_full=bool(common.is_full)), common.bits)
    matrix = own.matrix or common.matrix or _USUAL_MATRIX
    if matrix not in _MATRICES:
        raise ValueError(
            f"FFmpeg does not convert its colour matrix, number {matrix}, to RGB; "
            f"against another video, score its luma with {option('luma', True)}"
        )
    return _rgb(to_planar(frame, own, common, is_full, to_full=is_full), is_full=is_full, matrix=matrix)
