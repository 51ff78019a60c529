"""`torchsim denoise` of files with holes, bars, and noise that changes."""

import numpy as np
import pytest
import tifffile

from tests.cli.test_denoise_sequences import decibels, decoded, panning, write_video


def with_noise(clean, sigmas):
    noise = np.random.default_rng(1).normal(size=clean.shape) * np.reshape(sigmas, (-1, 1, 1))
    return (clean + noise).round().clip(0, 255).astype(np.uint8)


def denoised_pages(command, pages, **options):
    tifffile.imwrite("in.tif", pages, photometric="minisblack", **options)
    command("denoise", "in.tif", "out.tif", "--data-range", 255)
    return tifffile.imread("out.tif")


def denoised_video(command, lumas):
    write_video("in.mkv", lumas, "gray")
    command("denoise", "in.mkv", "out.mkv")
    return decoded("out.mkv")[0].reshape(lumas.shape)


both = pytest.mark.parametrize("denoised", [denoised_pages, denoised_video])


@both
def test_bars_and_black_frames_cost_a_clip_nothing(command, denoised):
    clean, noisy = panning(5, side=64)
    framed = denoised(command, np.pad(noisy, [(3, 0), (16, 16), (0, 0)]))
    assert decibels(framed[3:, 16:-16], clean) > decibels(denoised(command, noisy), clean) - 0.3


@both
def test_a_shot_after_a_cut_has_its_own_level(command, denoised):
    clean = panning(8, side=64)[0]
    noisy = with_noise(clean, [2] * 5 + [15] * 3)
    assert decibels(denoised(command, noisy)[5:], clean[5:]) > decibels(denoised(command, noisy[5:]), clean[5:]) - 0.1


def test_clean_pages_among_noisy_ones_stay_clean(command):
    clean = panning(5, side=64)[0]
    result = denoised_pages(command, with_noise(clean, [15, 0, 15, 15, 0]))
    assert decibels(result[[1, 4]], clean[[1, 4]]) > 42
    assert decibels(result[[0, 2, 3]], clean[[0, 2, 3]]) > 28


def test_nan_stays_in_its_place(command):
    clean, noisy = [frames[0].astype(np.float32) for frames in panning(1, side=64)]
    noisy[9, 9] = np.nan
    result = denoised_pages(command, noisy)
    assert np.array_equal(np.isnan(result), np.isnan(noisy))
    assert decibels(result[10:], clean[10:]) > 28


@pytest.mark.parametrize(("dtype", "no_data"), [("uint8", 0), ("uint8", 120), ("int16", -9999), ("float32", -3.4e38)])
def test_just_the_no_data_pixels_have_that_value(command, dtype, no_data):
    clean, noisy = [frames[0] for frames in panning(1, side=64)]
    noisy = noisy.astype(dtype)
    noisy[:9, :20] = noisy[30::7, ::5] = no_data
    result = denoised_pages(command, noisy, extratags=[(42113, "s", 0, str(no_data), True)])
    is_data = noisy != noisy[0, 0]
    assert np.array_equal(result != noisy[0, 0], is_data)
    assert decibels(result[is_data], clean[is_data]) > 28
