"""ImageMagick and GDAL write files, and judge how they are read."""

import functools
import shutil
import subprocess

import numpy as np
import pytest

from tests.helpers import needs_packing
from tests.io.makers import noise, write_bands
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Picture
from torchsim.io.reading import read_picture
from torchsim.io.writing import write_picture

HEIGHT, WIDTH = 20, 27
MAKERS = {"convert": "ImageMagick", "gdal_translate": "GDAL"}


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@functools.cache
def is_installed(name):
    """Other programs go by the name `convert` too, such as GraphicsMagick's and the one in Windows."""
    if not shutil.which(name):
        return False
    return MAKERS[name] in subprocess.run([name, "--version"], capture_output=True, text=True).stdout


def tool(name, *arguments, **options):
    if not is_installed(name):
        pytest.skip(f"needs {MAKERS[name]}'s program {name}")
    return subprocess.run([name, *arguments], check=True, capture_output=True, **options).stdout


def as_imagemagick_shows(name):
    """(F, 4, H, W) RGBA of range 1."""
    raw = tool("convert", name, "-coalesce", "-colorspace", "sRGB", "-depth", "16", "-endian", "LSB", "rgba:-")
    return np.frombuffer(raw, "<u2").reshape(-1, HEIGHT, WIDTH, 4).transpose(0, 3, 1, 2) / 65535


def assert_shown_alike(name, tolerance=1e-4):
    picture, expected = read_picture(name, ReadOptions()), as_imagemagick_shows(name)
    opacity = 1 if picture.alpha is None else picture.alpha / picture.white
    assert len(picture.bands) == len(expected)
    assert np.abs(opacity - expected[:, 3:]).max() <= tolerance
    assert np.abs(picture.bands / picture.white * opacity - expected[:, :3] * expected[:, 3:]).max() <= tolerance


@pytest.mark.parametrize(
    ("frames", "recipe"),
    [
        (1, "-interlace PNG a.png"),
        (1, "-colors 12 PNG8:a.png"),
        (1, "-alpha off -colorspace Gray -depth 4 a.png"),
        (3, "-alpha off -depth 12 a.tif"),
        (2, "-depth 10 -interlace Plane -compress LZW a.tif"),
        (1, "-define tiff:alpha=associated -depth 16 a.tif"),
        (2, "-alpha off -colors 16 -type Palette a.tif"),
        (1, "-alpha off -colorspace CMYK -depth 8 a.tif"),
        (3, "-alpha off -monochrome -compress Group4 a.tif"),
        (1, "-alpha off -define quantum:format=floating-point -depth 32 -compress Zip a.tif"),
        (2, "-depth 8 -define tiff:tile-geometry=16x16 -endian MSB TIFF64:a.tif"),
        (3, "-colors 30 -dispose Background a.gif"),
        (3, "-alpha off -colors 30 -layers Optimize -interlace GIF a.gif"),
        (1, "-depth 8 -define webp:lossless=true a.webp"),
        (1, "-depth 8 a.bmp"),
        (1, "-alpha off -colors 200 -compress RLE BMP3:a.bmp"),
        (1, "-alpha off -colors 9 BMP2:a.bmp"),
        (1, "-alpha off -monochrome a.bmp"),
        (2, "-alpha off -depth 12 a.ppm"),
        (2, "-alpha off -monochrome a.pbm"),
        (2, "-alpha off -monochrome -compress None a.pbm"),
        (1, "-depth 8 a.pam"),
        (1, "-alpha off a.pfm"),
    ],
)
def test_what_imagemagick_writes_is_read_as_it_shows_it(frames, recipe):
    raw = noise(frames, HEIGHT, WIDTH, 4, white=65535).tobytes()
    tool("convert", "-size", f"{WIDTH}x{HEIGHT}", "-depth", "16", "rgba:-", *recipe.split(), input=raw)
    is_rounded_to_bytes = "CMYK" in recipe or "Palette" in recipe
    assert_shown_alike(recipe.split()[-1].split(":")[-1], 1 / 255 if is_rounded_to_bytes else 1e-4)


@pytest.mark.parametrize(
    ("name", "white", "shape"),
    [
        pytest.param("a.tif", 4095, (2, 3), marks=needs_packing),
        pytest.param("a.tif", 15, (1, 1), marks=needs_packing),
        ("a.png", 3, (1, 1)),
        ("a.ppm", 1000, (2, 3)),
        ("a.pam", 99, (1, 1)),
    ],
)
def test_imagemagick_shows_what_is_written(name, white, shape):
    bands = noise(*shape, HEIGHT, WIDTH, white=white)
    write_picture(name, Picture(bands=bands, white=white, is_rgb=shape[1] == 3))
    assert np.abs(as_imagemagick_shows(name)[:, :3] - bands / white).max() < 1e-4


@pytest.mark.parametrize(
    ("count", "recipe"),
    [
        (4, "-co PHOTOMETRIC=RGB -co COMPRESS=LZW -co PREDICTOR=2"),
        (7, "-co INTERLEAVE=BAND -co TILED=YES -co COMPRESS=ZSTD"),
        (2, "-co NBITS=12"),
        (2, "-ot Int16 -scale 0 4095 -2000 2095"),
        (1, "-ot Int32 -co COMPRESS=PACKBITS"),
        (3, "-ot Float64 -co COMPRESS=DEFLATE -co PREDICTOR=3"),
        (3, "-of COG -co BLOCKSIZE=128 -outsize 300 200 -mask 1"),
        (1, "-outsize 600 300 -srcwin 0 0 200 100 -a_nodata 0 -co TILED=YES -co SPARSE_OK=TRUE"),
        (3, "-ot Byte -scale -co COMPRESS=JPEG -co PHOTOMETRIC=YCBCR"),
    ],
)
def test_what_gdal_writes_is_read_as_it_reads_it(count, recipe):
    stored = noise(HEIGHT, WIDTH, max(count, 2), white=4095)
    write_bands("source.tif", stored)
    chosen = [word for band in range(count) for word in ("-b", str(band + 1))]
    tool("gdal_translate", *chosen, *recipe.split(), "source.tif", "a.tif")
    tool("gdal_translate", "-of", "ENVI", "-ot", "Float64", "-co", "INTERLEAVE=BSQ", "a.tif", "a.raw")
    bands = read_picture("a.tif", ReadOptions()).bands
    assert bands.shape[:2] == (1, count)
    assert np.abs(bands.ravel() - np.fromfile("a.raw")).max() <= (2 if "JPEG" in recipe else 0)
