"""What a TIFF says beside its samples: its tags, and how an ImageJ, OME or tifffile stack lies in its pages."""

import re
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchsim.io import axes as array_axes
from torchsim.io.formats import exif
from torchsim.io.formats.base import captured_logs
from torchsim.io.formats.tiff_stacks import ORDER, Stack, opened
from torchsim.io.metadata import MILLIMETRES, NAMES, Metadata, Resolution, Voxel
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture

_SYMBOLS = {symbol.lower(): symbol for symbol in MILLIMETRES} | {"meter": "m", "inch": "in"}
_SYMBOLS |= dict.fromkeys(("um", "μm", "\\u00b5m", "&#181;m", "micron", "microns"), "µm")
_FILE_IDENTITY = re.compile(rb"""<(\w+:)?UUID\b[^>]*?(/>|>[^<]*</(\w+:)?UUID>)|\sUUID=("[^"]*"|'[^']*')""")
_PALETTE = 3
_MOST_STEP_OF_A_RAMP = 16 * 256
_PROFILE = 34675
XMP = 700
_NO_DATA = 42113
_INCHES = {2: 1.0, 3: 1 / 2.54, 4: 1 / 25.4, 5: 1 / 25400}  # Of each unit of resolution.
_OF_PIXELS = {*range(254, 267), 273, *range(277, 285), 292, 293, 296, 297, 317, 320, *range(322, 326), 332}
_OF_PIXELS |= {*range(338, 342), 347, *range(512, 533), 32997, 32998}
_READ = {*_OF_PIXELS, *exif.TEXTS, exif.DESCRIPTION, exif.CAMERA, exif.PLACE, exif.TAG, _PROFILE, XMP}
OF_IMAGEJ = "ImageJ's labels, colours and overlays"
_OF_MAPS = "the GeoTIFF tags"
_NATIVE = {
    **dict.fromkeys((50838, 50839), OF_IMAGEJ),
    **dict.fromkeys((33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113), _OF_MAPS),
    **dict.fromkeys((269, 285, 286, 287), "the TIFF's names and position"),
    **dict.fromkeys((301, 318, 319), "the TIFF's colour tags"),
    33723: "the IPTC data",
}


class StackLayout(NamedTuple):
    """A TIFF's described stacks.

    Attributes:
        kind: "imagej", "ome" or "shaped".
        description: The text that names the axes, sizes and units.
        stacks: The stacks, without their pages.
        page: The shape of a page.
        is_planar: Whether a page holds its samples in planes.
        dtype: The type of the samples.
        places: The place in the file of each page of the stacks, if they may lie in another order.
        colours: The table through which ImageJ shows one channel of measurements.
    """

    kind: str
    description: bytes
    stacks: list[Stack]
    page: tuple[int, ...]
    is_planar: bool
    dtype: np.dtype
    places: list[int] | None
    colours: np.ndarray | None

    @property
    def is_plain(self) -> bool:
        """Whether it says only the shape of one image, which any format does."""
        return self.stacks[0].frames == 1 and bool(re.fullmatch(rb'\{"shape": [^:]*\}', self.description))

    def fits(self, picture: Picture) -> bool:
        """Whether the picture still has the frames, bands, size and type that are described."""
        _, channels, samples, height, width = self.stacks[0].sizes
        frames, bands, *sides = picture.bands.shape
        own = frames, bands + (picture.alpha is not None), *sides
        described = sum(stack.frames for stack in self.stacks), channels * samples, height, width
        return own == described and (self.kind != "ome" or picture.bands.dtype == self.dtype)

    def pages(self, frames: np.ndarray) -> np.ndarray:
        """(F, C, H, W) samples as the file's pages."""
        ends = np.cumsum([stack.frames for stack in self.stacks])
        parts = []
        for stack, own in zip(self.stacks, np.split(frames, ends[:-1]), strict=True):
            stored = own[np.argsort(stack.order)] if stack.order else own
            parts.append(array_axes.unarrange(stored, stack.shape, stack.axes, ORDER).reshape(-1, *self.page))
        pages = np.concatenate(parts)
        return pages[np.argsort(self.places)] if self.places else pages


def _ramp(page: Any) -> np.ndarray | None:
    """A palette whose neighbouring entries are alike, so that the mean of two indices has a meaning."""
    if page.photometric != _PALETTE or page.colormap is None:
        return None
    colours = np.asarray(page.colormap)
    return colours if np.abs(np.diff(colours.astype(int))).max() <= _MOST_STEP_OF_A_RAMP else None


def _layout_of(tiff: Any, stacks: list[Stack], description: bytes) -> StackLayout | None:
    """None unless the description tells of just these stacks."""
    kind = tiff.series[0].kind
    page = stacks[0].keyframe
    is_described = all(hasattr(stack.source, "levels") for stack in stacks) and len(stacks) == len(tiff.series)
    if kind not in ("imagej", "ome", "shaped") or not is_described or page.imagedepth > 1:
        return None
    places = None
    if kind == "ome":
        places = [own.index for stack in stacks for own in stack.pages]
        if sorted(places) != list(range(len(places))):
            return None
        description = _FILE_IDENTITY.sub(b"", description)  # It would send readers to the input for the pixels.
    elif len(stacks) > 1:
        return None
    return StackLayout(
        kind=kind,
        description=description,
        stacks=[stack._replace(source=None, pages=[]) for stack in stacks],
        page=tuple(page.shape),
        is_planar=page.samplesperpixel > 1 and page.planarconfig == 2,
        dtype=page.dtype,
        places=places,
        colours=_ramp(page) if kind == "imagej" else None,
    )


def _ome_side(description: str, axis: str) -> tuple[float | None, str]:
    size = re.search(rf"""PhysicalSize{axis}=["']([^"']+)""", description)
    unit = re.search(rf"""PhysicalSize{axis}Unit=["']([^"']+)""", description)
    return float(size[1]) if size else None, unit[1] if unit else "µm"


def voxel_of(tiff: Any) -> Voxel | None:
    """The size that an OME or ImageJ file gives in known units, in the unit of its width."""
    page = tiff.pages.first
    if tiff.is_ome:
        sides = [_ome_side(page.description, axis) for axis in "XYZ"]
    else:
        said = tiff.imagej_metadata or {}
        sizes = [*(dots and 1 / dots for dots in page.resolution), said.get("spacing")]
        units = [str(said.get(f"{axis}unit", said.get("unit"))) for axis in ("", "y", "z")]
        sides = list(zip(sizes, units, strict=True))
    unit = _SYMBOLS.get(sides[0][1].lower())
    if unit is None:
        return None
    scales = {name: MILLIMETRES[symbol] / MILLIMETRES[unit] for name, symbol in _SYMBOLS.items()}
    width, height, depth = (abs(size or 0) * scales.get(name.lower(), 0) for size, name in sides)
    return Voxel(width, height, depth or None, unit) if width and height else None


def _stored(file: BinaryIO, tag: Any) -> bytes:
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)


def _resolution(page: Any) -> Resolution | None:
    across, down = page.resolution
    inches = _INCHES.get(page.resolutionunit)
    if 282 not in page.tags or (inches is None and across == down == 1):
        return None
    return Resolution(across / (inches or 1), down / (inches or 1), is_absolute=inches is not None)


def _no_data(page: Any) -> float | None:
    """Rounded as a sample is. NumPy 1 would compare float32 with a number as large as −3.4e38 in float64."""
    try:
        value = float(page.tags[_NO_DATA].value.replace(",", "."))
    except (KeyError, AttributeError, ValueError):
        return None
    with np.errstate(over="ignore"):
        return float(np.float32(value)) if page.dtype == np.float32 else value


def _tags(file: BinaryIO, page: Any) -> Metadata:
    native: dict[str, list[tuple[Any, ...]]] = {}
    lost = []
    for tag in page.tags.values():
        if tag.code in _NATIVE:
            copy = tag.code, int(tag.dtype), tag.count, _stored(file, tag), True
            native.setdefault(_NATIVE[tag.code], []).append(copy)
        elif tag.code not in _READ:
            lost.append("the TIFF's smaller copies" if tag.name == "SubIFDs" else f"the TIFF tag {tag.name}")
    profile, xmp = (_stored(file, page.tags[code]) if code in page.tags else None for code in (_PROFILE, XMP))
    return Metadata(profile=profile, xmp=xmp, resolution=_resolution(page), format="TIFF", native=native).losing(*lost)


def read(file: BinaryIO, reading: ReadOptions) -> Metadata:
    """The tags of the first page, and how the stacks lie."""
    with captured_logs("tifffile"), opened(file, reading.axes) as (tiff, stacks, _):
        page = tiff.pages.first
        tag = page.tags.get(exif.DESCRIPTION)
        layout = _layout_of(tiff, stacks, _stored(file, tag).rstrip(b"\0")) if tag else None
        metadata = replace(_tags(file, page), voxel=voxel_of(tiff), no_data=_no_data(page), byte_order=tiff.byteorder)
        is_described = tiff.series[0].kind not in ("generic", "uniform") or tiff.is_imagej or tiff.is_ome
        if is_described and layout is None:
            metadata = metadata.losing(NAMES["layout"])
        has_exif = any(code in page.tags for code in {*exif.TEXTS, exif.CAMERA, exif.PLACE, exif.TAG} - {305})
        is_turned = page.tags.valueof(exif.TAG, 1) != 1
    metadata = replace(metadata, layout=layout)
    if is_turned:
        metadata = metadata.without(_OF_MAPS)
    if not has_exif and (is_described or tag is None):
        return metadata
    try:
        return replace(metadata, exif=exif.of_tiff(file, with_description=not is_described))
    except ValueError:
        return metadata.losing(NAMES["exif"])
