import json
from pathlib import Path

import pytest

from tests.helpers import SAMPLES, photograph
from torchsim.io import read_image, write_image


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
