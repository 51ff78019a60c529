import json

import numpy as np
import pytest
import torch

import torchsim
from tests.helpers import SAMPLES, all_close, close, photograph
from torchsim.core import tiling
from torchsim.texture import FeatureIndex, stsim_m, stsim_variances
from torchsim.texture.metrics import NAMES


def tiles(start):
    return torch.cat([photograph(name)[..., start : start + 64, :64] for name in ("brick", "grass", "gravel")])


@pytest.mark.parametrize("name", NAMES)
def test_a_search_equals_the_metric_before_and_after_saving(name, tmp_path, monkeypatch):
    gallery, queries, index = torch.cat([tiles(0), tiles(64)]), tiles(128), FeatureIndex(name)
    index.add(gallery[:4], ["é", "b", "c", "d"])
    index.add(gallery[4:])
    if name == "stsim_m":
        scores = torch.stack([stsim_m(gallery, query[None], variances=stsim_variances(gallery)) for query in queries])
    else:
        scores = torchsim.pairwise(name, queries, gallery)
    expected = scores.topk(4, largest=index.higher_is_better)
    index.save(tmp_path / "index")
    loaded = FeatureIndex.load(tmp_path / "index")
    assert loaded.keys == ["é", "b", "c", "d", "4", "5"]
    monkeypatch.setitem(tiling.TILE_VALUES, "cpu", 10)
    for searched in (index, loaded):
        all_close(searched.search(queries, k=4), expected, 1e-4)


def test_the_stored_sample_still_finds_its_textures():
    index = FeatureIndex.load(SAMPLES / "index-v1.npz")
    assert (index.metric, index.options, index.keys) == (
        "lri_plus",
        {"variant": "b", "log": True},
        ["brick", "grass", "gravel"],
    )
    all_close([index.features], [index.extract(tiles(0))], 1e-5)


def test_damaged_files_are_refused(tmp_path):
    content, path = (SAMPLES / "index-v1.npz").read_bytes(), tmp_path / "index.npz"
    for damaged in (b"", content[:-40], content[:900] + b"????" + content[904:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cannot read"):
            FeatureIndex.load(path)


def test_a_newer_file_is_refused(tmp_path):
    path = tmp_path / "index.npz"
    header = json.dumps({"format": "torchsim feature index", "version": 3}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8), features=np.zeros(1))
    with pytest.raises(ValueError, match=r"version 3.*upgrade"):
        FeatureIndex.load(path)


def test_a_stored_lebc_index_searches_as_it_did():
    scores, places = FeatureIndex.load(SAMPLES / "index-v1-lebc.npz").search(tiles(128), k=1)
    close(scores.flatten(), [0.3323, 0.4669, 0.5179], 2e-3)
    assert places.flatten().tolist() == [0, 1, 1]


def test_a_stored_lebc_index_survives_saving(tmp_path):
    stored = FeatureIndex.load(SAMPLES / "index-v1-lebc.npz")
    stored.save(tmp_path / "again.npz")
    all_close(FeatureIndex.load(tmp_path / "again.npz").search(tiles(128), k=1), stored.search(tiles(128), k=1), 0)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("stsim2", {"scales": 7, "orientations": 3}),
        ("stsim", {"scales": 2}),
        ("lri_plus", {"variant": "b", "radius": 2}),
        ("ri_lri_plus", {"radius": 3, "threshold": torch.tensor([0.1])}),
        ("lbp_distance", {"points": 12, "radius": 70}),
        ("lri_distance", {"radius": np.int64(2), "threshold": np.float32(0.1)}),
        ("scd", {"estimated": True}),
        ("stsim_m", {"variances": torch.ones(82)}),
    ],
)
def test_an_index_with_any_options_opens_again(name, options, tmp_path):
    index, image = FeatureIndex(name, **options), photograph("grass")[..., :200, :200]
    index.add(image)
    index.save(tmp_path / "index")
    assert torch.equal(FeatureIndex.load(tmp_path / "index").extract(image), index.features)


@pytest.mark.parametrize(
    "change",
    [
        {"options": {"points": 10**9}},
        {"options": {"radius": 10**400}},
        {"metric": "stsim2", "options": {"orientations": 10**6, "scales": 10**6}},
        {"metric": "stsim_m", "options": {"variances": [[1], "a"]}},
        {"metric": "stsim_m", "options": {"variances": 1}},
        {"options": {"metric": 1, "self": 2}},
        {"options": None},
        {"keys": 5},
        {"metric": ["scd"]},
    ],
)
def test_a_header_cannot_make_loading_work_or_fail_otherwise(change, tmp_path):
    header = {"format": "torchsim feature index", "version": 1, "metric": "lbp_distance", "options": {}, "keys": ["a"]}
    content = np.frombuffer(json.dumps(header | change).encode(), np.uint8)
    np.savez(tmp_path / "index.npz", header=content, features=np.zeros((1, 10), np.float32))
    with pytest.raises(ValueError, match="cannot read"):
        FeatureIndex.load(tmp_path / "index.npz")


def test_archives_that_are_bombs_are_refused(tmp_path):
    np.savez_compressed(tmp_path / "zeros.npz", header=np.zeros(1), features=np.zeros(10**7, np.float32))
    np.savez(tmp_path / "deep.npz", header=np.frombuffer(b"[" * 10**5, np.uint8), features=np.zeros(1))
    for name, message in {"zeros.npz": "claims to unpack", "deep.npz": "recursion"}.items():
        with pytest.raises(ValueError, match=message):
            FeatureIndex.load(tmp_path / name)


@pytest.mark.parametrize("metric", ["lri_plus", "lbp_distance", "scd", "stsim"])
def test_a_search_in_tiles_ranks_as_the_metric_does(metric, monkeypatch):
    gallery = torch.rand(41, 1, 16, 16) ** torch.linspace(0.3, 3, 41).view(-1, 1, 1, 1)
    index, function = FeatureIndex(metric), torchsim.metrics.get(metric)
    index.add(gallery)
    monkeypatch.setitem(tiling.TILE_VALUES, "cpu", 7)
    monkeypatch.setattr("torchsim.texture.index._MOST_QUERIES", 2)
    scores, places = index.search(gallery[[3, 40, 20]], k=4)
    direct = torch.stack([function(gallery, gallery[number]) for number in (3, 40, 20)])
    expected = direct.topk(4, largest=index.higher_is_better)
    assert torch.equal(places, expected.indices)
    torch.testing.assert_close(scores, expected.values, rtol=1e-4, atol=1e-30)
