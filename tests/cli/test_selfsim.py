import json

import torch

import torchsim
from tests.helpers import SAMPLES, close, photograph
from torchsim.io import read_image, write_image


def test_table_and_figure(command):
    write_image("a.png", photograph("astronaut")[..., :64, 200:280])
    lines = [line.split() for line in command("selfsim", "a.png", "--plot", "out.png").splitlines()]
    assert len(lines) == 9
    assert lines[3][:3] == ["3", "affine", "rmse"]
    close([float(cell) for cell in lines[3][3:]], torchsim.self_similarity(read_image("a.png"))[:3], 1e-4)
    assert read_image("out.png").shape[-1] == 1500
    options = "--wavelet", "db2", "--source", "a.png", "--samples", 100, "--json"
    assert [row["case"] for row in json.loads(command("selfsim", "a.png", *options))["results"]] == [1, 3, 4] * 2


def test_json_keeps_its_stored_form(command):
    write_image("a.png", torch.zeros(16, 16))
    assert json.loads(command("selfsim", "a.png", "--json")) == json.loads((SAMPLES / "selfsim-v1.json").read_text())
    assert "smaller than a block" in command("selfsim", "a.png", "--block", 32, code=1)
