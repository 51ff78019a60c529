import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.helpers import all_close, close, gradients
from tests.reference import affine as reference
from torchsim import affine
from torchsim.core import tiling
from torchsim.kernels.pairs import ops as kernel

MODELS = [
    *[
        {"fit": fit, "criterion": criterion}
        for fit in ("identity", "shift", "affine")
        for criterion in ("rmse", "ssim")
    ],
    {"max_alpha": 0.2},
    {"max_alpha": 0.9, "criterion": "ssim"},
    {"zero_mean": True},
    {"zero_mean": True, "criterion": "ssim"},
    {"zero_mean": True, "criterion": "ssim", "fit": "identity"},
]


@pytest.fixture(params=MODELS, ids=lambda model: "-".join(map(str, model.values())))
def model(request):
    return request.param


@pytest.fixture(params=[1, 1 << 20], ids=["small-tiles", "one-tile"])
def tiles(request, monkeypatch):
    monkeypatch.setitem(tiling.TILE_VALUES, "cpu", request.param)
    monkeypatch.setattr(kernel, "_PAIRS_PER_CALL", request.param)


def vectors(count, values=9):
    return torch.rand(count, values, dtype=torch.float64) * torch.rand(count, 1)


@pytest.mark.parametrize(
    "fit", [affine.fit_all, lambda a, b, **model: affine.fit_blocks(a[:, None], b, **model)], ids=["dense", "paired"]
)
def test_the_fits_equal_their_formula(model, tiles, fit):
    x, y = vectors(37), vectors(21)
    expected = gradients(lambda a, b: torch.stack(reference.fits(a, b, **model)[:3]), x, y)
    all_close(gradients(lambda a, b: torch.stack(fit(a, b, **model)), x, y), expected, 1e-9)


def test_moments_and_their_gradients(model, tiles, backend):
    def expected(blocks):
        scores = reference.off_diagonal(reference.fits(blocks, blocks, **model)[2])
        return torch.stack([scores.mean(), scores.std(correction=0)])

    x = vectors(101)
    actual = gradients(lambda blocks: torch.stack(affine.fit_statistics(blocks, **model)[:2]), x)
    all_close(actual, gradients(expected, x), 1e-9)


ANY_SIZE = {
    "counts": st.tuples(st.sampled_from([2, 3, 23, 24, 25, 48, 49, 100]), st.none() | st.integers(1, 100)),
    "values": st.integers(3, 20),
    "options": st.sampled_from(MODELS),
    "dtype": st.sampled_from([torch.float32, torch.float64]),
}


@given(**ANY_SIZE, of=st.sampled_from(["alpha", "beta", "score"]))
def test_histograms_at_any_size(backend, tiles, counts, values, options, of, dtype):
    x, y = vectors(counts[0], values + 5).to(dtype), counts[1] and vectors(counts[1], values + 5).to(dtype)
    dense = reference.fits(x, x if y is None else y, **options)
    chosen = dense[["alpha", "beta", "score"].index(of)]
    chosen = reference.off_diagonal(chosen) if y is None else chosen.flatten()
    tolerance = 1e-9 if dtype == torch.float64 else 2e-5
    result = affine.fit_statistics(x, y, of=of, bins=7, limits=(-0.11, 0.63), **options)
    close(result.mean, chosen.mean(), tolerance)
    close(result.std, chosen.std(correction=0), tolerance)
    shares = np.histogram(chosen.clamp(-0.1, 0.62), 7, (-0.11, 0.63))[0] / len(chosen)
    close(result.histogram, shares, 1e-12 if dtype == torch.float64 else 1e-3)
    close(result.entropy, torch.special.entr(result.histogram).sum())


@given(**ANY_SIZE)
def test_matches_at_any_size(backend, tiles, counts, values, options, dtype):
    x, y = vectors(counts[0], values + 5).to(dtype), counts[1] and vectors(counts[1], values + 5).to(dtype)
    dense = reference.fits(x, x if y is None else y, **options)
    tolerance = 1e-9 if dtype == torch.float64 else 2e-5
    k, sign = min(5, dense[2].shape[1] - (y is None)), -1 if options.get("criterion") == "ssim" else 1
    costs = sign * dense[2] + (torch.eye(len(x)) * 9 if y is None else 0)
    matches = affine.best_matches(x, y, k=k, **options)
    close(sign * matches.score, costs.sort().values[:, :k], tolerance)
    all_close(matches[1:], [part.gather(1, matches.domain) for part in dense[:3]], 10 * tolerance)


def test_matches_have_gradients(backend):
    inputs = vectors(20).requires_grad_(), vectors(30).requires_grad_()
    for k in (1, 6):
        assert torch.autograd.gradcheck(lambda a, b, k=k: affine.best_matches(a, b, k=k)[1:], inputs, fast_mode=True)


@pytest.mark.parametrize("power", [1, 2])
def test_weighted_average(model, tiles, power):
    x, y = vectors(37), vectors(21)
    h, sigma = (
        0.2 + torch.rand(37, dtype=torch.float64),
        torch.tensor(0.12 * (power - 1), dtype=torch.float64),
    )
    actual = gradients(
        lambda *a: affine.weighted_average(*a[:2], h=a[2], sigma=a[3], power=power, **model), x, y, h, sigma
    )
    expected = gradients(lambda *a: reference.average(*a[:2], a[2][:, None], a[3], power, **model), x, y, h, sigma)
    all_close(actual, expected, 1e-9)


def test_the_limits_of_h():
    x, y = vectors(10).float(), vectors(20).float()
    close(affine.weighted_average(x, y, h=1e9, fit="identity"), y.mean(0).expand(10, -1))
    for h in (0.0, 1e-30):
        value, *grads = gradients(lambda a, t: affine.weighted_average(a, y, h=t, fit="identity"), x, torch.tensor(h))
        close(value, y[torch.cdist(x, y).argmin(1)])
        assert all(grad.isfinite().all() for grad in grads)


def test_second_derivatives(backend, tiles):
    inputs = [vectors(20, 5).requires_grad_()]
    assert torch.autograd.gradgradcheck(lambda x: affine.fit_statistics(x).std, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: affine.weighted_average(x, h=0.2), inputs, fast_mode=True)


def test_backward_keeps_no_matrix(backend):
    x, saved = vectors(600).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()) or t, lambda t: t):
        affine.fit_statistics(x), affine.weighted_average(x, h=0.1), affine.best_matches(x)
    assert max(saved) <= x.numel()


@given(arrays(np.float64, (6, 4), elements=st.floats(0, 1) | st.sampled_from([0.0, 0.5, 1.0])))
def test_more_freedom_never_fits_worse(blocks):
    identity, shift, full = (
        affine.fit_all(torch.tensor(blocks), fit=fit).score for fit in ("identity", "shift", "affine")
    )
    assert (full <= shift + 1e-7).all()
    assert (shift <= identity + 1e-7).all()


@pytest.mark.parametrize("model", [model for model in MODELS if "max_alpha" not in model])
@pytest.mark.parametrize("values", [4, 64, 1024])
def test_duplicates_fit_exactly(model, backend, values):
    best = 1 if model.get("criterion") == "ssim" else 0
    twins = torch.rand(300, 1, values).expand(-1, 2, -1)
    result = affine.fit_statistics(twins, **model)
    close(result.mean, [best] * 300)
    close(result.std, [0] * 300)
    close(affine.best_matches(twins, **model).score, torch.full((300, 2, 1), best))


@pytest.mark.parametrize("values", [4, 64, 1024])
def test_flat_blocks_are_harmless(model, backend, values):
    mixed = torch.cat([torch.zeros(2, values), torch.full((2, values), 0.7), torch.rand(1, values).expand(2, -1)])
    for function in (affine.fit_statistics, affine.fit_all, affine.best_matches):
        assert all(part.isfinite().all() for part in gradients(lambda x, f=function: f(x, **model)[1], mixed))
    if model.get("fit") == "affine":
        assert not affine.fit_all(mixed, **model).alpha[:, :4].any()


def test_nan_spoils_its_own_image_alone(backend):
    x = torch.rand(2, 60, 9)
    x[1, 55, 3] = torch.nan
    result = affine.fit_statistics(x)
    for part in (*result[:4], affine.best_matches(x).score, affine.weighted_average(x, h=0.1)):
        assert part[0].isfinite().all()
        assert part[1].isnan().all()


def test_sampling_is_unbiased():
    x, steps = vectors(5), []
    whole = affine.fit_statistics(x)
    drawn = affine.fit_statistics(x, samples=40000, progress=lambda *step: steps.append(step))
    all_close(drawn[:4], whole[:4], 0.03)
    assert steps[-1] == (40000, 40000)


def test_the_seed_alone_decides_the_sample():
    x, state = vectors(5), torch.get_rng_state()
    drawn = affine.fit_statistics(x, samples=40000)
    close(affine.fit_statistics(torch.stack([x, 1 - x]), samples=40000).mean[0], drawn.mean, 1e-12)
    assert affine.fit_statistics(x, samples=40000, seed=1).mean != drawn.mean
    assert torch.equal(state, torch.get_rng_state())


def test_a_sample_has_gradients():
    x = vectors(5)
    assert torch.autograd.gradcheck(lambda a: affine.fit_statistics(a, samples=50).mean, [x.requires_grad_()])


def test_a_matrix_too_large_is_refused_at_once():
    with pytest.raises(ValueError, match=r"4000000×4000000.*GB.*fit_statistics"):
        affine.fit_all(torch.zeros(1, 64).expand(4_000_000, -1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: affine.fit_all(vectors(3, 4), vectors(3, 5)), "3×4.*3×5"),
        (lambda: affine.fit_all(vectors(3), fit="linear"), "fit must be one of"),
        (lambda: affine.fit_all(vectors(3), fit="shift", zero_mean=True), "shift"),
        (lambda: affine.best_matches(vectors(3), k=3), "only 2"),
        (lambda: affine.fit_statistics(vectors(1)), "one block"),
        (lambda: affine.fit_statistics(vectors(3), limits=(1, 0)), "limits"),
        (lambda: affine.weighted_average(vectors(3), h=torch.ones(4)), "h is 4"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_wavelet_ssim():
    a, c = torch.randn(2, 5, 21, dtype=torch.complex128)
    cross, energy = (a * c.conj()).sum(-1), (a.abs() ** 2 + c.abs() ** 2).sum(-1)
    torch.testing.assert_close(affine.wavelet_ssim(a, c, constant=0.5), (2 * cross / 20 + 0.5) / (energy / 20 + 0.5))
    close(affine.complex_wavelet_ssim(a, c, constant=0.5), (2 * cross.abs() + 0.5) / (energy + 0.5), 1e-12)
    close(affine.complex_wavelet_ssim(a, a * 1j), [1] * 5, 1e-12)
    close(affine.wavelet_ssim(a.real, c.real), reference.ssim(a.real, c.real, zero_mean=True), 1e-12)
