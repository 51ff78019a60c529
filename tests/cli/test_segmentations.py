import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch

from tests.helpers import SAMPLES, close
from torchsim import bilevel, evaluate, io
from torchsim.cli import main

VOXEL = 0.5, 0.8, 3.0


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("one", "two", "truth"):
        Path(folder).mkdir()


def ball(centre=(15, 14, 30), radius=5.5):
    offsets = np.indices((30, 34, 60)) - np.reshape(centre, (3, 1, 1, 1))
    return (np.linalg.norm(offsets, axis=0) < radius).astype(np.uint8)


def save(path, volume, affine=None):
    nibabel.save(
        nibabel.Nifti1Image(volume, np.diag([*VOXEL, 1]) if affine is None else affine, dtype=volume.dtype), path
    )


def as_volume(array):
    return torch.tensor(array.copy())[None, None]


def run(capsys, *words):
    assert main(["compare", *words, "--json"]) == 0
    printed = capsys.readouterr()
    return json.loads(printed.out), printed.err


def test_an_empty_prediction_scores_nothing_and_overlap_says_what_it_is(capsys):
    save("truth.nii", ball())
    save("blank.nii", 0 * ball())
    scores, told = run(capsys, "blank.nii", "truth.nii", "-m", "dice", "iou", "hausdorff", "surface_dice", "overlap")
    close([scores[name] for name in ("dice", "iou", "surface_dice")], [0, 0, 0])
    close(scores["hausdorff"], np.linalg.norm(np.multiply(ball().shape, VOXEL)), 1e-4)
    assert scores["overlap"] > 0.8
    assert "overlap is a mean over windows" in told
    assert list(scores["frames"]["scores"]) == ["overlap"]


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.int16, np.int32, np.int64, np.float32])
def test_labels_are_one_volume_with_the_files_spacing(dtype, capsys):
    truth, guess = ball() + 2 * ball((8, 25, 10), 3), ball((17, 15, 31)) + 2 * ball((9, 25, 13), 4)
    save("truth.nii.gz", truth.astype(dtype))
    flipped = np.diag([-VOXEL[0], *VOXEL[1:], 1])
    flipped[0, 3] = 29 * VOXEL[0]
    save("guess.nii.gz", guess[::-1].astype(dtype), flipped)
    spelt = "hd95=hausdorff(percentile=95, include_background=False)"
    scores, told = run(capsys, "guess.nii.gz", "truth.nii.gz", "-m", "dice", spelt, "--classes", "4")
    options = {"input": as_volume(guess), "target": as_volume(truth), "classes": 4, "per_class": True}
    close([scores[f"dice[{number}]"] for number in range(3)], bilevel.dice(**options)[0, :3])
    distances = bilevel.hausdorff(**options, percentile=95, spacing=VOXEL)[0, 1:3]
    close([scores["hd95[1]"], scores["hd95[2]"], scores["hd95"]], [*distances, distances.mean()], 1e-5)
    assert "dice[3]" not in scores
    assert "millimetres" in told


@pytest.mark.parametrize("classes", [[], ["--classes", "2"]])
def test_ones_that_nifti_has_scaled_are_ones(classes, capsys):
    image = nibabel.Nifti1Image(ball().astype(np.float32), np.eye(4), dtype=np.uint8)
    nibabel.save(image, "scaled.nii")
    assert 1 < nibabel.load("scaled.nii").get_fdata().max() < 1.000001
    save("truth.nii", ball(), np.eye(4))
    assert run(capsys, "scaled.nii", "truth.nii", "-m", "dice", *classes)[0]["dice"] == 1


def test_stacks_are_volumes_and_time_series_are_frames(capsys):
    guess, truth = (np.moveaxis(volume, 2, 0) * 255 for volume in (ball((17, 15, 33)), ball()))
    pair = as_volume(guess), as_volume(truth)
    described = {"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", "unit": "mm", "spacing": 3}}
    has_object = (guess | truth).any((1, 2))
    by_frame = bilevel.hausdorff(*[volume[0].transpose(0, 1)[has_object] for volume in pair]).mean()
    for options, expected, note in [
        (described, bilevel.hausdorff(*pair, spacing=(3, 0.25, 0.5))[0], "millimetres"),
        ({}, bilevel.hausdorff(*pair)[0], "slices of one volume"),
        ({"imagej": True, "metadata": {"axes": "TYX"}}, by_frame, "the mean over them"),
    ]:
        tifffile.imwrite("guess.tif", guess, **options)
        tifffile.imwrite("truth.tif", truth, **options)
        scores, told = run(capsys, "guess.tif", "truth.tif", "-m", "hausdorff")
        close(scores["hausdorff"], expected, 1e-5)
        assert note in told


def test_each_file_of_a_folder_has_its_own_spacing_unless_one_is_given():
    for name, side in (("a", 1), ("b", 2)):
        save(f"one/{name}.nii", ball((18, 14, 30)), np.diag([side, 1, 1, 1]))
        save(f"truth/{name}.nii", ball(), np.diag([side, 1, 1, 1]))
    with pytest.warns(UserWarning, match="millimetres"):
        table = evaluate.compare_folders("one", "truth", ["hausdorff", "given=hausdorff(spacing=10)"], workers=0)
    close([*table.column("hausdorff").values(), *table.column("given").values()], [3, 6, 30, 30], 1e-5)


@pytest.fixture
def _twenty_objects():
    for number in range(1, 21):
        truth = torch.zeros(50, 50, dtype=torch.uint8)
        truth[:20, :30] = number
        for folder, labels in (("truth", truth), ("one", 0 * truth), ("two", truth.roll(10, 0))):
            io.write_image(f"{folder}/{number}.png", labels)


@pytest.mark.usefixtures("_twenty_objects")
@pytest.mark.parametrize("output", ["rows.csv", "rows.jsonl"])
def test_blank_predictions_have_a_pooled_iou_near_nothing(output, capsys):
    words = "one", "truth", "-m", "iou", "--classes", "21", "-o", output
    for result, _ in (run(capsys, *words), run(capsys, *words, "--resume")):
        close([result["pooled"]["iou"], result["summary"]["iou"]["mean"]], [0.76 / 21, 0.38])
        assert result["classes"]["iou"]["7"] == {"pairs": 1, "mean": 0, "pooled": 0}
    table = evaluate.Table.load(output)
    assert table.metrics == ["iou"]
    close(table.pooled("iou"), 0.76 / 21)


@pytest.mark.usefixtures("_twenty_objects")
def test_several_methods_get_a_table_of_classes(capsys):
    outputs = "--table", "table.md", "--report", "report.html"
    assert main(["compare", "one", "two", "truth", "-m", "iou,hausdorff", "--classes", "21", *outputs]) == 0
    lines = Path("table.md").read_text("utf-8").splitlines()
    assert "| Method | Class | n | iou | iou, pooled | hausdorff |" in lines
    assert "| two | 3 | 1 | 0.3333 | 0.3333 | 10.0000 |" in lines
    assert "(mean of classes)" in capsys.readouterr().out
    assert "iou, pooled" in Path("report.html").read_text("utf-8")


def test_a_bare_array_must_name_its_axes_and_a_volume_may_be_taken_by_slices(capsys):
    guess, truth = (np.moveaxis(volume, 2, 0) for volume in (ball((15, 14, 33)), ball()))
    np.save("guess.npy", guess)
    np.save("truth.npy", truth)
    assert main(["compare", "guess.npy", "truth.npy", "-m", "dice"]) == 1
    assert "--axes FHW" in capsys.readouterr().err
    scores, told = run(capsys, "guess.npy", "truth.npy", "-m", "dice", "flat=dice(volume=False)", "--axes", "FHW")
    slices = [torch.tensor(volume[(guess | truth).any((1, 2))])[:, None] for volume in (guess, truth)]
    close(
        [scores["dice"], scores["flat"]],
        [bilevel.dice(as_volume(guess), as_volume(truth))[0], bilevel.dice(*slices).mean()],
    )
    assert "out of step" not in told


def test_volumes_count_beside_pictures_and_mixed_units_are_refused(capsys):
    for folder in ("one", "truth"):
        save(f"{folder}/a.nii.gz", ball())
        io.write_image(f"{folder}/b.png", torch.eye(8))
    result, _ = run(capsys, "one", "truth", "-m", "surface_dice(spacing=1)")
    assert result["summary"]["surface_dice(spacing=1)"]["pairs"] == 2
    assert main(["compare", "one", "truth", "-m", "surface_dice"]) == 1
    assert "would mix units" in capsys.readouterr().err


def test_a_stored_table_of_classes_opens():
    """Its one pair has the labels 0 1 1 1 against 0 0 1 2."""
    table = evaluate.Table.load(SAMPLES / "classes-v2.csv")
    assert table.metrics == ["jaccard"]
    close([summary.pooled for summary in table.by_class("jaccard").values()], [1 / 2, 1 / 3, 0])
