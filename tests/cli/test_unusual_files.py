"""Bands, frames, levels, transparency and masks, through every command."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchsim
from tests.helpers import needs_packing
from tests.io.makers import disturbed, grey_animation_bytes, netpbm_bytes, noise, write_bands, write_pages
from torchsim.io import read_image
from torchsim.io.options import ReadOptions
from torchsim.io.reading import read_picture

pytestmark = pytest.mark.filterwarnings("default::UserWarning")


@pytest.fixture
def scores(command, backend):
    def run(*arguments):
        found = json.loads(command("compare", *arguments, "--json"))
        others = ("version", "input", "target", "settings", "frames")
        return [float(value) for key, value in found.items() if key not in others]

    return run


def of_arrays(x, y, data_range):
    """SSIM and PSNR of (C, H, W) or (F, C, H, W) arrays."""
    x, y = (torch.from_numpy(array.astype(np.float64)) for array in (x, y))
    found = [float(metric(x, y, data_range=data_range).mean()) for metric in (torchsim.ssim, torchsim.psnr)]
    return pytest.approx(found, abs=1e-4)


def save(name, pixels, palette=None):
    image = Image.fromarray(pixels)
    if palette:
        image.putpalette(palette)
    image.save(name)


@pytest.mark.parametrize("count", [2, 4])
def test_every_band_counts(scores, command, count):
    x = noise(count, 24, 24, white=65535)
    y = np.concatenate([x[:-1], x[-1:, ::-1]])
    write_bands("x.tif", x.transpose(1, 2, 0))
    write_bands("y.tif", y.transpose(1, 2, 0))
    assert scores("x.tif", "y.tif", "--map", "map.png") == of_arrays(x, y, 65535)
    assert command.said == []


def test_four_bands_of_an_array_are_data_unless_the_user_says(scores, command):
    x, y = noise(24, 24, 4), noise(24, 24, 4, seed=1)
    for name, array in {"x": x, "y": y}.items():
        np.save(name, array)
        save(f"{name}.png", array)
    assert scores("x.npy", "y.npy") == of_arrays(x.transpose(2, 0, 1), y.transpose(2, 0, 1), 255)
    assert command.said == [
        "torchsim compare: x.npy and y.npy: every band was taken for data; if the last is alpha, set --alpha last"
    ]
    assert scores("x.npy", "y.npy", "--alpha", "last") == scores("x.png", "y.png")
    assert scores("x.png", "y.png", "--alpha", "data") == scores("x.npy", "y.npy")


def test_padding_after_rgb_is_not_a_band(scores):
    x = noise(24, 24, 4)
    tifffile.imwrite("infrared.tif", x, photometric="rgb", extrasamples=[0])
    x[..., 3] = 0
    tifffile.imwrite("padded.tif", x, photometric="rgb", extrasamples=[0])
    save("x.png", x[..., :3])
    assert scores("padded.tif", "x.png") == [1, math.inf]
    assert scores("padded.tif", "infrared.tif")[0] == pytest.approx(0.75, abs=0.01)


def test_the_mean_over_pages(scores, command):
    x = noise(12, 1, 24, 24)
    y = disturbed(x)
    y[1:] = noise(11, 1, 24, 24, seed=2)
    for name, pages in {"x": x, "y": y, "five": y[:5], "first_equal": np.concatenate([x[:1], y[1:]])}.items():
        write_pages(f"{name}.tif", pages[:, 0])
    assert scores("x.tif", "y.tif") == of_arrays(x, y, 255)
    assert command.said == [
        "torchsim compare: x.tif and y.tif: there are several frames, and each score is the mean over them"
    ]
    assert "five.tif has 5 frames and x.tif has 12" in command("compare", "five.tif", "x.tif", code=1)
    assert scores("x.tif", "five.tif", "--frame", 2) == of_arrays(x[1], y[1], 255)
    pooled = 10 * np.log10(255**2 / (np.square(x[1:] - y[1:].astype(float)).sum() / x.size))
    assert scores("x.tif", "first_equal.tif", "-m", "psnr", "--map", "map.png") == pytest.approx([pooled])
    assert read_image("map.png").float().mean() < 60
    assert "which agrees least" in command.said[-1]


@pytest.mark.parametrize("save_array", [np.save, tifffile.imwrite])
def test_the_axes_that_were_taken_are_told(scores, command, save_array):
    x = noise(32, 32, 31)
    y = disturbed(x)
    save_array("x.npy", x)
    save_array("y.npy", y)
    assert scores("x.npy", "y.npy") == of_arrays(x.transpose(2, 0, 1), y.transpose(2, 0, 1), 255)
    (line,) = command.said
    assert "height × width × bands" in line
    assert scores("x.npy", "y.npy", "--axes", "CHW") == of_arrays(x, y, 255)
    assert command.said == []


@needs_packing
def test_twelve_bits_however_they_are_stored(scores, command):
    x = noise(1, 24, 24, white=4095)
    y = disturbed(x, 4095)
    Path("x.pgm").write_bytes(netpbm_bytes(x[..., None], 4095))
    tifffile.imwrite("packed.tif", y[0], bitspersample=12)
    tifffile.imwrite("signed.tif", y[0].astype(np.int16))
    save("wide.png", y[0])
    np.save("unit.npy", y / 4095)
    for other in ("packed.tif", "unit.npy"):
        assert scores("x.pgm", other) == of_arrays(x, y, 4095)
    for other in ("packed.tif", "signed.tif", "wide.png"):
        assert scores("x.pgm", other, "--data-range", 4095) == of_arrays(x, y, 4095)
        assert command.said == []
    expected = ((x >= 2000) != (y >= 2000)).mean()
    assert scores("x.pgm", "packed.tif", "-m", "percentage_error", "--threshold", 2000) == pytest.approx([expected])
    assert "one depth" in command("compare", "x.pgm", "wide.png", "-m", "ape", "--threshold", 2000, code=1)
    scores("x.pgm", "wide.png", "--data-range", 65535)
    assert "x.pgm: white is 4095" in command.said[0]


def test_small_differences_of_doubles_are_kept(scores):
    x = 0.5 + noise(1, 24, 24) / 1e3
    np.save("x.npy", x)
    np.save("y.npy", x + 1e-10)
    assert scores("x.npy", "y.npy", "-m", "psnr") == pytest.approx([200], abs=1e-3)


def test_floats_of_255_against_bytes(scores, command):
    x = noise(1, 24, 24)
    y = disturbed(x)
    np.save("x.npy", x.astype(np.float32))
    save("y.png", y[0])
    assert scores("x.npy", "y.png", "--data-range", 255) == of_arrays(x, y, 255)
    assert command.said == []
    (line,) = command("compare", "x.npy", "y.png", code=1).splitlines()
    assert line.startswith("torchsim compare: x.npy has values far outside")
    assert "--data-range" in line


@pytest.mark.parametrize(("name", "colour"), [("white", (255, 255, 255)), ("#ff8000", (255, 128, 0))])
def test_a_render_on_its_background(scores, command, name, colour):
    truth = Image.fromarray(noise(24, 24, 4))
    truth.save("truth.png")
    Image.alpha_composite(Image.new("RGBA", truth.size, colour), truth).convert("RGB").save("render.png")
    assert scores("render.png", "truth.png", "--background", name)[1] > 70
    assert command.said == []
    scores("render.png", "truth.png")
    assert command.said == [
        "torchsim compare: truth.png: what is transparent was laid over mid-grey; for another colour, set --background"
    ]
    assert "must be a colour" in command("compare", "render.png", "truth.png", "--background", "255", code=1)


MASKS = {
    "ones.png": lambda name, mask: save(name, mask),
    "bits.png": lambda name, mask: save(name, mask > 0),
    "sixteen.png": lambda name, mask: save(name, mask.astype(np.uint16) * 255),
    "colour.png": lambda name, mask: save(name, np.stack([mask] * 3, -1)),
    "voc.png": lambda name, mask: save(name, mask, [0, 0, 0, 128, 0, 0]),
    "dim.png": lambda name, mask: save(name, mask, [0, 0, 0, 90, 90, 90]),
    "voc.gif": lambda name, mask: save(name, 1 - mask, [128, 0, 0, 0, 0, 0]),
    "viridis.tif": lambda name, mask: save(name, mask, [68, 1, 84, 253, 231, 37]),
    "int64.npy": lambda name, mask: np.save(name, mask.astype(np.int64)),
    "float.npy": lambda name, mask: np.save(name, mask.astype(float)),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_mask_needs_no_threshold(scores, name):
    mask, grey = np.pad(np.ones((8, 8), np.uint8), 4), noise(16, 16)
    MASKS[name](name, mask)
    save("grey.png", grey)
    save("blank.png", grey // 4)
    save("exact.png", mask * 255)
    metric = "-m", "percentage_error"
    assert scores("blank.png", name, *metric, "--threshold", 128) == [0.25]
    assert scores("grey.png", name, *metric, "--threshold", 128) == [((grey >= 128) != mask).mean()]
    assert scores("exact.png", name, *metric) == scores("exact.png", name, *metric, "--data-range", 255) == [0]


@pytest.mark.parametrize("workers", [0, 2])
def test_a_folder_run_says_each_thing_once(command, backend, workers):
    for side in "xy":
        Path(side).mkdir()
    x = noise(2, 1, 16, 16)
    y = disturbed(x)
    for index in range(4):
        write_pages(f"x/{index}.tif", x[:, 0].astype(np.float32))
        write_pages(f"y/{index}.tif", y[:, 0])
    for name in ("x/a.hdr", "x/b.pfm", "y/c.nii.gz"):
        Path(name).touch()
    options = "compare", "x", "y", "--batch-size", 1, "--workers", workers
    assert command(*options, code=1).count("far outside") == 4
    command(*options, "--data-range", 255)
    skipped, frames = command.said
    assert "x/0.tif and 7 other files: there are several frames" in frames
    assert skipped.endswith("skipped 3 files not taken for images: x/a.hdr, x/b.pfm, y/c.nii.gz")
    summary = json.loads(command(*options, "--data-range", 255, "--json"))["summary"]
    assert [summary["ssim"]["mean"], summary["psnr"]["mean"]] == of_arrays(x, y, 255)


def test_reports_and_configs_act_on_the_same_record(command):
    for seed, side in enumerate("xy"):
        Path(side).mkdir()
        np.save(f"{side}/a.npy", noise(16, 2, 16, 5, seed=seed))
    printed = command("compare", "x", "y", "--axes", "HFWC", "-m", "ssim", "--report", "page.html")
    assert "</strong>, frame " in Path("page.html").read_text("utf-8")
    Path("run.toml").write_text('experiment = "compare"\ninput = "x"\ntarget = "y"\nmetrics = ["ssim"]\naxes = "HFWC"')
    assert command("run", "run.toml") == printed


STORED = {
    "bands.tif": lambda name, x: write_bands(name, x[0].transpose(1, 2, 0)),
    "pages.tif": lambda name, x: write_pages(name, x[:, 0]),
    "packed.tif": lambda name, x: tifffile.imwrite(name, x[0, 0], bitspersample=12),
    "signed.tif": lambda name, x: tifffile.imwrite(name, x[0, 0].astype(np.int16) - 2048),
    "stack.tif": lambda name, x: tifffile.imwrite(name, x, imagej=True, metadata={"axes": "ZCYX"}),
    "images.pgm": lambda name, x: Path(name).write_bytes(netpbm_bytes(x[:, 0, :, :, None], 4095)),
    "last.npy": lambda name, x: np.save(name, x[0].transpose(1, 2, 0) / 1),
    "frames.png": lambda name, x: Path(name).write_bytes(grey_animation_bytes(x[:, 0])),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[needs_packing] * (name == "packed.tif")) for name in STORED]
)
def test_denoise_writes_back_every_band_and_page_in_the_same_levels(command, backend, name):
    STORED[name](name, disturbed(np.full((2, 4, 24, 24), 2048, np.uint16), 4095))
    printed = command("denoise", name, f"out-{name}", "--data-range", 4095)
    assert float(printed.split()[3]) == pytest.approx(0.05 * 4095, rel=0.25)
    before, after = (read_picture(path, ReadOptions()) for path in (name, f"out-{name}"))
    assert (after.bands.shape, after.bands.dtype) == (before.bands.shape, before.bands.dtype)
    assert (after.white, after.axes, after.alpha) == (before.white, before.axes, None)
    assert (after.bands.std((2, 3)) < 0.5 * before.bands.std((2, 3))).all()
    assert after.bands.mean() == pytest.approx(before.bands.mean(), abs=20)


@pytest.mark.parametrize(
    ("name", "output", "lost"),
    [
        ("bands.tif", "out.png", "4 bands; use .tif"),
        pytest.param("packed.tif", "out.png", "a white level of 4095; use .tif", marks=needs_packing),
        ("signed.tif", "out.png", "samples of int16"),
        ("pages.tif", "out.bmp", "16 bits"),
    ],
)
def test_denoise_refuses_a_format_that_would_lose_something(command, name, output, lost):
    STORED[name](name, noise(2, 4, 24, 24, white=4095))
    assert f"would not keep {lost}" in command("denoise", name, output, code=1)
    assert not Path(output).exists()


def test_the_commands_of_one_image_use_the_files_white_and_tell_of_frames(command):
    x = noise(2, 32, 32)
    Path("stack.pgm").write_bytes(netpbm_bytes(x[..., None].astype(np.uint16) * 4, 1020))
    tifffile.imwrite("signed.tif", x[1].astype(np.int16))
    Path("gallery").mkdir()
    for index in range(2):
        save(f"gallery/{index}.png", x[index])
    Path("gallery/a.hdr").touch()

    def results(*arguments):
        return [row["mean"] for row in json.loads(command("selfsim", *arguments, "--json"))["results"]]

    assert results("stack.pgm", "--frame", 2) == pytest.approx(results("gallery/1.png"), abs=1e-5)
    assert results("signed.tif", "--data-range", 255) == pytest.approx(results("gallery/1.png"), abs=1e-5)
    assert "--data-range" in command("selfsim", "signed.tif", code=1)
    assert "gallery/0.png" in command("retrieve", "gallery", "stack.pgm", "-k", 1)
    assert "skipped 1 file" in command.said[0]
    assert "only the first of 2 frames was read" in command.said[1]
    command("encode", "gallery/0.png", "plain.bin", "--codec", "fractal")
    command("encode", "stack.pgm", "stack.bin", "--codec", "fractal")
    assert "only the first of 2 frames was read" in command.said[0]
    assert Path("stack.bin").read_bytes() == Path("plain.bin").read_bytes()


def test_bands_in_the_commands_of_one_image(command):
    write_bands("a.tif", noise(32, 32, 4))
    assert "a.tif has 4 bands" in command("encode", "a.tif", "a.bin", code=1)
    command("selfsim", "a.tif")
    assert command.said == ["torchsim selfsim: a.tif: the bands were averaged to grey"]
