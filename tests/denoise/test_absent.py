"""Holes and flat areas are no part of the picture."""

import pytest
import torch
from torch.nn import functional

from benchmarks import noisy_pictures as pictures
from tests.helpers import close, gradients, photograph
from torchsim import nl_means, nl_regression, psnr
from torchsim.denoise import block_nl_means, estimate_noise, estimate_noise_model, wavelet_nl_means

every = pytest.mark.parametrize("denoiser", [nl_regression, nl_means, block_nl_means, wavelet_nl_means])
FRAMES = {"bars": ((0, 0, 40, 40), 0.5), "pillars": ((24, 24, 0, 0), 0), "background": ((96, 96, 96, 96), 1)}


def decibels(image, truth):
    return float(psnr(image, truth, data_range=1))


def scene(name="photograph"):
    clean = (
        photograph()[0, :, 100:228, 200:328]
        if name == "photograph"
        else torch.linspace(0.2, 0.8, 128).expand(1, 128, 128)
    )
    return clean, pictures.white(clean, 12)


@every
@pytest.mark.parametrize(("name", "frame"), [("ramp", "bars"), ("photograph", "pillars"), ("photograph", "background")])
def test_a_frame_costs_the_picture_nothing(denoiser, name, frame):
    clean, noisy = scene(name)
    sides, level = FRAMES[frame]
    result = functional.pad(denoiser(functional.pad(noisy, sides, value=level)), [-side for side in sides])
    assert decibels(result, clean) > decibels(denoiser(noisy), clean) - 0.3


@every
def test_flat_areas_come_back_unchanged(denoiser):
    result = denoiser(functional.pad(scene()[1], (0, 0, 20, 0), value=0.3))
    assert (result[:, :20] == 0.3).all()


def test_bars_that_a_codec_has_rippled_are_left_out():
    framed = functional.pad(scene()[1], (0, 0, 40, 40), value=16 / 255)
    rippled = pictures.in_levels(pictures.white(framed, 0.4))
    close(255 * estimate_noise_model(rippled).grey, [12], 1)
    close(255 * estimate_noise(rippled), 12, 1.5)


def test_a_small_object_in_a_large_frame_is_measured():
    close(255 * estimate_noise_model(functional.pad(scene()[1], (450,) * 4, value=1)).grey, [12], 1)


def test_a_clean_drawing_stays_clean():
    drawing = pictures.drawing(seed=3)
    assert decibels(nl_regression(drawing, effort="low"), drawing) > 45


def clip(frames=6):
    clean = torch.stack([photograph()[0, :, 100:164, 200 + step : 264 + step] for step in range(frames)], 1)[None]
    return clean, pictures.white(clean, 12)


@pytest.mark.parametrize(
    "sides",
    [(0, 0, 0, 0, 3, 0), (0, 0, 0, 0, 2, 2), (16, 16, 16, 16, 2, 2)],
    ids=["black frames", "between black frames", "zeros around"],
)
def test_padding_costs_a_volume_nothing(sides):
    clean, noisy = clip()
    result = functional.pad(nl_regression(functional.pad(noisy, sides)), [-side for side in sides])
    assert decibels(result, clean) > decibels(nl_regression(noisy), clean) - 0.3


def with_holes(noisy):
    holed = noisy.clone()
    holed[:, 5, 5], holed[:, 70, 9], holed[:, 40:60, 50:90] = torch.inf, -torch.inf, torch.nan
    return holed


@every
def test_holes_stay_as_they_are(denoiser):
    holed = with_holes(scene()[1])
    result = denoiser(holed, data_range=1)
    assert torch.equal(result.isfinite(), holed.isfinite())
    assert torch.equal(result.nan_to_num()[~holed.isfinite()], holed.nan_to_num()[~holed.isfinite()])


@every
def test_the_rest_is_denoised_as_without_holes(denoiser):
    clean, noisy = scene()
    holed = with_holes(noisy)
    whole, rest = [denoiser(image, data_range=1).where(holed.isfinite(), clean) for image in (noisy, holed)]
    assert decibels(rest, clean) > decibels(whole, clean) - 0.3


@every
def test_holes_leave_gradients_finite(denoiser):
    holed = with_holes(scene()[1])[:, :64, :64]
    assert gradients(lambda x: denoiser(x, data_range=1).nan_to_num(0, 0, 0), holed)[1].isfinite().all()


@pytest.mark.parametrize("method", ["wavelet", "blocks"])
def test_holes_do_not_move_the_estimate(method):
    noisy = scene("ramp")[1]
    close(255 * estimate_noise(with_holes(noisy), method=method), 255 * estimate_noise(noisy, method=method), 0.5)


@pytest.mark.parametrize("quiet", [0, 2])
def test_each_slice_has_its_own_level(quiet):
    clean, noisy = clip(8)
    noisy[:, :, :4] = pictures.white(clean[:, :, :4], quiet)
    result = nl_regression(noisy)
    assert decibels(result[:, :, 4:], clean[:, :, 4:]) > decibels(nl_regression(noisy[:, :, 4:]), clean[:, :, 4:]) - 0.5


def test_clean_slices_beside_noisy_ones_stay_clean():
    clean = functional.avg_pool3d(clip(8)[0], (1, 3, 3), stride=1)  # Without the photograph's own grain.
    mixed = torch.cat([clean[:, :, :4], pictures.white(clean[:, :, 4:], 12)], 2)
    assert decibels(nl_regression(mixed)[:, :, :4], clean[:, :, :4]) > 41
