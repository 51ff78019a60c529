"""What happens when an image's values belie its range."""

import warnings

import pytest
import torch

import torchsim
from tests.helpers import noisy_pair

X, Y = noisy_pair(1, 1, 40, 40)
BYTES = (255 * Y).byte()
STAR = torch.full_like(X, 1e-4).index_fill(2, torch.tensor(1), 1)  # Its light lies between the sampled rows.


@pytest.mark.parametrize("metric", [torchsim.ssim, torchsim.psnr, torchsim.stsim])
@pytest.mark.parametrize(
    ("x", "y", "data_range", "message"),
    [
        (1e-4 * X, 1e-4 * Y, None, "input fills under 1% of 0..1,"),
        (0 * X, -1e-4 * Y, None, "target fills under 1%"),
        (BYTES.to(torch.uint16), BYTES.to(torch.uint16), None, "under 1% of 0..65535"),
        (X.round().byte(), Y.round().byte(), None, "under 1% of 0..255"),
        (X, BYTES, 255, "input is floats of about 0..1"),
        (X.clone().requires_grad_(), BYTES, 255, "input is floats of about 0..1"),
        (255 * X, Y, (0, 255), "target is floats of about 0..1"),
        (X.clone().requires_grad_(), Y, 255, "input is floats of about 0..1"),
        (BYTES, Y, 1, "input has whole numbers far above"),
    ],
)
def test_a_doubtful_range_is_warned_of_once_at_the_callers_line(metric, x, y, data_range, message, backend):
    with pytest.warns(UserWarning, match="data_range") as caught:
        metric(x, y, data_range=data_range)
    assert [(message in str(warning.message), warning.filename) for warning in caught] == [(True, __file__)]


@pytest.mark.parametrize(
    ("x", "y", "data_range"),
    [
        (1e-4 * X, 1e-4 * Y, 1e-4),
        (1e-4 * X, 1e-4 * Y, 1),
        (1e-4 * X, Y, None),
        (X.clone().requires_grad_(), 255 * Y, 255),
        (0 * X, 0 * Y, None),
        (0 * X, BYTES, 255),
        (STAR, STAR, None),
        (X > 0.5, Y > 0.5, None),
        (X.round().long(), Y.round().long(), 1),
    ],
)
def test_sound_calls_are_silent(x, y, data_range):
    with warnings.catch_warnings(record=True, action="always") as caught:
        torchsim.ssim(x, y, data_range=data_range)
    assert caught == []


@pytest.mark.parametrize("metric", [torchsim.ssim, torchsim.psnr, torchsim.stsim])
@pytest.mark.parametrize(
    ("y", "data_range"),
    [(255 * Y, None), (4095 * Y, None), (2 * Y.square() - 1, None), (2000 * Y - 1000, None), (BYTES, 1)],
)
def test_a_reference_on_another_range_is_refused(metric, y, data_range):
    with pytest.raises(ValueError, match=r"target .*data_range"):
        metric(y, y, data_range=data_range)


@pytest.mark.filterwarnings("ignore:.*data_range")
@pytest.mark.parametrize(
    ("x", "y", "data_range"),
    [
        (300 * X - 100, Y, None),
        (X, 0.5 * torch.randn(Y.shape, generator=torch.Generator().manual_seed(0)), None),
        (X, Y.index_fill(2, torch.arange(8), 500), None),
        (X, Y.index_fill(2, torch.arange(30), -1), None),
        (X, Y.index_fill(2, torch.arange(30), -9999), None),
        (1e-3 * X, 1e-3 * Y, None),
        (255 * X, Y, 255),
    ],
    ids=["overshoot", "noisy target", "highlight", "hole of -1", "hole of -9999", "dark crop", "dark crop of 255"],
)
def test_an_odd_batch_does_not_end_a_training_run(x, y, data_range):
    assert torchsim.losses.SSIMLoss(data_range=data_range)(x, y).isfinite()


def test_one_image_is_warned_of_too():
    with pytest.warns(UserWarning, match="image fills under 1%"):
        torchsim.self_similarity(1e-4 * X)
