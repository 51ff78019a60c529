"""What comes before a denoiser's kernels is replayed on a GPU. Here the stand-in of `tests.graphs` is the graph."""

from inspect import getclosurevars

import pytest
import torch

from tests.test_replay import graphs, ordinary  # noqa: F401
from torchsim.denoise import absent, blind, estimate_noise_model


def noisy(seed, level):
    """Noise of photons on a ramp, with a bar and a hole that move with the seed."""
    ramp = torch.linspace(0.05, 0.9, 70).expand(2, 3, 64, 70)
    image = torch.poisson(ramp * level, torch.Generator().manual_seed(seed)) / level
    image[0, :, : 12 + seed] = 0
    image[1, 0, 20 + seed, 30] = torch.nan
    return image


@pytest.fixture
def warmed(graphs, monkeypatch):  # noqa: F811
    """The denoisers keep their graphs as long as the process lives, so each test gives them an empty store."""
    for function in absent._find_gaps, absent._sources, blind._estimate:
        monkeypatch.setattr(getclosurevars(function).nonlocals["replayer"], "steps", {})
    for seed in range(3):
        estimate_noise_model(noisy(seed, 50), data_range=1)
    return graphs


def test_a_replayed_estimate_is_that_of_its_own_image(warmed):
    before = warmed.replays
    found = estimate_noise_model(noisy(5, 200), data_range=1)
    assert warmed.replays - before == 3  # The gaps, their filling and the model.
    with ordinary():
        torch.testing.assert_close(found, estimate_noise_model(noisy(5, 200), data_range=1))


def test_an_estimate_that_needs_a_gradient_keeps_it(warmed):
    image = noisy(5, 200).requires_grad_()
    assert estimate_noise_model(image, data_range=1).grey.requires_grad
