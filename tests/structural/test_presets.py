"""Each preset against the library that it copies."""

import kornia
import monai.metrics
import piq
import pytest
import pytorch_msssim
import scipy.ndimage
import skimage.color
import skimage.metrics
import torch
from torchmetrics.functional import image as torchmetrics

import torchsim
from tests.helpers import close, flat, gradients, noisy_pair, photograph
from tests.reference import structural as reference
from torchsim import cw_ssim, evaluate, losses, ms_ssim, psnr, ssim, ssim_distance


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


def splatting(x, y):
    """The formula of Kerbl et al. (2023), which fused-ssim keeps: Gaussian means of images padded with zeros."""

    def mean(values):
        return scipy.ndimage.gaussian_filter(values, 1.5, mode="constant", radius=5, axes=(2, 3))

    x, y = x.double().numpy(), y.double().numpy()
    product, squares = mean(x) * mean(y), mean(x) ** 2 + mean(y) ** 2
    above = (2 * product + 1e-4) * (2 * (mean(x * y) - product) + 9e-4)
    return (above / ((squares + 1e-4) * (mean(x * x + y * y) - squares + 9e-4))).mean((1, 2, 3))


def basicsr(x, y, luma=False, crop=0):
    """Its published steps: crop, take Y on 0..255, and average Wang's index over the windows that fit."""
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255, "channel_axis": -1}
    images = [
        batch[..., crop : -crop or None, crop : -crop or None].movedim(1, -1).double().numpy() for batch in (x, y)
    ]
    images = [skimage.color.rgb2ycbcr(batch)[..., :1] if luma else 255 * batch for batch in images]
    return [skimage.metrics.structural_similarity(a, b, **options) for a, b in zip(*images, strict=True)]


SINGLE = {
    "3dgs": splatting,
    "fused-ssim": splatting,
    "basicsr": basicsr,
    "monai": lambda x, y: monai.metrics.SSIMMetric(x.ndim - 2)(x, y)[:, 0],
    "piq": lambda x, y: piq.ssim(x, y, reduction="none"),
    "scikit-image": scikit_image,
    "torchmetrics": lambda x, y: torchmetrics.structural_similarity_index_measure(x, y, data_range=1.0, reduction=None),
    "kornia": lambda x, y: kornia.metrics.ssim(x, y, 11).flatten(1).mean(1),
    "pytorch-msssim": lambda x, y: pytorch_msssim.ssim(x, y, data_range=1, size_average=False),
}
MULTI = {
    "monai": lambda x, y: monai.metrics.MultiScaleSSIMMetric(2)(x, y)[:, 0],
    "piq": lambda x, y: piq.multi_scale_ssim(x, y, reduction="none"),
    "torchmetrics": lambda x, y: torchmetrics.multiscale_structural_similarity_index_measure(
        x, y, data_range=1.0, reduction=None
    ),
    "pytorch-msssim": lambda x, y: pytorch_msssim.ms_ssim(x, y, data_range=1, size_average=False),
}


@pytest.mark.parametrize("preset", SINGLE)
def test_ssim(pair, preset, backend):
    close(ssim(*pair, preset=preset), SINGLE[preset](*pair), 1e-5)


@pytest.mark.parametrize("preset", ["scikit-image", "torchmetrics", "pytorch-msssim", "monai"])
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


@pytest.mark.parametrize("size", [(385, 401), (640, 645)])
def test_piq_downsamples_in_its_own_way(size):
    x, y = noisy_pair(1, 1, *size, noise=0.3)
    close(ssim(x, y, preset="piq"), piq.ssim(x, y, reduction="none"), 1e-5)
    close(ms_ssim(x, y, preset="piq"), piq.multi_scale_ssim(x, y, reduction="none"), 1e-5)


def test_fastmri_scores_slices_on_the_range_of_their_volume():
    x, y = (3e-4 * volumes * torch.linspace(0.2, 1, 4).view(4, 1, 1) for volumes in noisy_pair(2, 1, 4, 20, 21))
    expected = [
        skimage.metrics.structural_similarity(a.numpy(), b.numpy(), data_range=float(b.max()), channel_axis=0)
        for a, b in zip(x[:, 0].double(), y[:, 0].double(), strict=True)
    ]
    close(ssim(x, y, preset="fastmri"), expected, 1e-5)


def test_luma_and_crop_give_the_number_of_the_command(pair, backend):
    x, y = ((255 * image).round().byte() for image in pair)
    close(ssim(x, y, luma=True, crop=4), basicsr(x / 255, y / 255, luma=True, crop=4), 1e-5)
    names = [function.__name__ for function in (psnr, ssim, ms_ssim, ssim_distance, cw_ssim)]
    table = evaluate.compare_dataset(list(zip(x, y, strict=True)), names, luma=True, crop=4)
    for name in names:
        mean, expected = evaluate.Accumulator(name, luma=True, crop=4), table.summary(name).mean
        mean.update(x / 127.5 - 1, y / 127.5 - 1, data_range=(-1, 1))
        close(mean.compute() / expected, 1, 1e-5)
    close(losses.SSIMLoss(luma=True, crop=4)(x, y), 1 - table.summary("ssim").mean)
    close(losses.PSNRLoss(luma=True, crop=4)(x, y), 80 - table.summary("psnr").mean, 1e-3)


def test_a_mask_is_cropped_with_its_images():
    (x, y), mask = noisy_pair(1, 3, 20, 20), torch.rand(20, 20) > 0.3
    inner = [image[..., 2:-2, 2:-2] for image in (x, y)]
    close(psnr(x, y, mask=mask, luma=True, crop=2), psnr(*inner, mask=mask[2:-2, 2:-2], luma=True), 0)


def test_luma_leaves_grey_as_it_is():
    x, y = noisy_pair(1, 1, 20, 20)
    close(ssim(x, y, luma=True), ssim(x, y), 0)


def test_luma_refuses_other_channels():
    with pytest.raises(ValueError, match="2 channels"):
        ssim(*noisy_pair(1, 2, 20, 20), luma=True)


def test_a_crop_that_leaves_nothing_is_refused():
    with pytest.raises(ValueError, match="leaves nothing"):
        psnr(*noisy_pair(1, 3, 20, 20), crop=10)


def test_monodepth2s_map():
    x, y = torch.rand(2, 2, 3, 12, 14, dtype=torch.float64)

    def mean(image):
        return torch.nn.functional.avg_pool2d(torch.nn.functional.pad(image, (1,) * 4, "reflect"), 3, 1)

    luminance = (2 * mean(x) * mean(y) + 0.01**2) / (mean(x) ** 2 + mean(y) ** 2 + 0.01**2)
    variances = mean(x * x) - mean(x) ** 2 + mean(y * y) - mean(y) ** 2
    structure = (2 * (mean(x * y) - mean(x) * mean(y)) + 0.03**2) / (variances + 0.03**2)
    close(torchsim.ssim_map(x, y, preset="monodepth2"), luminance * structure, 1e-10)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_full_luma_is_the_rounded_grey_of_rgb2gray(dtype):
    white = torch.iinfo(dtype).max
    pair = torch.randint(white + 1, (2, 3, 16, 16))
    weights = torch.linalg.inv(torch.tensor([[1, 0.956, 0.621], [1, -0.272, -0.647], [1, -1.106, 1.703]]).double())[0]
    greys = (pair * weights[:, None, None]).sum(1).round()
    for metric in (torchsim.ssim, torchsim.psnr):
        close(metric(*pair.to(dtype), luma="full"), metric(*greys, data_range=white), 2e-5)
    x, y = pair / white
    assert gradients(lambda image: torchsim.ssim(image, y, luma="full"), x)[1].all()


def test_the_worst_window_is_the_least_of_the_map():
    x, y = torch.rand(2, 2, 3, 4, 16, 16)
    for given, meant in [({}, {"border": "symmetric"}), ({"border": "valid"}, {})]:
        windows = torchsim.ssim_map(x, y, window_size=3, **meant)
        close(torchsim.worst_ssim(x, y, window_size=3, **given), windows.amin((1, 2, 3, 4)))
