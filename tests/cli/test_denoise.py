import pytest
import torch

from tests.helpers import photograph
from torchsim import psnr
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
