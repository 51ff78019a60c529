"""How the stack of an ImageJ, OME or tifffile TIFF lies in its pages, so that its own description stays true."""

import re
from typing import Any, NamedTuple

import numpy as np

from torchsim.io import axes as array_axes
from torchsim.io.formats.tiff_stacks import ORDER, Stack
from torchsim.io.metadata.record import MILLIMETRES, Voxel
from torchsim.io.picture import Picture

_SYMBOLS = {symbol.lower(): symbol for symbol in MILLIMETRES} | {"meter": "m", "inch": "in"}
_SYMBOLS |= dict.fromkeys(("um", "μm", "\\u00b5m", "&#181;m", "micron", "microns"), "µm")
_FILE_IDENTITY = re.compile(rb"""<(\w+:)?UUID\b[^>]*?(/>|>[^<]*</(\w+:)?UUID>)|\sUUID=("[^"]*"|'[^']*')""")
_PALETTE = 3
_MOST_STEP_OF_A_RAMP = 16 * 256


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


def layout_of(tiff: Any, stacks: list[Stack], description: bytes) -> StackLayout | None:
    """None unless the description tells of just these stacks."""
    kind = tiff.series[0].kind
    page = stacks[0].layout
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
        sides = list(
            zip(sizes, (str(said.get(f"{axis}unit", said.get("unit"))) for axis in ("", "y", "z")), strict=True)
        )
    unit = _SYMBOLS.get(sides[0][1].lower())
    if unit is None:
        return None
    scales = {name: MILLIMETRES[symbol] / MILLIMETRES[unit] for name, symbol in _SYMBOLS.items()}
    width, height, depth = (abs(size or 0) * scales.get(name.lower(), 0) for size, name in sides)
    return Voxel(width, height, depth or None, unit) if width and height else None
