import re
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests.screens import dithered, plot, screenshot
from torchsim.evaluate import compare_folders
from torchsim.io import read_image
from torchsim.testing import assert_similar


@pytest.mark.parametrize("draw", [screenshot, lambda: screenshot(dark=True), plot])
def test_dither_passes(draw):
    assert_similar(dithered(draw()), draw())
    with pytest.raises(AssertionError, match="psnr is"):
        assert_similar(dithered(draw()), draw(), require=["ssim>0.5", "psnr>=60"])


@pytest.mark.parametrize(
    ("actual", "expected", "rows", "columns"),
    [
        (screenshot("1234.58"), screenshot(), (135, 160), (80, 105)),
        (screenshot("1234,56", dark=True), screenshot(dark=True), (135, 160), (70, 95)),
        (screenshot(icon=False), screenshot(), (5, 25), (365, 387)),
        (plot("tab:purple"), plot(), (25, 90), (55, 350)),
        (plot(bars="0.65"), plot(), (100, 220), (110, 300)),
    ],
    ids=["digit", "comma", "icon", "line", "bars"],
)
def test_a_small_fault_is_shown(actual, expected, rows, columns):
    with pytest.raises(AssertionError, match="worst_ssim is") as caught:
        assert_similar(dithered(actual), expected)
    row, column, path = re.search(r"row (\d+), column (\d+)\.\n.* are in (.*)", str(caught.value)).groups()
    assert (rows[0] <= int(row) <= rows[1], columns[0] <= int(column) <= columns[1]) == (True, True)
    assert read_image(path).shape == (3, 240, 3 * 400 + 8)


def test_every_kind_of_image_is_the_same(tmp_path):
    image = screenshot().convert("L")
    image.save(tmp_path / "page.png")
    pixels = np.array(image)
    kinds = [tmp_path / "page.png", str(tmp_path / "page.png"), image.convert("P"), image.convert("RGBA"), pixels / 255]
    kinds += [
        pixels.astype(">u2") * np.uint16(257),
        torch.tensor(pixels).expand(1, 3, -1, -1),
        pixels[::-1][::-1, :, None],
    ]
    for kind in kinds:
        assert_similar(kind, image, require="psnr>100", tolerance=0)


def test_alpha_counts_but_not_what_it_hides(tmp_path):
    clear, hidden = np.zeros((2, 5, 20, 4), np.uint8)
    hidden[..., 0] = 255
    assert_similar(hidden, clear)
    with pytest.raises(AssertionError):
        assert_similar(np.zeros((5, 20, 3), np.uint8), clear, picture=tmp_path / "new" / "shown.png")
    assert Path(tmp_path, "new", "shown.png").is_file()


def test_another_size_fails():
    page = torch.rand(20, 30)
    with pytest.raises(AssertionError, match="actual is 19×30, and expected is 20×30"):
        assert_similar(page[1:], page)


def test_nan_fails():
    page = torch.rand(20, 30)
    with pytest.raises(AssertionError, match="NaN"):
        assert_similar(page.where(page < 0.9, torch.nan), page)


def test_what_is_no_image_is_refused():
    with pytest.raises(TypeError, match="expected must be a path"):
        assert_similar(torch.rand(20, 30), [1])


def test_a_requirement_that_cannot_be_read_is_refused():
    page = torch.rand(20, 30)
    with pytest.raises(ValueError, match="cannot read the requirement"):
        assert_similar(page, page, require="ssim=1")


@pytest.mark.parametrize("colour", [(240, 240, 240), (200, 170, 230), (204, 200, 200)])
def test_a_change_of_flat_colour_fails(colour):
    page = np.full((60, 80, 3), 200, np.uint8)
    assert_similar(page + 3, page)
    with pytest.raises(AssertionError, match="a colour has moved"):
        assert_similar(np.full_like(page, colour), page)


@pytest.mark.parametrize("read", [str, Image.open])
def test_every_frame_counts(read, tmp_path):
    for name, levels in {"a": (255, 0), "b": (255, 128), "c": (255, 0, 255)}.items():
        first, *rest = [Image.new("L", (30, 20), level) for level in levels]
        first.save(tmp_path / f"{name}.gif", save_all=True, append_images=rest)
    assert_similar(read(tmp_path / "a.gif"), tmp_path / "a.gif")
    with pytest.raises(AssertionError, match="in frame 2"):
        assert_similar(read(tmp_path / "a.gif"), tmp_path / "b.gif")
    with pytest.raises(AssertionError, match="actual has 2, and expected 3"):
        assert_similar(read(tmp_path / "a.gif"), tmp_path / "c.gif")


def test_a_requirement_meets_the_true_score_of_the_colours():
    page = np.full((60, 80, 4), (250, 250, 250, 254), np.uint8)
    darker = page - np.uint8([10, 10, 10, 0])
    with pytest.raises(AssertionError, match=r"psnr is 28\.13"):  # 20 log10(255 / 10)
        assert_similar(darker[..., :3], page[..., :3], require="psnr>=28.5")
    with pytest.raises(AssertionError, match=r"psnr is 28\.13"):  # As the command has it, over mid-grey in 8 bits.
        assert_similar(darker, page, require="psnr>=28.5")


def test_a_turned_photograph_equals_itself(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    screenshot().save(tmp_path / "turned.png", exif=exif)
    assert_similar(tmp_path / "turned.png", Image.open(tmp_path / "turned.png"))


def test_what_would_turn_the_check_off_or_lose_the_baseline_is_refused(tmp_path):
    path = tmp_path / "base.png"
    screenshot().save(path)
    for options, message in [
        ({"tolerance": 2}, "try 2 / 255"),
        ({"require": []}, "nothing could fail"),
        ({"picture": path}, "would overwrite"),
        ({"picture": tmp_path / "shown"}, "extension"),
    ]:
        with pytest.raises(ValueError, match=message):
            assert_similar(screenshot(), path, **options)


@pytest.mark.parametrize("metric", ["psnr(data_range=255)", "psnr(data_range=(-255, 255))", "psnr(luma=True)", "flip"])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_requirement_gets_the_score_of_the_command(metric, mode, tmp_path):
    paths = tmp_path / "actual.png", tmp_path / "expected.png"
    for path, page in zip(paths, (screenshot(dark=True), screenshot()), strict=True):
        page.convert(mode).save(path)
    (score,) = compare_folders(*paths, [f"own={metric}"]).rows[0].scores.values()
    with pytest.raises(AssertionError, match="own is") as caught:
        assert_similar(*paths, require=f"own={metric}>100")
    assert float(re.search(r"own is (\S+),", str(caught.value))[1]) == pytest.approx(score, rel=1e-5)


def test_images_that_the_tolerance_would_swallow_are_refused():
    with pytest.raises(ValueError, match="data_range"):
        assert_similar(*torch.randint(256, (2, 20, 20)).to(torch.uint16))
