from pathlib import Path

import pytest

from tests.helpers import photograph
from torchsim import psnr
from torchsim.io import read_image, write_image


@pytest.mark.parametrize("codec", ["fractal", "mtc"])
def test_there_and_back(command, codec):
    write_image("in.png", photograph("astronaut")[0, :, :100, 150:270])
    printed = command("encode", "in.png", "out.bin", "--codec", codec, "--bpp", 1, "--plot", "blocks.png")
    assert f"{Path('out.bin').stat().st_size:,} bytes" in printed
    assert Path("out.bin").stat().st_size <= 1500
    command("decode", "out.bin", "back.png")
    assert f"PSNR {psnr(read_image('back.png'), read_image('in.png')):.2f}" in printed
    assert read_image("blocks.png").shape[-1] == 1200
    assert "not a stream" in command("decode", "in.png", "back.png", code=1)
    assert "not both" in command("encode", "in.png", "out.bin", "--codec", codec, "--bpp", 1, "--quality", 5, code=1)
