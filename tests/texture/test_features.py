from functools import partial

import numpy as np
import pytest
import skimage.feature
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import close
from tests.reference import texture as reference
from torchsim import texture
from torchsim.core.numerics import quantile


def few_levels(*shape):
    """Bytes with many ties."""
    return (torch.randint(6, shape) * 3 + 100).byte()


@given(
    kind=st.sampled_from("ad"),
    radius=st.integers(1, 5),
    extra=st.sampled_from([(1, 1), (2, 16), (3, 17), (70, 2), (4, 35)]),
    threshold=st.sampled_from([None, 0, 3, 6, 7.5]),
)
def test_lri_equals_the_loop(backend, kind, radius, extra, threshold):
    image, options = few_levels(*(2 * radius + side for side in extra)), {"kind": kind, "radius": radius}
    indices, shares = (f(image, **options, threshold=threshold) for f in (reference.lri, reference.lri_histogram))
    for copy, level in [(image, threshold), (image * (1 / 255), threshold and threshold / 255)]:
        close(texture.lri_indices(copy, **options, threshold=level), indices, 0)
        close(texture.lri_histogram(copy, **options, threshold=level), shares, 1e-7)


def test_the_quantile_threshold():
    image = torch.randint(256, (2, 1, 20, 23), dtype=torch.uint8)
    levels = []
    for x in image[:, 0].int().numpy():
        gaps = [x[1:] - x[:-1], x[:, 1:] - x[:, :-1], x[1:, 1:] - x[:-1, :-1], x[1:, :-1] - x[:-1, 1:]]
        levels.append(np.quantile(abs(np.concatenate(gaps, None)), 0.7, method="inverted_cdf"))
    expected = np.stack([reference.lri(x, threshold=level) for x, level in zip(image[:, 0], levels, strict=True)])
    close(texture.lri_indices(image, threshold="quantile"), expected, 0)
    close(texture.lri_indices(image, threshold=torch.tensor(levels)), expected, 0)
    assert quantile(torch.arange(2**24 + 1, dtype=torch.int32), 0.5) == 2**23


def test_a_flat_image_has_no_edges(backend):
    flat = torch.full((3, 12, 12), 0.3)
    assert not texture.lri_indices(flat, kind="d").any()
    close(texture.lri_histogram(flat)[:, 4], [16.5 / (8 * 20.5)] * 8)


def test_a_flat_image_ties_all_its_samples():
    flat = torch.full((3, 12, 12), 0.3)
    assert (texture.lbp_codes(flat, points=16, radius=2, interpolate=True) == 16).all()


@pytest.mark.parametrize("shape", [(3, 3), (5, 18), (68, 19)])
def test_lbp_equals_the_loop(backend, shape):
    image = few_levels(*shape)
    close(texture.lbp_codes(image), reference.lbp(image), 0)
    close(texture.lbp_histogram(image), reference.lbp_histogram(image), 1e-7)


@pytest.mark.parametrize(("points", "radius"), [(8, 1), (12, 1.6), (16, 2), (24, 3)])
def test_other_circles(points, radius):
    image, reach = few_levels(14, 15), int(np.ceil(radius))
    close(texture.lbp_codes(image, points=points, radius=radius), reference.lbp(image, points, radius), 0)
    codes = partial(texture.lbp_codes, points=points, radius=radius, interpolate=True)
    close(codes(image), reference.lbp(image, points, radius, True), 0)
    image = torch.randint(65536, (14, 15)).to(torch.uint16)
    peer = skimage.feature.local_binary_pattern(image.numpy(), points, radius, "uniform")
    close(codes(image), peer[reach:-reach, reach:-reach], 0)


def test_ri_lri_equals_the_loop():
    image = few_levels(30, 41)
    close(texture.ri_lri_histogram(image, radius=3), reference.ri_lri_histogram(image, 3), 1e-7)


def test_ri_lri_ignores_a_quarter_turn():
    image = few_levels(30, 41)
    shares = texture.ri_lri_histogram(image, radius=3)
    assert all(torch.equal(texture.ri_lri_histogram(image.rot90(turns), radius=3), shares) for turns in (1, 2, 3))


@pytest.mark.parametrize(
    "feature",
    [
        texture.lri_histogram,
        partial(texture.lri_histogram, kind="d"),
        partial(texture.lri_histogram, threshold=6),
        texture.ri_lri_histogram,
        texture.lbp_histogram,
        partial(texture.lbp_histogram, points=12, radius=2),
    ],
)
def test_soft_features_tend_to_the_exact_ones(feature):
    image = few_levels(2, 1, 40, 21).float().requires_grad_()
    exact = feature(image, data_range=255)
    assert not exact.requires_grad
    errors = [(feature(image, softness=t, data_range=255) - exact).abs().max() for t in (0.3, 0.03, 1e-4)]
    assert errors[0] > errors[1] >= errors[2]
    assert errors[2] < 1e-6


@pytest.mark.parametrize(("tile", "sides", "turn"), [("square", 4, 0), ("diamond", 4, 45), ("hexagon", 6, 90)])
def test_the_operator_gives_the_predicted_distributions(tile, sides, turn):
    """Lone bright tiles at random places: runs into a tile are LRI-A's, and distances from within it LRI-D's."""
    side, radius, angles = 5.3, 7, torch.deg2rad(turn + torch.arange(sides) * 360 / sides)
    down, across = (
        torch.arange(-16, 17)[:, None] + torch.rand(1500, 1, 1, 1),
        torch.arange(-16, 17) + torch.rand(1500, 1, 1, 1),
    )
    depth = (down[..., None] * angles.sin() + across[..., None] * angles.cos()).amax(-1)
    images = depth <= side / 2 / np.tan(np.pi / sides)
    for kind, sign in (("a", 1), ("d", -1)):
        indices = texture.lri_indices(images, kind=kind, radius=radius, threshold=0.5)
        counted = torch.stack([(indices == sign * size).sum((0, 2, 3)) for size in range(1, radius + 1)], 1)
        predicted = texture.predicted_lri(tile, side, kind=kind, radius=radius)
        close(counted / images.sum(), 2 * predicted[:, radius + 1 :], 0.006)
        close(predicted.sum(1), [1] * 8)


def test_the_thesis_shares_of_edges():
    square, diamond = (1 - texture.predicted_lri(tile, 100)[:2, 4] for tile in ("square", "diamond"))
    close([*square, *diamond], np.array([1, 2, 2**0.5, 2**0.5]) / 100, 1.1e-4)
