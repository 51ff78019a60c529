"""The denoisers, left alone with a picture."""

import pytest
import torch
from scipy.ndimage import gaussian_filter

from benchmarks import noisy_pictures as pictures
from tests.helpers import all_close, close, photograph
from torchsim import nl_means, nl_regression, psnr
from torchsim.denoise import estimate_noise_model
from torchsim.denoise.blind import is_in_doubt
from torchsim.denoise.noise_model import describe, photons_of
from torchsim.denoise.photons import Photons
from torchsim.io import read_image

both = pytest.mark.parametrize("denoiser", [nl_regression, nl_means])


def decibels(image, truth, data_range=1):
    return float(psnr(image, truth, data_range=data_range))


@both
def test_sand_stays_sand(denoiser):
    grains = torch.from_numpy(gaussian_filter(torch.randn(1, 128, 128).numpy(), (0, 0.8, 0.8)))
    sand = (0.5 + 0.08 * grains / grains.std()) * torch.tensor([1, 0.9, 0.7])[:, None, None]
    assert decibels(denoiser(sand), sand) > 40
    assert decibels(denoiser(sand[:1]), sand[:1]) > 40
    assert is_in_doubt(sand[None])
    assert not is_in_doubt(0.5 + 0.1 * torch.randn(1, 3, 128, 128))


@both
def test_the_clean_pictures_that_were_ruined(denoiser, data):
    for path in (data / "clean_textured").glob("*.png"):
        image = read_image(path)[:3] / 255
        assert decibels(denoiser(image), image) > 40, path.name


def test_print_is_not_taken_for_noise():
    page = pictures.printed_page(seed=5)
    noisy = pictures.clipped(page, sigma=4)
    assert float(estimate_noise_model(noisy).grey) * 255 == pytest.approx(4, rel=0.2)
    assert decibels(nl_regression(noisy), page) > decibels(nl_regression(noisy, sigma=4 / 255), page) - 0.5


@both
@pytest.mark.parametrize("seed", range(6))
def test_streaks_are_not_taken_for_noise(denoiser, seed):
    torch.manual_seed(seed)
    streaks = (torch.rand(3, 64, 64) - 0.5).cumsum(-1).sigmoid()
    noisy = streaks + 0.05 * torch.randn_like(streaks)
    assert decibels(denoiser(noisy), streaks) > decibels(noisy, streaks) + 2


def microscope(photons):
    return 100 + 4 * torch.poisson(photons) + 3 * torch.randn_like(photons)


@pytest.mark.parametrize("peak", [3, 30, 200])
def test_the_gain_and_the_offset_are_found(peak):
    image = microscope(peak * pictures.cells(seed=5)).round().to(torch.uint16)
    model = estimate_noise_model(image, data_range=(0, 100 + 4 * peak))
    photons = photons_of(model)
    assert photons.found.item()
    assert float(photons.gain) == pytest.approx(4, rel=0.15)
    assert float(photons.offset) == pytest.approx(100 - 9 / 4, abs=2)
    assert "that of photons" in describe(model)


def test_each_image_and_channel_has_its_own_gain():
    light, gains = 40 * torch.cat([pictures.cells(seed) for seed in (5, 6)]), torch.tensor([0.01, 0.02])
    batch = torch.stack([gains[:, None, None] * torch.poisson(light), light / 40 + 0.05 * torch.randn_like(light)])
    photons = photons_of(estimate_noise_model(batch))
    assert photons.found.tolist() == [True, False]
    close(photons.gain[0] / gains, [1, 1], 0.12)
    all_close([nl_regression(batch, effort="low")[1]], [nl_regression(batch[1], effort="low")], 2e-2)


@pytest.mark.parametrize("mean", [0.1, 0.5, 2, 20])
@pytest.mark.parametrize("read_noise", [0, 0.7])
def test_the_inverse_has_no_bias(mean, read_noise):
    counts = torch.poisson(torch.full((1, 1, 1000, 1000), float(mean))) + read_noise * torch.randn(1000, 1000)
    photons, one = (
        Photons(torch.tensor([True]), torch.ones(1, 1), torch.tensor([-(read_noise**2) + 0.0])),
        torch.ones(1),
    )
    average = photons.stabilised(counts, one).mean((2, 3), keepdim=True)
    assert float(photons.restored(average, one, average)) == pytest.approx(mean, abs=0.05)


@both
def test_photon_noise_goes_as_inside_a_transform_that_is_told(denoiser):
    light = 30 * pictures.cells(seed=5)
    clean, noisy = (100 + 4 * light) / 250, microscope(light) / 250
    stabilised = 0.04 * 2 * ((250 * noisy - 100) / 4 + 3 / 8 + 9 / 16).clamp_min(0).sqrt()
    told = (100 + 4 * ((denoiser(stabilised, sigma=0.04) / 0.08) ** 2 - 1 / 8 - 9 / 16)) / 250
    assert decibels(denoiser(noisy), clean) > decibels(told, clean) - 0.4
    close(denoiser(noisy, sigma=estimate_noise_model(noisy)), denoiser(noisy), 1e-2)


def test_the_gradient_passes_through_the_transform():
    noisy = (
        torch.poisson(20 * torch.linspace(0.02, 1, 80, dtype=torch.float64).expand(1, 80, 80)) / 20
        + 0.01 * torch.rand(80, 80)
    ).requires_grad_()
    model = estimate_noise_model(noisy.detach())
    assert photons_of(model).found.item()
    assert torch.autograd.gradcheck(lambda x: nl_means(x, sigma=model, search=3).square().sum(), noisy, fast_mode=True)


def test_a_texture_that_follows_the_light_is_not_taken_for_photons():
    light = torch.linspace(0.05, 0.8, 160).expand(3, 160, 160)
    grain, own = 0.05 * light.sqrt() * torch.randn(160, 160), 0.05 * light.sqrt() * torch.randn(3, 160, 160)
    batch = torch.stack([light + grain + own / 10, light + own, light + grain])
    assert photons_of(estimate_noise_model(batch)).found.tolist() == [False, True, True]


def test_grey_in_three_channels_is_as_grey():
    clean = photograph()[0, :, 100:228, 200:328]
    noisy = clean + 12 / 255 * torch.randn_like(clean)
    thrice = noisy.expand(3, -1, -1)
    close(255 * estimate_noise_model(thrice).sigma, [[12] * 3], 1)
    for sigma in (12 / 255, None):
        expected = decibels(nl_regression(noisy, sigma=sigma), clean)
        assert decibels(nl_regression(thrice, sigma=sigma)[:1], clean) == pytest.approx(expected, abs=0.1)


@both
def test_padding_below_the_black_level_stays(denoiser):
    noisy = microscope(50 * pictures.cells(seed=5))
    noisy[..., :20] = 0
    assert photons_of(estimate_noise_model(noisy, data_range=400)).found.item()
    assert not denoiser(noisy, data_range=400)[..., :20].any()


@both
def test_a_hot_pixel_does_not_hide_the_photons(denoiser):
    light = 30 * pictures.cells(seed=5)
    noisy = microscope(light)
    hot = noisy.clone()
    hot[..., 5, 5] = 65535
    plain, spoilt = [
        decibels(denoiser(image, data_range=65535)[..., 32:], 100 + 4 * light[..., 32:], 120) for image in (noisy, hot)
    ]
    assert spoilt > plain - 0.3


@both
@pytest.mark.parametrize("exposure", [1 / 4, 1 / 16])
def test_dim_sand_stays_sand(denoiser, exposure):
    grains = torch.from_numpy(gaussian_filter(torch.randn(1, 128, 128).numpy(), (0, 0.8, 0.8)))
    sand = exposure * (0.5 + 0.08 * grains / grains.std())
    assert decibels(denoiser(sand, data_range=1), sand, exposure) > 40


def test_twelve_bits_in_sixteen_are_denoised_as_twelve():
    clean = 100 + 2040 * photograph()[0, 0, 30:158, 150:278].expand(1, 1, 4, -1, -1)
    noisy = clean + 60 * torch.randn(clean.shape)
    told, nominal = [
        decibels(nl_regression(noisy, effort="low", data_range=span), clean, 4095) for span in (4095, 65535)
    ]
    assert nominal > told - 0.2
    assert nominal > decibels(noisy, clean, 4095) + 4
