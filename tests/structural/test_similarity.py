import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim
from tests.helpers import all_close, close, fake_cuda, flat, gradients, noisy_pair, photograph, ripple
from tests.reference import structural as reference
from torchsim import ssim, ssim_map, ssim_terms
from torchsim.demo.experiments import distortions
from torchsim.io import read_image

BORDERS = ["valid", *reference.MODES]
A = 0.800064


@pytest.mark.parametrize(
    ("name", "single", "multi"),
    [
        ("meanshift", 0.98836, 0.99936),
        ("contrast", 0.91327, 0.97318),
        ("impulse", 0.83956, 0.95393),
        ("blur", 0.69399, 0.92678),
        ("jpg", 0.66236, 0.88620),
    ],
)
def test_einstein(data, backend, name, single, multi):
    x, y = read_image(data / "einstein" / f"{name}.png"), read_image(data / "einstein" / "einstein.png")
    close(ssim(x, y), single, 1e-5)
    close(torchsim.ms_ssim(x, y), multi, 1e-5)


@pytest.fixture(scope="module", params=["camera", "moon", "coins"])
def photographs(request):
    y = photograph(request.param)[..., 100:265, 110:280]
    x = torch.stack(list(distortions(y[0]).values()))
    y = y.expand_as(x)
    return x, y, reference.mean(reference.ssim_map(x, y)), reference.ms_ssim(x, y)


def test_float32_is_within_a_millionth_on_photographs(photographs, backend):
    x, y, single, multi = photographs
    close(ssim(x, y), single, 1e-6)
    close(torchsim.ms_ssim(x, y), multi, 1e-6)


@given(
    shape=st.tuples(st.integers(12, 40), st.integers(12, 40)),
    options=st.fixed_dictionaries(
        {
            "window": st.sampled_from(["gaussian", "uniform"]),
            "window_size": st.tuples(st.integers(1, 12), st.integers(2, 12)),
            "sigma": st.tuples(st.floats(0.7, 3), st.floats(0.7, 3)),
            "border": st.sampled_from(BORDERS),
            "covariance": st.sampled_from(["population", "sample"]),
            "constants": st.tuples(st.floats(0.001, 0.1), st.floats(0.001, 0.1)),
        }
    ),
)
def test_any_window_equals_the_formula(backend, shape, options):
    x, y = noisy_pair(2, 2, *shape, dtype=torch.float64)
    expected = reference.ssim_map(x, y, **options)
    close(ssim_map(x, y, **options), expected, 1e-9)
    close(ssim(x, y, **options), reference.mean(expected), 1e-9)
    close(torch.stack(ssim_terms(x, y, **options)), np.stack(reference.terms(x, y, **options)), 1e-9)


@pytest.mark.parametrize("exponents", [(2, 0.5, 0.5), (0.3, 1, 2), (1, 1.5, 0.5)])
def test_exponents(exponents):
    x, y = noisy_pair(2, 1, 20, 23, dtype=torch.float64, noise=2)
    expected = reference.ssim_map(x, y, exponents)
    assert expected.min() < 0
    close(ssim_map(x, y, exponents=exponents), expected, 1e-9)
    close(ssim(x, y, exponents=exponents), reference.mean(expected), 1e-9)
    inputs = x.requires_grad_(), y.requires_grad_()
    assert torch.autograd.gradcheck(lambda a, b: ssim(a, b, exponents=exponents), inputs, fast_mode=True)
    parts = gradients(lambda a, b: ssim(a, b, exponents=exponents), flat(0.3), torch.rand(1, 1, 11, 11))
    assert all(part.isfinite().all() for part in parts)


def test_the_exponent_zero_drops_a_term():
    x, y = noisy_pair(1, 1, 20, 20, noise=2)
    close(ssim_map(x, y, exponents=(1, 0, 0)), ssim_terms(x, y).luminance)
    close(ssim_map(x, y, exponents=(0, 1, 0)), ssim_terms(x, y).contrast)


def test_terms_are_exact_where_one_image_is_flat():
    x, y = torch.rand(2, 1, 1, 30, 60)
    x[..., 30:] = 0.93
    close(torch.stack(ssim_terms(x, y)), np.stack(reference.terms(x, y)), 3e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("level", [0, 0.93])
def test_the_structure_term_has_no_gradient_where_one_image_is_flat(level, dtype, backend):
    x, y = torch.full((1, 1, 30, 60), level, dtype=dtype), torch.rand(1, 1, 30, 60, dtype=dtype)
    structure, *grads = gradients(lambda a, b: ssim_terms(a, b).structure, x, y)
    assert (structure == 1).all()
    assert not any(grad.any() for grad in grads)


@pytest.mark.parametrize("border", ["valid", "reflect"])
def test_volumes(border):
    x, y = noisy_pair(2, 2, 9, 12, 13, dtype=torch.float64)
    options = {"window_size": (3, 5, 7), "border": border}
    close(ssim_map(x, y, **options), reference.ssim_map(x, y, **options), 1e-9)
    close(ssim(x.float(), y.float(), **options), reference.mean(reference.ssim_map(x, y, **options)))
    close(ssim_terms(x, y, **options).contrast, reference.terms(x, y, **options)[1], 1e-9)


@pytest.mark.parametrize("border", BORDERS)
def test_masks_renormalise_the_window(border):
    x, y = noisy_pair(2, 2, 20, 23, dtype=torch.float64)
    mask = torch.rand(2, 1, 20, 23, dtype=torch.float64) * (torch.rand(20, 23) > 0.3)
    options = {"border": border, "mask": mask}
    expected, weights = reference.ssim_map(x, y, **options), reference.statistics(x, y, **options)[-1]
    close(ssim_map(x, y, **options), expected, 1e-9)
    close(ssim(x, y, **options), reference.mean(expected * weights) / reference.mean(weights), 1e-9)
    close(torch.stack(ssim_terms(x, y, **options)), np.stack(reference.terms(x, y, **options)), 1e-9)


@pytest.mark.parametrize("options", [{}, {"window": "whole"}, {"exponents": (1, 2, 3)}, {"border": "reflect"}])
def test_masked_pixels_may_hold_nan(options):
    x, y, mask = flat(0.25), flat(0.5), torch.ones(11, 11, dtype=torch.bool)
    x[..., 6:], y[..., 6:], mask[:, 6:] = torch.nan, torch.inf, False
    value, *grads = gradients(lambda a, b: ssim(a, b, mask=mask, **options), x, y)
    close(value, [A])
    for grad in grads:
        assert not grad[..., 6:].any()
        assert grad[..., :6].isfinite().all()
        assert grad.sum() != 0


def test_an_empty_mask_is_a_match():
    x, y = noisy_pair(1, 1, 16, 16)
    value, grad, _ = gradients(lambda a, b: ssim(a, b, mask=torch.zeros(16, 16)), x, y)
    assert value == 1
    assert not grad.any()
    assert (ssim_map(x, y, mask=torch.zeros(16, 16)) == 1).all()


@pytest.mark.parametrize(
    ("x", "y", "options", "expected", "tolerance"),
    [
        (flat(0.25), flat(0.5), {}, A, 1e-6),
        (ripple(1000, 1 / 32), flat(1000), {"data_range": 1}, 0.4796, 5e-5),
        (ripple(1000, 1 / 32), flat(900), {"data_range": 1}, 0.4796 * 1800000 / 1810000, 5e-5),
        (flat(64).byte(), flat(128).byte(), {}, 0.800063, 1e-6),
        (flat(0), flat(0.01), {}, 0.5, 1e-6),
        (ripple(0.5, 0.25), -ripple(0.5, 0.25), {"data_range": (-1, 1)}, -0.566468, 1e-6),
        (flat(1.2), flat(1), {}, 0.983607, 1e-6),
        (flat(0.25e-20), flat(0.5e-20), {"data_range": 1e-20}, A, 1e-6),
        (flat(0.25e20), flat(0.5e20), {"data_range": 1e20}, A, 1e-6),
        (ripple(0.5, 0.03), flat(0.5), {}, 0.5, 1e-6),
        (ripple(0.5, 0.03), flat(0.5), {"preset": "scikit-image"}, 0.494949, 1e-6),
        (flat(0), flat(0), {"constants": (0, 0)}, 1, 0),
    ],
)
def test_known_values(backend, x, y, options, expected, tolerance):
    close(ssim(x, y, **options), [expected], tolerance)


@pytest.mark.parametrize(("border", "expected"), [("valid", 0.467990), ("reflect", 0.044903), ("zeros", 0.433973)])
def test_borders(backend, border, expected):
    ringed = torch.nn.functional.pad(flat(0.5, 9), (1, 1, 1, 1))
    close(ssim(flat(0.5), ringed.double(), border=border), [expected])
    close(ssim(flat(0), 2 * ringed.double() - 1, border=border, data_range=(-1, 1)), [expected])
    close(ssim(flat(0.5), ringed, border=border), [expected], 3e-6)  # One window: float32 errors do not average out.


def test_near_equal_flats_never_exceed_one(backend):
    x = torch.linspace(0.5, 1, 500).view(-1, 1, 1, 1).expand(-1, 1, 11, 11)
    assert (ssim(x, x + 1e-4) <= 1).all()
    assert (ssim_map(x, x + 1e-4) <= 1).all()


def test_known_gradients(backend):
    _, to_input, to_target = gradients(ssim, flat(0.25), flat(0.5))
    close([to_input.sum(), to_target.sum()], [1.91928, -0.95990], 2e-5)
    assert gradients(ssim, flat(1.2), flat(1))[1].sum() < -0.1


def test_a_large_offset_costs_no_digits(backend):
    x, y = (1000 + image / 8 for image in noisy_pair(1, 1, 40, 40))
    exact = gradients(lambda a, b: ssim(a, b, data_range=1), x.double(), y.double())
    all_close(gradients(lambda a, b: ssim(a, b, data_range=1), x, y), exact, 2e-5)


def test_convolutions_with_ten_bit_inputs_change_nothing_on_flats(monkeypatch):
    convolve = torch.nn.functional.conv2d
    calls = []

    def rounded(image, weight, **options):
        calls.append(image)
        return convolve(
            *(((t.view(torch.int32) + 4096) & -8192).view(torch.float32) for t in (image, weight)), **options
        )

    monkeypatch.setattr(torch.nn.functional, "conv2d", rounded)
    with torchsim.backend("torch"):
        close(ssim(flat(0.8), flat(0.9)), [0.993104])
    assert calls


def test_maps_have_the_axes_of_the_input():
    for shape in [(20, 30), (3, 20, 30), (2, 3, 20, 30)]:
        x, y = noisy_pair(*shape)
        assert ssim_map(x, y).shape == ssim_terms(x, y).structure.shape == (*shape[:-2], 10, 20)
        assert ssim_map(x, y, border="zeros", window_size=4).shape == shape


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"window_size": 21}, ValueError, "16×16.*21×21.*window_size"),
        ({"window_size": 0}, ValueError, "window_size must be at least 1"),
        ({"window_size": 3.0}, TypeError, "window_size must be an integer"),
        ({"window_size": (3, 3, 3)}, ValueError, "window_size.*2 axes"),
        ({"sigma": 0}, ValueError, "sigma must be above 0"),
        ({"window": "hann"}, ValueError, "window.*'gaussian'.*'hann'"),
        ({"border": "same"}, ValueError, "border.*'reflect'.*'same'"),
        ({"preset": "skimage"}, ValueError, "preset.*'scikit-image'"),
        ({"constants": (0.01, -1)}, ValueError, "constants"),
        ({"exponents": (1, 1)}, ValueError, "exponents must hold 3"),
        ({"downsample": 2}, ValueError, "8×8 once downsampled"),
        ({"mask": torch.ones(3, 16, 16)}, ValueError, "mask is 3×16×16"),
        ({"mask": torch.ones(15, 16)}, ValueError, "mask is 15×16"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        ssim(*noisy_pair(3, 3, 16, 16), **options)


@pytest.mark.parametrize("function", [ssim, torchsim.ms_ssim, torchsim.ssim_distance, torchsim.cw_ssim])
def test_videos_are_told_to_score_their_frames(function):
    video = torch.rand(1, 4, 3, 64, 64)
    with pytest.raises(ValueError, match=r"flatten\(0, 1\)") as caught:
        function(video, video)
    assert "border" not in str(caught.value)


@pytest.mark.parametrize("name", ["ssim", "ms_ssim", "ssim_distance", "psnr", "cw_ssim"])
def test_a_range_for_each_image(name, backend):
    metric, (x, y) = torchsim.metrics.get(name), noisy_pair(3, 2, 50, 60)
    options = {"scales": 2} if name == "ms_ssim" else {"constant": 1e-3} if name == "cw_ssim" else {}
    widths, lows = torch.tensor([0.5, 2.0, 1000]), torch.tensor([-1.0, 0, 500])
    expected = gradients(lambda a: metric(a, y, **options), x)
    wide, low = widths.view(3, 1, 1, 1), lows.view(3, 1, 1, 1)
    all_close(gradients(lambda a: metric(a * wide, y * wide, data_range=widths, **options), x), expected, 1e-4)
    ends = lows, lows + widths
    all_close(
        gradients(lambda a: metric(a * wide + low, y * wide + low, data_range=ends, **options), x), expected, 1e-4
    )
    all_close([metric(4 * x, 4 * y, data_range=torch.tensor(4), **options)], expected[:1], 1e-6)
    for bad, message in {torch.ones(2): "one value, or 3", torch.tensor([1.0, 0, 1]): "above 0"}.items():
        with pytest.raises(ValueError, match=message):
            metric(x, y, data_range=bad, **options)
    with fake_cuda():
        images = torch.empty(3, 2, 50, 60, device="cuda")
        assert metric(images, images, data_range=images.amax((1, 2, 3)), **options).shape == (3,)


def test_gradients_reach_a_range_and_a_mask():
    x, y = noisy_pair(2, 1, 14, 15, dtype=torch.float64)
    inputs = [(0.5 + torch.rand(shape, dtype=torch.float64)).requires_grad_() for shape in ((2,), (14, 15))]
    assert torch.autograd.gradcheck(lambda a, b: ssim(x, y, data_range=a, mask=b), inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["reduction", "over_batch"])
def test_a_score_takes_no_option_that_averages_the_batch(name):
    with pytest.raises(TypeError, match=f"unknown option '{name}'"):
        torchsim.ssim(*noisy_pair(2, 1, 11, 11), **{name: "batch"})
