import copy
import pickle

import pytest
import torch

import torchsim
from tests.helpers import close, flat, noisy_pair
from torchsim import losses


def test_reductions():
    x, y = noisy_pair(3, 2, 16, 16)
    each = 1 - torchsim.ssim(x, y, window_size=5)
    for reduction, expected in {"none": each, "mean": each.mean(), "sum": each.sum()}.items():
        close(losses.SSIMLoss(reduction=reduction, window_size=5)(x, y), expected)


def test_one_module_serves_any_channels(backend):
    loss = losses.SSIMLoss()
    for channels in (1, 3, 5):
        close(loss(flat(0.25, channels=channels), flat(0.5, channels=channels)), 1 - 0.800064)


def test_a_mask_goes_to_the_module_or_the_call():
    x, y = noisy_pair(1, 1, 16, 16)
    mask = torch.rand(16, 16) > 0.5
    expected = 1 - torchsim.ssim(x, y, mask=mask)[0]
    close(losses.SSIMLoss()(x, y, mask=mask), expected)
    loss = losses.SSIMLoss(mask=mask)
    for twin in (loss, copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        close(twin(x, y), expected)
    assert not loss.state_dict()
    assert loss.to("meta")(x.to("meta"), y.to("meta")).is_meta


def test_the_psnr_loss_follows_psnr():
    x, y = noisy_pair(1, 1, 16, 16)
    close(losses.PSNRLoss()(x, y), 80 - torchsim.psnr(x, y)[0], 1e-4)


def test_mistakes_are_caught_at_construction():
    with pytest.raises(TypeError, match=r"SSIMLoss has no option 'win_size'.*window_size"):
        losses.SSIMLoss(win_size=7)
    with pytest.raises(ValueError, match="reduction"):
        losses.SSIMLoss(reduction="average")
    for table in (losses, torchsim.metrics):
        with pytest.raises(ValueError, match=r"'ssim'.*got 'SSIM'"):
            table.get("SSIM")


def test_a_small_ssim_loss_keeps_its_digits(backend):
    x, y = noisy_pair(32, 32, noise=1e-5)
    close(losses.SSIMLoss()(x, y) / (1 - torchsim.ssim(x.double(), y.double())), 1, 1e-4)
