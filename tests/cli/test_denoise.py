import pytest
import torch

from tests.helpers import close, photograph
from torchsim import nl_means, nl_regression, psnr
from torchsim.cli import main
from torchsim.io import read_image, write_image


@pytest.mark.parametrize(
    ("dtype", "white", "suffix"), [(torch.uint8, 255, "png"), (torch.uint16, 65535, "png"), (torch.float32, 1, "tif")]
)
def test_depth_and_alpha_are_kept(command, dtype, white, suffix):
    clean = photograph("chelsea")[0, :, :64, :80]
    noisy = torch.cat([clean + 0.05 * torch.randn_like(clean), torch.rand(1, 64, 80)]).clamp(0, 1)
    write_image(f"in.{suffix}", (noisy * white).to(dtype))
    printed = command("denoise", f"in.{suffix}", f"out.{suffix}")
    assert float(printed.split()[3]) / white == pytest.approx(0.05, rel=0.1)
    before, after = read_image(f"in.{suffix}"), read_image(f"out.{suffix}")
    assert after.dtype == dtype
    assert torch.equal(after[3].float(), before[3].float())
    assert psnr(after[:3], clean) > psnr(before[:3], clean) + 4
    assert "would not keep" in command("denoise", f"in.{suffix}", "out.jpg", code=1)
    assert "would overwrite" in command("denoise", f"in.{suffix}", f"in.{suffix}", code=1)


@pytest.fixture
def noisy():
    clean = photograph("chelsea")[0, :, :70, :90]
    write_image("in.png", clean + 0.05 * torch.randn_like(clean))
    return read_image("in.png")


@pytest.mark.parametrize(
    ("flags", "function", "options"),
    [
        ("", nl_regression, {}),
        ("--effort low --strength 2", nl_regression, {"effort": "low", "strength": 2}),
        ("--method nl-means", nl_means, {}),
        ("--sigma 9 --patch 5", nl_means, {"sigma": 9, "patch": 5}),
        ("--strength 2", nl_regression, {"strength": 2}),
        ("--strength 2 --patch 5", nl_means, {"strength": 2, "patch": 5}),
    ],
)
def test_the_flags_choose_the_method(command, noisy, flags, function, options):
    command("denoise", "in.png", "out.png", *flags.split())
    close(read_image("out.png"), function(noisy, **options).clamp(0, 255), 0.51)


def test_flags_of_the_other_method_are_refused(command, noisy):
    assert "--patch does not apply" in command("denoise", "in.png", "b.png", "--patch", 3, "--effort", "low", code=1)
    assert "--effort does not" in command("denoise", "in.png", "b.png", "--method=nl-means", "--effort=low", code=1)


def test_pieces_leave_no_seams(noisy, monkeypatch, capsys):
    monkeypatch.setattr("torchsim.denoise.pieces._MOST_SIDE", 40)
    assert main(["denoise", "in.png", "out.png"]) == 0
    printed = capsys.readouterr()
    assert "Denoising: 50%" in printed.err
    assert "It is white" in printed.out
    assert psnr(read_image("out.png"), nl_regression(noisy) / 255) > 48
    assert main(["denoise", "in.png", "out.png", "--fit", "shift"]) == 0
    close(read_image("out.png"), nl_means(noisy, fit="shift").clamp(0, 255), 0.51)


def test_doubt_is_said(command, noisy):
    grains = torch.nn.functional.avg_pool2d(torch.rand(1, 129, 129), 2, stride=1)
    write_image("sand.png", grains)
    assert "may be texture" in command("denoise", "sand.png", "out.png")
    assert "may be texture" not in command("denoise", "in.png", "out.png")
