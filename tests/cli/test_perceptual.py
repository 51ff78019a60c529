import json
import shutil

import pytest
import torch

import torchsim
from tests import trunks
from tests.helpers import close, noisy_pair
from torchsim import evaluate, io, metrics
from torchsim.cli import main
from torchsim.evaluate.diagnostics import doctor
from torchsim.perceptual import weights

NAMES = ["lpips", "dists", "wasserstein_distortion", "flip", "vif"]


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = [(255 * image).byte() for image in noisy_pair(2, 3, 61, 64)]
    for folder, batch in zip(("out", "truth"), images, strict=True):
        (tmp_path / folder).mkdir()
        for name, image in zip("ab", batch, strict=True):
            io.write_image(f"{folder}/{name}.png", image)
    return images


def test_a_table_has_each_column(pair, capsys):
    assert main(["compare", "out", "truth", "-m", *NAMES, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    close(
        [result["summary"][name]["mean"] for name in NAMES], [metrics.get(name)(*pair).mean() for name in NAMES], 1e-5
    )


def test_a_table_records_the_network(pair, tmp_path, capsys):
    assert main(["compare", "out", "truth", "-m", "lpips", "--json", "--table", "table.md"]) == 0
    assert json.loads(capsys.readouterr().out)["settings"]["options"]["lpips"] == {"net": "alex"}
    assert "lpips on AlexNet" in (tmp_path / "table.md").read_text("utf-8")


def test_luma_leaves_lpips_its_colours(pair):
    with pytest.warns(UserWarning, match="luma is not for lpips"):
        table = evaluate.compare_folders("out", "truth", ["lpips"], luma=True)
    close(list(table.column("lpips").values()), torchsim.lpips(*pair))


def test_a_comparisons_options_reach_lpips(pair):
    mask = torch.rand(61, 64) > 0.1
    io.write_image("mask.png", mask)
    table = evaluate.compare_folders("out", "truth", ["lpips"], options={"net": "vgg"}, masks="mask.png")
    close(list(table.column("lpips").values()), torchsim.lpips(*pair, net="vgg", mask=mask))
    assert table.settings["options"]["lpips"] == {"net": "vgg"}


def test_lpips_refuses_volumes(pair):
    with pytest.raises(ValueError, match="lpips has no form for volumes"):
        evaluate.compare_folders("out", "truth", ["lpips"], volume=True)


@pytest.mark.parametrize("name", ["lpips", "flip"])
def test_the_map_is_the_metrics_own(name, pair):
    assert main(["compare", "out/a.png", "truth/a.png", "-m", name, "--map", "map.png"]) == 0
    close(io.read_image("map.png") / 255, 1 - metrics.get(name).map(pair[0][0], pair[1][0]), 0.51 / 255)


def test_other_weights_at_the_same_path_are_scored_again(pair, random_trunks, tmp_path):
    path = shutil.copy(trunks.file_of("alex", random_trunks), tmp_path / "alex.pth")
    run = {"options": {"weights": path}, "output": "rows.csv"}
    first = evaluate.compare_folders("out", "truth", ["lpips"], **run)
    torch.save({key: -value for key, value in torch.load(path).items()}, path)
    with pytest.warns(UserWarning, match="scored again: 2"):
        assert evaluate.compare_folders("out", "truth", ["lpips"], resume=True, **run).rows != first.rows


@pytest.fixture
def _no_weights(tmp_path, monkeypatch):
    def refuse(network, path):
        raise FileNotFoundError(f"no {network.title}")

    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "empty"))
    monkeypatch.setattr(weights, "_download", refuse)


@pytest.mark.usefixtures("pair", "_no_weights")
def test_the_probe_seeks_no_weights():
    assert main(["probe", "out/a.png", "--size", "16"]) == 0


@pytest.mark.usefixtures("_no_weights")
def test_the_doctor_seeks_no_weights():
    assert {"FLIPLoss", "LPIPSLoss"} & dict(doctor._losses()).keys() == {"FLIPLoss"}


@pytest.mark.usefixtures("pair", "_no_weights")
def test_weights_are_sought_for_a_metric_that_is_named(capsys):
    assert main(["compare", "out", "truth", "-m", "lpips"]) == 1
    assert capsys.readouterr().err == "torchsim compare: no AlexNet\n"


def test_the_accumulators(pair):
    mean, metric = evaluate.Accumulator("lpips", net="vgg"), evaluate.as_torchmetric("lpips", net="vgg")
    for x, y in zip(*pair, strict=True):
        mean.update(x, y)
        metric.update(x, y)
    close([mean.compute(), metric.compute()], [torchsim.lpips(*pair, net="vgg").mean()] * 2)
