"""The verdict on whole parts: rims, plain surfaces, masks, and thresholds from references."""

import pytest
import torch

from benchmarks import texture_sets as sets
from benchmarks.texture_maps import score_verdicts
from tests.helpers import close, photograph
from torchsim import texture


def gravel():
    return photograph("gravel")[0, 0, :256, :256].clone()


def with_rim(image):
    image[..., :6], image[..., -9:, :] = 10, 250
    return image


@pytest.mark.parametrize("noise", [1, 2, 4])
@pytest.mark.parametrize("kind", [{}, {"falloff": 0.5}, {"colour": True}, {"quality": 75}])
def test_a_plain_noisy_surface_is_about_1(noise, kind):
    assert texture.anomaly_map(sets.plain_surface(noise, **kind)).max() < 1.6


@pytest.mark.parametrize(("noise", "scratch"), [(2, 8), (4, -12)])
def test_a_faint_scratch_on_a_plain_surface_is_found(noise, scratch):
    oddness = texture.anomaly_map(sets.plain_surface(noise, scratch=scratch, falloff=0.3))
    assert texture.find_anomalies(oddness[96:160, 64:192])


@pytest.mark.parametrize("build", [lambda: sets.plain_surface(4)[0], lambda: (255 * gravel()).byte()])
def test_a_rim_is_no_defect(build):
    assert texture.find_anomalies(texture.anomaly_map(with_rim(build()))) == []


def test_a_hole_beside_the_rim_is_found():
    image = with_rim(sets.plain_surface(4)[0])
    image[100:108, 10:18] = 60
    assert texture.anomaly_map(image)[104, 14] > 2.2


def test_a_white_spot_is_not_taken_for_glare():
    image = gravel()
    image[100:130, 100:130] = 1
    assert texture.find_anomalies(texture.anomaly_map(image))


@pytest.mark.parametrize("image", [torch.zeros(16, 17), torch.full((3, 90, 70), 0.3)])
def test_an_image_without_a_picture_is_refused(image):
    with pytest.raises(ValueError, match="no picture"):
        texture.anomaly_map(image)


def test_a_tiny_image_has_a_finite_map():
    assert texture.anomaly_map(torch.eye(16, 17)).isfinite().all()


@pytest.mark.parametrize("level", [0, 0.6])
def test_references_reject_an_image_without_a_picture(level):
    assert texture.anomaly_map(torch.full((64, 64), float(level)), sets.plain_surface(1)).min() > 2.2


@pytest.mark.parametrize("downsample", [1, 2])
@pytest.mark.parametrize("is_flawed", [False, True])
def test_a_round_part_is_judged_within_its_mask(is_flawed, downsample):
    disc = torch.hypot(torch.arange(256.0)[:, None] - 128, torch.arange(256.0) - 128) < 110
    image = gravel() * disc
    if is_flawed:
        image[100:132, 100:132] = 0.1
    oddness = texture.anomaly_map(image, mask=disc, downsample=downsample)
    assert bool(texture.find_anomalies(oddness)) == is_flawed


@pytest.mark.parametrize("downsample", [1, 2])
def test_the_map_is_0_outside_the_mask(downsample):
    mask = (torch.arange(256) > 100).expand(256, 256)
    assert not texture.anomaly_map(gravel(), mask=mask, downsample=downsample)[~mask].any()


@pytest.mark.parametrize(
    ("mask", "message"), [(torch.ones(9, 9), "image's size"), (torch.zeros(256, 256), "nonzero where to search")]
)
def test_a_useless_mask_is_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        texture.anomaly_map(gravel(), mask=mask)


def test_references_reject_the_stated_share_of_good_parts():
    parts = torch.rand(119, 1, 48, 48, generator=torch.Generator().manual_seed(0))
    inspector = texture.Inspector(parts[:59])
    close((inspector(parts[59:]).amax((1, 2)) > inspector.threshold(0.3)).float().mean(), 0.3, 0.17)


def test_a_single_reference_warns_that_it_is_too_few():
    with pytest.warns(UserWarning, match="needs 19, not 1"):
        assert texture.Inspector(gravel()).threshold() == 2.2


@pytest.mark.slow
@pytest.mark.parametrize("references", [0, 20])
def test_most_bad_tiles_are_told_from_good_ones(references, data):
    good = sets.good_tiles()
    inspector = texture.Inspector(good[::2][:references] or None)
    alarms, found = score_verdicts("", inspector, good[1::2], sets.magnetic_tiles())
    assert alarms <= 0.1 < 0.5 < found
