"""PSNR's Triton kernels: on a GPU if there is one, and else in Triton's interpreter."""

import math
import os
import sys
from pathlib import Path

import pytest
import torch

import torchsim
from tests.helpers import all_close, close, compiles_whole, fused, gradients, noisy_pair, run_python, strided
from torchsim.losses import PSNRLoss

pytestmark = pytest.mark.usefixtures("triton_kernels")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
BOTH = "squared_error", "squared_error_backward"
LAYOUTS = {
    "contiguous": lambda image: image,
    "strided": strided,
    "channels-last": lambda image: image.contiguous(memory_format=torch.channels_last),
    "offset": lambda image: torch.cat([image.flatten()[:3], image.flatten()])[3:].view_as(image),
}


def pair(*shape):
    return [image.to(DEVICE) for image in noisy_pair(*shape)]


def exact(function, *images):
    with torchsim.backend("torch"):
        return gradients(function, *[image.double() for image in images])


@pytest.mark.parametrize("of_target", LAYOUTS)
@pytest.mark.parametrize("of_input", LAYOUTS)
def test_the_loss_equals_float64_in_any_layout(of_input, of_target):
    x, y = pair(2, 3, 9, 83)
    with fused(*BOTH):
        actual = gradients(PSNRLoss(), LAYOUTS[of_input](x), LAYOUTS[of_target](y))
    all_close(actual, exact(PSNRLoss(), x, y), 1e-6)


@pytest.mark.parametrize("function", [torchsim.psnr, PSNRLoss(reduction="sum"), PSNRLoss(data_range=torch.ones(1))])
def test_a_shared_target_equals_float64(function):
    x, y = pair(9, 1, 3, 5)
    with fused(*BOTH):
        actual = gradients(function, x, y[:1])
    all_close(actual, exact(function, x, y[:1]), 1e-6)


def test_half_floats_equal_float64():
    x, y = [image.half() for image in pair(2, 1, 9, 33)]
    with fused(*BOTH):
        actual = gradients(PSNRLoss(), x, y)
    all_close(actual, exact(PSNRLoss(), x, y), 1e-3)


def test_black_against_white_bytes_does_not_overflow():
    black = torch.zeros(1, 1, 200, 201, dtype=torch.uint8, device=DEVICE)
    with fused("squared_error"):
        close(torchsim.psnr(black, black + 255), [0], 1e-6)


@pytest.mark.parametrize(("function", "value"), [(torchsim.psnr, [math.inf]), (PSNRLoss(), 0)])
def test_equal_images_have_no_gradient(function, value):
    x = pair(1, 1, 5, 7)[0]
    with fused(*BOTH):
        actual, gradient, _ = gradients(function, x, x)
    assert (actual.tolist(), gradient.count_nonzero()) == (value, 0)


def test_the_loss_is_exact_near_a_match():
    y = pair(1, 1, 5, 7)[1]
    with fused(*BOTH):
        actual = gradients(PSNRLoss(), y + 1e-6, y)
    all_close(actual, exact(PSNRLoss(), y + 1e-6, y), 1e-6)


def test_second_derivatives_equal_float64():
    def gradient(x, y):
        return torch.autograd.grad(PSNRLoss()(x, y), x, create_graph=True)[0]

    x, y = pair(2, 1, 5, 7)
    with fused("squared_error"):
        actual = gradients(gradient, x, y)
    all_close(actual, exact(gradient, x, y), 1e-5)


@compiles_whole
def test_the_compiled_loss_runs_the_kernels():
    x, y = pair(2, 1, 5, 7)
    with fused(*BOTH):
        actual = gradients(torch.compile(PSNRLoss(), fullgraph=True, backend="aot_eager"), x, y)
    all_close(actual, exact(PSNRLoss(), x, y), 1e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="builds a driver")
def test_contiguous_images_are_read_16_bytes_at_a_time():
    code = """
import torch, torchsim
from tests.ptx.machine import emulated_gpu
x = torch.rand(1, 1, 9, 9)
codes = set()
with emulated_gpu(edit=lambda ptx: codes.add(ptx) or ptx):
    torchsim.psnr(*[(255 * x).byte()] * 2)
    torchsim.losses.PSNRLoss()(x.flip(3).requires_grad_(), x).backward()
print(*["ld.global.v4.b32" in ptx for ptx in codes if "psnr_from_sums" not in ptx])
"""
    printed = run_python(code, env=os.environ | {"TRITON_INTERPRET": "0"}, cwd=Path(__file__).parents[2])
    assert printed == "True True True"
