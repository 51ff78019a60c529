import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import all_close, close
from tests.reference import texture as reference
from torchsim.transforms import from_pyramid, rfs_filters, rfs_max_responses, rfs_responses, to_pyramid


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(64, 64), (36, 50)])
def test_the_pyramid_equals_pyrtools(shape, is_complex):
    image = torch.rand(shape)
    highpass, levels, lowpass = to_pyramid(image, complex=is_complex)
    ours = [highpass, *[band for level in levels for band in level], lowpass]
    for band, expected in zip(ours, reference.bands(image, is_complex), strict=True):
        # pyrtools reads its masks from tables, which are good to about 1e-5.
        np.testing.assert_allclose(band * band.numel() / image.numel(), expected, atol=3e-5 * abs(expected).max())


@given(st.tuples(st.integers(9, 40), st.integers(9, 40)), st.integers(1, 4), st.integers(2, 7), st.booleans())
def test_any_size_comes_back(shape, scales, orientations, is_complex):
    image = torch.rand(2, *shape)
    close(from_pyramid(to_pyramid(image, scales=scales, orientations=orientations, complex=is_complex)), image, 2e-6)


def test_the_pyramid_keeps_the_energy():
    image = torch.rand(33, 35, dtype=torch.float64)
    highpass, levels, lowpass = to_pyramid(image)
    energy = sum(part.square().sum() * part.shape[-2:].numel() / image.numel() for part in (highpass, *levels, lowpass))
    close(energy, image.square().sum(), 1e-9)


def test_the_pyramid_has_the_right_gradient():
    image = torch.rand(33, 35, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda x: to_pyramid(x, complex=True).bands, [image.requires_grad_()], fast_mode=True
    )


def test_too_many_scales_are_refused():
    with pytest.raises(ValueError, match=r"33×35.*65×65.*scales=6"):
        to_pyramid(torch.rand(33, 35), scales=7)


def test_the_rfs_filters_are_derivatives_of_gaussians():
    filters, impulse = rfs_filters(dtype=torch.float64), np.pad([[1.0]], 24)
    close(filters.sum((2, 3)), torch.zeros(6, 8), 1e-12)
    close(filters.abs().sum((2, 3)), torch.ones(6, 8), 1e-12)
    close(filters[:, 4].abs(), filters[:, 0].mT.abs(), 1e-12)
    for kind, (order, sigma) in enumerate((order, sigma) for order in (1, 2) for sigma in (1, 2, 4)):
        expected = scipy.ndimage.gaussian_filter(impulse, (sigma, 3 * sigma), (order, 0), mode="constant", radius=24)
        close(filters[kind, 0], (expected - expected.mean()) / abs(expected - expected.mean()).sum(), 1e-9)


def test_rfs_responses_are_convolutions():
    image = torch.rand(53, 61)
    expected = [[scipy.signal.convolve2d(image, kernel, "valid") for kernel in kind] for kind in rfs_filters()]
    close(rfs_responses(image, border="valid"), np.array(expected))
    close(rfs_responses(image)[..., 24:-24, 24:-24], np.array(expected))
    all_close([rfs_max_responses(image.rot90())], [rfs_max_responses(image).rot90(1, (1, 2))], 1e-5)
