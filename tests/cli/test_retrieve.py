import json
from pathlib import Path

import pytest

from tests.helpers import SAMPLES, photograph
from torchsim.io import read_image, write_image
from torchsim.texture import FeatureIndex, lri_histogram
from torchsim.transforms import decimate


@pytest.fixture
def _gallery(command):
    for name in ("brick", "grass"):
        Path("g", name).mkdir(parents=True)
        for start in (0, 100, 200):
            write_image(f"g/{name}/{start}.png", photograph(name)[0, :, start : start + 96, : 96 + start // 10])
    Path("g/notes.txt").touch()
    Path("g/.hidden.png").touch()
    write_image("query.png", photograph("grass")[0, :, 300:396, 200:296])


pytestmark = pytest.mark.usefixtures("_gallery")


def test_search_sheet_and_saved_index(command):
    lines = command("retrieve", "g", "query.png", "-k", 3, "--plot", "sheet.png", "--save", "g.npz").splitlines()
    assert ["/grass/" in line for line in lines[1:]] == [True] * 3
    assert read_image("sheet.png").shape[1:] == (240, 840)
    assert command("retrieve", "g.npz", "query.png", "-k", 3).splitlines() == lines
    assert "serves no other" in command("retrieve", "g.npz", "query.png", "-m", "stsim", code=1)


def test_classes_are_scored_and_json_keeps_its_stored_form(command):
    assert "P@1    1.0000" in command("retrieve", "g", "--plot", "curve.png")
    scored, searched = map(json.loads, (SAMPLES / "retrieve-v1.jsonl").read_text().splitlines())
    assert json.loads(command("retrieve", "g", "--json")) == scored
    found = json.loads(command("retrieve", "g", "g/brick/0.png", "-k", 1, "--json").replace(Path.cwd().as_posix(), ""))
    assert found == searched


def test_a_bad_file_is_named_and_the_rest_go_on(command):
    Path("g/brick/empty.png").touch()
    assert "empty.png: it is empty" in command("retrieve", "g", "--save", "g.npz", code=1)
    assert "6 images" in command("retrieve", "g.npz")


def test_options_reach_the_metric_and_the_saved_index(command):
    flags = [
        "-m",
        "lri_distance",
        "--threshold",
        "quantile",
        "--edge-share",
        0.2,
        "--option",
        "kind=d",
        "--downsample",
        2,
    ]
    found = json.loads(command("retrieve", "g", "query.png", *flags, "--json", "--save", "g.npz"))
    best, index = found["neighbours"]["query.png"][0], FeatureIndex.load("g.npz")
    options = {"threshold": "quantile", "edge_share": 0.2, "kind": "d"}
    p, q = (lri_histogram(decimate(read_image(path)) / 255, **options) for path in ("query.png", best["path"]))
    assert best["score"] == pytest.approx(float((p * (p / q).log()).sum()), rel=1e-3)
    assert (index.options, index.downsample) == (options, 2)
    assert json.loads(command("retrieve", "g.npz", "query.png", "--json", "--radius", 4)) == found
    assert "serves no other" in command("retrieve", "g.npz", "query.png", "--downsample", 3, code=1)
    assert "is for texture_distance" in command("retrieve", "g", "--rotation-invariant", code=1)
    assert "needs --threshold" in command("retrieve", "g", "--edge-share", 0.1, code=1)
    assert "True or False" in command("retrieve", "g", "-m", "texture_distance", "--option", "colour=no", code=1)


def test_a_fitted_gallery_and_its_matrix(command):
    flags = ["-m", "texture_distance", "--rotation-invariant", "--fit", "--matrix", "all.png"]
    heading, first = command("retrieve", "g", "query.png", "-k", 1, *flags).splitlines()
    assert "fitted texture_distance" in heading
    assert "/grass/" in first
    assert read_image("all.png").shape[1:] == (600, 700)


def test_the_config_for_photographic_papers(command):
    for folder, name in (("a", "brick"), ("b", "grass"), ("others", "gravel")):
        Path("papers", folder).mkdir(parents=True)
        for start in (0, 250):
            write_image(f"papers/{folder}/{start}.png", photograph(name)[0, :, start : start + 250])
    printed = command("run", Path(__file__).parents[2] / "configs" / "photographic-papers.toml", "--data", ".")
    assert [line.split()[-3:] for line in printed.splitlines()[1:]] == [["100.0"] * 3] * 3
    assert read_image("papers.png").shape[1:] == (600, 1900)
