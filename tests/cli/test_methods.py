"""Several methods, as a paper's table has them."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import piq
import pytest
import scipy.stats
import torch
from PIL import Image
from torchvision.transforms.v2 import functional as vision

import torchsim
from tests.helpers import SAMPLES, close, photograph
from torchsim import metrics
from torchsim.evaluate import Row, Standings, Table, compare_folders, compare_methods
from torchsim.evaluate.preprocess import runs
from torchsim.evaluate.run import scoring
from torchsim.io import read_image, read_pair, write_image

NAMES = ["one/cat", "one/dog", "one/eel", "two/fox", "two/gnu"]


@pytest.fixture(autouse=True)
def _folders(command, monkeypatch):
    monkeypatch.setattr(metrics, "_TABLE", dict(metrics._TABLE))
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in NAMES:
        truth = torch.rand(3, 24, 26)
        for folder, suffix, noise in (("HR", "_HR", 0), ("A", "_a_x4", 0.1), ("B_2", "", 0.05)):
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            write_image(f"{folder}/{name}{suffix}.png", truth + noise * torch.randn_like(truth))


def direct(function, folder, names=NAMES):
    pairs = [read_pair(next(Path(folder).glob(f"{name}*")), f"HR/{name}_HR.png") for name in names]
    return np.array([float(function(x[None] / 255, y[None] / 255)) for x, y in pairs])


def test_the_published_figures_of_rcan(command, data):
    folders = [data / "set5_x4" / name for name in ("RCAN", "RCANplus", "HR")]
    printed = command("compare", *folders, "--luma", "--crop", 4, "--device", "cpu")  # These are to float32's last bit.
    rows = {line.split()[0]: line.replace("*", "").split()[2:] for line in printed.splitlines()[1:3]}
    close(list(map(float, rows["RCAN"] + rows["RCANplus"])), [0.900241, 32.633562, 0.901322, 32.732010], 2.1e-6)
    assert "NAME_RCAN_x4 were paired with NAME_HR_x4" in command.said[0]


def test_means_by_subfolder_the_best_and_the_paired_interval(command, monkeypatch):
    opened, stream = [], runs.stream_pictures
    monkeypatch.setattr(runs, "stream_pictures", lambda path, reading: opened.append(path) or stream(path, reading))
    groups = json.loads(command("compare", "-m", "psnr,ssim_distance", "A", "B_2", "HR", "--json"))["groups"]
    assert len(opened) == len(set(opened)) == 15
    a, b = direct(torchsim.psnr, "A"), direct(torchsim.psnr, "B_2")
    close(groups["one"]["psnr"]["means"]["A"], a[:3].mean(), 1e-5)
    close(groups["(mean of folders)"]["psnr"]["means"]["B_2"], (b[:3].mean() + b[3:].mean()) / 2, 1e-5)
    assert [found["best"] for found in groups["(all images)"].values()] == [["B_2"]] * 2
    (difference,) = groups["(all images)"]["psnr"]["differences"]
    close([difference["low"], difference["high"]], scipy.stats.ttest_rel(b, a).confidence_interval(), 1e-5)


def test_all_methods_are_judged_on_the_same_images(command):
    Path("A/one/dog_a_x4.png").unlink()
    shutil.copy("HR/two/fox_HR.png", "B_2/two/fox.png")
    printed = command("compare", "A", "B_2", "HR", "-m", "psnr")
    assert f"{direct(torchsim.psnr, 'B_2', ['one/cat', 'one/eel']).mean():.4f}"[:-1] in printed
    for line in ("without a partner: 1", "has no score: 1 of 5", "psnr is that of the mean error for every method"):
        assert line in printed
    assert command.said[-1] == "HR/one/dog_HR.png has no partner for A"
    assert "1 file has no partner: HR/one/dog_HR.png" in command("compare", "A", "B_2", "HR", "--strict", code=1)
    assert json.loads(command("compare", "A", "HR", "--json"))["unpaired"] == 1
    one = json.loads(command("compare", "B_2", "HR", "--json"))
    assert one["equal"] == {"psnr": 1}
    close(
        one["summary"]["psnr"]["mean"],
        -10 * np.log10((10 ** (-np.delete(direct(torchsim.psnr, "B_2"), 3) / 10)).sum() / 5),
        1e-5,
    )


def test_markdown_latex_and_rows_keep_their_forms():
    def table(*scores):
        return Table(
            ["psnr"], [Row(f"{name}.png", {"psnr": s}, None) for name, s in zip("ab", scores, strict=True)], []
        )

    settings = {"torchsim": "0.1.0", "target": "HR", "luma": True, "crop": 4, "options": {"psnr": {}}}
    standings = Standings({"ours_v2": table(30.5, 32.25), "a|b & 5%": table(29.5, 31.125)}, settings)
    for name in ("methods-v1.md", "methods-v1.tex"):
        standings.save(name)
        assert Path(name).read_text("utf-8") == (SAMPLES / name).read_text("utf-8")
    for name in ("methods-v1.csv", "methods-v1.jsonl"):
        loaded = Table.load(SAMPLES / name)
        standings.save(name)
        assert Table.load(name) == loaded
        assert (loaded.column("psnr")["ours_v2/b.png"], loaded.settings) == (32.25, settings)


def test_resuming_scores_only_what_has_changed(command, monkeypatch):
    command("compare", "A", "B_2", "HR", "-o", "out.csv", "--table", "out.md")
    write_image("A/one/cat_a_x4.png", torch.rand(3, 24, 26))
    sizes, call = [], scoring._call
    monkeypatch.setattr(scoring, "_call", lambda *args: sizes.append(len(args[2].input)) or call(*args))
    command("compare", "A", "B_2", "HR", "-o", "out.csv", "--resume")
    assert sizes == [1, 1]
    close(Table.load("out.csv").column("ssim")["A/one/cat_HR.png"], direct(torchsim.ssim, "A")[0])
    assert "it has sizes None" in command("compare", "A", "B_2", "HR", "-o", "out.csv", "--resume", "--modcrop", code=1)


def test_ctrl_c_mentions_resume(command, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(scoring, "_call", interrupt)
    assert "add --resume" in command("compare", "A", "HR", "-o", "out.csv", code=130)


def test_inputs_and_references_in_one_folder(command):
    for name in NAMES:
        shutil.copy(f"B_2/{name}.png", f"HR/{name}_noisy.png")
    found = json.loads(
        command("compare", "HR", "HR", "--pattern", "{name}_noisy", "--target-pattern", "{name}_HR", "--json")
    )
    assert found["unpaired"] == 0
    close(found["summary"]["ssim"]["mean"], direct(torchsim.ssim, "B_2").mean())


def test_sizes_that_differ(command):
    truth = read_image("HR/one/cat_HR.png")
    small = vision.resize(truth.float(), [12, 13], vision.InterpolationMode.BICUBIC).round().clamp(0, 255).byte()
    enlarged = np.array(Image.fromarray(small.permute(1, 2, 0).numpy()).resize((26, 24), Image.Resampling.BICUBIC))
    write_image("cut.png", truth[:, :23, :24])
    write_image("small.png", small)

    def psnr(*words):
        return float(json.loads(command("compare", *words, "-m", "psnr", "--json"))["psnr"])

    assert "--modcrop or --resize" in command("compare", "cut.png", "HR/one/cat_HR.png", code=1)
    assert psnr("cut.png", "HR/one/cat_HR.png", "--modcrop") == float("inf")
    assert psnr("small.png", "HR/one/cat_HR.png", "--resize-target") == float("inf")
    close(
        psnr("small.png", "HR/one/cat_HR.png", "--resize"),
        torchsim.psnr(torch.tensor(enlarged).movedim(2, 0), truth),
        0.02,
    )
    for pair in (("small.png", "HR/one/cat_HR.png"), ("HR/one/cat_HR.png", "cut.png")):
        assert "only drops" in command("compare", *pair, "--modcrop", code=1)


def test_a_folder_of_masks(command):
    mask = torch.rand(24, 26) > 0.4
    for name in NAMES[1:]:
        Path("masks", name).parent.mkdir(parents=True, exist_ok=True)
        write_image(f"masks/{name}_mask.png", (mask * (name != "two/gnu")).byte()[None])
    with pytest.warns(UserWarning, match="paired"):
        rows = compare_folders("A", "HR", masks="masks", crop=1).rows
    expected = direct(lambda x, y: torchsim.ssim(x, y, mask=mask, crop=1), "A")
    close([row.scores["ssim"] for row in rows[1:4]], expected[1:4])
    assert "has no mask" in rows[0].error
    assert rows[4][1:] == ({}, None)
    assert "stsim takes no mask" in command("compare", "A", "HR", "--masks", "masks", "-m", "stsim", code=1)


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
def test_exif_rotation_can_be_ignored(command, suffix):
    image, exif = Image.open("HR/one/cat_HR.png"), Image.Exif()
    exif[274] = 6
    image.save(f"plain.{suffix}")
    image.save(f"turned.{suffix}", exif=exif)
    assert "26×24" in command("compare", f"turned.{suffix}", f"plain.{suffix}", code=1)
    assert "inf" in command("compare", f"turned.{suffix}", f"plain.{suffix}", "--ignore-rotation")


def test_other_peoples_metrics(command):
    Path("mine.py").write_text("def worst(x, y):\n    assert x.ndim == 4\n    return (x - y).abs().max().item()\n")
    names = "piq:gmsd,L1=torch.nn:L1Loss,mine:worst,torchmetrics.image:PeakSignalNoiseRatio"
    found = json.loads(command("compare", "-m", names, "psnr", "A", "B_2", "HR", "--json"))["groups"]["(all images)"]
    assert [each["best"] for each in found.values()] == [["B_2"]] * 5
    close(found["piq:gmsd"]["means"]["A"], direct(piq.gmsd, "A").mean())
    close(found["L1"]["means"]["A"], direct(torch.nn.L1Loss(), "A").mean())
    close(found["torchmetrics.image:PeakSignalNoiseRatio"]["means"]["A"], found["psnr"]["means"]["A"], 1e-4)
    assert "cannot load piq:nothing" in command("compare", "A", "HR", "-m", "piq:nothing", code=1)
    assert "one number" in command("compare", "A", "HR", "-m", "torch:sub", code=1)


def test_registering_in_python():
    def lpips_like(x, y, normalize=False):
        return (x - y).abs().mean() * (2 if normalize else 1)

    x, y = read_pair("A/one/cat_a_x4.png", "HR/one/cat_HR.png")
    close(metrics.register("mine", lpips_like)(x, y), 2 * (x / 255 - y / 255).abs().mean())
    metrics.register("mine", piq.SSIMLoss(), higher_is_better=False)
    with pytest.warns(UserWarning, match="paired"):
        standings = compare_methods({"a": "A", "b": "B_2"}, "HR", ["mine", "ssim"], workers=2, batch_size=2)
    close(standings.means("mine")["a"], 1 - standings.means("ssim")["a"], 1e-5)
    with pytest.raises(ValueError, match="taken"):
        metrics.register("ssim", piq.ssim)
    with pytest.raises(ValueError, match="cannot tell whether"):
        metrics.register("blind", lambda x, y: 0)


def test_a_config_imports_nothing_unless_it_is_allowed(command):
    Path("planted.py").write_text("open('ran', 'w').close()\nfrom torch.nn import L1Loss\n")
    Path("run.toml").write_text(
        'experiment = "compare"\ntarget = "HR"\nmetrics = ["planted:L1Loss"]\n[methods]\na = "A"\nb = "B_2"'
    )
    assert "--allow-imports" in command("run", "run.toml", code=1)
    assert not Path("ran").exists()
    assert f"{direct(torch.nn.L1Loss(), 'A').mean():.6f}" in command("run", "run.toml", "--allow-imports")


@pytest.mark.parametrize(
    "words", ["-m ssim,psnr A HR", "-m ssim psnr A HR", "A -m ssim -m psnr HR", "A HR --metric ssim, psnr"]
)
def test_metrics_stand_anywhere(command, words):
    assert command("compare", *words.split()) == command("compare", "A", "HR")


def test_the_report_is_small_and_whole(command):
    image = torch.nn.functional.interpolate(photograph("astronaut"), (900, 900))[0]
    for name in NAMES:
        for path, noise in ((f"HR/{name}_HR", 0), (f"A/{name}_a_x4", 0.1), (f"B_2/{name}", 0.05)):
            Path(f"{path}.png").unlink()
            write_image(f"{path}.bmp", image + noise * torch.randn_like(image))
    command("compare", "A", "B_2", "HR", "--crop", 4, "--report", "page.html")
    page = Path("page.html").read_text("utf-8")
    assert len(page) < 2e6
    assert page.count("<img") == 2 + 5 * 6
    assert all(text in page for text in (f"torchsim {torchsim.__version__}", "crop 4", "linear-gradient", "aria-sort"))
