import pytest
import pytorch_msssim
import torch

from tests.helpers import close, gradients, noisy_pair, ripple
from tests.reference import structural as reference
from torchsim import ms_ssim, ssim
from torchsim.losses import MSSSIMLoss


def test_odd_sizes_and_chosen_scales_equal_the_formula(backend):
    x, y = noisy_pair(2, 3, 45, 51, dtype=torch.float64)
    published = [0.0448, 0.2856, 0.3001]
    close(ms_ssim(x, y, scales=3), reference.ms_ssim(x, y, [w / sum(published) for w in published]), 1e-10)
    close(ms_ssim(x, y, weights=(0.7, 0.2)), reference.ms_ssim(x, y, (0.7, 0.2)), 1e-10)
    close(ms_ssim(x, y, scales=1), ssim(x, y), 1e-10)


def test_volumes():
    x, y = noisy_pair(1, 2, 8, 40, 44)
    expected = pytorch_msssim.ms_ssim(x, y, data_range=1, win_size=3, weights=[0.4, 0.6])
    close(ms_ssim(x, y, window_size=3, weights=(0.4, 0.6)), [expected], 1e-5)


def test_a_mask_hides_its_pixels_at_every_scale():
    x, y = noisy_pair(1, 1, 50, 50)
    mask = torch.rand(50, 50) > 0.4
    close(ms_ssim(y.where(mask, x), y, mask=mask, scales=3), [1])
    close(ms_ssim(x.where(mask, torch.nan), y, mask=mask, scales=3), ms_ssim(x, y, mask=mask, scales=3))
    close(ms_ssim(x, y, mask=torch.ones(50, 50), scales=3), ms_ssim(x, y, scales=3))


def test_the_loss_leads_out_of_negative_correlation(backend):
    target = ripple(0.5, 0.5, 176)
    image = 1 - target
    assert -1 < ms_ssim(image, target) < 0
    for _ in range(30):
        image = image - 0.03 * gradients(MSSSIMLoss(), image, target)[1].sign()
    assert ms_ssim(image, target) > 0.5


def test_small_images_are_told_what_would_fit(backend):
    with pytest.raises(ValueError, match=r"64×64.*161×161.*scales=3"):
        ms_ssim(*noisy_pair(64, 64))
    with pytest.raises(ValueError, match="scales=4"):
        ms_ssim(*noisy_pair(160, 200))
    assert 0 < ms_ssim(*noisy_pair(64, 64), scales=3) < 1
    assert 0 < ms_ssim(*noisy_pair(161, 161)) < 1


@pytest.mark.parametrize("options", [{"scales": 6}, {"scales": 2, "weights": (1,)}, {"weights": ()}, {"weights": (0,)}])
def test_bad_weights(options):
    with pytest.raises(ValueError, match="weights"):
        ms_ssim(*noisy_pair(200, 200), **options)


@pytest.mark.parametrize("side", [8, 64])
def test_the_error_for_a_small_image_offers_a_border(side):
    x = torch.rand(side, side)
    with pytest.raises(ValueError, match="border"):
        ms_ssim(x, x)
    assert ms_ssim(x, x, border="reflect") == 1
