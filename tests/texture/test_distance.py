import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.helpers import SAMPLES, close, photograph
from tests.reference import texture as reference
from torchsim import pairwise, texture_distance
from torchsim.evaluate import retrieval_scores
from torchsim.texture import FeatureIndex, dominant_directions, lri_indices
from torchsim.texture.patterns import pattern_shares
from torchsim.texture.spectrum import polar_energies
from torchsim.transforms import extract_blocks

NAMES = "brick", "grass", "gravel"


def tiles(name, side=96):
    return extract_blocks(photograph(name)[0, 0], side).reshape(-1, 1, side, side)


@pytest.mark.parametrize("size", [(5, 5), (9, 21), (70, 7)])
def test_the_patterns_follow_their_definition(backend, size):
    planes, blurred = torch.randint(-2, 3, (2, 1, *size)) / 255
    close(
        pattern_shares(planes, blurred)[0],
        reference.joint_patterns(planes[0].double().numpy(), blurred[0].double().numpy()),
    )


@pytest.mark.parametrize("size", [(128, 128), (90, 300)])
def test_a_wave_puts_its_variance_in_its_own_cell(size):
    frequency = 0.45 / 2**1.5
    wave = 0.2 * torch.cos(2 * math.pi * frequency * torch.arange(size[0]))[:, None].expand(1, *size)
    energies = polar_energies(wave)[0]
    assert divmod(int(energies.argmax()), 8) == (3, 4)
    assert float(energies.sum()) == pytest.approx(0.2**2 / 2, rel=0.02)


@given(st.booleans(), st.integers(17, 40), st.floats(0.2, 3))
def test_it_is_a_true_metric(rotation_invariant, side, power):
    images = torch.rand(4, 3, side, 23) ** (power * torch.arange(1, 5).view(4, 1, 1, 1))
    distances = pairwise("texture_distance", images, images, rotation_invariant=rotation_invariant)
    close(distances, distances.T, 1e-5)
    close(distances.diagonal(), [0] * 4)
    assert (distances[:, :, None] + distances[None] >= distances[:, None] - 1e-5).all()


@pytest.mark.parametrize("change", ["dim", "gamma", "noise", "turn"])
def test_the_texture_is_found_under_each_change(change):
    index = FeatureIndex("texture_distance", rotation_invariant=change == "turn")
    for name in NAMES:
        index.add(tiles(name)[:10], [name] * 10)
    for name in NAMES:
        later = tiles(name)[15:]
        turned = torch.from_numpy(ndimage.rotate(photograph(name)[0, 0].numpy(), 37, reshape=False))[200:296, 200:296]
        changed = {
            "dim": 0.4 * later,
            "gamma": later**1.4,
            "noise": later + 0.01 * torch.randn_like(later),
            "turn": turned,
        }
        assert {index.keys[place] for place in index.search(changed[change], k=1).indices[:, 0]} == {name}


def test_turns_count_unless_switched_off():
    brick = photograph("brick")[..., :129, :129]
    turned = brick.rot90(1, (2, 3))
    assert texture_distance(turned, brick, rotation_invariant=True) < 0.1 < 1 < texture_distance(turned, brick)


def test_colours_count_unless_switched_off():
    grey = photograph("brick")[..., :129, :129].expand(1, 3, -1, -1)
    tinted = grey + torch.tensor([0.2 / 0.299, -0.2 / 0.587, 0]).view(1, 3, 1, 1) * 0.3
    assert texture_distance(tinted, grey, colour=False) < 0.02 < 0.5 < texture_distance(tinted, grey)


def test_three_equal_channels_have_the_features_of_one():
    brick = photograph("brick")[..., :129, :129]
    index = FeatureIndex("texture_distance")
    close(index.extract(brick.expand(1, 3, -1, -1)), index.extract(brick))


def test_a_narrow_image_is_refused():
    with pytest.raises(ValueError, match="17×17"):
        texture_distance(*torch.rand(2, 129, 16))


@pytest.mark.parametrize("metric", ["texture_distance", "stsim2"])
def test_a_fit_learns_what_varies_within_classes(metric, tmp_path):
    images = torch.cat([tiles(name, 48)[:40] for name in NAMES])
    images = images + 0.15 * torch.rand(len(images), 1, 1, 1) * torch.randn_like(images)
    labels, index = [name for name in NAMES for _ in range(40)], FeatureIndex(metric)

    def precision():
        return retrieval_scores(
            index.scores(index.features[1::2])[:, 1::2], labels[1::2], higher_is_better=index.higher_is_better
        ).map

    index.add(images)
    before = precision()
    index.fit([None if number % 2 else label for number, label in enumerate(labels)])
    assert precision() > before + 0.1
    index.add(images[:1], ["later"])
    index.save(tmp_path / "fitted.npz")
    again = FeatureIndex.load(tmp_path / "fitted.npz")
    close(again.search(images[:3]).scores, index.search(images[:3]).scores)
    assert {again.keys[place] for place in again.search(images[0], k=2).indices[0]} == {"0", "later"}


def test_a_fit_names_what_it_lacks():
    index = FeatureIndex("lbp_distance")
    index.add(torch.rand(1, 1, 9, 9).expand(3, -1, -1, -1))
    for labels, message in (([0, 0], "each of the 3"), ([0, 1, None], "two textures"), ([0, 0, 1], "must differ")):
        with pytest.raises(ValueError, match=message):
            index.fit(labels)


def test_the_stored_fitted_index_opens():
    index = FeatureIndex.load(SAMPLES / "index-v2.npz")
    assert (index.downsample, index.whitening.shape) == (2, (10, 10))
    for name in NAMES:
        assert index.keys[index.search(tiles(name, 256)[3], k=1).indices[0, 0]] == name


def test_the_stored_features_of_texture_distance_are_still_its_own():
    index = FeatureIndex.load(SAMPLES / "index-v1-texture-distance.npz")
    close(index.extract(photograph("chelsea")[..., :150, :200]), index.features, 2e-3)


def test_the_dominant_direction_is_the_nearest_to_the_sum_of_the_indices():
    image = photograph("gravel")[..., :40, :50]
    angles = torch.arange(8, dtype=torch.float64).view(8, 1, 1) * math.pi / 4
    indices = lri_indices(image)[0]
    east, north = ((indices * part.round(decimals=3).sign()).sum(0) for part in (angles.cos(), angles.sin()))
    nearest = (torch.atan2(north, east) / (math.pi / 4)).round() % 8
    close(dominant_directions(image)[0], torch.where((east == 0) & (north == 0), -1, nearest))
