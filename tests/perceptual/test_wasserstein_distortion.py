import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from tests.helpers import all_close, close, noisy_pair, photograph
from tests.perceptual.peers import layers
from tests.reference import perceptual as reference
from torchsim import losses
from torchsim.perceptual import wasserstein_distortion


def features(images):
    return [images, functional.avg_pool2d(images.square(), (2, 3), ceil_mode=True)]


def literal(x, y, sigma):
    maps = [[each[0].numpy() for each in features(image[None])] for image in (x, y)]
    return reference.wasserstein_distortion(*maps, np.broadcast_to(sigma, x.shape[1:]))


@given(st.integers(5, 14), st.integers(5, 14), st.sampled_from([0, 1, 1.5, 2, 5, 8, 40, float("inf")]), st.booleans())
def test_any_features_give_the_literal_value(height, width, sigma, as_map):
    x, y = noisy_pair(2, height, width, dtype=torch.float64, noise=0.3)
    sigma = sigma * (0.1 + torch.rand(height, width, dtype=torch.float64)) if as_map else sigma
    close(
        wasserstein_distortion(x, y, sigma=sigma, net=features), literal(x, y, sigma.numpy() if as_map else sigma), 1e-7
    )


@pytest.mark.parametrize("as_map", [False, True])
def test_vgg_gives_the_literal_value(as_map):
    x, y = noisy_pair(3, 31, 35, dtype=torch.float64)
    sigma = 40 * torch.rand(31, 35, dtype=torch.float64) if as_map else torch.full((31, 35), 6.0)
    maps = [reference.vgg_features(image.numpy(), layers("vgg").double(), scales=2) for image in (x, y)]
    expected = torch.tensor(reference.wasserstein_distortion(*maps, sigma.numpy()))
    all_close([wasserstein_distortion(x, y, sigma=sigma if as_map else 6, scales=2)], [expected], 1e-6)


def test_sigma_runs_from_fidelity_to_realism():
    grass = photograph("grass")
    x, y = grass[..., :64, :64], grass[..., 64:128, :64]
    scores = [float(wasserstein_distortion(x, y, sigma=sigma, net=lambda images: images)) for sigma in (0, 2, 8, 32)]
    close(scores[0], (x - y).square().mean())
    assert scores == sorted(scores, reverse=True)
    assert scores[-1] < scores[0] / 20


@given(st.integers(3, 70), st.integers(3, 70), st.sampled_from([2, 8, 20, 128]), st.sampled_from([0, 1]))
def test_no_side_of_the_image_is_favoured(height, width, sigma, axis):
    x, y = torch.rand(2, height, width, dtype=torch.float64)
    x[:2, :2] = 1
    found, mirrored = (
        wasserstein_distortion(*pair, sigma=sigma, net=lambda images: images)
        for pair in ((x, y), (x.flip(axis), y.flip(axis)))
    )
    close(found, mirrored, 1e-12)


@given(st.integers(3, 70), st.integers(3, 70))
def test_the_widest_sigma_compares_the_statistics_of_whole_images(height, width):
    x, y = torch.rand(2, height, width, dtype=torch.float64).cummax(1).values
    expected = (x.mean() - y.mean()) ** 2 + (x.std(correction=0) - y.std(correction=0)) ** 2
    close(wasserstein_distortion(x, y, sigma=float("inf"), net=lambda images: images), expected, 1e-7)


def test_gradients_reach_a_map_of_sigma_and_the_users_network():
    x, y = noisy_pair(2, 1, 6, 7, dtype=torch.float64)
    sigma, kernel = (1.1 + 5 * torch.rand(2, 1, 6, 7, dtype=torch.float64)), torch.rand(2, 1, 2, 2, dtype=torch.float64)

    def distortion(x, sigma, kernel):
        return losses.WassersteinDistortionLoss(net=lambda image: functional.conv2d(image, kernel))(x, y, sigma=sigma)

    assert torch.autograd.gradcheck(distortion, [each.requires_grad_() for each in (x, sigma, kernel)], fast_mode=True)


def test_each_image_has_its_own_map_against_a_shared_target():
    (x, y), sigma = noisy_pair(2, 3, 16, 16), torch.tensor([1.0, 5.0])
    loss = losses.WassersteinDistortionLoss(scales=1, reduction="none", sigma=sigma.view(2, 1, 1, 1))
    expected = [wasserstein_distortion(x[index], y[0], sigma=float(sigma[index]), scales=1) for index in (0, 1)]
    all_close([loss(x, y[:1]), loss.with_target(y[:1])(x)], [torch.stack(expected)] * 2, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "3 scales needs 61×61; pass fewer scales"),
        ({"sigma": -1}, "sigma"),
        ({"sigma": -torch.ones(20, 20), "scales": 1}, "not its logarithm"),
        ({"sigma": torch.ones(2, 20, 20), "scales": 1}, "sigma is 2×20×20"),
        ({"net": "alex"}, 'net must be "vgg" or a function'),
        ({"net": lambda images: images.flatten(1)}, "2×K×h×w features, and gave 2×400"),
        ({"net": lambda images: []}, "one or more maps"),
        ({"net": features, "scales": 2}, "for VGG-16"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        wasserstein_distortion(*noisy_pair(2, 1, 20, 20), **options)
