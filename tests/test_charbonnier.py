import numpy as np
import pytest
import torch

from tests.helpers import close, gradients, noisy_pair
from torchsim.losses import CharbonnierLoss


def literal(x, y, weights=None, epsilon=1e-3):
    errors = np.sqrt((x.double() - y.double()).numpy() ** 2 + epsilon**2) - epsilon
    return np.average(errors, weights=None if weights is None else weights.expand(x.shape).numpy())


@pytest.mark.parametrize("shape", [(5, 6), (2, 3, 5, 6), (2, 1, 4, 5, 6)])
@pytest.mark.parametrize("epsilon", [1e-6, 1e-3, 0.1])
def test_it_is_the_formula(shape, epsilon):
    x, y = noisy_pair(*shape)
    close(CharbonnierLoss(epsilon=epsilon)(x, y), literal(x, y, epsilon=epsilon), 1e-7)


def test_a_match_has_no_loss_and_no_gradient():
    image = torch.rand(2, 3, 5, 6)
    assert not any(result.any() for result in gradients(CharbonnierLoss(), image, image))


@pytest.mark.parametrize("data_range", [None, 255, (0, 255), torch.tensor([255.0, 255.0])])
def test_differences_are_shares_of_the_range(data_range):
    x, y = torch.randint(256, (2, 2, 3, 5, 6), dtype=torch.uint8)
    close(CharbonnierLoss(data_range=data_range)(x, y), literal(x / 255, y / 255))


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.float32])
def test_a_mask_weighs_pixels(dtype):
    (x, y), mask = noisy_pair(3, 5, 6), (torch.arange(30).view(5, 6) % 4).to(dtype)
    close(CharbonnierLoss()(x, y, mask=mask), literal(x, y, mask.double()))


def test_pixels_outside_the_mask_may_hold_nan():
    (x, y), mask = noisy_pair(3, 5, 6), torch.eye(5, 6, dtype=torch.bool)
    loss = CharbonnierLoss(mask=mask)
    for actual, expected in zip(gradients(loss, x, y.where(mask, torch.nan)), gradients(loss, x, y), strict=True):
        close(actual, expected, 0)


def test_an_empty_mask_gives_0():
    results = gradients(CharbonnierLoss(mask=torch.zeros(5, 6)), *noisy_pair(3, 5, 6))
    assert not any(result.any() for result in results)


def test_an_epsilon_of_0_is_refused():
    with pytest.raises(ValueError, match=r"epsilon must be at least.*L1Loss"):
        CharbonnierLoss(epsilon=0)
