import json
import subprocess
import sys

import pytest
import torch
from PIL import Image

import torchsim
from tests.helpers import SAMPLES, close, flat, noisy_pair
from torchsim.io import read_image, write_image


@pytest.fixture
def pair(command):
    x, y = ((image * 255).byte() for image in noisy_pair(3, 40, 50))
    x[..., :20] = y[..., :20]
    write_image("a.png", x)
    write_image("b.png", y)
    return x, y


def test_table(command, pair):
    rows = dict(line.split() for line in command("compare", "a.png", "b.png").splitlines())
    assert list(rows) == ["ssim", "psnr"]
    close(float(rows["ssim"]), torchsim.ssim(*pair))


def test_chosen_metrics_preset_and_map(command, pair):
    out = command("compare", "a.png", "b.png", "-m", "psnr", "-m", "ssim", "--preset=kornia", "--json", "--map=m.png")
    close(json.loads(out)["ssim"], torchsim.ssim(*pair, preset="kornia"))
    drawn = read_image("m.png")
    assert drawn.shape == (1, 40, 50)
    assert (drawn[..., :15] == 255).all()
    assert (drawn[..., 25:] < 255).all()


def test_json_keeps_its_stored_form(command):
    write_image("a.png", flat(64).byte())
    write_image("b.png", flat(64 * 257).to(torch.uint16))
    out = command("compare", "a.png", "b.png", "--json")
    assert json.loads(out) == json.loads((SAMPLES / "compare-v1.json").read_text())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.png", "b.png"], "missing.png: No such file"),
        (["small.png", "b.png"], "small.png is 11×11 and b.png is 40×50"),
        (["a.png", "b.png", "-m", "ms_ssim"], "161×161"),
        (["a.png", "b.png", "--map", "a.png"], "would overwrite"),
        (["a.png", "b.png", "--map", "no/m.png"], "does not exist"),
    ],
)
def test_errors_are_one_line(command, pair, arguments, message):
    write_image("small.png", flat(0))
    (line,) = command("compare", *arguments, code=1).splitlines()
    assert message in line


def test_as_a_module(pair):
    arguments = [sys.executable, "-m", "torchsim", "compare", "a.png", "a.png", "-m", "psnr"]
    assert subprocess.check_output(arguments, text=True).split() == ["psnr", "inf"]


@pytest.mark.parametrize(("white", "dtype"), [(255, torch.uint8), (4095, torch.uint16)])
def test_transparency_keeps_the_levels_that_options_are_given_in(command, white, dtype):
    alpha = torch.full((1, 16, 16), torch.iinfo(dtype).max).index_fill(1, torch.arange(4), 0)
    for name, level in (("a.png", white), ("b.png", 0)):
        write_image(name, torch.cat([torch.full((1, 16, 16), level), alpha]).to(dtype))
    options = "-m", "psnr", "percentage_error", "--data-range", white, "--threshold", 100, "--json"
    scores = json.loads(command("compare", "a.png", "b.png", *options))
    close([10 ** (-scores["psnr"] / 10), scores["percentage_error"]], [0.75, 0.75])
    assert "threshold" in command("compare", "a.png", "b.png", *options, "--luma", code=1)


def test_the_whole_image_as_one_window(command):
    x, y = torch.rand(2, 1, 50, 70) < 0.3
    write_image("a.png", x)
    write_image("b.png", y)
    options = "--window-size", "whole", "--foreground", 1, "--index", "jaccard", "--json"
    scores = json.loads(command("compare", "a.png", "b.png", "-m", "overlap", "ssim", "stsim", *options))
    close(scores["overlap"], (x & y).sum() / (x | y).sum())
    close([scores["ssim"], scores["stsim"]], [torchsim.ssim(x, y, window="whole"), torchsim.stsim(x, y)])


@pytest.mark.parametrize("palette", [False, True])
def test_maps_of_labels(command, palette):
    guess, truth = torch.randint(3, (2, 20, 30), dtype=torch.uint8)
    truth[:5] = 255
    for name, labels in (("a.png", guess), ("b.png", truth)):
        image = Image.fromarray(labels.numpy())
        if palette:
            image.putpalette(torch.randperm(768).remainder(256).tolist())
        image.save(name)
    options = "--window-size", "whole", "--foreground", 1, "--classes", 3, "--ignore-index", 255, "--json"
    x, y = guess[5:], truth[5:]
    dice = [2 * ((x == label) & (y == label)).sum() / ((x == label).sum() + (y == label).sum()) for label in range(3)]
    close(json.loads(command("compare", "a.png", "b.png", "-m", "overlap", *options))["overlap"], sum(dice) / 3)


def test_a_threshold_on_colour_files_bears_on_their_luma(command, pair):
    x, y = ((image.float() * torch.tensor([0.299, 0.587, 0.114])[:, None, None]).sum(0) >= 100.5 for image in pair)
    printed = command("compare", "a.png", "b.png", "-m", "ape", "--threshold", 100.5, "--json")
    close(json.loads(printed)["ape"], torchsim.bilevel.ape(x, y))


def test_two_empty_masks_are_a_match(scores):
    write_image("a.png", torch.zeros(8, 8))
    assert scores("a.png", "a.png", "-m", "dice")["dice"] == 1
