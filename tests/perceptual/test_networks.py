"""LPIPS and DISTS."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsim
from tests.helpers import all_close, close, gradients, noisy_pair, photograph
from tests.perceptual.peers import authors_dists, authors_lpips
from torchsim import losses, perceptual
from torchsim.perceptual.networks import NETWORKS
from torchsim.transforms import tiles


def spoilt(height, width):
    target = photograph("astronaut")[..., 40 : 40 + height, 150 : 150 + width]
    return (target.roll(1, 3) + 0.05 * torch.randn(target.shape)).clamp(0, 1), target


@pytest.fixture(params=["random", pytest.param("imagenet", marks=pytest.mark.slow)])
def _either_trunk(request):
    if request.param == "imagenet":
        request.getfixturevalue("imagenet_trunks")


@pytest.mark.usefixtures("_either_trunk")
@pytest.mark.parametrize("net", ["alex", "vgg"])
def test_lpips_is_the_authors(net):
    scorer, mapper = authors_lpips(net), authors_lpips(net, spatial=True)
    for size in [(31, 32), (45, 66)]:
        x, y = spoilt(*size)
        close(torchsim.lpips(x, y, net=net), scorer(x, y, normalize=True).flatten(), 1e-6)
        close(perceptual.lpips_map(x, y, net=net), mapper(x, y, normalize=True), 1e-5)
    exact = partial(scorer.double(), normalize=True)
    x, y = x.double(), y.double()
    all_close(gradients(partial(torchsim.lpips, net=net), x, y)[1:], gradients(exact, x, y)[1:], 1e-4)


@pytest.mark.usefixtures("_either_trunk")
def test_dists_is_the_authors():
    scorer = authors_dists()
    for size in [(5, 8), (45, 66)]:
        x, y = spoilt(*size)
        close(torchsim.dists(x, y)[0], scorer(x, y), 1e-5)
    x, y = x.double(), y.double()
    all_close(
        gradients(torchsim.dists, x, y)[1:], gradients(partial(scorer.double(), require_grad=True), x, y)[1:], 1e-4
    )


def test_gaussian_splattings_number_takes_floats_for_minus_one_to_one():
    x, y = spoilt(32, 32)
    expected = authors_lpips("vgg")(x, y).flatten()
    close(torchsim.lpips(x, y, net="vgg", data_range=(-1, 1)), expected)
    close(torchsim.lpips(255 * x, 255 * y, net="vgg", data_range=(-255, 255)), expected)


@pytest.mark.parametrize("name", ["lpips", "dists", "flip"])
def test_grey_is_repeated(name):
    metric, (x, y) = torchsim.metrics.get(name), noisy_pair(1, 1, 32, 32)
    close(metric(x, y), metric(x[:, [0, 0, 0]], y[:, [0, 0, 0]]))


@pytest.mark.parametrize("name", ["lpips", "dists", "flip"])
def test_other_channels_are_refused(name):
    with pytest.raises(ValueError, match=f"{name} takes grey or RGB.*4 channels"):
        torchsim.metrics.get(name)(*noisy_pair(1, 4, 32, 32))


@pytest.mark.parametrize(("net", "side"), [("alex", 31), ("vgg", 16)])
def test_the_least_size(net, side):
    assert torchsim.lpips(*noisy_pair(side, side), net=net) > 0
    with pytest.raises(ValueError, match=f"needs {side}×{side}"):
        torchsim.lpips(*noisy_pair(side - 1, 40), net=net)


LEFT = (torch.arange(48) < 32).expand(32, 48)
on_vgg = partial(torchsim.lpips, net="vgg")


def test_a_full_mask_changes_nothing():
    x, y = spoilt(32, 48)
    close(on_vgg(x, y, mask=torch.ones(32, 48)), on_vgg(x, y))


def test_an_empty_mask_is_a_match():
    close(on_vgg(*spoilt(32, 48), mask=torch.zeros_like(LEFT)), [0], 0)


def test_a_mask_hides_pixels():
    x, y = spoilt(32, 48)
    score, slope, _ = gradients(partial(on_vgg, mask=LEFT), x.where(LEFT, torch.nan), y)
    assert slope.isfinite().all()
    assert not slope[..., 32:].any()
    close(on_vgg(x, y, mask=0.3 * LEFT), score)


def test_a_mask_weighs_places():
    """The authors' map of the blacked pair, averaged over the mask, differs only by its interpolation."""
    x, y = spoilt(32, 48)
    theirs = authors_lpips("vgg", spatial=True)(x * LEFT, y * LEFT, normalize=True)
    all_close([on_vgg(x, y, mask=LEFT)], [theirs[..., :32].mean()[None]], 0.01)
    close(perceptual.lpips_map(x, y, net="vgg", mask=LEFT), theirs * LEFT, 1e-5)


def in_small_tiles(monkeypatch):
    for net, network in NETWORKS.items():
        monkeypatch.setitem(NETWORKS, net, replace(network, tile_pixels=1))


@pytest.mark.parametrize(
    ("function", "size"),
    [
        (torchsim.lpips, (401, 338)),
        (perceptual.lpips_map, (303, 402)),
        (lambda x, y: torchsim.lpips(x, y, mask=torch.arange(300).expand(300, 300) % 50), (300, 300)),
        (partial(torchsim.lpips, net="vgg"), (17, 403)),
        (torchsim.dists, (451, 9)),
        (lambda x, y: losses.VGGLoss(layers=["relu1_1", "conv5_4"])(x, y), (17, 419)),
        (lambda x, y: losses.VGGLoss(layers=["conv2_1", "relu3_2"], style_weight=50)(x, y), (411, 9)),
    ],
    ids=["alex", "map", "mask", "vgg", "dists", "VGGLoss", "style"],
)
def test_tiles_are_exact(function, size, monkeypatch):
    x, y = noisy_pair(1, 3, *size, dtype=torch.float64)
    expected = gradients(function, x, y)
    in_small_tiles(monkeypatch)
    monkeypatch.setattr(tiles, "WHOLE", None)  # Taking the image whole now fails.
    all_close(gradients(function, x, y), expected, 1e-9)


@given(st.integers(1, 5000), st.integers(1, 5000), st.integers(200, 2000), st.integers(1, 112))
@settings(max_examples=100)
def test_tiles_cover_an_image_once(height, width, side, reach):
    image = torch.empty(height, width, device="meta")
    found = tiles.cover(image, pixels=side**2, reach=reach)
    assert sum(tile.own(tile.cut(image)).numel() for tile in found) == height * width


@given(st.integers(1, 5000), st.integers(1, 5000), st.integers(200, 2000), st.integers(1, 112))
@settings(max_examples=100)
def test_tiles_keep_to_their_size(height, width, side, reach):
    image = torch.empty(height, width, device="meta")
    found = tiles.cover(image, pixels=side**2, reach=reach)
    assert max(tile.cut(image).numel() for tile in found) <= 1.2 * max(side, 336) ** 2


def count_convolutions(function):
    with torch.profiler.profile() as profile:
        function()
    return sum(event.name == "aten::conv2d" for event in profile.events())


def test_a_targets_features_are_found_once():
    x, y = noisy_pair(4, 3, 32, 32)
    fixed = losses.LPIPSLoss().with_target(y)
    assert count_convolutions(lambda: fixed(x)) == 5
    assert count_convolutions(lambda: torchsim.pairwise("lpips", x[:3], y)) == 5 * (3 + 1)


@pytest.mark.parametrize("name", ["lpips", "dists", "flip"])
def test_a_width_for_signed_images_is_refused(name):
    x, y = 2 * torch.rand(2, 1, 3, 32, 32) - 1
    for score in (torchsim.metrics.get(name).function, partial(torchsim.pairwise, name)):
        with pytest.raises(ValueError, match=r"far below 0.*\(-1, 1\)"):
            score(x, y, data_range=2)
        close(score(x, y, data_range=(-1, 1)), score(x + 1, y + 1, data_range=2), 1e-5)


def test_negative_weights_are_refused():
    with pytest.raises(ValueError, match="mask must be at least 0"):
        torchsim.lpips(*torch.rand(2, 32, 32), mask=2 * torch.eye(32) - 1)
