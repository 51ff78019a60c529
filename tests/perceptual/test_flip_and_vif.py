import piq
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import all_close, close, flat, gradients, noisy_pair, photograph
from tests.perceptual.peers import nvidias_flip
from torchsim import losses
from torchsim.perceptual import flip, flip_map, flipping, vif
from torchsim.transforms import tiles
from torchsim.transforms.windows import blur


def pairs():
    """A photograph under several faults, saturated colours, and a page with wide flat areas."""
    photo = photograph("astronaut")[..., 30:130, 150:260]
    colours = torch.rand(2, 1, 3, 10, 11).round().repeat_interleave(10, -1).repeat_interleave(10, -2)
    page = torch.ones(1, 3, 100, 110)
    page[..., :50] = 0.1
    page[..., 20:23, 60:90] = 0
    return {
        "noise": ((photo + 0.05 * torch.randn(photo.shape)).clamp(0, 1), photo),
        "blur": (blur(photo, ((1 / 3,) * 3,) * 2), photo[..., 1:-1, 1:-1]),
        "contrast": (photo, 0.25 + photo / 2),
        "negative": (1 - photo, photo),
        "colours": tuple(colours),
        "page": (page.roll(1, 2), page),
        "noisy page": ((page + 0.01 * torch.randn(page.shape)).clamp(0, 1), page),
    }


@pytest.fixture(params=list(pairs()))
def pair(request):
    return pairs()[request.param]


@pytest.mark.parametrize("pixels_per_degree", [None, 20, 110.5])
def test_flip_is_nvidias(pair, pixels_per_degree):
    ours, theirs = ({name: pixels_per_degree} if pixels_per_degree else {} for name in ("pixels_per_degree", "ppd"))
    expected = nvidias_flip(pair[0][0], pair[1][0], **theirs)
    close(flip(*pair, **ours)[0], expected.mean(), 1e-4)
    close(flip_map(*pair, **ours)[0, 0], expected, 2e-3)  # The root of a rounding error shows in single pixels.


def test_vif_is_piqs(pair):
    exact = [image.double() for image in pair]
    close(vif(*exact), piq.vif_p(*exact, reduction="none"), 1e-7)
    close(vif(*pair), vif(*exact), 1e-4)
    close(vif(*exact, noise_variance=0.4), piq.vif_p(*exact, sigma_n_sq=0.4, reduction="none"), 1e-7)


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0.01, 2))
def test_flip_is_between_0_and_1(height, width, noise):
    errors = flip_map(*noisy_pair(1, 3, height, width, noise=noise))
    assert 0 <= errors.min() <= errors.max() <= 1


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0.01, 2))
def test_flip_is_symmetric(height, width, noise):
    x, y = noisy_pair(1, 3, height, width, noise=noise)
    close(flip_map(y, x), flip_map(x, y), 0)


@pytest.mark.parametrize("function", [flip, flip_map])
def test_flips_tiles_are_exact(function, monkeypatch):
    x, y = noisy_pair(2, 3, 70, 101, dtype=torch.float64)
    expected = gradients(function, x, y)
    monkeypatch.setattr(flipping, "_TILE_PIXELS", 1)
    monkeypatch.setattr(tiles, "WHOLE", None)
    all_close(gradients(function, x, y), expected, 1e-10)


def test_the_flip_loss_is_flip_within_the_range():
    loss, pair = losses.FLIPLoss(data_range=1), pairs()["colours"]
    close(loss(*pair), flip(*pair)[0])


def test_the_flip_loss_pulls_back_what_lies_beyond_the_range():
    loss = losses.FLIPLoss(data_range=1)
    for level, sign in ((-15, -1), (0, -1), (1, 1), (15, 1)):
        assert (sign * gradients(loss, flat(level, channels=3), flat(0.5, channels=3))[1].sum(1) > 0).all()


def test_the_vif_loss_does_not_reward_contrast():
    sharp, dull = pairs()["contrast"]
    assert vif(sharp, dull) > 1.2
    assert losses.VIFLoss()(sharp, dull) > 0.1
    close(losses.VIFLoss()(dull, sharp), 1 - vif(dull, sharp)[0], 1e-5)


@pytest.mark.parametrize("level", [0, 0.3, 1])
def test_vif_of_a_flat_target_is_1_only_at_a_match(level):
    target = flat(level, 48)
    logo = target.index_fill(2, torch.arange(20, 30), 0.6)
    assert vif(target, target) == 1
    for wrong in (logo, torch.rand(target.shape), flat(0.6, 48)):
        assert vif(wrong, target) < 0.01
        assert losses.VIFLoss()(wrong, target) > 0.99


def test_flip_does_not_see_what_lies_beyond_white():
    square = flat(1, 32, 3).index_fill(2, torch.arange(8, 16), 1.2)
    assert flip(square, flat(1, 32, 3)) == 0


def test_flip_of_unclipped_noise_is_nvidias():
    photo = pairs()["noise"][1]
    noisy = photo + 0.2 * torch.randn(photo.shape)
    close(flip_map(noisy, photo).mean(), nvidias_flip(noisy[0], photo[0]).mean(), 1e-4)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="40×50, and VIF needs 41×41"):
        vif(*noisy_pair(40, 50))
    for value in (0.5, 1e9):
        with pytest.raises(ValueError, match="pixels_per_degree"):
            flip(*noisy_pair(8, 8), pixels_per_degree=value)
