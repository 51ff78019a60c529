"""Labels and options for each metric."""

import json
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim
from tests.helpers import close, noisy_pair
from torchsim import evaluate, io
from torchsim.cli import main
from torchsim.evaluate.columns import parse_metric, split_list

PLUG_IN = """
class Scaled:
    higher_is_better = False
    def __init__(self, factor):
        self.factor = factor
    def __call__(self, x, y):
        return self.factor * (x - y).abs().mean()

def power(x, y, exponent=1):
    return (x - y).abs().pow(exponent).mean()
"""


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("own_columns.py").write_text(PLUG_IN)
    images = [(255 * image).byte() for image in noisy_pair(3, 40, 44)]
    for folder, image in zip(("out", "truth"), images, strict=True):
        Path(folder).mkdir()
        io.write_image(f"{folder}/a.png", image)
    return images


def scores(capsys, *words):
    assert main(["compare", *words, "out/a.png", "truth/a.png", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_columns_of_one_metric_stay_apart(pair, capsys):
    spelt = "ssim(luma=True,crop=4),small=ssim(window_size=3, sigma=0.5)", "gs=lpips(net='vgg', data_range=(-255, 255))"
    found = scores(capsys, "--crop", "1", "--window-size", "9", "-m", "ssim", "lpips", *spelt)
    x, y = (image[:, 1:-1, 1:-1] for image in pair)
    expected = {
        "ssim": torchsim.ssim(x, y, window_size=9),
        "ssim(luma=True, crop=4)": torchsim.ssim(*pair, luma=True, crop=4, window_size=9),
        "small": torchsim.ssim(x, y, window_size=3, sigma=0.5),
        "lpips": torchsim.lpips(x, y),
        "gs": torchsim.lpips(x / 255, y / 255, net="vgg", data_range=(-1, 1)),
    }
    close([found[label] for label in expected], list(expected.values()))
    assert found["settings"]["columns"]["small"] == {"metric": "ssim", "options": {"window_size": 3, "sigma": 0.5}}


def test_plug_ins_take_options_too(pair, capsys):
    found = scores(capsys, "-m", "a=own_columns:Scaled(factor=3)", "own_columns:power(exponent=2, crop=2)")
    errors = (pair[0] / 255 - pair[1] / 255).abs()
    close(
        [found["a"], found["own_columns:power(exponent=2, crop=2)"]],
        [3 * errors.mean(), errors[:, 2:-2, 2:-2].square().mean()],
    )


def test_a_config_and_python_take_the_same_text_and_a_file_keeps_it(pair):
    Path("run.toml").write_text(
        """experiment = "compare"\ninput = "out"\ntarget = "truth"\noutput = "rows.csv"\n"""
        """metrics = ["psnr(luma=true, crop=2)", 'a:b=ssim(preset="kornia")']\n"""
    )
    assert main(["run", "run.toml"]) == 0
    table = evaluate.Table.load("rows.csv")
    assert table.metrics == ["psnr(luma=True, crop=2)", "a:b"]
    assert table.name_of("a:b") == "ssim"
    close(table.summary("a:b").mean, torchsim.ssim(*pair, preset="kornia"))
    with pytest.raises(ValueError, match="cannot resume"):
        evaluate.compare_folders("out", "truth", [table.metrics[0], "a:b=ssim(crop=1)"], output="rows.csv", resume=True)
    with pytest.raises(ValueError, match="own_columns:power"):
        evaluate.compare_folders("out", "truth", ["own_columns:power"])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["ssim(crop=__import__('os').getpid())"], "crop must be a number"),
        (["lpips(net=vgg)"], 'such as net="vgg"'),
        (["ssim(4)"], r"\(name=value"),
        (["ssim(crop=1)(crop=2)"], r"\(name=value"),
        (["ssim(crop=1) # (x)"], r"\(name=value"),
        (["ssim(crop=1, crop=2)"], "only once"),
        (["ssim(crop=1"], "LABEL="),
        (["lpips(net=“vgg”)"], "it holds"),
        (["ssim(windowsize=3)"], "did you mean window_size"),
        (["ssim(window_size=0)"], r"ssim\(window_size=0\): window_size"),
        (["psnr(crop=None)"], "crop must be an integer"),
        (["wasserstein_distortion(sigma='m.png')"], "sigma must be a number"),
        (["dice(include_background='False')"], "True or False"),
        (["dice(classes=3, foreground=0)"], "foreground is for masks"),
        (["ssim(luma='no')"], "luma must be"),
        (["ssim(data_range='wide')"], "data_range"),
        (["a=ssim", "a=psnr"], "two different metrics have the label 'a'"),
        (["psnr=ssim"], "'psnr' is taken"),
        (["error=ssim"], "'error' is taken"),
    ],
)
def test_mistakes_are_named_before_any_work(names, message):
    with pytest.raises(ValueError, match=message):
        evaluate.compare_dataset([(torch.zeros(16, 16),) * 2], names)


WORDS = st.text("ab ,()=#\\:", max_size=6)


@given(st.dictionaries(st.sampled_from(["a", "b_c"]), st.one_of(st.integers(), st.booleans(), WORDS), min_size=1))
def test_any_literals_are_read_back(options):
    listed = ", ".join(
        f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}" for name, value in options.items()
    )
    first, second = split_list(f"x=ssim({listed}), psnr")
    assert (parse_metric(first), second) == (("x", "ssim", options, ()), "psnr")
