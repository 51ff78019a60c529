"""Each preset against the library that it copies."""

import kornia
import pytest
import pytorch_msssim
import skimage.metrics
import torch
from torchmetrics.functional import image as torchmetrics

from tests.helpers import close, flat, gradients, noisy_pair, photograph
from tests.reference import structural as reference
from torchsim import ms_ssim, psnr, ssim


@pytest.fixture(scope="module")
def pair():
    """Colour, odd sides, and a different strength of noise in each channel."""
    y = torch.cat([photograph(name)[..., :211, :235] for name in ("astronaut", "coffee")])
    noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    return (y + noise * torch.tensor([0.02, 0.1, 0.3]).view(3, 1, 1)).clamp(0, 1), y


def scikit_image(x, y):
    return [
        skimage.metrics.structural_similarity(a.numpy(), b.numpy(), data_range=1, channel_axis=0)
        for a, b in zip(x, y, strict=True)
    ]


SINGLE = {
    "scikit-image": scikit_image,
    "torchmetrics": lambda x, y: torchmetrics.structural_similarity_index_measure(x, y, data_range=1.0, reduction=None),
    "kornia": lambda x, y: kornia.metrics.ssim(x, y, 11).flatten(1).mean(1),
    "pytorch-msssim": lambda x, y: pytorch_msssim.ssim(x, y, data_range=1, size_average=False),
}
MULTI = {
    "torchmetrics": lambda x, y: torchmetrics.multiscale_structural_similarity_index_measure(
        x, y, data_range=1.0, reduction=None
    ),
    "pytorch-msssim": lambda x, y: pytorch_msssim.ms_ssim(x, y, data_range=1, size_average=False),
}


@pytest.mark.parametrize("preset", SINGLE)
def test_ssim(pair, preset, backend):
    close(ssim(*pair, preset=preset), SINGLE[preset](*pair), 1e-5)


@pytest.mark.parametrize("preset", ["scikit-image", "torchmetrics", "pytorch-msssim"])
def test_volumes(preset):
    x, y = noisy_pair(2, 1, 13, 14, 15)
    close(ssim(x, y, preset=preset), SINGLE[preset](x, y), 1e-5)


@pytest.mark.parametrize("preset", MULTI)
def test_ms_ssim(pair, preset, backend):
    x, y = pair
    close(ms_ssim(x, y, preset=preset), MULTI[preset](x, y), 1e-5)
    value, grad, _ = gradients(lambda a, b: ms_ssim(a, b, preset=preset), 1 - y, y)
    close(value, MULTI[preset](1 - y, y), 1e-5)
    assert grad.any()


@pytest.mark.parametrize(("side", "factor"), [(383, 1), (384, 2), (641, 3), (897, 4)])
def test_matlab(side, factor, backend):
    x, y = noisy_pair(1, 1, side, side + 6)
    expected = reference.ssim_map(reference.downsample(x, factor), reference.downsample(y, factor))
    close(ssim(x, y, preset="matlab"), reference.mean(expected))


def test_options_override_a_preset(pair):
    assert torch.equal(ssim(*pair, preset="kornia", border="valid"), ssim(*pair))


def test_psnr(pair):
    x, y = pair
    close(psnr(x[0], y[0]), skimage.metrics.peak_signal_noise_ratio(y[0].numpy(), x[0].numpy()), 1e-5)
    close(psnr(flat(0).byte(), flat(255).byte()), [0])
    mask = torch.zeros(x.shape[2:], dtype=torch.bool)
    mask[:50] = True
    close(psnr(x.where(mask, torch.nan), y, mask=mask), psnr(x[:, :, :50], y[:, :, :50]), 1e-5)


@pytest.mark.parametrize("sigma", [0.5, 1, 3])
def test_the_window_follows_sigma_where_the_peer_has_it_so(pair, sigma, backend):
    x, y = [image[..., :61, :70].double() for image in pair]  # In float32 the peers' own rounding passes 1e-5.
    theirs = torchmetrics.structural_similarity_index_measure(x, y, data_range=1.0, reduction=None, sigma=sigma)
    close(ssim(x, y, preset="torchmetrics", sigma=sigma), theirs, 1e-5)
    options = {"data_range": 1, "channel_axis": 0, "gaussian_weights": True, "sigma": sigma}
    theirs = skimage.metrics.structural_similarity(x[0].numpy(), y[0].numpy(), **options)
    close(ssim(x[0], y[0], preset="scikit-image", sigma=sigma), theirs, 1e-5)
    theirs = pytorch_msssim.ssim(x, y, data_range=1, size_average=False, win_sigma=sigma)
    close(ssim(x, y, preset="pytorch-msssim", sigma=sigma), theirs, 1e-5)
    options = {"data_range": 1.0, "reduction": None, "sigma": sigma, "betas": (0.4, 0.6)}
    theirs = torchmetrics.multiscale_structural_similarity_index_measure(x, y, **options)
    close(ms_ssim(x, y, preset="torchmetrics", sigma=sigma, weights=(0.4, 0.6)), theirs, 1e-5)


def test_what_the_manual_says_of_the_peers_other_options(pair):
    x, y = [image.double() for image in pair]
    theirs = skimage.metrics.structural_similarity(
        x[0, 0].numpy(), y[0, 0].numpy(), data_range=1, gaussian_weights=True
    )
    close(ssim(x[0, 0], y[0, 0], preset="scikit-image", window="gaussian"), theirs, 1e-5)
    theirs = torchmetrics.structural_similarity_index_measure(x, y, data_range=(0.25, 0.75), kernel_size=5)
    close(ssim(x.clamp(0.25, 0.75), y.clamp(0.25, 0.75), preset="torchmetrics", data_range=0.5).mean(), theirs, 1e-5)
