import numpy as np
import pytest
import torch

from tests.helpers import close, noisy_pair, photograph
from torchsim import cw_ssim, ssim
from torchsim.io import read_image


def test_einstein(data):
    names = ["meanshift", "contrast", "impulse", "blur", "jpg", "einstein"]
    images = torch.stack([read_image(data / "einstein" / f"{name}.png") for name in names])
    close(cw_ssim(images[:5], images[5:]), [1.0000, 0.9693, 0.9959, 0.9968, 0.9751], 2e-4)


def test_a_change_of_contrast_has_its_closed_form_in_every_band():
    x, y = noisy_pair(64, 70)
    close(cw_ssim(y / 2, y, bands="all"), 0.8, 1e-5)
    close(cw_ssim(x, y, bands="all"), np.mean([cw_ssim(x, y, scales=count) for count in range(1, 5)]))


def test_a_small_shift_is_forgiven():
    image = photograph("grass")[..., :128, :128]
    assert cw_ssim(image.roll(2, -1), image) > 0.99 > 0.3 > ssim(image.roll(2, -1), image)


def test_half_input_and_small_images():
    x, y = (image.half() for image in noisy_pair(48, 40))
    assert cw_ssim(x, y, scales=2) == cw_ssim(x.float(), y.float(), scales=2)
    with pytest.raises(ValueError, match=r"48×40.*49×49.*scales=3"):
        cw_ssim(x, y)
