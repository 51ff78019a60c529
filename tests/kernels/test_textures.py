"""The CPU kernels of the texture metrics and CW-SSIM, against their definitions, on sizes about their tiles."""

from functools import partial

import pytest
import scipy.signal
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsim
from tests.helpers import all_close, close, gradients, noisy_pair, on_both, running
from torchsim import texture, transforms
from torchsim.core import tiling
from torchsim.texture.artefacts import roughness
from torchsim.texture.contrast import rfs_deviations
from torchsim.transforms import rfs

EXTRA = st.sampled_from([0, 1, 6, 7, 8, 15, 16, 17, 33])
FUNCTIONS = {
    "LRI-A": (9, partial(texture.lri_distance, softness=0.1)),
    "LRI-D": (7, partial(texture.lri_distance, kind="d", radius=3, threshold=0.2, softness=0.1)),
    "RI-LRI": (5, partial(texture.ri_lri_distance, radius=2, softness=0.1)),
    "LBP": (3, partial(texture.lbp_distance, softness=0.1)),
    "wide LBP": (5, partial(texture.lbp_distance, points=11, radius=1.7, interpolate=True, softness=0.1)),
    "LEBC": (20, partial(texture.lebc_distance, softness=0.2)),
    "roughness": (2, lambda x, y: roughness(x[:, 0] * y[:, 1])),
    "STSIM-2": (9, partial(texture.stsim2, scales=2, orientations=3)),
    "RI-SCD": (51, texture.ri_scd),
    "CW-SSIM": (13, partial(torchsim.cw_ssim, scales=2, orientations=3, bands="complete", constant=1e-3)),
    "CW-SSIM, small window": (5, partial(torchsim.cw_ssim, scales=1, orientations=2, window_size=4)),
    "sliced Wasserstein": (5, partial(texture.sliced_wasserstein, block=3, scales=2, directions=19)),
}


KERNELS = {
    "LRI-A": ["soft_lri"],
    "LRI-D": ["soft_lri"],
    "RI-LRI": ["soft_lri"],
    "LBP": ["soft_lbp"],
    "wide LBP": ["soft_lbp"],
    "LEBC": ["soft_lebc", "part_peaks"],
    "roughness": ["roughness"],
    "STSIM-2": ["masked", "band_sums"],
    "RI-SCD": ["part_moments"],
    "CW-SSIM": ["window_deficits"],
    "CW-SSIM, small window": ["window_deficits"],
    "sliced Wasserstein": ["projected_slabs"],
}


def both_gradients(name, *images):
    kernels = [*KERNELS[name], *(f"{kernel}_backward" for kernel in KERNELS[name])]
    return on_both(lambda: gradients(FUNCTIONS[name][1], *images), *kernels)


@pytest.mark.parametrize("name", FUNCTIONS)
@settings(max_examples=6)
@given(rows=EXTRA, columns=EXTRA, channels=st.sampled_from([2, 5]))
def test_values_and_gradients(name, rows, columns, channels):
    least, _ = FUNCTIONS[name]
    images = noisy_pair(2, channels, least + rows, max(least + columns, 5), dtype=torch.float64)
    all_close(*both_gradients(name, *images), 1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-9)])
def test_cw_ssim_takes_no_direction_from_rounding_where_an_image_is_flat(dtype, tolerance):
    noise = torch.rand(2, 1, 30, 46, dtype=dtype)
    grey = torch.full_like(noise, 0.3)
    all_close(*both_gradients("CW-SSIM", grey, noise), tolerance)
    all_close(*both_gradients("CW-SSIM", noise, grey), tolerance)


def test_cw_ssim_over_several_strips_planes_and_groups_of_bands(monkeypatch):
    function, images = FUNCTIONS["CW-SSIM"][1], noisy_pair(2, 1, 263, 19, dtype=torch.float64)
    with torchsim.backend("torch"):
        expected = gradients(function, *images)
    monkeypatch.setitem(tiling.TILE_VALUES, "cpu", 1)
    for actual in both_gradients("CW-SSIM", *images):
        all_close(actual, expected, 1e-9)


@given(EXTRA, EXTRA, st.integers(1, 5), st.sampled_from([2, 6, 255]))
def test_exact_ri_lri(rows, columns, radius, levels):
    image = torch.randint(levels, (2, 1, 11 + 4 * rows, 11 + columns)) / (levels - 1)
    assert torch.equal(*on_both(lambda: texture.ri_lri_histogram(image, radius=radius), "ri_lri_counts"))


@pytest.mark.parametrize("kept", [1, 99])
def test_tiles_of_the_filter_bank_meet(kept, monkeypatch, backend):
    image = torch.rand(1, 97, 115, dtype=torch.float64) + torch.linspace(0, 9, 115)
    expected = gradients(rfs_deviations, image)
    monkeypatch.setattr(rfs, "_LARGEST_TILE", 80)
    monkeypatch.setattr(rfs, "_MOST_KEPT", kept)
    all_close(gradients(rfs_deviations, image), expected, 1e-9)
    filters = transforms.rfs_filters(dtype=torch.float64).numpy()
    direct = scipy.signal.fftconvolve(image[None].numpy(), filters[[1, 5]], "full")[..., 48:-48, 48:-48]
    close(transforms.rfs_responses(image, border="valid")[0, [1, 5]], direct, 1e-12)


def test_float32_keeps_the_correlation_of_even_magnitudes(backend):
    """A grating has bands of nearly constant magnitude, whose covariance is a difference of far larger sums."""
    wave = 0.5 + 0.4 * torch.sin(torch.arange(64.0, dtype=torch.float64) * torch.pi / 4)
    image = wave + 0.003 * torch.randn(64, 64, dtype=torch.float64)
    close(texture.stsim_features(image.float()), texture.stsim_features(image), 1e-3)


def test_the_kernels_leave_denormal_numbers_as_they_were():
    with running("soft_lbp"):
        texture.lbp_histogram(torch.rand(9, 9), softness=0.1)
    assert float(torch.tensor(1e-38) / 100) > 0
