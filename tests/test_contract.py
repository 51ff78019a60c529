"""The contract of docs/contract.md, over every metric. A new metric joins by being in `torchsim.metrics`."""

import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pytest
import torch

import torchsim
from tests.helpers import all_close, close, fake_cuda, flat, gradients, noisy_pair, ripple
from torchsim import bilevel, losses, metrics


@dataclass
class Case:
    """How to try a metric on small images."""

    size: tuple = (19, 26)
    options: dict = field(default_factory=dict)
    bilevel: bool = False
    on_masks: dict = field(default_factory=dict)
    """The options with which a loss on logits takes masks, as its metric does."""


CASES = {
    **{name: Case(options={"window_size": 8}, bilevel=True) for name in metrics.names() if hasattr(bilevel, name)},
    **{name: Case(bilevel=True) for name in ("iou", "surface_distance", "drd")},
    **{name: Case(bilevel=True, on_masks={"activation": None}) for name in ("dice", "hausdorff")},
    "surface_dice": Case(options={"tolerance": 0.5}, bilevel=True),
    "sliced_wasserstein": Case(options={"scales": 2, "directions": 6}),
    "lpips": Case((31, 36)),
    "wasserstein_distortion": Case(options={"scales": 1, "sigma": 3}),
    "vif": Case((41, 46)),
    "cw_ssim": Case(options={"scales": 2}),
    "ri_scd": Case((57, 60)),
    "ri_lri_plus": Case((57, 60), options={"radius": 2}),
    "ms_ssim": Case(options={"scales": 2, "window_size": 7}),
    "self_similarity_distance": Case(options={"block": 4}),
}


@pytest.fixture(params=metrics.names())
def name(request):
    return request.param


@pytest.fixture
def case(name):
    return CASES.get(name, Case())


@pytest.fixture
def metric(name, case):
    return partial(metrics.get(name), **case.options)


@pytest.fixture
def loss(name, case):
    """A metric without a loss gets a stand-in, so that the tests of both still try the metric."""
    return (
        losses.get(name, reduction="none", **case.options, **case.on_masks).eval()
        if name in losses.names()
        else losses.PSNRLoss(reduction="none")
    )


@pytest.fixture
def pair(case):
    """Floats that are exactly bytes."""
    if case.bilevel:
        return [image.round().repeat(1, 3, 1, 1) for image in noisy_pair(3, 1, *case.size)]
    return [(image * 255).round() / 255 for image in noisy_pair(3, 3, *case.size)]


def same(actual, expected):
    all_close([actual], [expected], 2e-5)


def test_the_name_is_the_top_level_function(name):
    assert getattr(torchsim, name, metrics.get(name).function) is metrics.get(name).function


def test_options_are_keyword_only_and_checked(metric, pair):
    with pytest.raises(TypeError):
        metric(*pair, 1.0)
    with pytest.raises(TypeError, match="colour_space"):
        metric(*pair, colour_space="rgb")


def test_shapes_and_independence_of_the_batch(metric, pair, backend):
    x, y = pair
    scores = metric(x, y)
    assert scores.shape == (3,)
    assert scores.dtype == torch.float32
    same(torch.stack([metric(a, b) for a, b in zip(x, y, strict=True)]), scores)
    same(metric(x[0, 0], y[0, 0]), metric(x[:1, :1], y[:1, :1])[0])
    same(metric(x, y[:1]), metric(x, y[:1].repeat(3, 1, 1, 1)))
    assert metric(x[:0], y[:0]).shape == (0,)


def test_equal_images_score_best(name, metric, loss, pair, backend):
    x, y = pair
    entry = metrics.get(name)
    close(metric(y, y), [entry.best] * 3)
    assert ((metric(x, y) < entry.best) if entry.higher_is_better else (metric(x, y) > entry.best)).all()
    close(loss(y, y), [0] * 3)
    assert (loss(x, y) > 0).all()


@pytest.mark.parametrize(
    "view",
    [
        lambda t: t.contiguous(memory_format=torch.channels_last),
        lambda t: t.mT.contiguous().mT,
        lambda t: t.repeat_interleave(2, -1)[..., ::2],
        lambda t: torch.cat([t, t], -1)[..., : t.shape[-1]],
    ],
    ids=["channels-last", "transposed", "stepped", "sliced"],
)
def test_strides_do_not_matter(metric, loss, pair, view, backend):
    x, y = pair
    same(metric(view(x), view(y)), metric(x, y))
    all_close(gradients(lambda a, b: loss(view(a), view(b)), x, y), gradients(loss, x, y), 1e-4)


def test_every_encoding_of_an_image_scores_the_same(metric, pair, backend):
    x, y = pair
    expected = metric(x, y)
    x8, y8 = ((image * 255).round().byte() for image in pair)
    x16, y16 = ((image.int() * 257).to(torch.uint16) for image in (x8, y8))
    for scores in (
        metric(x8, y8),
        metric(x16, y16),
        metric(x8, y16),
        metric(x, y8),
        metric(x8.float(), y8, data_range=255),
        metric(x8.long(), y8.long(), data_range=255),
        metric(2 * x - 1, 2 * y - 1, data_range=(-1, 1)),
    ):
        same(scores, expected)
    same(metric(x > 0.5, y > 0.5), metric((x > 0.5).float(), (y > 0.5).float()))


def test_precision(metric, pair, backend):
    x, y = pair
    exact = metric(x.double(), y.double())
    assert exact.dtype == torch.float64
    same(metric(x, y), exact)
    for half in (torch.float16, torch.bfloat16):
        assert torch.equal(metric(x.to(half), y), metric(x.to(half).float(), y))
        with torch.autocast("cpu", half):
            under_autocast = metric(x, y)
        assert torch.equal(under_autocast, metric(x, y))


def test_a_range_that_looks_wrong_is_named(metric, case, pair):
    x, y = pair
    if case.bilevel:
        same(metric(x * 255, y), metric(x, y))
        with pytest.raises(ValueError, match="threshold"):
            metric(x * 1.2, y)
        return
    for scale, shift in ((255, 0), (2, -1)):
        with pytest.warns(UserWarning, match="data_range") as caught:
            metric(x * scale + shift, y)
        assert caught[0].filename == __file__
        with pytest.raises(ValueError, match="data_range"):
            metric(x * scale + shift, y * scale + shift)
    with warnings.catch_warnings(action="error"):
        assert metric(x * 1.2, y).isfinite().all()


def test_a_nan_pixel_spoils_its_own_image_alone(metric, pair, backend):
    x, y = pair
    expected = metric(x, y)
    x[1, 0, 9, 9] = torch.nan
    for scores in (metric(x, y), metric(y, x)):
        assert scores.isnan().tolist() == [False, True, False]
    same(metric(x, y)[::2], expected[::2])


def test_the_inputs_are_left_alone(metric, loss, pair, backend):
    copies = [image.clone() for image in pair]
    metric(*pair)
    gradients(loss, *pair)
    assert all(map(torch.equal, pair, copies))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name == "ri_lri_plus" else ()) for name in metrics.names()]
)
def test_first_and_second_derivatives(loss, case, backend):
    """Nothing is clipped: that would make neighbours equal, and so sit on the kink of any abs or max among them."""
    target, noise = torch.rand(2, 2, 1, *case.size, dtype=torch.float64)
    inputs = [torch.lerp(target, noise, 0.2).requires_grad_(), target.requires_grad_()]
    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True, atol=1e-7)
    assert torch.autograd.gradgradcheck(loss, inputs, fast_mode=True, atol=1e-7)


def test_gradients_are_finite_on_degenerate_pairs(name, metric, loss, case, backend):
    size = max(case.size)
    noise, board = torch.rand(1, 1, size, size), ripple(0.5, 0.5, size)
    pairs = [(flat(0.5, size), noise), (flat(0, size),) * 2, (flat(0, size), flat(1, size)), (noise, noise)]
    for x, y in [*pairs, (noise, 1 - noise), (board, 1 - board)]:
        assert all(part.isfinite().all() for part in gradients(loss, x, y))
        assert not metric(*((x > 0.5, y > 0.5) if case.bilevel else (x, y))).isnan().any()
        if metrics.get(name).differentiable:
            assert all(part.isfinite().all() for part in gradients(metric, x, y)[1:])


def test_deterministic_mode(loss, pair, backend):
    torch.use_deterministic_algorithms(True)
    try:
        assert all(map(torch.equal, gradients(loss, *pair), gradients(loss, *pair)))
    finally:
        torch.use_deterministic_algorithms(False)


def test_no_value_is_read_back_and_no_device_is_mixed(name, metric, loss, case):
    if name == "connected_components":
        pytest.skip("labelling reads back whether it is done")
    x = torch.empty(2, 3, *case.size, device="meta")
    assert all(part.is_meta for part in gradients(loss, x, x))
    for chosen in ("auto", "torch"):
        with fake_cuda(), torchsim.backend(chosen):
            x = torch.empty(2, 3, *case.size, device="cuda")
            assert metric(x, x).device.type == "cuda"


def test_every_device_gives_the_float64_result(name, metric, loss, pair, device, monkeypatch):
    here, exact = [image.to(device) for image in pair], [image.double() for image in pair]
    score = metric(*here)
    assert score.device.type == device.type
    if metrics.get(name).needs_weights:  # The loss on a network follows this switch, and its score does not.
        monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    all_close([score, *gradients(loss, *here)], [metric(*exact), *gradients(loss, *exact)], 2e-3)


def test_training_after_inference_mode(loss, pair, backend):
    torchsim.core.constants._small.cache_clear()
    with torch.inference_mode():
        expected = loss(*pair)
    same(gradients(loss, *pair)[0], expected)


@pytest.mark.parametrize(
    ("x", "y", "options", "error", "message"),
    [
        (torch.rand(1, 16, 16, 3), torch.rand(1, 16, 16, 3), {}, ValueError, "input.*1×16×16×3.*channels-last"),
        (torch.rand(32, 32), torch.rand(32, 33), {}, ValueError, "32×32.*32×33"),
        (torch.rand(2, 1, 32, 32), torch.rand(3, 1, 32, 32), {}, ValueError, "batch of one"),
        (torch.rand(32), torch.rand(32), {}, ValueError, r"input.*\(N, C, H, W\)"),
        (torch.rand(0, 32), torch.rand(0, 32), {}, ValueError, "input.*one pixel"),
        (torch.rand(32, 32), torch.rand(32, 32).numpy(), {}, TypeError, "target.*from_numpy"),
        (torch.arange(64).view(8, 8), torch.rand(8, 8), {}, (TypeError, ValueError), "input.*(data_range|threshold)"),
        (torch.rand(32, 32).cfloat(), torch.rand(32, 32), {}, TypeError, "input.*complex64"),
        (torch.rand(32, 32), torch.rand(32, 32, device="meta"), {}, ValueError, "cpu.*meta"),
        (torch.rand(32, 32), torch.rand(32, 32), {"data_range": 0}, ValueError, "data_range"),
        (torch.rand(32, 32), torch.rand(32, 32), {"data_range": torch.nan}, ValueError, "data_range"),
        (torch.rand(32, 32), torch.rand(32, 32), {"data_range": (1, 0)}, ValueError, "low < high"),
        (torch.rand(32, 32), torch.rand(32, 32), {"data_range": "255"}, TypeError, "data_range"),
    ],
)
def test_bad_input_names_its_cause(name, metric, x, y, options, error, message):
    if name in ("sliced_wasserstein", "texture_distance") and "32×33" in message:  # Any two sizes, but not depths.
        x, message = x.expand(2, -1, -1), "2×32×32.*32×33"
    with pytest.raises(error, match=message):
        metric(x, y, **options)


def test_pairwise_takes_the_query_as_the_reference(name, metric, case, pair, monkeypatch):
    monkeypatch.setattr(metrics, "_PAIRWISE_VALUES", 2 * pair[0][0].numel())
    queries, gallery = pair[0][:2], pair[1]
    expected = torch.stack([torch.stack([metric(image, query) for image in gallery]) for query in queries])
    same(torchsim.pairwise(name, queries, gallery, **case.options), expected)
    assert torchsim.pairwise(name, queries[:0], gallery, **case.options).shape == (0, 3)
    assert torchsim.pairwise(name, queries, gallery[:0], **case.options).shape == (2, 0)


def test_options_may_be_narrow_or_huge_integers():
    x, y = noisy_pair(1, 1, 64, 64)
    narrow = torchsim.cw_ssim(x, y, scales=np.uint8(2), orientations=np.uint8(4))
    assert torch.equal(narrow, torchsim.cw_ssim(x, y, scales=2, orientations=4))
    histogram = partial(torchsim.texture.lri_histogram, x)
    assert torch.equal(histogram(radius=np.uint8(4)), histogram(radius=4))
    with pytest.raises(ValueError, match="large enough for 1000000000 scales"):
        torchsim.cw_ssim(x, y, scales=10**9)
