from torchsim.cli import main
from torchsim.io import read_image


def test_the_demo_restores_the_image_and_draws(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr()
    assert "Denoising ..." in printed.err
    rows = {line[:15].strip(): line[15:].split() for line in printed.out.splitlines() if line}
    column = rows[""].index("ssim")
    assert float(rows["noise"][column]) < 0.6
    assert float(rows["noise, restored"][column]) > 0.99
    assert read_image("torchsim-demo.png")[:3].float().std() > 30
