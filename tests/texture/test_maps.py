"""Feature maps, regions, anomalies, and the maps and masks of the texture metrics."""

from statistics import fmean

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from monai.data import MetaTensor
from scipy import ndimage
from torch.utils._python_dispatch import TorchDispatchMode

import torchsim
from benchmarks import texture_sets as sets
from tests.helpers import all_close, close, fake_cuda, photograph
from torchsim import texture
from torchsim.texture.maps import cells


def sample(name, side=256, corner=0):
    return photograph(name)[0, 0, corner : corner + side, corner : corner + side]


@pytest.fixture(scope="module")
def mosaic():
    rows, columns = torch.meshgrid(torch.arange(509), torch.arange(506), indexing="ij")
    truth = torch.where(torch.hypot(rows - 300.0, columns - 240.0) < 120, 2, (2 * columns > rows + 360).long())
    textures = torch.stack([sample(name, 512)[:509, :506] for name in ("grass", "brick", "gravel")])
    return textures.gather(0, truth[None])[0], truth


def test_the_features_are_the_literal_ones():
    image = torch.rand(24, 28, dtype=torch.float64)
    found, pixels = texture.feature_map(image, scale=0), image.numpy()

    def cell_means(values, side=4):
        return values.reshape(6, side, 7, side).mean((1, 3))

    down, across = np.indices((14, 14)) - 6.5
    envelope = np.exp(-(down**2 + across**2) / (2 * (0.75 / 0.3) ** 2))
    wave = np.exp(2j * np.pi * 0.3 * (across * np.cos(3 * np.pi / 8) + down * np.sin(3 * np.pi / 8)))
    gabor = envelope / envelope.sum() * (wave - np.average(wave, weights=envelope))
    amplitudes = abs(ndimage.correlate(pixels, gabor, mode="reflect", origin=-1))[::2, ::2]
    close(found[8 + 3].square(), cell_means(amplitudes, 2), 1e-12)
    detail = pixels - ndimage.gaussian_filter(pixels, 1, radius=3)
    close(found[56:58].square(), np.stack([cell_means(abs(detail)), np.sqrt(cell_means(detail**2))]), 1e-12)
    relative = 2 * detail / (ndimage.gaussian_filter(abs(detail), 3, radius=8) + 1e-3)
    close(found[62 + 3], cell_means(np.tanh(relative - 1)), 1e-12)
    close(found[77], cell_means(pixels), 1e-12)
    pooled, weights = (ndimage.gaussian_filter(v, 1.5, radius=4, mode="constant") for v in (found[5], np.ones((6, 7))))
    close(texture.feature_map(image, scale=6)[5], pooled / weights, 1e-12)


at_any_size = given(st.integers(16, 40), st.integers(16, 40), st.sampled_from([1, 3, 4]), st.integers(1, 2))


@at_any_size
def test_features_have_their_shape(height, width, channels, downsample):
    images = torch.randint(256, (2, channels, height * downsample + 1, width * downsample), dtype=torch.uint8)
    found = texture.feature_map(images, downsample=downsample)
    assert found.shape == (2, 86 if channels == 3 else 80, -(-(height + 1) // 4), -(-width // 4))


@at_any_size
def test_features_depend_on_no_batch_type_or_autocast(height, width, channels, downsample):
    images = torch.randint(256, (2, channels, height * downsample + 1, width * downsample), dtype=torch.uint8)
    found = texture.feature_map(images, downsample=downsample)
    with torch.autocast("cpu"):
        close(texture.feature_map(images[1] / 255, downsample=downsample), found[1], 1e-4)


def test_tiles_are_exact(monkeypatch):
    image = torch.rand(1, 3, 270, 250, dtype=torch.float64)
    expected = texture.feature_map(image, scale=0)
    monkeypatch.setattr(cells, "_TILE_PIXELS", 1)
    close(texture.feature_map(image, scale=0), expected, 1e-9)


def test_an_empty_batch_has_the_shape_of_any_other():
    assert texture.feature_map(torch.empty(0, 3, 270, 250), scale=0).shape == (0, 86, 68, 63)


def test_features_stay_on_their_device():
    with fake_cuda():
        assert texture.feature_map(torch.empty(2, 3, 32, 32, device="cuda")).device.type == "cuda"


class Reads(TorchDispatchMode):
    """Counts the ops that would wait for a GPU."""

    count = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        is_masking = op is torch.ops.aten.index.Tensor and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        waiting = "_local_scalar_dense", "nonzero", "bincount", "unique", "check_errors"
        self.count += is_masking or any(name in op.name() for name in waiting)
        return op(*args, **kwargs or {})


@pytest.mark.parametrize(("function", "most"), [(texture.anomaly_map, 3), (texture.segment, 60)])
def test_little_is_read_back(function, most, mosaic, monkeypatch):
    """`segment` reads twice for each of up to 23 merges."""
    calls = []
    for name in ("cpu", "tolist"):
        method = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda tensor, method=method: calls.append(method) or method(tensor))
    with Reads() as reads:
        function(mosaic[0])
    assert 0 < reads.count + len(calls) <= most


def test_regions_are_found_told_estimated_or_marked(mosaic, device):
    image, truth = mosaic
    marks = torch.zeros_like(truth)
    marks[440, 40], marks[60, 440], marks[300, 240] = 7, 3, 200
    state = torch.get_rng_state()
    told, estimated = texture.segment(image.to(device), 3).cpu(), texture.segment(image.to(device)).cpu()
    assert min(sets.accuracy(told, truth), sets.accuracy(estimated, truth)) > 0.9
    assert told.flatten().bincount().diff().max() < 0
    assert (
        texture.segment(image.to(device), marks=marks).cpu() == torch.tensor([7, 3, 200])[truth]
    ).float().mean() > 0.9
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(texture.segment(torch.stack([image.flip(0), image])[:, None].to(device), 3)[1].cpu(), told)


def test_colour_alone_tells_regions_apart_unless_it_is_ignored():
    image = sample("gravel").repeat(3, 1, 1)
    image[:, :, 100:] += torch.tensor([0.1, -0.1 * 0.299 / 0.587, 0])[:, None, None]
    assert sets.accuracy(texture.segment(image), (torch.arange(256) >= 100).long().expand(256, -1)) > 0.98
    assert not texture.segment(image, colour=False).any()


@pytest.mark.parametrize("image", [torch.zeros(16, 17), torch.full((3, 90, 70), 0.3), torch.eye(40)])
@pytest.mark.parametrize("regions", [None, 1, 5])
@pytest.mark.filterwarnings("ignore:an image is too small or too even")
def test_flat_and_tiny_images(image, regions):
    labels = texture.segment(image, regions)
    assert labels.shape == image.shape[-2:]
    assert labels.max() < (regions or 3)


@pytest.mark.parametrize("referenced", [False, True])
def test_a_defect_is_boxed_whatever_the_light(referenced, device):
    sound = sample("gravel") * torch.linspace(0.4, 0.8, 256)
    flawed, mask = sound.clone(), torch.zeros(256, 256, dtype=torch.bool)
    mask[60:90, 150:190] = True
    flawed[mask] = 0.5 * sample("brick")[mask]
    reference = [sample("gravel", 200, 300), sample("gravel", 256, 256)[None, None]] if referenced else None
    clean, oddness = texture.anomaly_map(torch.stack([sound, flawed])[:, None].to(device), reference).cpu()
    assert 0.9 < clean.median() < 1.3
    assert texture.find_anomalies(clean) == []
    top, left, bottom, right, peak = texture.find_anomalies(oddness)[0]
    assert (50 <= top < 75 < bottom <= 100, 140 <= left < 170 < right <= 200, peak) == (True, True, oddness.max())
    assert sets.auroc(oddness, mask) > (0.97 if referenced else 0.99)


def test_fewer_regions_than_were_asked_for_are_told():
    with pytest.warns(UserWarning, match="for 2 regions, and has fewer"):
        texture.segment(torch.full((90, 70), 0.3), regions=2)


@pytest.mark.parametrize("side", [96, 128, 256])
def test_a_small_reference_raises_no_false_alarm(side):
    for image, reference in torch.rand(4, 2, side, side):
        oddness = texture.anomaly_map(image, reference)
        assert 0.8 < oddness.median() < 1.2
        assert texture.find_anomalies(oddness) == []


def test_the_border_of_a_sound_texture_is_no_odder_than_its_middle():
    oddness = texture.anomaly_map(torch.cat([sample(name, 512) for name in ("grass", "gravel")]).view(4, 1, 256, 512))
    border = torch.cat([oddness[:, [0, -1]].flatten(), oddness[:, :, [0, -1]].flatten()])
    close(border.mean(), oddness[:, 32:-32, 32:-32].mean(), 0.06)


def test_against_a_reference_a_wholly_wrong_texture_is_odd_everywhere():
    assert (texture.anomaly_map(sample("brick"), sample("grass")) > 2).float().mean() > 0.9


@pytest.mark.slow
def test_the_scores_on_real_mosaics_and_defects(data):
    mosaics = sets.outex_mosaics()
    assert fmean(sets.accuracy(texture.segment(image, 5), truth) for image, truth in mosaics) >= 0.97
    assert fmean(sets.accuracy(texture.segment(image), truth) for image, truth in mosaics) >= 0.9
    own = {count: sets.brodatz_mosaic(count, seed=5) for count in range(3, 13)}
    assert fmean(sets.accuracy(texture.segment(image, count), truth) for count, (image, truth) in own.items()) >= 0.9
    assert fmean(sets.auroc(texture.anomaly_map(image), mask) for image, mask in sets.magnetic_tiles()) >= 0.96


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: texture.feature_map(x, downsample=3), "needs 48×48"),
        (lambda x: texture.segment(x / 0), "NaN or infinity"),
        (lambda x: texture.segment(x, 2, marks=x > 0), "not both"),
        (lambda x: texture.segment(x, marks=x < 0), "must mark some"),
        (lambda x: texture.segment(x, marks=x), "whole numbers"),
        (lambda x: texture.segment(x, marks=x[1:] > 0), "must be 40×40"),
        (lambda x: texture.segment(x, marks=1 + (x > 0.5).long()), "8 pixels apart"),
        (lambda x: texture.anomaly_map(x, x.expand(9, 3, -1, -1)), "colour=False"),
        (lambda x: texture.anomaly_map(x, []), "at least one image"),
        (lambda x: texture.anomaly_map(x, x), "96×96 pixels in all"),
        (lambda x: texture.find_anomalies(x * torch.nan), "holds NaN"),
        (lambda x: texture.find_anomalies(x[None]), r"one \(H, W\) map"),
        (lambda x: texture.texture_distance(x, x, mask=torch.eye(40)), "mask must leave"),
        (lambda x: texture.texture_distance(x, x[1:], mask=x > 0), "target_mask"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*data_range")
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.rand(40, 40))


@pytest.mark.parametrize("name", ["stsim", "stsim2", "texture_distance"])
def test_a_map_shows_another_texture_more_than_a_shift(name):
    metric, target = torchsim.metrics.get(name), sample("grass")
    changed = target.roll(1, 1)
    changed[:, 128:] = sample("brick")[:, 128:]
    close(metric.map(target, target), torch.full((256, 256), metric.best), 1e-5)
    errors = (metric.map(changed, target) - metric.best).abs()
    assert errors[:, 140:240].mean() > 3 * errors[:, 16:100].mean()
    if name != "texture_distance":
        close(metric.map(changed, target).mean(), metric(changed, target, window_size=7), 0.005)


@pytest.mark.parametrize("rotation_invariant", [False, True])
def test_a_mask_leaves_the_distance_of_its_own_pixels(rotation_invariant):
    x, y = photograph("astronaut")[..., :150, :140], photograph("coffee")[..., :100, :200]
    options = {"rotation_invariant": rotation_invariant}
    whole = {"mask": torch.ones(150, 140), "target_mask": torch.ones(1, 1, 100, 200, dtype=torch.bool)}
    all_close([torchsim.texture_distance(x, y, **whole, **options)], [torchsim.texture_distance(x, y, **options)], 1e-5)
    grass, brick = sample("grass"), sample("brick")
    disc = torch.hypot(torch.arange(256.0)[:, None] - 100, torch.arange(256.0) - 140) < 80
    joined = torch.where(disc, grass, brick)
    close(torchsim.texture_distance(joined.where(disc, torch.nan), grass, mask=disc, **options), 0)
    for mask, same, other in ((disc, grass, brick), (~disc, brick, grass)):
        near, far = (
            torchsim.texture_distance(joined, each, mask=mask, target_mask=torch.ones_like(mask), **options)
            for each in (same, other)
        )
        assert near < 1 < 2 < far


@pytest.mark.parametrize("function", [texture.feature_map, texture.anomaly_map, texture.segment])
def test_a_monai_tensor_gives_the_same_map(function):
    image = torch.rand(1, 3, 128, 128)
    assert torch.equal(function(MetaTensor(image)), function(image))
