"""What a file says of its layers, windows, levels, axes and depth is used, or refused by name."""

from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import OpenEXR
import pytest
import skimage.metrics
import tifffile
import torch
from PIL import Image, ImageOps, features

import torchsim
from tests.helpers import close
from torchsim.evaluate import compare_folders
from torchsim.io import read_image, read_pair, write_image

pytestmark = pytest.mark.filterwarnings("default::UserWarning")
INFINITY = "Infinity"


def noise(*shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def write_exr(name, channels, **header):
    OpenEXR.File(header, {key: np.ascontiguousarray(plane) for key, plane in channels.items()}).write(name)


@pytest.mark.parametrize(
    ("layer", "others"),
    [
        ("ViewLayer.Combined.", ["ViewLayer.Depth.Z", *(f"ViewLayer.DiffCol.{c}" for c in "RGB")]),
        ("", ["Z"]),
        ("a.", []),
    ],
)
def test_the_colour_of_a_render_is_scored(command, scores, layer, others):
    colour = noise(3, 16, 18)
    write_exr("plain.exr", dict(zip("RGB", colour, strict=True)))
    channels = {layer + name: plane for name, plane in zip("RGBA", [*colour, np.ones_like(colour[0])], strict=True)}
    write_exr("render.exr", channels | {name: 90 * noise(16, 18, seed=1) for name in others})
    assert scores("render.exr", "plain.exr")["psnr"] == INFINITY
    assert ("only the colour" in "".join(command.said)) == bool(others)


def test_passes_in_parts_of_their_own(scores):
    colour = noise(16, 18, 3)
    parts = [OpenEXR.Part({}, {"Z": noise(16, 18)}, "depth"), OpenEXR.Part({}, {"RGB": colour}, "rgba")]
    OpenEXR.File([*parts, OpenEXR.Part({}, {"RGB": 1 - colour}, "albedo")]).write("parts.exr")
    write_exr("plain.exr", {"RGB": colour})
    assert scores("parts.exr", "plain.exr")["psnr"] == INFINITY


def test_a_patch_lies_where_its_window_says():
    patch, frame = noise(6, 8, 3), (np.array([0, 0], np.int32), np.array([19, 15], np.int32))
    for left, top in ((2, 3), (-2, 12)):
        window = np.array([left, top], np.int32), np.array([left + 7, top + 5], np.int32)
        write_exr("a.exr", {"RGB": patch}, dataWindow=window, displayWindow=frame)
        canvas = np.zeros((36, 40, 3), np.float32)
        canvas[10 + top : 16 + top, 10 + left : 18 + left] = patch
        with pytest.warns(UserWarning, match="frame|tone mapping"):
            close(read_image("a.exr").movedim(0, 2), canvas[10:26, 10:30], 0)


def test_renders_that_cannot_be_used_are_refused_by_name(command):
    write_exr("layers.exr", {f"{layer}.{name}": noise(16, 18) for layer in ("diffuse", "gloss") for name in "RGB"})
    assert "layers of colour (diffuse, gloss)" in command("compare", "layers.exr", "layers.exr", code=1)
    samples = np.empty((4, 5), object)
    for place in np.ndindex(4, 5):
        samples[place] = np.ones(2, np.float32)
    OpenEXR.File({"type": OpenEXR.deepscanline, "compression": OpenEXR.ZIPS_COMPRESSION}, {"Z": samples}).write(
        "deep.exr"
    )
    assert "deep image" in command("compare", "deep.exr", "deep.exr", code=1)


def sensor_pair(low, high):
    y = low + (high - low) * (0.1 + 0.8 * noise(24, 26))
    return (y + 0.07 * (high - low) * (noise(24, 26, seed=1) - 0.5)).astype(np.uint16), y.astype(np.uint16)


@pytest.mark.parametrize(
    "black", [(50714, "H", 1, 64), (50714, "2I", 2, (128, 2, 640, 10))], ids=["whole", "fractions"]
)
def test_the_levels_of_a_dng(scores, black):
    x, y = sensor_pair(64, 1023)
    for name, samples in (("x.dng", x), ("y.dng", y)):
        tifffile.imwrite(name, samples, photometric="cfa", extratags=[black, (50717, "H", 1, 1023)], metadata=None)
    found = scores("x.dng", "y.dng")
    close(found["psnr"], skimage.metrics.peak_signal_noise_ratio(y, x, data_range=959), 1e-4)
    close(found["ssim"], scores("x.dng", "y.dng", "--data-range=64,1023")["ssim"], 1e-5)
    with pytest.warns(UserWarning, match="from 64 to 1023"):
        close(read_image("x.dng")[0], (x.astype(int) - 64) / 959)


def test_the_significant_bits_of_an_ome_file(command, scores):
    x, y = sensor_pair(0, 4095)
    for name, samples in (("x", x), ("y", y), ("shifted", y << 4)):
        tifffile.imwrite(f"{name}.ome.tif", samples, metadata={"SignificantBits": 12})
    tifffile.imwrite("plain.tif", x)
    for name in ("x.ome.tif", "plain.tif"):
        close(scores(name, "y.ome.tif")["psnr"], skimage.metrics.peak_signal_noise_ratio(y, x, data_range=4095), 1e-4)
    assert "far above the white of 4095" in command("compare", "x.ome.tif", "shifted.ome.tif", code=1)


def test_each_time_point_is_a_volume_in_any_order_of_axes(scores):
    y = (255 * noise(2, 5, 2, 12, 14)).astype(np.uint8)
    x = y // 2 + (100 * noise(*y.shape, seed=1)).astype(np.uint8)
    for name, samples in (("x", x), ("y", y)):
        tifffile.imwrite(f"{name}.tif", samples, imagej=True, metadata={"axes": "TZCYX"})
    tifffile.imwrite("other.ome.tif", y.swapaxes(0, 1), metadata={"axes": "ZTCYX"})
    expected = torchsim.ssim(*[torch.tensor(samples).transpose(1, 2) for samples in (x, y)], window_size=3)
    for target in ("y.tif", "other.ome.tif"):
        close(scores("x.tif", target, "--volume", "--window-size", 3)["frames"]["scores"]["ssim"], expected)
    tifffile.imwrite("grey.tif", y[:, :, 0], imagej=True, metadata={"axes": "TZYX"})
    tifffile.imwrite("grey.ome.tif", y[:, :, 0].swapaxes(0, 1), metadata={"axes": "ZTYX"})
    for flags in ([], ["--frame", 4]):
        assert scores("grey.ome.tif", "grey.tif", *flags)["psnr"] == INFINITY


def test_a_volume_is_turned_to_match_and_other_differences_are_told(command, scores):
    affine = np.diag([1.0, 2, 3, 1])
    image = nibabel.Nifti1Image(noise(12, 13, 14), affine)
    nibabel.save(image, "truth.nii")
    others = {
        "turned to match": image.as_reoriented([[2, -1], [0, 1], [1, -1]]),
        "elsewhere in space": nibabel.Nifti1Image(image.dataobj, affine + np.eye(4, k=3)),
    }
    for note, other in others.items():
        nibabel.save(other, "other.nii.gz")
        assert scores("other.nii.gz", "truth.nii", "--data-range", 1, "--volume")["psnr"] == INFINITY
        assert [note in line for line in command.said] == [True]


def test_values_outside_a_window_are_told_of_and_can_be_clipped(command, scores):
    y = (2000 * noise(24, 26) - 1000).astype(np.int16)
    x = y + (200 * noise(24, 26, seed=1)).astype(np.int16)
    np.save("x.npy", x), np.save("y.npy", y)
    words = "x.npy", "y.npy", "--data-range=-160,240"
    scores(*words)
    assert "--clip" in command.said[0]
    expected = torchsim.ssim(*[torch.tensor((samples.clip(-160, 240) + 160) / 400) for samples in (x, y)])
    close(scores(*words, "--clip")["ssim"], expected)
    assert command.said == []


ENCODERS = {
    "avif": lambda pixels, bits: imagecodecs.avif_encode(pixels, level=100, bitspersample=bits),
    "jxl": lambda pixels, bits: imagecodecs.jpegxl_encode(pixels, lossless=True, bitspersample=bits),
    "boxed.jxl": lambda pixels, bits: imagecodecs.jpegxl_encode(
        pixels, lossless=True, bitspersample=bits, usecontainer=True
    ),
    "jp2": lambda pixels, bits: imagecodecs.jpeg2k_encode(pixels, bitspersample=bits),
    "j2k": lambda pixels, bits: imagecodecs.jpeg2k_encode(pixels, bitspersample=bits, codecformat="j2k"),
}


@pytest.mark.parametrize("suffix", ENCODERS)
@pytest.mark.parametrize(("bits", "shape"), [(8, (21, 600, 3)), (10, (24, 32, 3)), (12, (19, 19))])
def test_the_codecs_files_have_their_own_white_and_must_be_whole(command, scores, suffix, bits, shape):
    pixels = (noise(*shape) * 2**bits).astype(np.uint8 if bits == 8 else np.uint16)
    content = ENCODERS[suffix](pixels, bits)
    Path(f"a.{suffix}").write_bytes(content)
    np.save("unit.npy", pixels / (2**bits - 1))
    assert float(scores(f"a.{suffix}", "unit.npy")["psnr"]) > 120
    Path(f"a.{suffix}").write_bytes(content[: len(content) * 6 // 10])
    assert f"cannot read a.{suffix}" in command("compare", f"a.{suffix}", "unit.npy", code=1)


@pytest.mark.parametrize("suffix", ["avif", "jxl", "jp2"])
def test_the_codecs_files_keep_their_alpha_and_count_in_a_folder(suffix):
    pixels = (255 * noise(16, 18, 4)).astype(np.uint8)
    for folder in "xy":
        Path(folder).mkdir()
        write_image(f"{folder}/b.png", torch.zeros(16, 16))
    Path(f"x/a.{suffix}").write_bytes(ENCODERS[suffix](pixels, 8))
    if suffix == "jp2":  # imagecodecs does not declare the alpha.
        Image.fromarray(pixels).save("x/a.jp2")
    Image.fromarray(pixels).save("y/a.png")
    with pytest.warns(UserWarning, match="transparent"):
        assert compare_folders("x", "y").column("ssim") == {f"a.{suffix}": 1, "b.png": 1}


@pytest.mark.skipif("avif" not in features.modules, reason="this Pillow writes no AVIF")
@pytest.mark.parametrize("orientation", range(2, 9))
def test_an_avif_is_turned_as_pillow_shows_it(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray((255 * noise(16, 24)).astype(np.uint8)).save("a.avif", exif=exif, quality=100)
    close(read_image("a.avif")[0], np.array(ImageOps.exif_transpose(Image.open("a.avif")).convert("L")), 1)


def test_an_animated_jpeg_xl_is_refused_by_name(command):
    Path("a.jxl").write_bytes(imagecodecs.jpegxl_encode((255 * noise(5, 16, 18, 3)).astype(np.uint8)))
    assert "it is an animation" in command("compare", "a.jxl", "a.jxl", code=1)


def test_each_caller_is_told_its_own_spelling(command):
    np.save("a.npy", noise(20, 21, 22))
    command("compare", "a.npy", "a.npy")
    assert command.said[0].endswith("set --axes")
    for call in (lambda: read_image("a.npy"), lambda: read_pair("a.npy", "a.npy"), lambda: compare_folders(".", ".")):
        with pytest.warns(UserWarning, match="set axes$"):
            call()
    assert read_image("a.npy", axes="HWC").shape == (22, 20, 21)
    np.save("b.npy", noise(20, 20))
    write_image("c.png", torch.zeros(21, 20))
    assert 'sizes="modcrop" or sizes="resize"' in compare_folders("b.npy", "c.png").rows[0].error


def test_channels_may_spell_their_colours_out():
    colour = noise(3, 16, 18)
    write_exr("a.exr", dict(zip(["beauty.red", "beauty.green", "beauty.blue"], colour, strict=True)))
    assert np.array_equal(read_image("a.exr"), colour)


def test_cmyk_in_jpeg_2000_is_refused_by_name(command):
    content = imagecodecs.jpeg2k_encode(np.zeros((32, 32, 4), np.uint8))
    Path("a.jp2").write_bytes(content.replace(b"colr\1\0\0\0\0\0\x10", b"colr\1\0\0\0\0\0\x0c"))
    assert "it is CMYK" in command("compare", "a.jp2", "a.jp2", code=1)
