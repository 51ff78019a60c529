import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.helpers import close, gradients, noisy_pair
from tests.reference import structural as reference
from torchsim import ssim, ssim_distance
from torchsim.structural import normalized_distance, ssim_distance_map

ORDERS = [1, 1.5, 2, 7, math.inf]
NORMS = st.fixed_dictionaries(
    {"p": st.sampled_from(ORDERS) | st.floats(1, 50), "weights": st.tuples(st.floats(0.1, 5), st.floats(0.1, 5))}
)
TRIPLES = arrays(np.float64, (3, 4, 5), elements=st.floats(0, 1)).map(torch.tensor)


@pytest.mark.parametrize("p", ORDERS)
def test_equals_the_formula(p, backend):
    x, y = noisy_pair(2, 2, 20, 27, dtype=torch.float64)
    x, options = 0.7 * x, {"p": p, "weights": (1.5, 0.5)}
    expected = reference.distance_map(x, y, **options)
    close(ssim_distance_map(x, y, **options), expected, 1e-9)
    close(ssim_distance(x, y, **options), reference.mean(expected), 1e-9)
    inputs = x.requires_grad_(), y.requires_grad_()
    assert torch.autograd.gradcheck(lambda a, b: ssim_distance(a, b, **options), inputs, fast_mode=True)


def test_whole_vectors_follow_equations_29_and_31():
    x, y = np.random.default_rng(0).random((2, 1, 30))
    d1 = abs(x.mean() - y.mean()) / np.sqrt(x.mean() ** 2 + y.mean() ** 2 + 0.01**2)
    x2, y2 = x - x.mean(), y - y.mean()
    d2 = np.sqrt(np.mean((x2 - y2) ** 2) / (np.mean(x2**2) + np.mean(y2**2) + 29 / 30 * 0.03**2))
    x, y, x2, y2 = map(torch.from_numpy, (x, y, x2, y2))
    close(ssim_distance(x, y, window="whole", p=3, weights=(2, 5)), (2 * d1**3 + 5 * d2**3) ** (1 / 3), 1e-12)
    close(normalized_distance(x2, y2, eps=29 / 30 * 0.03**2), [d2], 1e-12)
    y = y2 + x.mean()
    close(ssim_distance(x, y, window="whole"), (1 - ssim(x, y, window="whole")).sqrt(), 1e-12)


@settings(max_examples=100)
@given(TRIPLES, NORMS, st.floats(0, 1), st.sampled_from([{"window": "whole"}, {"window_size": 3}]))
def test_the_triangle_inequality(images, norm, blend, window):
    x, y, z = images

    def distance(a, b):
        return ssim_distance(a, b, data_range=1, **norm, **window)

    for middle in (z, x.lerp(y, blend)):  # A point between the two is where 1 − SSIM fails.
        assert distance(x, y) <= distance(x, middle) + distance(middle, y) + 1e-7


@settings(max_examples=100)
@given(TRIPLES, NORMS, st.sampled_from([{"window": "whole"}, {"window_size": 3}]))
def test_the_distance_is_symmetric(images, norm, window):
    x, y, _ = images
    close(
        ssim_distance(x, y, data_range=1, **norm, **window), ssim_distance(y, x, data_range=1, **norm, **window), 1e-7
    )


@given(TRIPLES, st.floats(0, 1))
def test_the_normalized_metric_is_a_bounded_metric(vectors, eps):
    x, y, z = vectors - 0.5
    direct = normalized_distance(x, y, eps=eps)
    assert (direct <= normalized_distance(x, z, eps=eps) + normalized_distance(z, y, eps=eps) + 1e-12).all()
    assert (direct <= math.sqrt(2) + 1e-12).all()


def test_the_normalized_metric_is_1_from_zero():
    close(normalized_distance(torch.rand(5), torch.zeros(5)), 1)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_normalized_metric_is_the_same_at_any_scale(scale):
    x, y = torch.rand(2, 5)
    close(normalized_distance(x * scale, y * scale), normalized_distance(x, y))


def test_the_normalized_metric_has_no_gradient_at_a_match():
    for same in (torch.rand(5), torch.zeros(5)):
        assert not any(part.any() for part in gradients(normalized_distance, same, same))


def test_the_normalized_metrics_gradient():
    inputs = [torch.rand(5, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(lambda a, b: normalized_distance(a, b, eps=0.1), inputs)


@pytest.mark.parametrize("p", [*ORDERS, 500])
def test_equal_regions_have_no_distance(p, backend):
    x, y = noisy_pair(1, 1, 20, 60)
    x[..., :30] = y[..., :30]
    distances = ssim_distance_map(x, y, p=p)
    assert not distances[..., :20].any()
    assert distances[..., 20:].all()


@pytest.mark.parametrize("p", [*ORDERS, 500])
def test_equal_regions_have_no_gradient(p, backend):
    x, y = noisy_pair(1, 1, 20, 60)
    x[..., :30] = y[..., :30]
    grad = gradients(lambda a, b: ssim_distance(a, b, p=p), x, y)[1]
    assert grad.isfinite().all()
    assert not grad[..., :20].any()


@pytest.mark.parametrize("options", [{"p": 0.5}, {"p": math.nan}, {"weights": (1, 0)}])
def test_what_is_not_a_metric_is_refused(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
        ssim_distance(*noisy_pair(16, 16), **options)
