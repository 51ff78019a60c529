import json
from pathlib import Path

import OpenEXR
import pytest
import torch
from PIL import Image

from tests.helpers import SAMPLES, close, photograph
from torchsim import io, texture
from torchsim.cli import main


@pytest.fixture(autouse=True)
def _images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gravel, brick = (photograph(name)[0, :, :160, :200] for name in ("gravel", "brick"))
    flawed = gravel.clone()
    flawed[:, 40:70, 60:100] = 0.5
    Path("parts/more").mkdir(parents=True)
    io.write_image("parts/good.png", gravel)
    io.write_image("parts/more/bad.png", flawed)
    io.write_image("two.png", torch.cat([gravel[..., :120], brick[..., 120:]], 2))


def test_segment_writes_the_labels_of_the_function_and_follows_strokes(capsys):
    assert main(["segment", "two.png", "--regions", "2", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["images"]["two.png"]
    close([region["share"] for region in found["regions"]], [0.6, 0.4], 0.03)
    labels, overlay = map(io.read_image, found["files"])
    assert torch.equal(labels[0], texture.segment(io.read_image("two.png"), 2).byte())
    assert overlay.shape == (3, 160, 200)
    strokes = torch.zeros(3, 160, 200)
    strokes[0, 80, 20:60], strokes[2, 80, 150:180] = 1, 1
    io.write_image("strokes.png", strokes)
    assert main(["segment", "two.png", "--marks", "strokes.png", "-o", "marked"]) == 0
    assert io.read_image("marked/two-labels.png")[0, 10, [10, 190]].tolist() == [2, 1]


def test_inspect_lists_boxes_and_can_fail_on_them(capsys):
    assert main(["inspect", "parts", "--fail", "--json", "-o", "parts/seen"]) == 3
    found = json.loads(capsys.readouterr().out)["images"]
    assert found["good.png"]["anomalies"] == []
    (box,) = found["more/bad.png"]["anomalies"]
    close([box[side] for side in ("top", "left", "bottom", "right")], [40, 60, 70, 100], 10)
    assert Path("parts/seen/more/bad-map.tif").is_file()
    assert main(["inspect", "parts", "--reference", "parts/good.png", "-o", "parts/seen"]) == 0
    assert capsys.readouterr().out.count("found") == 2  # Its own files are not inspected.
    assert main(["inspect", "parts/more/bad.png", "--fail", "--threshold", "50"]) == 0


def test_a_bad_file_stops_no_other_and_inputs_are_never_overwritten(capsys):
    Path("parts/cut.png").write_bytes(Path("two.png").read_bytes()[:100])
    assert main(["inspect", "parts", "--fail"]) == 1
    assert "cut.png" in capsys.readouterr().err
    assert Path("torchsim-inspect/more/bad-overlay.png").is_file()
    assert main(["segment", "parts", "-o", "parts"]) == 1
    assert "folder of the images" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["stsim2", "texture_distance"])
def test_compare_writes_a_texture_metrics_own_map(name):
    assert main(["compare", "parts/more/bad.png", "parts/good.png", "-m", name, "--map", "map.png"]) == 0
    written = io.read_image("map.png")[0]
    assert written[55, 80] < 180 < 240 < written[130, 160]


@pytest.mark.parametrize(("name", "path"), [("segment", "two.png"), ("inspect", "parts/more/bad.png")])
def test_the_json_keeps_its_stored_form(name, path, capsys):
    def form(value):
        if isinstance(value, dict):
            return {key: form(item) for key, item in value.items()}
        return [form(value[0])] if isinstance(value, list) else type(value)

    assert main([name, path, "--json"]) == 0
    assert form(json.loads(capsys.readouterr().out)) == form(json.loads((SAMPLES / f"{name}-v1.json").read_text()))


def test_marks_may_be_black_on_transparent_and_are_never_lost(capsys):
    strokes = torch.zeros(4, 160, 200)
    strokes[3, 80, 20:60] = strokes[[0, 3], 80, 150:180] = 1
    io.write_image("two-labels.png", strokes)
    assert main(["segment", "two.png", "--marks", "two-labels.png", "-o", "marked"]) == 0
    assert io.read_image("marked/two-labels.png")[0, 10, [10, 190]].tolist() == [1, 2]
    assert main(["segment", "two.png", "--marks", "two-labels.png", "-o", "."]) == 1
    assert "would overwrite" in capsys.readouterr().err
    io.write_image("on-white.png", 1 - 0.5 * strokes[3:] - 0.2 * strokes[:1])
    assert main(["segment", "two.png", "--marks", "on-white.png"]) == 1
    assert "black or transparent" in capsys.readouterr().err


def test_inspect_cannot_pass_on_the_first_of_several_frames(capsys):
    first, second = Image.open("parts/good.png"), Image.open("parts/more/bad.png")
    first.save("stack.tif", save_all=True, append_images=[second])
    assert main(["inspect", "stack.tif", "--fail"]) == 1
    assert "has 2 frames" in capsys.readouterr().err
    assert main(["inspect", "stack.tif", "--fail", "--frame", "2"]) == 3


def as_exr(source, name):
    OpenEXR.File({}, {"Y": io.read_image(source)[0].numpy().astype("float32") / 255}).write(name)


def with_alpha(name, grey, alpha):
    io.write_image(name, torch.stack([grey, alpha]))


def test_inspect_fails_on_an_exr_beside_good_pngs(capsys):
    as_exr("parts/more/bad.png", "parts/bad.exr")
    Path("parts/more/bad.png").unlink()
    assert main(["inspect", "parts", "--fail"]) == 3
    assert "1 of 2 images" in capsys.readouterr().err


def test_inspect_learns_from_an_exr_among_the_references():
    Path("good").mkdir()
    Path("parts/good.png").rename("good/gravel.png")
    io.write_image("brick.png", photograph("brick")[0, :, :160, :200])
    check = ["inspect", "brick.png", "--reference", "good", "--fail"]
    assert main(check) == 3
    as_exr("brick.png", "good/brick.exr")
    assert main(check) == 0


@pytest.mark.parametrize("is_hole", [False, True])
@pytest.mark.parametrize("flags", [[], ["--reference", "sound.png"]])
def test_inspect_fails_on_what_mid_grey_would_hide(is_hole, flags):
    grey = torch.full((160, 200), 128, dtype=torch.uint8)
    alpha = torch.full_like(grey, 255 * is_hole)
    with_alpha("sound.png", grey, alpha)
    alpha[40:70, 60:100] = 255 * (not is_hole)
    with_alpha("flawed.png", grey, alpha)
    assert main(["inspect", "flawed.png", "--fail", *flags]) == 3


@pytest.mark.parametrize("flags", [[], ["--reference", "veil.png"]])
def test_inspect_passes_a_sound_translucent_image(flags):
    gravel = io.read_image("parts/good.png")[0]
    with_alpha("veil.png", gravel, torch.full_like(gravel, 128))
    assert main(["inspect", "veil.png", "--fail", *flags]) == 0


def write_references(count):
    Path("good").mkdir()
    for number in range(count):
        io.write_image(f"good/{number}.png", torch.rand(1, 64, 64))
    io.write_image("part.png", torch.rand(1, 64, 64))


def test_inspect_takes_its_threshold_from_the_references(capsys):
    write_references(4)
    assert main(["inspect", "part.png", "--reference", "good", "--false-alarms", "0.2", "--json"]) == 0
    expected = texture.Inspector([io.read_image(f"good/{number}.png") for number in range(4)]).threshold(0.2)
    close(json.loads(capsys.readouterr().out)["images"]["part.png"]["threshold"], expected, 1e-3)


def test_inspect_says_when_the_references_are_too_few(capsys):
    write_references(3)
    assert main(["inspect", "part.png", "--reference", "good", "--fail"]) == 0
    assert "needs 19, not 3" in capsys.readouterr().err


def test_a_given_threshold_wins_over_the_references():
    check = ["inspect", "parts/more/bad.png", "--reference", "parts/good.png", "--fail"]
    assert (main(check), main([*check, "--threshold", "50"])) == (3, 0)


@pytest.mark.parametrize("flags", [["--false-alarms", "0.1"], ["--false-alarms", "5", "--reference", "two.png"]])
def test_inspect_refuses_false_alarms_that_it_cannot_keep_to(flags, capsys):
    assert main(["inspect", "two.png", *flags]) == 1
    assert "--false-alarms" in capsys.readouterr().err


@pytest.mark.parametrize("place", ["masks", "masks/bad.png"])
@pytest.mark.parametrize(("left", "code"), [(30, 3), (110, 0)])
def test_inspect_searches_only_within_the_mask(place, left, code):
    Path("masks").mkdir()
    io.write_image("masks/bad.png", (torch.arange(200) >= left).float().expand(1, 160, 200))
    assert main(["inspect", "parts/more/bad.png", "--masks", place, "--fail"]) == code


@pytest.mark.parametrize("channels", [1, 4])
def test_inspect_refuses_an_image_without_a_picture(channels, capsys):
    io.write_image("black.png", torch.zeros(channels, 64, 64))
    assert main(["inspect", "black.png", "--fail"]) == 1
    assert "no picture" in capsys.readouterr().err
