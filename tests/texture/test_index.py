import json

import numpy as np
import pytest
import torch

import torchsim
from tests.helpers import SAMPLES, all_close, photograph
from torchsim.core import tiling
from torchsim.texture import FeatureIndex, stsim_m, stsim_variances
from torchsim.texture.descriptors import NAMES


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


def test_damaged_and_newer_files_are_refused(tmp_path):
    content, path = (SAMPLES / "index-v1.npz").read_bytes(), tmp_path / "index.npz"
    for damaged in (b"", content[:-40], content[:900] + b"????" + content[904:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cannot read"):
            FeatureIndex.load(path)
    header = json.dumps({"format": "torchsim feature index", "version": 2}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8), features=np.zeros(1))
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        FeatureIndex.load(path)
