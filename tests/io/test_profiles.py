"""No decoder converts colours, and a picture names the profile that its samples are in."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms

from torchsim.io.options import ReadOptions
from torchsim.io.reading import read_metadata, read_picture, stream_pictures

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PROFILE = SRGB.replace(b"rXYZ", b"____").replace(b"gXYZ", b"rXYZ").replace(b"____", b"gXYZ")  # Red and green swap.
PIXELS = np.random.default_rng(0).integers(0, 256, (16, 24, 4), np.uint8)
SAMPLES = Path(__file__).parent / "samples"  # From cjxl: the top left 8×8 of PIXELS, with a curve of no standard.


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name):
    return read_picture(name, ReadOptions())


def save_jp2(pixels, profile):
    data = bytearray(imagecodecs.jpeg2k_encode(pixels, codecformat="jp2", reversible=True))
    header, colour = data.index(b"jp2h") - 4, data.index(b"colr") - 4
    data[colour : colour + 15] = struct.pack(">I4s3B", 11 + len(profile), b"colr", 2, 0, 0) + profile
    struct.pack_into(">I", data, header, int.from_bytes(data[header : header + 4]) + len(profile) - 4)
    Path("a.jp2").write_bytes(data)
    return "a.jp2"


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "avif"])
@pytest.mark.parametrize("profile", [PROFILE, None], ids=["tagged", "untagged"])
def test_a_picture_has_its_files_profile(suffix, profile):
    Image.fromarray(PIXELS[..., :3]).save(f"a.{suffix}", **({"icc_profile": profile} if profile else {}))
    assert read(f"a.{suffix}").profile == profile
    assert next(stream_pictures(f"a.{suffix}", ReadOptions())).profile == profile


def test_a_gif_has_its_profile():
    Image.fromarray(PIXELS[..., :3]).save("a.gif")
    blocks = [PROFILE[start : start + 255] for start in range(0, len(PROFILE), 255)]
    extension = b"!\xff\x0bICCRGBG1012" + b"".join(bytes([len(block)]) + block for block in blocks) + b"\0"
    Path("a.gif").write_bytes(Path("a.gif").read_bytes()[:-1] + extension + b";")
    assert read("a.gif").profile == PROFILE


def test_a_bmp_has_its_profile():
    info = struct.pack("<IiiHH40x4s52xII4x", 124, 4, 1, 1, 24, b"DEBM", 124 + 12, len(PROFILE))
    Path("a.bmp").write_bytes(b"BM" + struct.pack("<8xI", 138) + info + bytes(12) + PROFILE)
    assert read("a.bmp").profile == PROFILE


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_cmyk_that_is_read_as_rgb_has_no_profile(suffix):
    Image.fromarray(PIXELS[..., :3]).convert("CMYK").save(f"a.{suffix}", icc_profile=SRGB[:16] + b"CMYK" + SRGB[20:])
    assert read(f"a.{suffix}").profile is None


@pytest.mark.parametrize(
    "pixels", [PIXELS[..., :3], PIXELS, PIXELS[..., :3] * np.uint16(250)], ids=["8", "alpha", "16"]
)
def test_jpeg_2000_with_a_profile_gives_its_stored_samples(pixels):
    picture = read(save_jp2(np.ascontiguousarray(pixels), PROFILE))
    assert np.array_equal(picture.samples[0], pixels.transpose(2, 0, 1))
    assert picture.profile == PROFILE


@pytest.mark.parametrize("name", ["lossy_profile.jxl", "lossy_profile_alpha.jxl"])
def test_lossy_jpeg_xl_with_a_profile_is_refused(name):
    with pytest.raises(ValueError, match="lossy JPEG XL with a colour profile"):
        read(SAMPLES / name)


def test_lossless_jpeg_xl_with_a_profile_gives_its_stored_samples():
    assert np.array_equal(read(SAMPLES / "lossless_profile.jxl").bands[0], PIXELS[:8, :8, :3].transpose(2, 0, 1))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize("bands", [1, 2, 3, 4])
def test_lossy_jpeg_xl_without_a_profile_is_read(bands, dtype):
    Path("a.jxl").write_bytes(imagecodecs.jpegxl_encode(PIXELS[..., :bands].astype(dtype).squeeze(), distance=1))
    assert read("a.jxl").samples.shape == (1, bands, 16, 24)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_avif_is_turned_as_its_png_is(orientation):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: orientation})
    for name in ("a.png", "a.avif"):
        Image.fromarray(PIXELS[..., 0]).save(name, exif=exif.tobytes(), quality=100)
    assert np.abs(read("a.avif").bands[:, :1].astype(int) - read("a.png").bands).max() <= 1


def test_the_exif_data_of_avif_are_carried_over_upright():
    exif = Image.Exif()
    exif.update({271: "Maker", 274: 6})
    Image.fromarray(PIXELS).save("a.avif", exif=exif)
    exif = Image.Exif()
    exif.load(read_metadata("a.avif", ReadOptions()).exif)
    assert dict(exif) == {271: "Maker", 274: 1}


@pytest.mark.parametrize("suffix", ["webp", "avif", "gif"])
def test_an_animation_has_its_timing(suffix):
    first, second = (Image.fromarray(PIXELS[..., band]) for band in range(2))
    first.save(f"a.{suffix}", save_all=True, append_images=[second], duration=[250, 1500])
    assert read_metadata(f"a.{suffix}", ReadOptions()).timing.delays == (0.25, 1.5)
