import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchsim
from tests.helpers import all_close, close, gradients, noisy_pair
from tests.reference import structural as reference
from torchsim.kernels import ssim as ops

FUNCTIONS = [
    torchsim.ssim,
    torchsim.ssim_map,
    *[partial(torchsim.ssim_distance, p=p, weights=(3, 0.5)) for p in (1, 2, 3, math.inf)],
]


@given(
    function=st.sampled_from(FUNCTIONS),
    window=st.tuples(st.integers(1, 35), st.integers(2, 35)),
    extra=st.tuples(st.integers(0, 90), st.sampled_from([0, 1, 15, 16, 17, 300, 319, 320, 321, 700])),
)
def test_tiles_of_any_shape_equal_the_definition(function, window, extra):
    x, y = noisy_pair(1, 2, window[0] + extra[0], window[1] + extra[1], dtype=torch.float64)
    call = partial(function, window_size=window, sigma=5, data_range=(-0.5, 2))
    with torchsim.backend("torch"):
        expected = gradients(call, x, y)
    with torchsim.backend("fused"):
        all_close(gradients(call, x, y), expected, 1e-7)
        all_close(gradients(lambda a: call(a, y), x), expected[:2], 1e-7)
        all_close(gradients(lambda b: call(x, b), y), expected[::2], 1e-7)


@pytest.mark.parametrize("function", FUNCTIONS[:-1])
def test_float32_gradients(function):
    x, y = noisy_pair(2, 1, 70, 345)
    with torchsim.backend("torch"):
        expected = gradients(function, 0.8 * x.double(), y.double())
    with torchsim.backend("fused"):
        all_close(gradients(function, 0.8 * x, y), expected, 2e-5)


def test_results_do_not_depend_on_the_threads():
    x, y = noisy_pair(1, 1, 203, 150)
    before, results = torch.get_num_threads(), []
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            results.append(gradients(torchsim.ssim, x, y))
    finally:
        torch.set_num_threads(before)
    assert all(all(map(torch.equal, results[0], other)) for other in results[1:])


def test_a_huge_pixel_or_step_harms_only_its_own_windows():
    x, y = (image / 8 for image in noisy_pair(1, 1, 60, 90))
    x[..., 45:], y[..., 45:] = x[..., 45:] + 100, y[..., 45:] + 100
    x[..., 0, 0] = 1e8
    with torchsim.backend("fused"):
        close(torchsim.ssim_map(x, y, data_range=1), reference.ssim_map(x, y), 1e-4)


@pytest.mark.parametrize("function", [torchsim.ssim, torchsim.ms_ssim, torchsim.ssim_distance])
def test_bytes_are_never_copied_to_floats(function):
    x, y = torch.randint(256, (2, 1, 1, 200, 200), dtype=torch.uint8)
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and result.is_floating_point():
                sizes.append(result.numel())
            return result

    with Watch():
        function(x, y)
    assert max(sizes) <= x.numel() // 4


@pytest.mark.parametrize("form", [ops.MAPS, ops.SSIM])
def test_the_op_is_registered_correctly(form):
    x, y = (image.requires_grad_() for image in noisy_pair(2, 1, 9, 12))
    taps = [0.25, 0.5, 0.25]
    results = torch.library.opcheck(ops.ssim, (x, y, taps, taps, [0.0, 1.0, 1e-4, 9e-4, 1.0, 1.0], form))
    assert set(results.values()) == {"SUCCESS"}
