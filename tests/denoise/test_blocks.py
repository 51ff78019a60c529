import pytest
import torch

from tests.helpers import close, photograph
from tests.reference import affine as reference
from torchsim import psnr
from torchsim.denoise import block_nl_means, wavelet_nl_means
from torchsim.io import read_image
from torchsim.transforms import fold_blocks


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("lena", (0.0519, 0.0443, 0.0494, 0.0402, 0.0403)),
        ("mandrill", (0.0785, 0.0693, 0.0796, 0.0622, 0.0695)),
        ("boat", (0.0587, 0.0508, 0.0564, 0.0452, 0.0470)),
        ("barbara", (0.0631, 0.0553, 0.0638, 0.0476, 0.0502)),
    ],
)
def test_the_checked_table(data, name, expected):
    clean = read_image(data / "classic" / f"{name}.png") / 255
    noisy = (clean + 0.1 * torch.randn_like(clean)).clamp(0, 1)
    results = [block_nl_means(noisy, h=0.5 / 8, sigma=0, fit=fit) for fit in ("identity", "shift", "affine")]
    results += [wavelet_nl_means(noisy, h=0.3 / 21**0.5, sigma=0, fit=fit) for fit in ("identity", "affine")]
    close([(result - clean).square().mean().sqrt() for result in results], expected, 0.001)


@pytest.mark.parametrize("fit", ["identity", "shift", "affine"])
def test_overlap_and_larger_domains_equal_the_dense_form(fit):
    image = torch.rand(16, 20, dtype=torch.float64)
    domains = reference.blocks(image, 8, 4).view(-1, 4, 2, 4, 2).mean((2, 4)).flatten(1)
    expected = reference.average(reference.blocks(image, 4, 2), domains, 0.2, 0.1, fit=fit).view(7, 9, 4, 4)
    result = block_nl_means(image, h=0.2, sigma=0.1, fit=fit, block=4, stride=2, domain_scale=2)
    close(result, fold_blocks(expected, stride=2), 1e-12)


@pytest.mark.parametrize("denoiser", [block_nl_means, wavelet_nl_means])
def test_the_defaults_denoise(denoiser):
    clean = photograph("astronaut")[..., :125, 150:281]
    noisy = clean + 0.1 * torch.randn_like(clean)
    assert psnr(denoiser(noisy), clean) > psnr(noisy, clean) + 3
