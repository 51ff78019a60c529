"""The parts of the contract that apply to denoisers."""

from functools import partial

import pytest
import torch

from tests.helpers import all_close, close, fake_cuda, gradients
from torchsim import backend
from torchsim.denoise import block_nl_means, nl_means, wavelet_nl_means


@pytest.fixture(
    params=[
        partial(nl_means, search=3),
        partial(block_nl_means, block=4, stride=3),
        partial(wavelet_nl_means, levels=2),
    ],
    ids=["pixels", "blocks", "wavelets"],
)
def denoiser(request):
    return request.param


@pytest.fixture
def images():
    return torch.randint(256, (2, 3, 13, 18), dtype=torch.uint8)


def test_neither_batch_nor_strides_change_an_image(denoiser, images):
    result = denoiser(images / 255)
    assert result.shape == images.shape
    close(denoiser(images[1] / 255), result[1], 1e-5)
    close(denoiser((images / 255).contiguous(memory_format=torch.channels_last)), result, 1e-5)


def test_the_shape_is_kept(denoiser, images):
    assert denoiser(images[0, 0]).shape == (13, 18)
    assert denoiser(images[:0]).shape == (0, 3, 13, 18)


def test_h_may_be_by_image_or_by_pixel(denoiser, images):
    close(denoiser(images, h=torch.tensor([20, 60]))[1], denoiser(images[1], h=torch.full((13, 18), 60)), 1e-3)


def test_results_are_floats_in_the_range_of_the_input(denoiser, images):
    expected = denoiser(images / 255, sigma=0.2)
    close(denoiser(images, sigma=51) / 255, expected, 1e-5)
    close(denoiser((images.int() * 257).to(torch.uint16), sigma=51 * 257) / 65535, expected, 1e-5)
    close(denoiser(images / 127.5 - 1, sigma=0.4, data_range=(-1, 1)), 2 * expected - 1, 1e-5)
    close(denoiser(images) / 255, denoiser(images / 255), 1e-5)
    with torch.autocast("cpu"):
        mixed = denoiser(images / 255, sigma=0.2)
    assert torch.equal(mixed, expected)
    assert denoiser((images / 255).half()).dtype == torch.float32


def test_channels_share_their_weights(denoiser, images):
    grey = images[:, :1] / 255
    call = partial(denoiser, h=0.2, sigma=0.1, **({"patch": 3} if denoiser.func is nl_means else {}))
    all_close([call(torch.cat([grey, 1 - grey], 1))], [torch.cat([call(grey), 1 - call(grey)], 1)], 1e-5)
    assert not torch.allclose(call(images / 255)[:, :1], call(grey), atol=1e-3)


def test_nan_stays_in_its_place(denoiser, images):
    x = images / 255
    x[0, 0, 5, 5] = torch.nan
    assert torch.equal(denoiser(x).isnan(), x.isnan())


def test_gradients_with_the_noise_estimated(denoiser):
    inputs = [torch.rand(1, 1, 9, 10, dtype=torch.float64, requires_grad=True)]
    assert torch.autograd.gradcheck(denoiser, inputs, fast_mode=True)
    assert all(part.isfinite().all() for part in gradients(denoiser, torch.full((9, 10), 0.3)))


def test_no_value_is_read_back(denoiser):
    assert gradients(denoiser, torch.empty(2, 3, 13, 18, device="meta"))[1].is_meta


def test_no_device_is_mixed(denoiser):
    for chosen in ("auto", "torch"):
        with fake_cuda(), backend(chosen):
            assert denoiser(torch.empty(2, 3, 13, 18, device="cuda")).device.type == "cuda"


def test_every_device_gives_the_float64_result(denoiser, images, device):
    call = partial(denoiser, sigma=0.1, h=0.3)
    all_close(gradients(call, images.to(device) / 255), gradients(call, images.double() / 255), 1e-4)
