"""Whatever a format can hold, `compare` gives the score of the arrays themselves, or refuses and names the cause."""

import json
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import png
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import torchsim
from tests.helpers import CAN_PACK_BITS
from tests.io.makers import netpbm_bytes


class Depth(NamedTuple):
    """A type, the numbers that are drawn, and whether a file of it says what white is."""

    dtype: str
    low: float
    high: float
    has_white: bool = True


def bits(count):
    return Depth("uint8" if count <= 8 else "uint16", 0, 2**count - 1)


FLOATS = [Depth(name, 0, 1) for name in ("float16", "float32", "float64")]
WIDE = [
    Depth("int8", -100, 100, has_white=False),
    Depth("int16", -1000, 3000, has_white=False),
    Depth("int32", 0, 2**30, has_white=False),
    Depth("uint32", 0, 2**32 - 1, has_white=False),
    Depth("int64", 0, 2**40, has_white=False),
]
PACKED = [bits(4), bits(12)] if CAN_PACK_BITS else []


def write_tiff(path, frames, depth, variant):
    bands = frames.shape[-1]
    options = {"photometric": "rgb" if bands >= 3 and variant % 2 else "minisblack", "metadata": None}
    if bands > 1:
        options["planarconfig"] = "separate" if variant % 3 == 0 else "contig"
        options["extrasamples"] = [0] * (bands - (3 if options["photometric"] == "rgb" else 1))
    if depth in (bits(4), bits(12)):
        options["bitspersample"] = depth.high.bit_length()
    else:
        options |= [{}, {"compression": "lzw"}, {"compression": "zlib", "tile": (16, 16)}, {"rowsperstrip": 5}][
            variant % 4
        ]
    with tifffile.TiffWriter(path, bigtiff=variant > 8) as writer:
        for frame in frames:
            planes = frame.transpose(2, 0, 1) if options.get("planarconfig") == "separate" else frame
            writer.write(np.ascontiguousarray(planes.squeeze()), **options)


def write_hyperstack(path, frames, depth, variant):
    flavour = "imagej" if variant % 2 else "ome"
    options = {flavour: True, "photometric": "minisblack", "metadata": {"axes": "ZCYX"}}
    tifffile.imwrite(path, frames.transpose(0, 3, 1, 2), **options)


def write_png(path, frames, depth, variant):
    (frame,), (_, height, width, bands) = frames, frames.shape
    writer = png.Writer(width, height, greyscale=bands == 1, bitdepth=depth.high.bit_length(), interlace=variant % 2)
    with open(path, "wb") as file:
        writer.write(file, frame.reshape(height, -1).tolist())


def write_apng(path, frames, depth, variant):
    Path(path).write_bytes(imagecodecs.apng_encode(frames[..., 0] if frames.shape[-1] == 1 else frames))


def write_with_pillow(path, frames, depth, variant):
    first, *rest = (Image.fromarray(frame.squeeze()) for frame in frames)
    first.save(path, save_all=bool(rest), append_images=rest, lossless=True)


def write_netpbm(path, frames, depth, variant):
    Path(path).write_bytes(netpbm_bytes(frames, depth.high, text=bool(variant % 2)))


def write_npy(path, frames, depth, variant):
    stored = frames.astype(frames.dtype.newbyteorder(">" if variant % 2 else "<"))
    np.save(path, np.asfortranarray(stored) if variant % 3 else stored)


FORMATS = {
    "tif": (write_tiff, [*PACKED, bits(8), bits(16), *FLOATS, *WIDE], [1, 2, 3, 4, 5, 13], [1, 2, 5]),
    "ome.tif": (write_hyperstack, [bits(8), bits(16), FLOATS[1]], [1, 2, 3, 4, 6], [1, 2, 5]),
    "png": (write_png, [bits(8), bits(16)], [1, 3], [1]),
    "packed.png": (write_png, [bits(1), bits(2), bits(4)], [1], [1]),
    "apng": (write_apng, [bits(8), bits(16)], [1, 3], [2, 5]),
    "gif": (write_with_pillow, [bits(8)], [1], [1, 2, 5]),
    "webp": (write_with_pillow, [bits(8)], [1, 3], [1, 2, 5]),
    "bmp": (write_with_pillow, [bits(8)], [1, 3], [1]),
    "pnm": (write_netpbm, [bits(1), Depth("uint8", 0, 100), bits(8), bits(12), bits(16)], [1, 3], [1, 2, 5]),
    "npy": (write_npy, [bits(8), bits(16), *FLOATS, *WIDE], [1, 2, 3, 4, 31], [1, 2, 5]),
}


@pytest.mark.parametrize("suffix", FORMATS)
@settings(max_examples=15)
@given(choices=st.data())
def test_the_score_of_the_arrays_or_the_reason_why_not(command, backend, suffix, choices):
    write, *allowed = FORMATS[suffix]
    depth, bands, pages = (choices.draw(st.sampled_from(options)) for options in allowed)
    height, width, variant = (choices.draw(st.integers(*ends)) for ends in ((11, 20), (11, 20), (0, 11)))
    gives_range = choices.draw(st.booleans())
    generator = np.random.default_rng(variant)
    shares = generator.random((2, pages, height, width, bands))
    shares[1] = 0.7 * shares[0] + 0.3 * shares[1]
    values = depth.low + shares * (depth.high - depth.low)
    x, y = (values if depth in FLOATS else values.round()).astype(depth.dtype)
    write(f"x.{suffix}", x, depth, variant)
    write(f"y.{suffix}", y, depth, variant)
    arguments = ["compare", f"x.{suffix}", f"y.{suffix}", "--json"]
    arguments += ["--axes", "FHWC"] if suffix == "npy" else []
    arguments += [f"--data-range={depth.low},{depth.high}"] if gives_range else []

    # This is the only refusal that is allowed, so the test cannot pass by refusing.
    if not depth.has_white and not gives_range:
        (line,) = command(*arguments, code=1).splitlines()
        assert "no usual range" in line
        assert "--data-range" in line
        return
    scores = json.loads(command(*arguments))
    tensors = [torch.from_numpy(array.astype(np.float64)).permute(0, 3, 1, 2) for array in (x, y)]
    for metric in (torchsim.ssim, torchsim.psnr):
        expected = float(metric(*tensors, data_range=(depth.low, depth.high)).mean())
        assert scores[metric.__name__] == pytest.approx(expected, abs=1e-4)
