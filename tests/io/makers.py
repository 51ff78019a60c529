"""Files as other programs write them, made without torchsim."""

import itertools
import struct
import zlib
from pathlib import Path

import numpy as np
import tifffile


def noise(*shape, white=255, dtype=None, seed=0):
    dtype = dtype or (np.uint8 if white < 256 else np.uint16)
    return np.random.default_rng(seed).integers(0, white, shape, endpoint=True).astype(dtype)


def disturbed(clean, white=255, seed=1):
    shifts = np.random.default_rng(seed).normal(0, 0.05 * white, clean.shape)
    return (clean + shifts).clip(0, white).round().astype(clean.dtype)


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png_bytes(width, height, bits, colour_type, *chunks):
    header = struct.pack(">IIBBBBB", width, height, bits, colour_type, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + b"".join(chunks) + chunk(b"IEND", b"")


def png_rows(pixels):
    """The compressed rows of (H, W, ...) bytes or 16-bit samples."""
    return zlib.compress(b"".join(b"\0" + row.astype(row.dtype.newbyteorder(">")).tobytes() for row in pixels))


def grey_animation_bytes(frames):
    """(F, H, W) 16-bit samples as an animated PNG, which older versions of Pillow cannot write."""
    count, height, width = frames.shape
    chunks, numbers = [chunk(b"acTL", struct.pack(">II", count, 0))], itertools.count()
    for index, frame in enumerate(frames):
        chunks.append(chunk(b"fcTL", struct.pack(">IIIIIHHBB", next(numbers), width, height, 0, 0, 1, 10, 0, 0)))
        rows = png_rows(frame)
        chunks.append(chunk(b"fdAT", struct.pack(">I", next(numbers)) + rows) if index else chunk(b"IDAT", rows))
    return png_bytes(width, height, 16, 0, *chunks)


def netpbm_bytes(frames, maxval, *, text=False):
    """(F, H, W, 1 or 3) samples as PGM or PPM."""
    parts = []
    for frame in frames:
        height, width, depth = frame.shape
        magic = {(1, True): 2, (3, True): 3, (1, False): 5, (3, False): 6}[depth, text]
        parts.append(f"P{magic}\n# Pixels\n{width} {height}\n{maxval}\n".encode())
        raster = " ".join(map(str, frame.ravel())).encode() + b"\n"
        parts.append(raster if text else frame.astype(">u2" if maxval > 255 else "u1").tobytes())
    return b"".join(parts)


def bmp_bytes(rows, bits, *, palette=(), masks=()):
    """A BMP of (H, W, ...) bytes. With masks it has the header of version 4."""
    raster = b"".join(row.tobytes() + bytes(-row.nbytes % 4) for row in rows[::-1])
    size = 108 if masks else 40
    header = struct.pack("<IiiHHI12xI4x", size, rows.shape[1], len(rows), 1, bits, 3 if masks else 0, len(palette))
    header = (header + struct.pack(f"<{len(masks)}I", *masks)).ljust(size, b"\0")
    header += b"".join(bytes([*colour[::-1], 0]) for colour in palette)
    return b"BM" + struct.pack("<I4xI", 14 + len(header) + len(raster), 14 + len(header)) + header + raster


def write_bands(path, pixels, **options):
    """(H, W, C) bands of equal standing, as satellites give them."""
    tifffile.imwrite(path, pixels, photometric="minisblack", planarconfig="contig", metadata=None, **options)


def write_pages(path, pages, **options):
    with tifffile.TiffWriter(path) as writer:
        for page in pages:
            writer.write(page, metadata=None, **options)


def rewrite_tags(path, page=0, **changes):
    """Change tags of a TIFF in place. Each change is a function of the old value."""
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name, change in changes.items():
            tag = tiff.pages[page].tags[name]
            tag.overwrite(change(tag.value))


def cut(path, share):
    content = Path(path).read_bytes()
    Path(path).write_bytes(content[: int(share * len(content))])
