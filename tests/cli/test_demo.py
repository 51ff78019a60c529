import re

import pytest
import torch

from torchsim.cli import demo, main
from torchsim.io import read_image


def test_the_demo_restores_the_image_and_draws(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr()
    assert "Denoising ..." in printed.err
    rows = {line[:15].strip(): line[15:].split() for line in printed.out.splitlines() if line}
    column = rows[""].index("ssim")
    assert float(rows["noise"][column]) < 0.6
    assert float(rows["noise, restored"][column]) > 0.99
    assert float(re.search(r"One step .*: (\S+) ms on ", printed.out)[1]) > 0
    assert read_image("torchsim-demo.png")[:3].float().std() > 30


def test_the_demo_takes_the_best_device(monkeypatch):
    def stop(label, image, original):
        raise SystemExit(f"{image.device} {original.device}")

    monkeypatch.setattr(demo, "choose_device", lambda asked: torch.device(asked or "meta"))
    monkeypatch.setattr(demo, "_scores", stop)
    with pytest.raises(SystemExit, match="meta meta"):
        main(["demo"])
