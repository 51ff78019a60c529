"""WebP, still or animated."""

from io import BytesIO
from typing import BinaryIO

from torchsim.io.formats.boxes import webp_chunks
from torchsim.io.formats.orientation import upright
from torchsim.io.formats.pillow import read_frames
from torchsim.io.limits import check_size
from torchsim.io.options import Reading
from torchsim.io.picture import Picture, from_pixels

_METADATA = {b"EXIF": "exif", b"XMP ": "xmp"}


def read(file: BinaryIO, reading: Reading) -> Picture:
    """Each frame as it is shown, laid over those before it."""
    import imagecodecs
    from PIL.WebPImagePlugin import WebPImageFile

    data = file.read()
    chunks = dict(webp_chunks(data))
    if canvas := chunks.get(b"VP8X"):  # Without this chunk, a side cannot exceed 16384.
        width, height = int.from_bytes(canvas[4:7], "little") + 1, int.from_bytes(canvas[7:10], "little") + 1
        check_size(height, width)
    if b"ANMF" in chunks:
        image = WebPImageFile(BytesIO(data))
        picture = read_frames(image, range(image.n_frames), reading)
    else:  # Pillow would apply its own pixel limit.
        picture = from_pixels(imagecodecs.webp_decode(data)[None])
    return upright(picture, {key: bytes(chunks[kind]) for kind, key in _METADATA.items() if kind in chunks}, reading)
