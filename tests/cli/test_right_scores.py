"""Files that would get a wrong score by a simpler reading get the right one, or a refusal that names the remedy."""

import csv
import json
import math
import multiprocessing
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms

import torchsim
from tests.helpers import SAMPLES, close, photograph
from torchsim.evaluate import Table, compare_dataset, compare_folders, compare_methods
from torchsim.evaluate.pairing import verification
from torchsim.evaluate.preprocess import runs
from torchsim.evaluate.run import ranks, scoring
from torchsim.io import read_pair, write_image
from torchsim.io.picture import Picture, usual_white
from torchsim.io.writing import write_picture
from torchsim.testing import assert_similar

RANDOM = np.random.default_rng(0)


def write(path, image):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_image(path, torch.as_tensor(image))
    return path


def noisy_pair(white, dtype, shape=(32, 32)):
    clean = RANDOM.uniform(0, white, shape)
    return [np.rint(own).astype(dtype) for own in ((clean + RANDOM.normal(0, white / 8, shape)).clip(0, white), clean)]


def square(side=4):
    return np.pad(np.ones((side, side), np.uint8), (4, 12 - side))


def sparse_points():
    return [
        np.where(RANDOM.random((64, 64)) < 0.03, 3000, own).astype(np.float32) for own in RANDOM.random((2, 64, 64))
    ]


UNFIT = {
    "12 bits in 16": (noisy_pair(4095, np.uint16), 4095),
    "14 bits in 16": (noisy_pair(16383, np.uint16), 16383),
    "12 bits and hot pixels": (
        [own | np.eye(32, dtype=np.uint16) * 65535 for own in noisy_pair(4095, np.uint16)],
        4095,
    ),
    "floats of 255": (noisy_pair(255, np.float32), 255),
    "sparse points": (sparse_points(), 3000),
    "faint floats": ([own * np.float32(1e-6) for own in noisy_pair(255, np.float32)], 255e-6),
}


@pytest.mark.parametrize("kind", UNFIT)
def test_values_that_belie_their_type_are_refused_until_the_range_is_given(command, scores, kind):
    (x, y), white = UNFIT[kind]
    paths = write("x.tif", x), write("y.tif", y)
    assert "--data-range" in command("compare", *paths, "--require", "ssim>0.5", code=1)
    for function in (read_pair, assert_similar):
        with pytest.raises(ValueError, match="data_range"):
            function(*paths)
    expected = 10 * np.log10(white**2 / np.mean((x.astype(float) - y) ** 2))
    close(scores(*paths, "--data-range", white)["psnr"], expected, 1e-3)
    close(compare_folders(*paths, data_range=white).rows[0].scores["psnr"], expected, 1e-3)


@pytest.mark.parametrize("line", ["encode x.tif out.bin", "selfsim x.tif", "segment x.tif"])
@pytest.mark.parametrize("kind", ["12 bits in 16", "floats of 255"])
def test_the_commands_of_one_image_refuse_them_too(command, line, kind):
    write("x.tif", UNFIT[kind][0][0])
    assert "--data-range" in command(*line.split(), code=1)


def test_denoise_takes_the_range_of_wide_floats_from_their_values(command):
    clean = 255 * photograph()[0, :, 100:164, 200:264]
    write("x.tif", clean + 15 * torch.randn_like(clean))
    command("denoise", "x.tif", "out.tif", "--method", "nl-means")
    assert torchsim.psnr(torchsim.io.read_image("out.tif"), clean, data_range=255) > 28


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (noisy_pair(3000, np.uint16)[0], noisy_pair(65535, np.uint16)[1]),
        [own * np.uint16(257) for own in noisy_pair(40, np.uint16)],
        (
            np.where(square() > 0, 2.5, RANDOM.random((16, 16))).clip(0, 1) + 2 * np.eye(16) * (np.arange(16) == 0),
            square() / 1,
        ),
        (np.ones((3, 16, 16), np.uint8), np.zeros((3, 16, 16), np.uint8)),
    ],
    ids=["a dark input", "widened bytes", "overshoot", "dark frames"],
)
def test_ordinary_files_are_not_refused(scores, x, y):
    assert math.isfinite(scores(write("x.tif", x), write("y.tif", y))["psnr"])


def test_a_stack_that_starts_dark_is_judged_by_all_its_frames(scores, monkeypatch):
    monkeypatch.setattr(runs, "RUN_PIXELS", 1)
    for name, dark, bright in zip("xy", noisy_pair(900, np.uint16), noisy_pair(65535, np.uint16), strict=True):
        tifffile.imwrite(f"{name}.tif", np.stack([dark, dark, bright]), imagej=True, metadata={"axes": "TYX"})
    assert scores("x.tif", "y.tif")["frames"]["count"] == 3


def test_files_are_checked_even_where_the_metrics_have_stopped_looking(command, monkeypatch):
    monkeypatch.setattr("torchsim.core.ranges._checked_devices", {torch.device("cpu")})
    x, y = noisy_pair(255, np.uint8)
    assert "--data-range" in command("compare", write("x.npy", x / np.float32(1)), write("y.png", y), code=1)
    command("compare", write("x.npy", x / np.float32(255)), "y.png", "--data-range", 255)
    assert "far below the range given" in command.said[0]


@pytest.mark.parametrize(("words", "advice"), [("-m ape", "--threshold"), ("-m dice --classes 2", "ignore_index")])
def test_a_device_that_gives_nan_for_a_refusal_gets_the_same_advice(command, monkeypatch, words, advice):
    call = scoring._call
    elsewhere = [True]

    def on_a_device(repeated, column, pair):
        return [{column.label: math.nan}] if elsewhere and elsewhere.pop() else call(repeated, column, pair)

    monkeypatch.setattr(scoring, "_call", on_a_device)
    monkeypatch.setattr(scoring, "on_device", lambda pair, device: pair)
    paths = write("grey.png", noisy_pair(255, np.uint8, (16, 16))[0]), write("clean.png", square())
    assert advice in command("compare", *paths, *words.split(), "--device", "meta", code=1)


def score_in_a_fork(_):
    torch.cuda.is_available = lambda: True  # As in the fork of a process that has used it.
    return compare_dataset([(torch.zeros(16, 16), torch.full((16, 16), 0.1))], ["psnr"]).rows[0].scores["psnr"]


@pytest.mark.skipif(sys.platform != "linux" or torch.cuda.is_available(), reason="forks, and pretends to have a GPU")
def test_a_device_that_nobody_asked_for_gives_way_to_the_cpu():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        close(pool.map(score_in_a_fork, [0]), [20], 1e-4)


def test_a_device_that_was_asked_for_is_refused():
    with pytest.raises(ValueError, match="cannot be used"):
        ranks.choose_device("cuda:99")


def save_ome(name, samples):
    tifffile.imwrite(name, samples, ome=True, metadata={"axes": "YX", "SignificantBits": 12})


@pytest.mark.parametrize("kind", ["ome", "int64 mask", "byte mask"])
def test_read_pair_and_the_command_have_one_rule_for_levels(scores, kind):
    if kind == "ome":
        x, y = noisy_pair(4095, np.uint16)
        save_ome("x.tif", x), save_ome("y.tif", y)
        expected = 10 * np.log10(4095**2 / np.mean((x.astype(float) - y) ** 2))
    else:
        dtype = np.int64 if kind == "int64 mask" else np.uint8
        write("x.tif", square(4).astype(dtype)), write("y.tif", square(6).astype(dtype))
        expected = 10 * np.log10(256 / 20)
    close([scores("x.tif", "y.tif")["psnr"], torchsim.psnr(*read_pair("x.tif", "y.tif"))], [expected] * 2, 1e-4)


FILES = st.tuples(
    st.sampled_from([".png", ".tif", ".npy", ".pam", ".pnm", ".bmp", ".webp", ".jpg"]),
    st.sampled_from([(np.uint8, 255), (np.uint8, 3), (np.uint8, 100), (np.uint16, 65535), (np.uint16, 4095)])
    | st.sampled_from([(np.float32, 1), (np.int32, None)]),
    st.sampled_from([1, 1, 3, 5]),
    st.sampled_from([1, 1, 1, 0.05, 200, "mask"]),
    st.booleans(),
)


def write_any(stem, suffix, kind, bands, fill, has_alpha, seed):
    dtype, white = kind
    shares = np.random.default_rng(seed).random((1, bands + 1, 12, 14))
    fill = min(fill, 1) if fill != "mask" and dtype != np.float32 else fill
    samples = (shares > 0.5 if fill == "mask" else shares * fill * (white or 1000)).astype(dtype)
    picture = Picture(bands=samples[:, 1:], alpha=samples[:, :1] if has_alpha else None, white=white, is_rgb=bands == 3)
    try:
        write_picture(f"{stem}{suffix}", picture)
        return f"{stem}{suffix}"
    except ValueError:  # The format cannot hold it.
        write_picture(f"{stem}.tif", Picture(bands=samples[:, 1:], white=usual_white(samples.dtype), is_rgb=bands == 3))
        return f"{stem}.tif"


@settings(max_examples=150)
@given(first=FILES, second=FILES, is_alike=st.booleans())
def test_python_the_command_and_assert_similar_agree_on_any_files(first, second, is_alike):
    def outcome(function):
        try:
            return float(function())
        except AssertionError as failure:
            found = re.search(r"psnr is (\S+),", str(failure))
            return float(found[1]) if found else None
        except (ValueError, TypeError):
            return None

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        paths = write_any(f"{folder}/x", *first, 1), write_any(f"{folder}/y", *(first if is_alike else second), 2)
        code = torchsim.cli.main(["compare", *paths, "-m", "psnr", "--require", "psnr>-1000"])
        expected = compare_folders(*paths, ["psnr"]).rows[0].scores.get("psnr")
        assert code == (1 if expected is None else 0)
        for function in (
            lambda: torchsim.psnr(*read_pair(*paths)),
            lambda: assert_similar(*paths, require="psnr<-1000", picture=f"{folder}/shown.png"),
        ):
            assert outcome(function) == (None if expected is None else pytest.approx(expected, abs=2e-3))
        if expected is not None:
            assert torchsim.cli.main(["compare", *paths, "--require", f"psnr>{expected + 1e-3}"]) == 3
            assert torchsim.cli.main(["compare", *paths, "--require", f"psnr>={expected - 1e-3}"]) == 0


@pytest.fixture
def blank_predictions():
    truth = np.stack([square() * 255 * (index < 2) for index in range(20)])
    for index, mask in enumerate(truth):
        write(f"truth/{index:02}.png", mask), write(f"blank/{index:02}.png", 0 * mask)
    for name, frames in (("truth", truth), ("blank", 0 * truth)):
        tifffile.imwrite(f"{name}.tif", frames, imagej=True, metadata={"axes": "TYX"})


def test_pairs_that_are_empty_on_both_sides_are_left_out_and_counted(command, scores, blank_predictions):
    command("compare", "blank", "truth", "-m", "dice", "--paper", "t.md")
    assert "| 0.0000 |" in Path("t.md").read_text()
    assert "nothing to score: 18 of 20" in Path("t.md").read_text()
    assert scores("blank", "truth", "-m", "iou")["empty"] == {"iou": 18}


def test_empty_frames_do_not_pass_a_gate(command, blank_predictions):
    assert "dice is 0," in command("compare", "blank.tif", "truth.tif", "--require", "dice>=0.85", code=3)


def test_a_false_positive_counts_where_another_method_is_rightly_blank(blank_predictions):
    shutil.copytree("truth", "eager")
    shutil.copytree("truth", "exact")
    write("eager/05.png", square() * 255), write("eager/06.png", square() * 255)
    assert compare_methods(["exact", "eager"], "truth", ["dice"]).means("dice") == {"exact": 1, "eager": 0.5}


@pytest.mark.parametrize("metric", ["iou", "overlap"])
def test_a_tile_that_is_all_ignored_is_left_out(metric):
    write("x/a.png", square()), write("y/a.png", 1 - square())
    write("x/b.png", square()), write("y/b.png", np.full((16, 16), 255, np.uint8))
    table = compare_folders("x", "y", [metric], options={"classes": 2, "ignore_index": 255})
    assert (table.summary(metric).mean, table.empty(metric)) == (0, 1)


def test_a_gate_fails_if_every_mask_is_empty(command):
    for name in ("x/a.png", "y/a.png"):
        write(name, torch.rand(16, 16))
    write("mask.png", torch.zeros(16, 16))
    assert "no pair has anything" in command(
        "compare", "x", "y", "--masks", "mask.png", "--require", "ssim>0.9", code=3
    )
    assert "nothing to score" in command("compare", "x/a.png", "y/a.png", "--masks", "mask.png", code=1)


def save_palette(name, labels, colours):
    image = Image.fromarray(labels, "P")
    image.putpalette(np.array(colours, np.uint8).tobytes())
    image.save(name)


@pytest.mark.parametrize("count", [2, 3])
def test_palettes_in_different_orders_are_refused(command, count):
    labels = RANDOM.integers(count, size=(16, 16), dtype=np.uint8)
    colours = [(200, 0, 0), (0, 200, 0), (0, 0, 200)][:count]
    save_palette("x.png", labels, colours), save_palette("y.png", count - 1 - labels, colours[::-1])
    assert "different orders" in command(
        "compare", "x.png", "y.png", "-m", "dice", *["--classes", 3] * (count - 2), code=1
    )


def test_labels_in_another_scheme_of_colours_go_by_their_indices(scores):
    labels = RANDOM.integers(3, size=(16, 16), dtype=np.uint8)
    save_palette("x.png", labels, [(0, 0, 0), (9, 0, 0), (0, 9, 0)])
    save_palette("y.png", labels, [(0, 0, 0), (0, 0, 200), (200, 200, 0)])
    assert scores("x.png", "y.png", "-m", "dice", "--classes", 3)["dice"] == 1


def test_distances_are_in_the_files_own_unit_which_the_heading_names(command):
    for side, shift in (("x", 4), ("y", 0)):
        Path(side).mkdir()
        stack = np.roll(np.pad(np.ones((4, 6, 6), np.uint8), 6), shift, 2)
        metadata = {"axes": "ZYX", "unit": "micron", "spacing": 0.5}
        tifffile.imwrite(f"{side}/a.tif", stack, imagej=True, resolution=(2, 2), metadata=metadata)
    command("compare", "x", "y", "-m", "hausdorff", "surface_dice", "surface_distance", "--paper", "t.md")
    headings, _, row = [line.strip("| ").split(" | ") for line in Path("t.md").read_text("utf-8").splitlines()[:3]]
    assert headings[1:] == ["HD (µm) ↓", "NSD (µm) ↑", "ASSD (µm) ↓"]
    assert (row[1], float(row[2]) < 0.9) == ("2.0000", True)


def test_a_papers_caption_names_its_mean_and_the_missing_results(command):
    for name in ("x/a.png", "x/b.png", "y/a.png", "y/b.png", "y/c.png"):
        write(name, square())
    command("compare", "x", "y", "-m", "iou", "--paper", "t.tex")
    assert all(words in Path("t.tex").read_text() for words in ("IoU is the mean over images", "2 of 3 references"))


def test_a_method_that_is_mostly_exact_leads(command):
    for index in range(10):
        for folder, error in (("truth", 0), ("A", 10 * (index == 0)), ("B", 5)):
            write(f"{folder}/{index}.png", np.full((3, 8, 8), 100 + error, np.uint8))
    means = compare_methods(["A", "B"], "truth", ["psnr"]).means("psnr")
    close(list(means.values()), 10 * np.log10(255**2 / np.array([10, 25])), 1e-4)
    command("compare", "A", "B", "truth", "-m", "psnr", "--paper", "t.md")
    assert "| A | **38.13** |" in Path("t.md").read_text("utf-8")
    assert "that of the mean error" in Path("t.md").read_text("utf-8")


def test_methods_without_a_common_name_each_get_their_own_scores(command):
    for name, error in {"ref": 0, "x264/crf22": 5, "av1/crf35": 10}.items():
        write(f"{name}.png", np.full((3, 8, 8), 100 + error, np.uint8))
    printed = command("compare", "x264", "av1", "ref.png", "-m", "psnr")
    assert all(words in printed for words in ("34.1514", "28.1308", "crf22", "no image in common"))
    assert "nan" not in printed


@pytest.mark.parametrize("name", ["a.pfm", "b.pfm"])
@pytest.mark.parametrize(("level", "code"), [(0.5, 0), (0.9, 3)])
def test_a_gate_looks_at_every_kind_of_file(command, name, level, code):
    for side, own in (("x", level), ("y", 0.5)):
        write(f"{side}/a.png", square() * 200)
        Path(side, name).write_bytes(b"Pf 16 16 -1\n" + np.full(256, own, "<f4").tobytes())
    command("compare", "x", "y", "--strict", "--require", "psnr>=40", code=code)


@pytest.mark.parametrize("level", [128, 120])
def test_a_grey_icon_that_is_gone_fails_a_gate(command, level):
    icon = np.stack([np.full((16, 16), level, np.uint8)] * 3 + [square() * 255])
    paths = write("x.png", 0 * icon), write("y.png", icon)
    command("compare", *paths, "--require", "psnr>=35", code=3)
    assert not torch.equal(*read_pair(*paths))


def test_assert_similar_takes_a_second_channel_for_data_if_the_file_does():
    for name, image in (("x.tif", photograph("camera")), ("y.tif", photograph("brick"))):
        first = (255 * image[0, 0, :64, :64]).byte().numpy()
        tifffile.imwrite(name, np.stack([first, 0 * first]), imagej=True, metadata={"axes": "CYX"})
    with pytest.raises(AssertionError, match="worst_ssim"):
        assert_similar("x.tif", "y.tif")


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, bool])
def test_assert_similar_fails_an_empty_mask_against_one_of_zeros_and_ones(dtype):
    with pytest.raises(AssertionError, match="worst_ssim"):
        assert_similar(np.zeros((16, 16), dtype), square().astype(dtype))


@pytest.fixture
def profiles():
    """sRGB, the same under another name, and with red and blue exchanged."""
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return (
        srgb,
        srgb[:24] + b"\x07\xd0" + srgb[26:],
        srgb.replace(b"rXYZ", b"????").replace(b"bXYZ", b"rXYZ").replace(b"????", b"bXYZ"),
    )


def test_the_same_colours_in_another_profile_are_converted(scores, profiles):
    pixels = noisy_pair(255, np.uint8, (16, 16, 3))[0]
    Image.fromarray(pixels[..., ::-1].copy()).save("x.png", icc_profile=profiles[2])
    Image.fromarray(pixels).save("y.png", icc_profile=profiles[0])
    assert float(scores("x.png", "y.png")["psnr"]) > 50


def test_two_editions_of_one_profile_leave_the_numbers(scores, profiles):
    image = Image.fromarray(noisy_pair(255, np.uint8, (16, 16, 3))[0])
    image.save("x.png", icc_profile=profiles[1]), image.save("y.png", icc_profile=profiles[0])
    assert scores("x.png", "y.png")["psnr"] == "Infinity"


def test_deep_files_in_different_profiles_are_refused(command, profiles):
    for name, profile in (("x.tif", profiles[2]), ("y.tif", profiles[0])):
        tifffile.imwrite(name, noisy_pair(65535, np.uint16, (16, 16, 3))[0], photometric="rgb", iccprofile=profile)
    assert "different colour profiles" in command("compare", "x.tif", "y.tif", code=1)


@pytest.mark.parametrize("metric", ["flip", "lpips"])
def test_linear_light_is_not_taken_for_srgb(command, metric):
    Path("x.pfm").write_bytes(b"PF 64 64 -1\n" + RANDOM.random(3 * 64 * 64).astype("<f4").tobytes())
    assert "linear light" in command("compare", "x.pfm", "x.pfm", "-m", metric, code=1)


@pytest.mark.parametrize(("lost", "is_advised"), [(0, True), (15, False), (3, False)])
def test_a_shift_is_advised_only_if_it_makes_the_frames_agree(command, lost, is_advised):
    frames = np.stack([(255 * photograph()[0, 0, 100:148, 100 + step : 148 + step]).byte() for step in range(40)])
    np.save("y.npy", frames[:, None]), np.save("x.npy", np.delete(frames, lost, 0)[:, None])
    assert ("--target-frames 2:" in command("compare", "x.npy", "y.npy", code=1)) == is_advised


def test_a_threshold_reaches_masks_alone(command, scores):
    paths = [write(f"{name}.png", own) for name, own in zip("xy", noisy_pair(255, np.uint8), strict=True)]
    alone = scores(*paths, "-m", "lri_distance")["lri_distance"]
    assert scores(*paths, "-m", "lri_distance", "dice", "--threshold", 128)["lri_distance"] == alone
    assert "is for metrics of masks" in command("compare", *paths, "-m", "lri_distance", "--threshold", 128, code=1)


@pytest.mark.parametrize("name", ["my --luma run.png", "a --frame b.png"])
def test_a_files_name_is_not_respelt(name):
    write(f"x/{name}", square()), write(f"y/{name}", square()[:8])
    error = compare_folders("x", "y").rows[0].error
    assert (name in error, 'sizes="modcrop"' in error) == (True, True)


@pytest.fixture
def resumable(command):
    for side in "xy":
        write(f"{side}/a.png", torch.rand(4, 16, 16))
    command("compare", "x", "y", "-o", "out.csv")
    return command.said


@pytest.mark.parametrize("line", ["5", "[1, 2, 3]", '["a.png", {"ssim": "x"}, []]', "null"])
def test_a_damaged_line_of_a_journal_is_scored_again(command, resumable, line):
    before = Path("out.csv").read_bytes()
    (rows,) = Path("out.csv.journal").glob("rows-*")
    rows.write_text(line + "\n")
    command("compare", "x", "y", "-o", "out.csv", "--resume")
    assert Path("out.csv").read_bytes() == before


def test_resuming_keeps_the_notes(command, resumable):
    command("compare", "x", "y", "-o", "out.csv", "--resume")
    assert "transparent" in resumable[0]
    assert command.said == resumable


def test_a_stored_journal_gives_its_rows_and_its_notes(monkeypatch):
    monkeypatch.setattr("torchsim.evaluate.plan.VERSION", "0.4.0")
    shutil.copytree(SAMPLES / "table-v3.journal", "out.csv.journal")
    with pytest.warns(UserWarning, match="luma is for three bands"):
        table = compare_dataset([(torch.zeros(2, 8, 8),) * 2], ["psnr"], luma=True, output="out.csv", resume=True)
    close(table.column("psnr")["0"], 20, 1e-4)


@pytest.mark.parametrize("label", ["@x", "+1"])
def test_a_label_stays_text_in_a_csv(command, resumable, label):
    command("compare", "x", "y", "-m", f"{label}=psnr", "-o", "labelled.csv")
    assert next(csv.reader(Path("labelled.csv").read_text().splitlines()))[1] == f"./{label}"
    assert Table.load("labelled.csv").metrics == [label]


def test_a_guess_about_many_names_is_confirmed_from_a_bounded_sample(command, monkeypatch):
    for index in range(400):
        image = torch.rand(8, 8)
        write(f"x/{index}_x4.png", image), write(f"y/{index}.png", image)
    sketched, sketch = set(), verification.edge_signature
    monkeypatch.setattr(
        verification, "edge_signature", lambda path, reading: sketched.add(path) or sketch(path, reading)
    )
    assert json.loads(command("compare", "x", "y", "-m", "psnr", "--json"))["equal"] == {"psnr": 400}
    assert len(sketched) <= 4 * 64


def test_one_band_against_many_is_refused(command):
    assert "must have as many" in command(
        "compare", write("x.tif", torch.rand(1, 16, 16)), write("y.tif", torch.rand(5, 16, 16)), code=1
    )
