import struct
import zlib

import numpy as np
import png
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

from tests.helpers import close
from torchsim.io import read_image, read_pair, write_image


def random_image(channels, dtype):
    if dtype == torch.float32:
        return torch.randn(channels, 9, 13)
    return torch.randint(torch.iinfo(dtype).max + 1, (channels, 9, 13)).to(dtype)


@pytest.mark.filterwarnings("ignore:.*the axes are not named")
@pytest.mark.parametrize(
    ("suffix", "dtypes", "channels"),
    [
        (".png", [torch.uint8, torch.uint16], [1, 2, 3, 4]),
        (".TIF", [torch.uint8, torch.uint16, torch.float32], [1, 2, 3, 4]),
        (".npy", [torch.uint8, torch.uint16, torch.float32], [1, 3, 7]),
        (".bmp", [torch.uint8], [1, 3]),
        (".ppm", [torch.uint8], [1, 3]),
        (".webp", [torch.uint8], [3, 4]),
    ],
)
def test_round_trip_under_any_name(tmp_path, suffix, dtypes, channels):
    for image in (random_image(count, dtype) for count in channels for dtype in dtypes):
        path = tmp_path / f"été 1{suffix}"
        write_image(path, image)
        read = read_image(path.rename(tmp_path / "wrong.jpg"))
        assert read.dtype == image.dtype
        close(read, image, 0)


def test_every_png_type_equals_another_decoder(data):
    paths = sorted((data / "files" / "pngsuite").glob("*.png"))
    assert len(paths) > 100
    for path in paths:
        reader = png.Reader(bytes=path.read_bytes())
        reader.preamble()
        reader.sbit = None  # Significant bits are advice; the stored samples are what is read.
        width, height, rows, info = reader.asDirect()
        expected = np.array(list(rows)).reshape(height, width, -1).transpose(2, 0, 1) / (2 ** info["bitdepth"] - 1)
        image = read_image(path)
        assert image.dtype == (torch.uint16 if info["bitdepth"] == 16 else torch.uint8), path.name
        assert np.allclose(image.numpy() / torch.iinfo(image.dtype).max, expected, atol=1e-9), path.name


def test_real_jpegs_and_tiffs(data):
    for path in [*(data / "files" / "exif").glob("*.jpg"), *(data / "files" / "cmyk").glob("*.jpg")]:
        expected = np.array(ImageOps.exif_transpose(Image.open(path)).convert("RGB"))
        assert np.array_equal(read_image(path).permute(1, 2, 0), expected), path.name
    for name, twin in [("video-001-16bit.tiff", "video-001.png"), ("video-001-gray-16bit.tiff", "video-001-gray.tiff")]:
        path = data / "files" / "tiff16" / name
        assert read_image(path).dtype == torch.uint16
        close(read_image(path).float() / 257, read_image(path.with_name(twin)), 1.5)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp"])
def test_orientation(tmp_path, orientation, suffix):
    stored = Image.fromarray(random_image(3, torch.uint8).permute(1, 2, 0).numpy())
    stored.getexif()[274] = orientation
    stored.save(tmp_path / f"a{suffix}", exif=stored.getexif(), lossless=True)
    assert np.array_equal(read_image(tmp_path / f"a{suffix}").permute(1, 2, 0), ImageOps.exif_transpose(stored))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P1 2 1 0 1", [[[255, 0]]]),
        (b"P5 2 1 65535\n\x01\x02\xff\xff", [[[258, 65535]]]),
        (b"P6 1 1 65535\n\x01\x02\x00\x03\xff\xff", [[[258]], [[3]], [[65535]]]),
        (b"P3 1 1 1000\n0 200 1000", [[[0]], [[13107]], [[65535]]]),
    ],
)
def test_portable_maps(tmp_path, content, expected):
    (tmp_path / "a").write_bytes(content)
    assert read_image(tmp_path / "a").tolist() == expected


def test_other_layouts(tmp_path):
    image = random_image(3, torch.uint16)
    tifffile.imwrite(tmp_path / "planar.tif", image.numpy(), photometric="rgb", planarconfig=2, byteorder=">")
    tifffile.imwrite(tmp_path / "white.tif", ~image[0].numpy(), photometric="miniswhite", compression="lzw")
    np.save(tmp_path / "last.npy", image.permute(1, 2, 0).numpy())
    close(read_image(tmp_path / "planar.tif"), image, 0)
    close(read_image(tmp_path / "white.tif"), image[:1], 0)
    close(read_image(tmp_path / "last.npy"), image, 0)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".webp", ".npy", ".ppm"])
@pytest.mark.parametrize("share", [0, 0.02, 0.6])
def test_a_cut_file_is_one_clear_error(tmp_path, suffix, share):
    path = tmp_path / f"cut{suffix}"
    write_image(path, torch.rand(3, 64, 64))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"^cannot read .*cut\{suffix}: \S[^\n]*$"):
        read_image(path)


def test_a_huge_claim_is_refused_from_the_header(tmp_path):
    path = tmp_path / "huge.png"
    write_image(path, torch.rand(8, 8))
    content = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", 40000, 30000) + content[24:29]
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])
    with pytest.raises(ValueError, match="30000×40000, over the limit"):
        read_image(path)


def test_pairs_meet_in_channels_and_alpha(tmp_path):
    grey = random_image(1, torch.uint8)
    write_image(tmp_path / "grey.png", grey)
    write_image(tmp_path / "opaque.png", torch.cat([grey, grey, grey, torch.full_like(grey, 255)]))
    write_image(tmp_path / "clear.png", torch.cat([grey, torch.zeros_like(grey)]))
    assert torch.equal(*read_pair(tmp_path / "grey.png", tmp_path / "opaque.png"))
    with pytest.warns(UserWarning, match="mid-grey"):
        assert (read_pair(tmp_path / "clear.png", tmp_path / "grey.png")[0] == 128).all()


@pytest.mark.parametrize(
    ("name", "image", "message"),
    [
        ("a.jpg", torch.rand(4, 8, 8), "alpha"),
        ("a.bmp", torch.zeros(8, 8, dtype=torch.uint16), "16 bits"),
        ("a.xyz", torch.rand(8, 8), "extension"),
        ("a.png", torch.rand(2, 3, 8, 8), "one image"),
    ],
)
def test_writing_never_drops_data_silently(tmp_path, name, image, message):
    with pytest.raises(ValueError, match=message):
        write_image(tmp_path / name, image)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("stored", "photometric", "extra", "expected"),
    [
        ([10, 20, 30, 0], "rgb", ["unspecified"], [10, 20, 30]),
        ([128, 64, 0, 128], "rgb", ["assocalpha"], [255, 128, 0, 128]),
        ([55, 255], "miniswhite", ["unassalpha"], [200, 255]),
        ([0, 65535, 300, 0], "separated", None, [65535, 0, 65235]),
    ],
)
def test_what_a_tiff_says_of_its_samples(tmp_path, stored, photometric, extra, expected):
    pixels = np.tile(np.array(stored, np.uint8 if extra else np.uint16), (5, 6, 1))
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric=photometric, extrasamples=extra, planarconfig="contig")
    assert read_image(tmp_path / "a.tif")[:, 0, 0].tolist() == expected


@pytest.mark.parametrize("shape", [(3, 1, 1), (4, 1, 2), (1, 2, 1)])
def test_the_smallest_images(tmp_path, shape):
    write_image(tmp_path / "a.png", torch.ones(shape))
    close(read_image(tmp_path / "a.png"), torch.full(shape, 255), 0)
