"""Estimating noise where part of the image has none."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import close
from torchsim import nl_means
from torchsim.denoise import estimate_noise

both = pytest.mark.parametrize("method", ["wavelet", "blocks"])
PLACES = torch.stack(torch.meshgrid(torch.arange(128.0), torch.arange(128.0), indexing="ij"))
BACKGROUNDS = {
    "black": torch.zeros(128, 128),
    "white": torch.ones(128, 128),
    "ramp": (PLACES[0] + 2 * PLACES[1]) / 400,
    "glow": (-(PLACES - 50).square().sum(0) / 20000).exp(),
}


def noisy_square(background, top=24, left=24):
    image = background.clone()
    image[top : top + 80, left : left + 80] = 0.5 + 0.06 * torch.randn(80, 80)
    return image


@both
@given(st.sampled_from(sorted(BACKGROUNDS)), st.integers(0, 48), st.integers(0, 48), st.booleans())
def test_a_noisy_object_on_a_clean_background(method, background, top, left, as_bytes):
    torch.manual_seed(top)
    image = noisy_square(BACKGROUNDS[background], top, left)
    if as_bytes and background in ("black", "white"):
        image = (255 * image).round() / 255
    close(estimate_noise(image, method=method), 0.06, 0.008)


@both
def test_each_image_and_channel_has_its_own_clean_areas(method):
    noise, blank = 0.1 * torch.randn(128, 128), torch.ones(128, 128)
    batch = torch.stack([torch.stack([noise, blank, blank]), noisy_square(blank).expand(3, -1, -1)])
    close(estimate_noise(batch, method=method), [0.1, 0.06], 0.006)


@both
def test_a_clean_drawing_has_no_noise(method):
    disc = (40 - (PLACES - 64).norm(dim=0)).clamp(0, 1)
    close(estimate_noise(disc, method=method), 0)


def test_such_an_image_is_denoised(backend):
    result = nl_means(noisy_square(BACKGROUNDS["black"]))
    assert result[30:98, 30:98].std() < 0.012
    assert result[:20].abs().max() < 1e-3
