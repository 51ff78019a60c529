"""Which of a picture's metadata a format can hold. The rest is counted as lost, by name."""

from dataclasses import replace

from torchsim.io.formats.tiff_writing import is_big
from torchsim.io.metadata import photos, png, tiff
from torchsim.io.metadata.exif import PREFIX
from torchsim.io.metadata.record import NAMES, Metadata
from torchsim.io.picture import Picture, usual_white

_HELD = {
    "PNG": ("profile", "exif", "xmp", "resolution", "timing"),
    "TIFF": ("profile", "exif", "xmp", "resolution", "voxel", "layout"),
    "JPEG": ("profile", "exif", "xmp", "resolution"),
    "WEBP": ("profile", "exif", "xmp"),
    "BMP": ("resolution",),
    "NIfTI": ("voxel", "header"),
    "video": ("timing",),
}
_COLOUR_SPACE = slice(16, 20)
_SPACES = {b"RGB ": "RGB", b"GRAY": "grey", b"CMYK": "CMYK", b"Lab ": "Lab"}


def _written_space(picture: Picture, format: str) -> bytes:
    is_rgb = picture.bands.shape[1] >= 3 and (picture.is_rgb or format != "TIFF")
    return b"RGB " if is_rgb or format == "WEBP" else b"GRAY"  # WebP has no grey.


def _holds_resolution(metadata: Metadata, format: str) -> bool:
    assert metadata.resolution
    across, down, is_absolute = metadata.resolution
    if format == "TIFF":
        return max(across, down) < 2**32
    if format == "JPEG":
        return is_absolute and min(across, down) >= 1 and max(across, down) < 2**16
    is_within = max(png.dots_a_metre(metadata.resolution)) < 2**31
    return is_within and (is_absolute or format == "PNG")


def _says_nothing_new(metadata: Metadata) -> bool:
    """Whether a resolution without a unit says only that pixels are square, or is ImageJ's way to give their size."""
    resolution = metadata.resolution
    if resolution is None or resolution.is_absolute:
        return False
    return metadata.voxel is not None or resolution.across == resolution.down


def _for_jpeg(metadata: Metadata) -> Metadata:
    for part, prefix in (("exif", PREFIX), ("xmp", photos.XMP_PREFIX)):
        if len(prefix) + len(getattr(metadata, part) or b"") > photos.MOST_IN_A_SEGMENT:
            metadata = metadata.without(part, f"{NAMES[part]}, which are too long for a JPEG")
    return metadata


def _for_tiff(metadata: Metadata, picture: Picture) -> Metadata:
    is_packed = picture.white not in (None, usual_white(picture.bands.dtype))
    fits_ome = (
        not (picture.is_rgb or is_packed) and picture.alpha is None and picture.bands.dtype.str[1:] not in ("i8", "u8")
    )
    if metadata.layout is None and not fits_ome:
        metadata = metadata.without("voxel")
    return tiff.writable(metadata, is_big=is_big(picture))


def fitted(picture: Picture, format: str) -> Metadata:
    """The metadata that a writer of `format` is to be given."""
    metadata = picture.metadata
    layout = metadata.layout
    if layout and (format != "TIFF" or not layout.fits(picture)):
        metadata = replace(metadata, layout=None) if layout.is_plain else metadata.without("layout")
    if metadata.timing and len(metadata.timing.delays) != len(picture.bands):
        metadata = metadata.without("timing")
    if layout is None and (picture.axes or "").count("F") > 1:
        metadata = metadata.losing("the array's several axes of frames, which were joined into one")
    if metadata.layout is None and _says_nothing_new(metadata):
        metadata = replace(metadata, resolution=None)
    for part in NAMES:
        if part not in _HELD.get(format, ()):
            metadata = metadata.without(part)
    if metadata.home != format:
        metadata = replace(metadata, native={}, byte_order="<").losing(*metadata.native)
    if metadata.profile is not None and metadata.profile[_COLOUR_SPACE] != _written_space(picture, format):
        space = _SPACES.get(metadata.profile[_COLOUR_SPACE], "unreadable")
        metadata = metadata.without("profile", f"the {space} colour profile, which does not fit the bands written")
    if metadata.resolution and not _holds_resolution(metadata, format):
        metadata = metadata.without("resolution")
    if format == "JPEG":
        return _for_jpeg(metadata)
    return _for_tiff(metadata, picture) if format == "TIFF" else metadata
