"""Columns of the input alone, scores of whole sets, joined labels, rounding, and baselines."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import close, run_on_ranks
from torchsim.cli import main
from torchsim.evaluate import Table, compare_dataset, compare_folders, compare_methods
from torchsim.io import read_image, write_image
from torchsim.testing import assert_similar

OTHERS = """
import torch
from torchmetrics.image.fid import FrechetInceptionDistance

def spread(image, power=1):
    return image.std() ** power

class Brightness(torch.nn.Module):
    lower_better = True
    def forward(self, image):
        return image.mean()

def create_metric(metric_name, as_loss=False):
    return {"brightness": Brightness}[metric_name]()

class Means(torch.nn.Module):
    num_features = 3
    def forward(self, images):
        return images.mean((2, 3))

def fid():
    return FrechetInceptionDistance(feature=Means(), normalize=True)
"""


def write(path, image):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_image(path, torch.as_tensor(image))


@pytest.fixture
def folders(monkeypatch):
    pytest.importorskip("torchmetrics")
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("others.py").write_text(OTHERS)
    for folder, scale in (("A", 0.5), ("B", 0.9), ("GT", 1)):
        for index in range(12):
            write(f"{folder}/{'cats' if index < 6 else 'dogs'}/{index}.png", scale * torch.rand(3, 16, 16))
    yield
    sys.modules.pop("others", None)


def images(folder):
    return torch.stack([read_image(path) for path in sorted(Path(folder).rglob("*.png"))]) / 255


def frechet(method, truth):
    import scipy.linalg

    x, y = [images(folder).double().mean((2, 3)).numpy() for folder in (method, truth)]
    a, b = np.cov(x.T), np.cov(y.T)
    return np.sum((x.mean(0) - y.mean(0)) ** 2) + np.trace(a + b - 2 * scipy.linalg.sqrtm(a @ b).real)


def test_a_single_column_needs_no_reference(command, folders):
    found = json.loads(command("compare", "A", "--single", "S=others:spread(power=2)", "--json", "-o", "rows.csv"))
    close(found["summary"]["S"]["mean"], images("A").var((1, 2, 3)).mean())
    assert len(Table.load("rows.csv").column("S")) == 12


def test_with_only_single_columns_every_path_is_a_method(scores, folders):
    found = scores("--single", 'L=others:create_metric("brightness")', "A", "B")["groups"]["(all images)"]["L"]
    close(list(found["means"].values()), [images("A").mean(), images("B").mean()])
    assert found["best"] == ["A"]


def test_a_single_column_of_one_file(scores, folders):
    close(scores("A/cats/0.png", "--single", "L=others:Brightness")["L"], images("A")[0].mean())


def test_a_single_column_sees_the_input_before_it_is_resized(folders):
    write("small/cats/0.png", torch.rand(3, 8, 8))
    single = {"S": lambda image: image.std()}
    (row,) = compare_folders("small", "GT", ["psnr"], single=single, sizes="resize").rows
    close(row.scores["S"], images("small").std())


def test_a_dataset_of_lone_images_has_single_columns():
    table = compare_dataset([torch.full((8, 8), 0.25)], [], single={"peak": torch.max})
    assert table.column("peak") == {"0": 0.25}


def test_a_pair_metric_still_needs_its_reference(command, folders):
    with pytest.raises(SystemExit, match="2"):
        command("compare", "A", "-m", "psnr", "--single", "others:spread")


def test_a_set_score_is_of_each_method_and_subfolder(command, scores, folders):
    groups = scores("A", "B", "GT", "-m", "psnr", "--set", "FID=others:fid", "--paper", "t.md")["groups"]
    close(list(groups["(all images)"]["FID"]["means"].values()), [frechet("A", "GT"), frechet("B", "GT")])
    close(groups["dogs"]["FID"]["means"]["B"], frechet("B/dogs", "GT/dogs"))
    assert groups["cats"]["FID"]["best"] == ["B"]
    assert "dogs FID ↓" in Path("t.md").read_text("utf-8")


def test_a_set_score_alone_needs_no_partners(scores, folders):
    for path in Path("A").rglob("*.png"):
        path.rename(path.with_stem(f"sample{int(path.stem) + 50}"))
    Path("GT/cats/0.png").unlink()
    close(scores("A", "GT", "--set", "FID=others:fid")["sets"]["FID"], frechet("A", "GT"))


def test_a_set_score_after_resuming_is_of_all_images(command, folders):
    words = "compare", "A", "GT", "-m", "psnr", "--set", "FID=others:fid", "-o", "rows.csv"
    command(*words)
    write("A/cats/0.png", torch.rand(3, 16, 16))
    command(*words, "--resume")
    close(Table.load("rows.csv").set_scores["FID"]["(all images)"], frechet("A", "GT"))


def test_a_set_score_is_the_same_across_ranks(folders):
    printed = run_on_ranks(2, "compare", "A", "GT", "-m", "psnr", "--set", "FID=others:fid", "--json")
    close(json.loads(printed)["sets"]["FID"], frechet("A", "GT"))


def test_a_set_score_can_be_required(command, folders):
    assert "FID is" in command("compare", "A", "GT", "--set", "FID=others:fid", "--require", "FID<0.01", code=3)


def test_python_takes_an_object_for_a_set_score_and_leaves_it_as_it_was(folders):
    sys.path.append(os.getcwd())
    metric = pytest.importorskip("others").fid()
    close(compare_methods(["A"], "GT", [], sets={"FID": metric}).means("FID")["A"], frechet("A", "GT"))
    pairs = list(zip(images("B"), images("GT"), strict=True))
    close(compare_dataset(pairs, sets={"FID": metric}).set_scores["FID"]["(all images)"], frechet("B", "GT"))
    assert metric.real_features_num_samples == 0


@pytest.mark.parametrize("key", ["single", "sets"])
def test_a_config_imports_these_only_if_that_is_allowed(command, folders, key):
    name = "others:fid" if key == "sets" else "others:spread"
    Path("c.toml").write_text(f'experiment = "compare"\ninput = "A"\ntarget = "GT"\n{key} = ["own={name}"]')
    assert "--allow-imports" in command("run", "c.toml", code=1)
    assert "own" in command("run", "c.toml", "--allow-imports")


@pytest.fixture
def labels():
    x, y = np.random.default_rng(0).choice(np.uint8([0, 1, 2, 4]), (2, 16, 16))
    write("x/a.png", x), write("y/a.png", y)
    return x, y


def dice(x, y):
    return 2 * (x & y).sum() / (x.sum() + y.sum())


def test_regions_join_labels(scores, labels):
    found = scores("-m", "dice", "--region", "whole=1,2,4", "core=1,4", "x/a.png", "y/a.png")
    whole, core = [dice(*(np.isin(own, joined) for own in labels)) for joined in ((1, 2, 4), (1, 4))]
    close([found["dice[whole]"], found["dice[core]"], found["dice"]], [whole, core, (whole + core) / 2])


def test_regions_leave_out_ignored_pixels_and_are_stored_by_name(labels):
    options = {"ignore_index": 2}
    compare_folders("x", "y", ["dice"], regions={"core": [1, 4]}, options=options, output="rows.csv")
    expected = dice(*(np.isin(own, (1, 4)) & (labels[1] != 2) for own in labels))
    close(Table.load("rows.csv").by_class("dice")["core"].pooled, expected)


def test_no_background_leaves_out_class_zero(scores, labels):
    found = scores("x/a.png", "y/a.png", "-m", "dice", "--classes", 5, "--no-background")
    close(found["dice"], np.mean([dice(*(own == label for own in labels)) for label in (1, 2, 4)]))


@pytest.mark.parametrize("white", [1, 255])
def test_round_gives_the_score_of_the_saved_image(scores, white):
    truth = torch.rand(3, 32, 32)
    output = truth + 0.05 * torch.randn_like(truth)
    write("truth.png", truth), write("saved.png", output), write("raw.npy", white * output)
    words = ["--luma", "--crop", 2, *["--data-range", 255] * (white > 1)]
    rounded, saved = scores("raw.npy", "truth.png", "--round", *words), scores("saved.png", "truth.png", *words)
    close([rounded["psnr"], rounded["ssim"]], [saved["psnr"], saved["ssim"]], 1e-5)


def test_a_missing_baseline_says_how_to_write_it():
    with pytest.raises(FileNotFoundError, match="TORCHSIM_UPDATE_BASELINES=1"):
        assert_similar(torch.rand(16, 16), "base/page.png")


@pytest.mark.parametrize("shape", [(16, 16), (3, 16, 16), (4, 16, 16)])
@pytest.mark.parametrize("name", ["base/page.png", "page.tif"])
def test_one_setting_writes_and_renews_baselines(monkeypatch, shape, name):
    for image in torch.rand(2, *shape):
        with monkeypatch.context() as patch:
            patch.setenv("TORCHSIM_UPDATE_BASELINES", "1")
            assert_similar(image, name)
        assert_similar(image, name)
    with pytest.raises(AssertionError, match="TORCHSIM_UPDATE_BASELINES"):
        assert_similar(1 - image, name)


def test_a_baseline_that_passes_is_not_renewed():
    page = np.full((16, 16, 3), 200, np.uint8)
    assert_similar(page, "page.png", update=True)
    assert_similar(page + 1, "page.png", update=True)
    assert read_image("page.png").max() == 200


@pytest.mark.parametrize("image", [np.full((16, 16, 3), np.nan), np.full((16, 16, 3), 200.0)])
def test_a_baseline_is_not_replaced_by_one_that_would_fail(image):
    write("page.png", torch.rand(3, 16, 16))
    before = Path("page.png").read_bytes()
    for name in ("page.png", "new.png"):
        with pytest.raises((AssertionError, ValueError), match=r"NaN|data_range"):
            assert_similar(image, name, update=True)
    assert Path("page.png").read_bytes() == before
    assert not Path("new.png").exists()


def test_a_damaged_baseline_is_renewed():
    Path("page.png").write_bytes(b"\x89PNG")
    image = torch.rand(3, 16, 16)
    assert_similar(image, "page.png", update=True)
    assert_similar(image, "page.png")


def test_a_baseline_of_floats_on_their_own_range_needs_a_format_that_keeps_them():
    image = 2 * torch.rand(3, 16, 16) - 1
    with pytest.raises(ValueError, match=r"page\.png.*use \.tif"):
        assert_similar(image, "page.png", data_range=(-1, 1), update=True)
    assert_similar(image, "page.tif", data_range=(-1, 1), update=True)


def test_paired_methods_get_set_scores_of_the_same_images(scores, folders):
    Path("B/dogs/7.png").unlink()
    found = scores("A", "B", "GT", "-m", "psnr", "--set", "FID=others:fid")["groups"]["(all images)"]["FID"]
    Path("A/dogs/7.png").unlink(), Path("GT/dogs/7.png").unlink()
    close(list(found["means"].values()), [frechet("A", "GT"), frechet("B", "GT")])
    assert found["count"] == 11


def test_a_set_score_is_of_the_chosen_frames(scores, folders):
    frames = images("GT").numpy()
    np.save("late.npy", frames[1:]), np.save("early.npy", frames[:-1])
    words = "--input-frames", "2:", "--target-frames", ":10", "--axes", "FCHW"
    assert abs(scores("early.npy", "late.npy", "--set", "FID=others:fid", *words)["sets"]["FID"]) < 1e-8


def test_sets_in_unlike_subfolders_get_one_score_and_their_own_count(command, folders):
    printed = command("compare", "A", "B/cats", "GT/dogs", "--set", "FID=others:fid", "--paper", "t.md")
    assert [line.split()[:2] for line in printed.splitlines()[1:3]] == [["A", "12"], ["cats", "6"]]
    assert f"{frechet('A', 'GT/dogs'):.4f}" in Path("t.md").read_text("utf-8")


def test_a_subfolder_too_small_for_a_set_score_costs_only_its_own(command, scores, folders):
    write("A/stray.png", torch.rand(3, 16, 16)), write("GT/stray.png", torch.rand(3, 16, 16))
    close(scores("A", "GT", "--set", "FID=others:fid")["sets"]["FID"], frechet("A", "GT"))
    assert "the subfolder . has no FID" in command.said[0]


def test_a_set_score_says_that_it_takes_no_luma(command, folders):
    command("compare", "A", "GT", "--set", "FID=others:fid", "--luma")
    assert "luma is not for FID" in command.said[0]


def test_a_set_score_that_fails_is_counted_by_method(command, folders):
    words = "compare", "A", "GT", "--set", "FID=others:fid", "--require", "FID<0.01"
    assert "1 of 1 methods fail" in command(*words, code=3)


@pytest.mark.parametrize("shape", [(3, 16, 16), (1, 16, 16), (16, 16)])
def test_the_channels_of_a_lone_image_are_not_taken_for_a_pair(shape):
    (row,) = compare_dataset([torch.rand(shape)], ["psnr"]).rows
    assert "one image" in row.error


@pytest.mark.parametrize("side", [0, 1])
def test_round_holds_beside_nan_that_is_masked_out(scores, side):
    mask = torch.arange(16).expand(16, 16) < 8
    truth = torch.rand(16, 16)
    write("mask.png", mask), write("truth.png", truth), write("saved.png", truth + 0.01)
    write("raw.npy", (truth + 0.01).where(mask, torch.nan))
    rounded, saved = [
        scores(*[name, "truth.png"][:: -1 if side else 1], "-m", "psnr", "--masks", "mask.png", "--round")["psnr"]
        for name in ("raw.npy", "saved.png")
    ]
    close(rounded, saved, 1e-5)


def test_round_does_not_hide_whole_numbers_beyond_the_range(command):
    write("a.png", torch.full((16, 16), 200, dtype=torch.uint8))
    command("compare", "a.png", "a.png", "--round", "--data-range", 100)
    assert "values lie outside 0 to 100" in command.said[0]


def test_no_table_is_printed_if_every_pair_fails(capsys):
    write("x/a.png", torch.rand(16, 16)), write("y/a.png", torch.rand(20, 20))
    assert main(["compare", "x", "y"]) == 1
    assert capsys.readouterr().out == ""


def test_two_files_get_a_set_score_beside_their_other_columns(scores, folders):
    np.save("a.npy", images("A").numpy()), np.save("gt.npy", images("GT").numpy())
    found = scores("a.npy", "gt.npy", "--axes", "FCHW", "-m", "psnr", "--set", "FID=others:fid")
    close(found["sets"]["FID"], frechet("A", "GT"))


def test_a_caption_gives_the_options_of_a_set_score(command, folders):
    Path("others.py").write_text(OTHERS + "\ndef fid_of(feature):\n    return fid()")
    assert "others:fid_of(feature=64)" in command("compare", "A", "B", "GT", "--set", "FID=others:fid_of(feature=64)")


def test_no_background_needs_a_score_of_segmentations(command, labels):
    assert "such as dice" in command("compare", "x", "y", "--no-background", code=1)
