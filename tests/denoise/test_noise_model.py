import pytest
import torch
from scipy.ndimage import gaussian_filter
from torch.nn import functional

from benchmarks import noisy_pictures as pictures
from tests.helpers import all_close, close, photograph
from torchsim import nl_means, nl_regression, psnr
from torchsim.denoise import estimate_noise, estimate_noise_model
from torchsim.io import read_image


def blurred_noise(like, sigma, width=0.7):
    noise = torch.from_numpy(gaussian_filter(torch.randn_like(like).numpy(), (0, 0, width, width)))
    return sigma * noise / noise.std()


@pytest.mark.parametrize("name", ["camera", "coffee"])
@pytest.mark.parametrize("sigma", [0.03, 0.1])
def test_white_noise_is_found_white_and_even(name, sigma):
    clean = photograph(name)
    noisy = clean + sigma * torch.randn_like(clean)
    model = estimate_noise_model(noisy, data_range=1)
    close(model.sigma / sigma, torch.ones(clean.shape[:2]), 0.06)
    assert float(model.grey) == pytest.approx(sigma, rel=0.06)
    assert model.correlation == 0
    assert model.factor.median() == 1
    part = noisy[..., :96, :96]
    assert torch.equal(nl_means(part, data_range=1), nl_means(part, sigma=estimate_noise(part), data_range=1))


def test_correlation_and_level_are_measured():
    clean = photograph("rocket")
    noise = blurred_noise(clean, 0.03)
    model = estimate_noise_model(clean + noise)
    close(model.sigma, [[0.03] * 3], 0.004)
    close(model.correlation, [(noise[..., 1:] * noise[..., :-1]).mean() / 0.03**2], 0.07)


def test_the_level_follows_the_brightness():
    clean = torch.linspace(0.05, 0.9, 400).expand(1, 1, 300, 400)
    model = estimate_noise_model(clean + 0.04 * clean.sqrt() * torch.randn(clean.shape))
    at = torch.tensor([0.2, 0.5, 0.8]).view(1, 1, 1, 3)
    close(model.sigma * model.factor_at(at) / at.sqrt(), torch.full_like(at, 0.04), 0.004)


def test_the_model_follows_the_units():
    noisy = 0.5 + blurred_noise(torch.empty(2, 3, 150, 160), 0.04)
    model = estimate_noise_model(noisy)
    all_close(estimate_noise_model(200 * noisy - 100, data_range=(-100, 100)), model.rescaled(200, -100), 1e-2)


def test_each_image_of_a_batch_has_its_own_model():
    noisy = 0.5 + blurred_noise(torch.empty(2, 3, 150, 160), 0.04)
    all_close(estimate_noise_model(noisy[1]), [field[1:] for field in estimate_noise_model(noisy)], 1e-5)


def test_padding_changes_little():
    noisy = 0.5 + blurred_noise(torch.empty(2, 3, 150, 160), 0.04)
    model = estimate_noise_model(noisy)
    all_close([estimate_noise_model(functional.pad(noisy, (0, 200, 0, 0))).sigma], [model.sigma], 0.1)


@pytest.mark.parametrize("denoiser", [nl_regression, nl_means])
def test_correlated_noise_is_removed(denoiser):
    clean = photograph("rocket")[..., 100:260, 240:400]
    noisy = clean + blurred_noise(clean, 0.03)
    assert psnr(denoiser(noisy), clean) > psnr(denoiser(noisy, sigma=estimate_noise(noisy)), clean) + 3


@pytest.mark.parametrize("name", ["camera", "coffee", "gravel", "immunohistochemistry", "chelsea"])
def test_texture_is_not_taken_for_noise(name):
    clean = photograph(name)
    part = clean[..., 150:250, 150:250]
    assert psnr(nl_regression(part, sigma=estimate_noise_model(clean)), part) > 40


def test_a_camera_s_noise(data):
    noisy, clean = (
        read_image(data / "camera_noise" / f"Canon80D_8_8_12800_printer_11_{k}.JPG") for k in ("real", "mean")
    )
    noisy, clean = noisy[:, :200, :200], clean[:, :200, :200]
    assert psnr(nl_regression(noisy, effort="low") / 255, clean) > psnr(noisy, clean) + 2


@pytest.mark.parametrize("sigma", [8, 14])
def test_strong_noise_of_a_simulated_camera_is_removed(sigma):
    clean = photograph("rocket")[0, :, 100:292, 240:432]
    noisy = pictures.camera(clean, sigma)
    assert psnr(nl_regression(noisy, effort="low"), clean) > psnr(noisy, clean) + 2


def test_a_camera_s_noise_is_still_found_when_it_is_stronger(data):
    noisy, clean = (
        read_image(data / "camera_noise" / f"Canon80D_8_8_12800_printer_11_{k}.JPG") / 255 for k in ("real", "mean")
    )
    stronger = pictures.in_levels(clean + 2.5 * (noisy - clean))
    assert estimate_noise_model(stronger).grey > 2 * estimate_noise_model(noisy).grey
