import math
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchsim
from tests.helpers import all_close, close, fused, gradients, noisy_pair, running, threads
from tests.reference import structural as reference
from torchsim.kernels.ssim.contract import SSIMOptions, Window
from torchsim.kernels.ssim.ops import ssim_maps, ssim_mean

FUNCTIONS = [
    torchsim.ssim,
    torchsim.ssim_map,
    *[partial(torchsim.ssim_distance, p=p, weights=(3, 0.5)) for p in (1, 2, 3, math.inf)],
]


@contextmanager
def on_the_kernel():
    """A block that must run the kernel, for means or for maps."""
    before = ssim_mean.runs + ssim_maps.runs
    with fused():
        yield
    assert ssim_mean.runs + ssim_maps.runs > before


@given(
    function=st.sampled_from(FUNCTIONS),
    window=st.tuples(st.integers(1, 35), st.integers(2, 35)),
    extra=st.tuples(st.integers(0, 90), st.sampled_from([0, 1, 15, 16, 17, 300, 490, 511, 512, 513, 1100])),
)
def test_tiles_of_any_shape_equal_the_definition(function, window, extra):
    x, y = noisy_pair(1, 2, window[0] + extra[0], window[1] + extra[1], dtype=torch.float64)
    call = partial(function, window_size=window, sigma=5, data_range=(-0.5, 2))
    with torchsim.backend("torch"):
        expected = gradients(call, x, y)
    with on_the_kernel():
        all_close(gradients(call, x, y), expected, 1e-7)
        all_close(gradients(lambda a: call(a, y), x), expected[:2], 1e-7)
        all_close(gradients(lambda b: call(x, b), y), expected[::2], 1e-7)


@pytest.mark.parametrize("function", FUNCTIONS[:-1])
def test_float32_gradients(function):
    x, y = noisy_pair(2, 1, 70, 545)
    with torchsim.backend("torch"):
        expected = gradients(function, 0.8 * x.double(), y.double())
    with on_the_kernel():
        all_close(gradients(function, 0.8 * x, y), expected, 2e-5)


def test_results_do_not_depend_on_the_threads():
    x, y = noisy_pair(1, 1, 203, 150)
    results = []
    for count in (1, 2, 5):
        with threads(count), on_the_kernel():
            results.append(gradients(torchsim.ssim, x, y))
    assert all(all(map(torch.equal, results[0], other)) for other in results[1:])


def test_a_huge_pixel_or_step_harms_only_its_own_windows():
    x, y = (image / 8 for image in noisy_pair(1, 1, 60, 90))
    x[..., 45:], y[..., 45:] = x[..., 45:] + 100, y[..., 45:] + 100
    x[..., 0, 0] = 1e8
    with on_the_kernel():
        close(torchsim.ssim_map(x, y, data_range=1), reference.ssim_map(x, y), 1e-4)


@pytest.mark.parametrize(
    "function",
    [
        torchsim.ssim,
        torchsim.ms_ssim,
        torchsim.ssim_distance,
        torchsim.psnr,
        partial(torchsim.ssim, border="reflect", mask=torch.rand(200, 200) > 0.5),
    ],
)
def test_bytes_are_never_copied_to_floats(function):
    x, y = torch.randint(256, (2, 1, 1, 200, 200), dtype=torch.uint8)
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **kwargs or {})
            results = result if isinstance(result, (list, tuple)) else [result]
            sizes.extend(part.numel() for part in results if torch.is_tensor(part) and part.is_floating_point())
            return result

    with Watch(), running():
        function(x, y)
    assert max(sizes) <= x.numel() // 4


@pytest.mark.parametrize(("operation", "form", "more"), [(ssim_maps, "deficits", [None]), (ssim_mean, "ssim", [])])
def test_the_op_is_registered_correctly_for_masks(operation, form, more):
    (x, y), taps = noisy_pair(2, 1, 9, 12), (0.25, 0.5, 0.25)
    options = SSIMOptions(Window((), taps, taps), "reflect", form, 0.0, 1.0, 1e-4, 9e-4, needs_grad=(not more, False))
    tensors, fields = operation.op.unpacked((x, y, x > 0.2, None, *more, options))
    results = torch.library.opcheck(operation.op.overload, tuple(tensors), fields)
    assert set(results.values()) == {"SUCCESS"}


FAINT_MASKS = [
    {"mask": (torch.arange(32) >= 16).expand(32, 32), "sigma": 0.35},
    {"mask": (torch.arange(32) >= 16).expand(32, 32).mT, "sigma": 0.3},
    {"mask": torch.logspace(-44, 0, 32).expand(32, 32) ** 4},
]


@pytest.mark.parametrize("options", FAINT_MASKS)
def test_windows_with_almost_no_weight_stay_finite(options, backend):
    x, y = noisy_pair(32, 32)
    with torchsim.backend("torch"):
        expected = torchsim.ssim(x.double(), y.double(), **options)
    close(torchsim.ssim(x, y, **options), expected, 1e-5)
    for function in (torchsim.ssim, torchsim.ssim_map, lambda *pair, **rest: sum(torchsim.ssim_terms(*pair, **rest))):
        assert all(part.isfinite().all() for part in gradients(partial(function, **options), x, y))


BORDERS = st.sampled_from(["valid", *reference.MODES])
FORMS = st.sampled_from([*FUNCTIONS[:4], lambda *args, **options: torch.stack(torchsim.ssim_terms(*args, **options))])


def agree_on_both(call, x, y):
    with torchsim.backend("torch"):
        expected = gradients(call, x, y)
    with on_the_kernel():
        all_close(gradients(call, x, y), expected, 1e-7)
        all_close(gradients(lambda b: call(x, b), y), expected[::2], 1e-7)
        all_close([call(x, y)], expected[:1], 1e-7)


def masked_pair(shape, kind):
    """Images with NaN wherever their mask has no weight."""
    x, y = noisy_pair(*shape, dtype=torch.float64)
    if kind is None:
        return x, y, None
    mask = (torch.rand(shape) > 0.3) & (torch.arange(shape[-1]) % 40 < 25)
    return x.where(mask, torch.nan), y, mask if kind == "bool" else mask * torch.rand(shape, dtype=torch.float64)


@settings(max_examples=80)
@given(
    function=FORMS,
    window=st.tuples(st.integers(1, 20), st.integers(3, 20)),
    sides=st.tuples(st.sampled_from([1, 2, 5, 23, 70]), st.sampled_from([2, 7, 30, 502, 513, 1030])),
    border=BORDERS,
    mask=st.sampled_from([None, "bool", "weights"]),
)
def test_borders_and_masks_equal_the_definition(function, window, sides, border, mask):
    sides = [max(pair) for pair in zip(sides, window, strict=True)] if border == "valid" else sides
    x, y, mask = masked_pair((2, 1, *sides), mask)
    agree_on_both(partial(function, window_size=window, sigma=4, border=border, mask=mask, data_range=(-0.5, 2)), x, y)


@settings(max_examples=50)
@given(
    function=FORMS,
    window=st.tuples(st.integers(1, 11), st.integers(1, 7), st.integers(3, 7)),
    extra=st.tuples(st.sampled_from([0, 3, 4, 19]), st.sampled_from([0, 5, 66]), st.sampled_from([2, 20, 130])),
    border=BORDERS,
    mask=st.sampled_from([None, "bool"]),
)
def test_volumes_equal_the_definition(function, window, extra, border, mask):
    x, y, mask = masked_pair((1, 2, *map(sum, zip(window, extra, strict=True))), mask)
    agree_on_both(partial(function, window_size=window, sigma=4, border=border, mask=mask), x, y)


@given(
    sides=st.tuples(st.integers(20, 150), st.integers(20, 40)),
    preset=st.sampled_from([None, "torchmetrics", "pytorch-msssim"]),
    border=BORDERS,
)
def test_fused_halving_equals_the_definition(sides, preset, border):
    options = {"scales": 3, "window_size": 5, "preset": preset, "border": border, "data_range": (-0.5, 2)}
    agree_on_both(partial(torchsim.ms_ssim, **options), *noisy_pair(2, 2, *sides, dtype=torch.float64))


WAYS = [{}, {"border": "reflect"}, {"mask": torch.rand(30, 40) > 0.2}, {"window_size": 2}]


def far_from_zero():
    """A pair whose lower rows are equal."""
    x, y = (1000 + image / 8 for image in noisy_pair(1, 1, 30, 40))
    x[..., 13:, :] = y[..., 13:, :]
    return x, y


@pytest.mark.parametrize("options", WAYS)
def test_equal_windows_are_exactly_one(options):
    with on_the_kernel():
        assert (torchsim.ssim_map(*far_from_zero(), data_range=1, **options)[..., 18:, :] == 1).all()


@pytest.mark.parametrize("options", WAYS)
def test_far_levels_cost_no_digits(options):
    (x, y), call = far_from_zero(), partial(torchsim.ssim, data_range=1, **options)
    with on_the_kernel():
        all_close(gradients(call, x, y), gradients(call, x.double(), y.double()), 2e-5)


def test_backward_can_run_twice():
    x, y = noisy_pair(2, 2, 30, 40)
    scores = torchsim.ssim(x.requires_grad_(), y, border="reflect")
    first, second = [torch.autograd.grad(scores, x, torch.full((2,), up), retain_graph=True)[0] for up in (1.0, 2.0)]
    assert torch.equal(2 * first, second)


def test_backward_only_scales():
    x, y = noisy_pair(2, 2, 30, 40)
    scores = torchsim.ssim(x.requires_grad_(), y, border="reflect")
    with torch.profiler.profile() as profile, running("ssim_mean_backward"):
        for up in (1.0, 2.0):
            torch.autograd.grad(scores, x, torch.full((2,), up), retain_graph=True)
    assert "torchsim::ssim_mean" not in {event.name for event in profile.events()}


@given(
    st.sampled_from([torch.uint8, torch.uint16, torch.float32]), st.integers(1, 300), st.sampled_from([2, 9, 513, 1100])
)
def test_psnr_equals_numpy(dtype, height, width):
    x, y = torch.randint(200, (2, 2, 2, height, width)).to(dtype)
    errors = x.numpy().astype(float) - y.numpy()
    with fused("squared_error"):
        close(torchsim.psnr(x, y, data_range=200), 10 * np.log10(200**2 / (errors**2).mean((1, 2, 3))), 1e-5)
