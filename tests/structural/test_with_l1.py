import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim
from tests.helpers import all_close, close, fused, gradients, noisy_pair, threads
from tests.reference import structural as reference
from torchsim.losses import L1SSIMLoss, SSIMLoss


def by_hand(x, y, weight, span=1, **options):
    with torchsim.backend("torch"):
        return (1 - weight) * (x - y).abs().flatten(1).mean(1) / span + weight * (1 - torchsim.ssim(x, y, **options))


def test_it_is_the_literal_formula(backend):
    x, y = noisy_pair(1, 2, 14, 17, dtype=torch.float64)
    close(L1SSIMLoss()(x, y), 0.8 * (x - y).abs().mean() + 0.2 * (1 - reference.ssim_map(x, y).mean()), 1e-12)


@given(
    sides=st.sampled_from([(5, 9), (70, 41), (37, 530), (131, 1030), (6, 7, 9), (5, 70, 135)]),
    size=st.integers(1, 5),
    border=st.sampled_from(["valid", "reflect", "zeros", "circular"]),
    weight=st.sampled_from([0, 0.2, 1]),
)
def test_the_pass_counts_each_pixel_once(sides, size, border, weight):
    x, y = noisy_pair(1, 1, *sides, dtype=torch.float64)
    options = {"window_size": size, "border": border, "data_range": (-1, 2)}
    loss = L1SSIMLoss(weight=weight, reduction="none", **options)
    expected = gradients(lambda x, y: by_hand(x, y, weight, span=3, **options), x, y)
    with fused("ssim_mean"), threads(3):
        all_close([loss(x, y), *gradients(loss, x, y)], [expected[0], *expected], 1e-9)


@pytest.mark.parametrize(
    "options", [{"preset": "3dgs"}, {"downsample": 2}, {"exponents": (1, 2, 2)}, {"window": "whole"}]
)
def test_the_options_of_ssim_leave_l1_alone(options):
    x, y = noisy_pair(2, 3, 24, 27, dtype=torch.float64)
    expected = gradients(lambda x, y: by_hand(x, y, 0.2, **options).mean(), x, y)
    all_close(gradients(L1SSIMLoss(**options), x, y), expected, 1e-9)


def test_l1_follows_the_mask():
    x, y = noisy_pair(1, 3, 24, 27)
    mask = (torch.arange(27) > 9).expand(24, 27)
    close(L1SSIMLoss(weight=0)(x.where(mask, torch.nan), y, mask=mask), (x - y)[..., 10:].abs().mean())


def test_l1_follows_the_crop():
    x, y = noisy_pair(1, 3, 24, 27)
    close(L1SSIMLoss(weight=0, crop=3)(x, y), (x - y)[..., 3:-3, 3:-3].abs().mean())


def test_l1_follows_the_range():
    x, y = [(255 * image).byte() for image in noisy_pair(1, 3, 24, 27)]
    close(L1SSIMLoss()(x, y), L1SSIMLoss()(x / 255, y / 255))


def test_equal_images_have_no_loss_and_no_gradient(backend):
    x = torch.rand(1, 1, 12, 13)
    assert not any(part.any() for part in gradients(L1SSIMLoss(), x, x))


@pytest.mark.parametrize("weight", [-0.1, 1.5, float("nan")])
def test_a_weight_outside_0_to_1_is_refused(weight):
    with pytest.raises(ValueError, match="weight"):
        L1SSIMLoss(weight=weight)


def test_a_repeated_call_follows_the_mode_of_autograd():
    x, y = noisy_pair(2, 1, 12, 13)
    for _ in range(2):
        with torch.no_grad():
            assert not SSIMLoss()(x.requires_grad_(), y).requires_grad
        assert SSIMLoss()(x, y).requires_grad


def test_a_repeated_call_follows_its_options():
    x, y = noisy_pair(2, 1, 12, 13)
    for _ in range(2):
        assert torchsim.ssim(x, y, window_size=3).ne(torchsim.ssim(x, y, window_size=5)).all()


def test_a_repeated_call_follows_its_reduction():
    x, y = noisy_pair(2, 1, 12, 13)
    for _ in range(2):
        close(SSIMLoss(reduction="none")(x, y), 1 - reference.ssim_map(x, y).mean((1, 2, 3)))
        close(SSIMLoss()(x, y), 1 - reference.ssim_map(x, y).mean())


def test_a_repeated_call_still_checks_the_types_of_its_options():
    x, y = noisy_pair(2, 1, 12, 13)
    torchsim.ssim(x, y, luma=False, window_size=3)
    for _ in range(2):
        with pytest.raises(TypeError, match="luma"):
            torchsim.ssim(x, y, luma=0, window_size=3, sigma=2)


def test_a_repeated_call_still_checks_the_range():
    x, y = noisy_pair(2, 1, 12, 13)
    SSIMLoss()(x, y)
    for _ in range(2):
        with pytest.warns(UserWarning, match="far outside"):
            SSIMLoss()(255 * x, y)
