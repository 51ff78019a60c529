"""Damage to a TIFF that tifffile would pass over, and claims that would make it allocate too much."""

import math
import struct
from typing import Any

from torchsim.io.formats import jpeg
from torchsim.io.formats.base import MAX_PIXELS

JPEG = 7
_LARGEST_SPARE_TILE = 1 << 24
"""The pixels that a tile may have however small its image is."""
_BEST_RATIOS = {1: 1, 5: 4096, 8: 1032, 32946: 1032, 32773: 128}
"""The most that no compression, LZW, the two kinds of Deflate and PackBits can shrink data by."""
_GDAL_TAGS = (33550, 34264, 34735, 42112, 42113)


def check_chain(tiff: Any) -> None:
    """Refuse a file whose last readable page points to another."""
    if not len(tiff.pages):
        raise ValueError("it is cut short")
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    if len(pointer) == tiff.tiff.offsetsize and struct.unpack(tiff.tiff.offsetformat, pointer)[0]:
        raise ValueError(f"it is cut short or damaged after page {len(tiff.pages)}")


def check_tiles(page: Any, pages: int) -> None:
    """Refuse tiles far larger than their image, as each is decoded whole."""
    if not page.is_tiled:
        return
    tile = page.tiledepth * page.tilelength * page.tilewidth * math.ceil(page.shaped[-1] / 4)
    image = page.imagedepth * page.imagelength * page.imagewidth * math.ceil(page.samplesperpixel / 4)
    decoded = tile * math.prod(page.chunked)
    if decoded > max(8 * image, _LARGEST_SPARE_TILE) and (tile > 1 << 20 or decoded * pages > MAX_PIXELS):
        raise ValueError(
            f"its tiles of {page.tilelength}×{page.tilewidth} are over the limit for an image of "
            f"{page.imagelength}×{page.imagewidth}; save it with smaller tiles"
        )


def _check_jpeg(page: Any, offset: int, count: int) -> None:
    handle = page.parent.filehandle
    keyframe = page.keyframe
    handle.seek(offset)
    stream = handle.read(count)
    if keyframe.jpegheader is None and jpeg.END not in stream[-64:] and not stream.rstrip(b"\0").endswith(jpeg.END):
        raise ValueError("its JPEG data is cut short")
    if jpeg.declared_pixels(stream) > max(4 * math.prod(keyframe.chunks), _LARGEST_SPARE_TILE):
        raise ValueError("its JPEG data claims far more pixels than the image has")


def _is_too_little(page: Any, stored_bytes: int) -> bool:
    """Whether so few bytes could not be the page however well they are compressed."""
    if page.compression not in _BEST_RATIOS or not isinstance(page.bitspersample, int) or page.is_subsampled:
        return False
    return stored_bytes * _BEST_RATIOS[page.compression] < math.prod(page.shaped) * page.bitspersample // 8


def check_segments(page: Any) -> tuple[str, ...]:
    """Refuse a page that lacks some of its strips or tiles, which would be filled with zeros. Returns any notes."""
    keyframe = page.keyframe
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    stored = [(offset, count) for offset, count in segments if offset and count]
    # GDAL may leave out the blocks that hold no data.
    omitted = segments.count((0, 0)) if any(code in keyframe.tags for code in _GDAL_TAGS) else 0
    expected = math.prod(keyframe.chunked)
    missing = expected - len(stored) - omitted
    if missing > 0:
        raise ValueError(f"{missing} of its {expected} {'tiles' if keyframe.is_tiled else 'strips'} are missing")
    file_size = page.parent.filehandle.size
    if keyframe.is_contiguous and expected == 1:  # Such a page is read by its size, as old writers give wrong counts.
        is_cut = stored[0][0] + keyframe.nbytes > file_size
    else:
        is_cut = any(offset + count > file_size for offset, count in stored)
        is_cut |= not omitted and _is_too_little(keyframe, sum(count for _, count in stored))
    if is_cut:
        raise ValueError("it is cut short")
    if keyframe.compression == JPEG:
        for offset, count in stored:
            _check_jpeg(page, offset, count)
    return ("blocks that the file leaves out were filled with its no-data value",) if omitted else ()
