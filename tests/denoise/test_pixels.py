import itertools
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import all_close, close, compiles_whole, gradients, on_both, photograph
from tests.reference import denoise as reference
from torchsim import nl_means, psnr
from torchsim.denoise import NLMeans, estimate_noise

FITS = ["identity", "shift", "affine"]
MODES = [
    {"fit": fit, "criterion": criterion, "aggregate": aggregate}
    for fit, criterion, aggregate in itertools.product(FITS, ["rmse", "ssim"], ["pixel", "patch"])
]
every_mode = pytest.mark.parametrize("mode", MODES, ids=lambda mode: "-".join(mode.values()))


@every_mode
def test_equals_the_literal_loop(mode, backend):
    image = (photograph()[0, :, 150:161, 250:263] * 255).round() / 255
    image[:, :6, :6] = 0.8
    options = {"h": 0.1 if mode["criterion"] == "rmse" else 0.4, "sigma": 0.02, "patch": 5, "search": 7, **mode}
    close(nl_means(image, **options), reference.nl_means(image, **options), 2e-5)
    image, guide = torch.rand(2, 7, 8, dtype=torch.float64), torch.rand(3, 7, 8, dtype=torch.float64)
    options |= {"h": 0.2 + image[0] / 2, "sigma": guide[0] / 4, "patch": 3, "guide": guide}
    close(nl_means(image, **options | {"search": None}), reference.nl_means(image, **options | {"search": 99}), 1e-10)


@every_mode
def test_gradients(mode, backend):
    def call(image, guide, h, sigma):
        return nl_means(image, guide=guide, h=h, sigma=sigma, patch=3, search=3, **mode)

    shapes = (2, 2, 5, 6), (2, 1, 5, 6), (2,), ()
    image, guide, h, sigma = (torch.rand(shape, dtype=torch.float64) for shape in shapes)
    inputs = [tensor.requires_grad_() for tensor in (image, guide, 0.3 + h, 0.1 + sigma / 20)]
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)
    assert torch.autograd.gradcheck(lambda x: call(x, None, 0.4, 0.1), inputs[:1], fast_mode=True, atol=1e-7, rtol=1e-5)


def test_second_derivatives(backend):
    inputs = [torch.rand(5, 5, dtype=torch.float64, requires_grad=True)]
    assert torch.autograd.gradgradcheck(partial(nl_means, h=0.3, sigma=0.1, patch=3, search=3), inputs, fast_mode=True)


@settings(max_examples=25)
@given(
    mode=st.sampled_from(MODES),
    shape=st.tuples(st.sampled_from([1, 3, 32, 33, 70]), st.sampled_from([2, 15, 16, 17, 257, 530])),
    patch=st.sampled_from([1, 3, 7, 19]),
    per_pixel=st.booleans(),
)
def test_the_kernel_equals_the_definition_across_tiles(mode, shape, patch, per_pixel):
    image, h = torch.rand(1, 2, *shape, dtype=torch.float64), 0.3 + torch.rand(shape if per_pixel else ()).double()
    step = partial(gradients, lambda x, t: nl_means(x, h=t, sigma=0.1, patch=patch, search=5, **mode), image, h)
    results = on_both(step, "nl_sums", "nl_sums_backward")
    for actual, expected in zip(*results, strict=True):
        close(actual, expected, 1e-8)


def test_results_do_not_depend_on_the_threads():
    image, before, results = torch.rand(130, 600), torch.get_num_threads(), []
    try:
        for count in (1, 4):
            torch.set_num_threads(count)
            results.append(gradients(partial(nl_means, h=0.3, sigma=0.1), image))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *results))


@every_mode
def test_a_constant_image_comes_back(mode, backend):
    constant = torch.full((2, 9, 10), 0.7)
    assert torch.equal(nl_means(constant, search=5, **mode), constant)


@every_mode
def test_without_a_width_or_any_detail_the_gradients_are_finite(mode, backend):
    constant, image = torch.full((2, 9, 10), 0.7), torch.rand(2, 9, 10)
    for x, h in [(image, 1e-30), (image, 0.0), (constant, 0.1), (constant, 0.0)]:
        parts = gradients(lambda a, t: nl_means(a, h=t, sigma=0, search=3, **mode), x, torch.tensor(h))
        close(parts[0], x)
        assert all(part.isfinite().all() for part in parts)


def test_a_huge_h_gives_the_window_mean(backend):
    image = torch.rand(1, 12, 14)
    expected = torch.nn.functional.avg_pool2d(image, 5, 1, 2, count_include_pad=False)
    close(nl_means(image, h=1e9, search=5, aggregate="pixel"), expected)


@pytest.mark.parametrize("fit", FITS)
def test_a_huge_pixel_harms_only_its_neighbours(fit, backend):
    image = torch.rand(40, 40)
    call = partial(nl_means, h=0.3, sigma=0.1, patch=3, search=5, fit=fit, data_range=1)
    expected = call(image)
    image[20, 3] = 1e8
    close(call(image)[:, 9:], expected[:, 9:], 1e-5)


@pytest.mark.parametrize("name", ["camera", "chelsea"])
def test_the_defaults_denoise_photographs(name):
    clean = photograph(name)[..., :256, 100:356]
    noisy = clean + 0.1 * torch.randn_like(clean)
    assert psnr(nl_means(noisy), clean) > psnr(noisy, clean) + 8.5
    assert psnr(nl_means(noisy, guide=clean), clean) > psnr(nl_means(noisy), clean)


@pytest.mark.parametrize("method", ["wavelet", "blocks"])
def test_noise_estimates(method):
    sigmas = torch.tensor([10.0, 25, 50])
    noisy = 255 * photograph() + sigmas.view(3, 1, 1, 1) * torch.randn(3, 1, 512, 512)
    close(estimate_noise(noisy, method=method) / sigmas, [1] * 3, 0.12)
    all_close([estimate_noise(noisy[1] - 255 * photograph()[0], method=method)], [sigmas[1]], 0.03)
    assert estimate_noise(torch.ones(9, 9), method=method) == 0


def test_the_layer_takes_the_strength_of_its_function():
    image = torch.rand(1, 1, 12, 13)
    close(NLMeans(sigma=0.1, strength=1.5)(image), nl_means(image, sigma=0.1, strength=1.5), 1e-6)


def test_the_layer_learns_its_strength():
    clean = photograph()[..., 100:164, 200:264]
    noisy, layer = clean + 0.1 * torch.randn_like(clean), NLMeans(h=0.5, sigma=0.1, search=7)
    optimizer, before = torch.optim.Adam(layer.parameters(), 0.15), psnr(layer(noisy), clean)
    for _ in range(25):
        optimizer.zero_grad()
        (-psnr(layer(noisy), clean)).sum().backward()
        optimizer.step()
    assert psnr(layer(noisy), clean) > before + 3
    assert list(layer.state_dict()) == ["log_strength"]
    guided = NLMeans(sigma=torch.nn.Parameter(torch.tensor(0.1)), guide=clean, search=3).to("meta")
    assert guided(noisy.to("meta")).is_meta
    assert len(list(guided.parameters())) == 2
    with pytest.raises(TypeError, match="patch_size"):
        NLMeans(patch_size=3)


@compiles_whole
def test_compiles_whole():
    call, image = partial(nl_means, h=0.3, sigma=0.1), torch.rand(1, 1, 12, 12)
    all_close(gradients(torch.compile(call, fullgraph=True, backend="aot_eager"), image), gradients(call, image), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patch": 4}, "patch.*odd"),
        ({"search": 0}, "search must be at least 1"),
        ({"h": -1}, "h must be at least 0"),
        ({"sigma": torch.ones(3)}, r"sigma is 3; .*each image \(1\)"),
        ({"guide": torch.rand(8, 9)}, "guide is 1×1×8×9"),
        ({"aggregate": "block"}, "aggregate"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        nl_means(torch.rand(8, 8), **options)
