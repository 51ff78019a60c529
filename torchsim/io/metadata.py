"""The record of a file's metadata, and the names by which notes tell of its parts."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple

NAMES = {
    "profile": "the colour profile",
    "exif": "the EXIF data",
    "xmp": "the XMP data",
    "resolution": "the resolution",
    "voxel": "the voxel size",
    "timing": "the frames' timing",
    "layout": "the stack's axes and description",
    "header": "the NIfTI header and affine",
}
"""The fields of `Metadata` that a format may or may not hold."""
MILLIMETRES = {"Å": 1e-7, "nm": 1e-6, "µm": 1e-3, "mm": 1.0, "cm": 10.0, "in": 25.4, "m": 1e3}
"""The length of each unit, by OME's symbol for it."""
_SPACES = {b"RGB ": "RGB", b"GRAY": "grey", b"CMYK": "CMYK", b"Lab ": "Lab"}


def space_of(profile: bytes) -> str:
    """The colour space whose samples an ICC profile describes."""
    return _SPACES.get(profile[16:20], "unreadable")


class Resolution(NamedTuple):
    """Pixels to the inch. If it is not `is_absolute`, the unit is unknown or is given elsewhere."""

    across: float
    down: float
    is_absolute: bool = True


class Voxel(NamedTuple):
    """The sides of a voxel, in one of the units of `MILLIMETRES`. A file may give none between its slices."""

    width: float
    height: float
    depth: float | None
    unit: str


class Timing(NamedTuple):
    """The seconds for which each frame of an animation is shown, and how often it plays, with 0 for ever."""

    delays: tuple[Fraction, ...]
    plays: int


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """What a file says beside its samples.

    Attributes:
        profile: An ICC profile.
        exif: EXIF data, from their TIFF header on.
        xmp: An XMP packet.
        resolution: How large it is printed.
        voxel: How large it was.
        timing: How it is played.
        layout: How a TIFF stack lies in its pages, as a `tiff_metadata.StackLayout`.
        header: The header of a NIfTI file, as nibabel gives it.
        quantisation: A JPEG's tables of steps, with that of luma first.
        no_data: The sample that marks a GeoTIFF's holes.
        format: The format that it came from, such as "PNG".
        native: By name, the chunks, segments or tags that only the `format` format can hold.
        byte_order: That of the `native` tags of a TIFF.
        lost: The names of what is in the file, and can be written to none.
    """

    profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    resolution: Resolution | None = None
    voxel: Voxel | None = None
    timing: Timing | None = None
    layout: Any = None
    header: Any = None
    quantisation: tuple[list[int], ...] = ()
    no_data: float | None = None
    format: str = ""
    native: dict[str, list[Any]] = field(default_factory=dict)
    byte_order: str = "<"
    lost: tuple[str, ...] = ()

    @property
    def native_parts(self) -> list[Any]:
        """All of `native`."""
        return [part for parts in self.native.values() for part in parts]

    def without(self, part: str, name: str | None = None) -> "Metadata":
        """The rest, with one of `NAMES` or of `native` counted as lost, if it was there."""
        if part in self.native:
            return replace(self, native={key: own for key, own in self.native.items() if key != part}).losing(part)
        emptied: dict[str, Any] = {part: None}
        return self if getattr(self, part, None) is None else replace(self, **emptied).losing(name or NAMES[part])

    def losing(self, *names: str) -> "Metadata":
        """The same, with more that is lost."""
        return replace(self, lost=tuple(dict.fromkeys(self.lost + names)))
