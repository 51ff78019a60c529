import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim
from tests.helpers import all_close, close, fused, gradients, photograph
from tests.reference import denoise as reference
from torchsim import nl_means, nl_regression, psnr
from torchsim.denoise import NLRegression, estimate_noise_model
from torchsim.denoise.groups import Grouping, find_groups, fitted_to, regress
from torchsim.io import read_image


def one_pass(values, pilot, variance, grouping, damping=0.5):
    return regress(values, pilot, variance, find_groups(pilot, grouping), grouping, damping)


@pytest.mark.parametrize(("channels", "damping"), [(1, 0.2), (2, 1.0)])
def test_a_pass_solves_its_least_squares(backend, channels, damping):
    values, pilot = torch.rand(2, 1, channels, 13, 15, dtype=torch.float64)
    variance, grouping = 0.02 * torch.rand_like(values[:, :1]), Grouping(patch=4, stride=3, search=7, members=9)
    arrays = [tensor[0].numpy() for tensor in (values, pilot, variance)]
    expected = reference.regression(*arrays, patch=4, stride=3, search=7, members=9, damping=damping)
    close(one_pass(values, pilot, variance, grouping, damping)[0], expected, 1e-9)
    close(one_pass(values.float(), pilot.float(), variance.float(), grouping, damping)[0], expected, 1e-5)


@given(*[st.integers(1, most) for most in (2, 30, 30, 18, 5, 9, 35)])
def test_the_kernels_equal_the_definition(channels, height, width, patch, stride, reach, members):
    grouping = fitted_to(Grouping(patch, stride, 2 * reach + 1, members), height, width)
    inputs = [torch.rand(2, channels, height, width), torch.randint(4, (2, channels, height, width)) / 4]
    inputs.append(0.01 + 0.02 * torch.rand(2, 1, height, width))
    with torchsim.backend("torch"):
        expected = gradients(lambda *tensors: one_pass(*tensors, grouping), *[t.double() for t in inputs])
    with fused("nearest_patches", "regression_sums", "regression_sums_backward"):
        found = gradients(lambda *tensors: one_pass(*tensors, grouping), *inputs)
    for actual, wanted in zip(found, expected, strict=True):
        close(actual, wanted, 2e-4 * (1 + float(wanted.abs().max())))


def test_threads_and_batches_change_nothing():
    images, before = torch.rand(2, 1, 150, 140), torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        together = gradients(lambda x: nl_regression(x, sigma=0.2, effort="low")[:1], images)
        torch.set_num_threads(1)
        alone = gradients(lambda x: nl_regression(x, sigma=0.2, effort="low"), images[:1])
    finally:
        torch.set_num_threads(before)
    assert torch.equal(together[0], alone[0])
    assert torch.equal(together[1][:1], alone[1])


def test_gradients_reach_the_image_and_sigma(backend):
    image = torch.rand(1, 3, 7, 8, dtype=torch.float64, requires_grad=True)
    sigma = torch.tensor([0.1, 0.2, 0.15], dtype=torch.float64).view(1, 3, 1, 1).requires_grad_()
    assert torch.autograd.gradcheck(lambda x, s: nl_regression(x, sigma=s), [image, sigma], fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: nl_regression(x, sigma=0.2, effort="low"), [image], fast_mode=True)


def test_gradients_pass_through_the_estimated_model():
    image = torch.rand(1, 2, 41, 43, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: nl_regression(x, effort="low"), [image], eps=1e-8, fast_mode=True)


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (2, 2), (3, 50), (45, 44)])
@pytest.mark.parametrize("sigma", [None, 0, 0.1])
def test_a_flat_image_of_any_size_comes_back(size, sigma):
    flat = torch.tensor([0.0, 0.3, 1.0]).view(3, 1, 1).expand(3, *size)
    assert torch.equal(nl_regression(flat, sigma=sigma, data_range=1), flat)


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (2, 2), (3, 50), (45, 44)])
@pytest.mark.parametrize("sigma", [None, 0, 0.1])
def test_flat_or_saturated_images_have_finite_gradients(size, sigma):
    flat = torch.tensor([0.0, 0.3, 1.0]).view(3, 1, 1).expand(3, *size)
    half = torch.rand(3, *size).round().cummax(-1).values
    for image in (flat, half):
        results = gradients(lambda x: nl_regression(x, sigma=sigma, data_range=1), image)
        assert all(result.isfinite().all() for result in results)


def test_the_range_changes_nothing():
    images = torch.randint(256, (2, 4, 20, 23), dtype=torch.uint8)
    expected = nl_regression(images / 255, sigma=0.2)
    assert psnr(nl_regression(images, sigma=51) / 255, expected).min() > 50
    assert psnr((nl_regression(images / 127.5 - 1, sigma=0.4, data_range=(-1, 1)) + 1) / 2, expected).min() > 50


def test_autocast_changes_nothing():
    images = torch.randint(256, (2, 4, 20, 23), dtype=torch.uint8)
    expected = nl_regression(images / 255, sigma=0.2)
    with torch.autocast("cpu"):
        assert torch.equal(nl_regression(images / 255, sigma=0.2), expected)


def test_the_shape_is_kept():
    images = torch.randint(256, (2, 4, 20, 23), dtype=torch.uint8)
    assert nl_regression(images[0, 0]).shape == (20, 23)
    assert nl_regression(images[:0]).shape == (0, 4, 20, 23)


def test_without_noise_nothing_is_removed():
    images = torch.randint(256, (2, 4, 20, 23), dtype=torch.uint8)
    assert torch.equal(nl_regression(images, sigma=0), images.float())


def test_nan_does_not_spread():
    spoilt = torch.rand(2, 4, 20, 23)
    spoilt[0, 0, 5, 5] = torch.nan
    assert torch.equal(nl_regression(spoilt).isnan(), spoilt.isnan())


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="effort"):
        NLRegression(effort="most")
    with pytest.raises(ValueError, match="sigma"):
        nl_regression(torch.rand(9, 9), sigma=-1)
    with pytest.raises(ValueError, match="sigma models 1×3"):
        nl_regression(torch.rand(9, 9), sigma=estimate_noise_model(torch.rand(3, 9, 9)))


def test_each_effort_does_better_and_all_beat_nl_means():
    clean = photograph("astronaut")[..., 100:196, 180:276]
    noisy = clean + 0.1 * torch.randn_like(clean)
    scores = [float(psnr(nl_regression(noisy, sigma=0.1, effort=e), clean)) for e in ("low", "medium", "high")]
    assert float(psnr(nl_means(noisy, sigma=0.1), clean)) + 0.7 < scores[0] < scores[1] < scores[2]


def test_a_clean_channel_gets_no_noise_from_the_others():
    clean = photograph("astronaut")[..., 100:196, 180:276]
    sigma = torch.tensor([0.15, 0.004, 0.05]).view(1, 3, 1, 1)
    noisy = clean + sigma * torch.randn_like(clean)
    for given_sigma in (sigma, None):
        errors = (nl_regression(noisy, sigma=given_sigma, effort="low") - clean).std((0, 2, 3))
        assert (errors < torch.tensor([0.03, 0.005, 0.02])).all()


def test_a_volume_too_large_to_index_is_refused():
    with pytest.raises(ValueError, match="under 2³¹ values"):
        nl_regression(torch.empty(1, 1, 512, 2048, 2048, device="meta"), sigma=0.1)


def test_the_layer_learns_the_strength():
    clean = photograph()[..., 100:140, 200:240]
    noisy, layer = clean + 0.1 * torch.randn_like(clean), NLRegression(sigma=0.05, effort="low")
    optimiser = torch.optim.Adam(layer.parameters(), 0.1, betas=(0.5, 0.9))
    for _ in range(15):
        optimiser.zero_grad()
        (layer(noisy) - clean).square().mean().backward()
        optimiser.step()
    assert 0.05 * layer.log_strength.exp().item() == pytest.approx(0.1, rel=0.2)


def test_the_layer_learns_a_factor_on_the_strength_that_it_is_given():
    image, layer = torch.rand(1, 1, 12, 13), NLRegression(sigma=0.1, strength=1.5)
    torch.nn.init.constant_(layer.log_strength, math.log(2))
    close(layer(image), nl_regression(image, sigma=0.1, strength=3), 1e-5)
    close(layer(image, strength=0.25), nl_regression(image, sigma=0.1, strength=0.5), 1e-5)


def test_the_layer_refuses_a_negative_strength():
    with pytest.raises(ValueError, match="strength"):
        NLRegression()(torch.rand(9, 9), strength=-1)


def test_every_device_gives_the_float64_result(device):
    image = torch.rand(1, 3, 12, 13)
    all_close([nl_regression(image.to(device), sigma=0.2)], [nl_regression(image.double(), sigma=0.2)], 1e-3)


def test_it_passes_the_published_figure_of_bm3d_on_the_cameraman(data):
    clean = read_image(sorted((data / "set12").glob("*.png"))[0]) / 255
    assert psnr(nl_regression(clean + 25 / 255 * torch.randn_like(clean), data_range=1).clamp(0, 1), clean) > 29.45
