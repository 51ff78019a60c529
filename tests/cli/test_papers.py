"""From the folders that people have to a paper's table, a report, and a pass or a fail."""

import base64
import io
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchsim
from tests.helpers import close, photograph
from tests.screens import dithered, screenshot
from torchsim.evaluate import Table
from torchsim.io import read_image, write_image

SCENES = ("bicycle", "garden", "room")
RENDERS, TRUTH = "{}/{{scene}}/test/ours_30000/renders", "base/{scene}/test/ours_30000/gt"


def write(path, image):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_image(path, image)


@pytest.fixture
def _splatting():
    for number, scene in enumerate(SCENES):
        for view in range(2):
            truth = photograph("astronaut")[0, :, 60 * number :, 90 * view + 100 :][:, :40, :48]
            write(f"{TRUTH.format(scene=scene)}/{view:05}.png", truth)
            for method, noise in (("base", 0.1), ("ours", 0.02), ("other", 0.05)):
                folder = RENDERS.format(method).format(scene=scene)
                write(f"{folder}/{view:05}.png", truth + noise * torch.randn(truth.shape))


@pytest.mark.usefixtures("_splatting")
def test_a_splatting_run_gives_its_table_from_one_command(command):
    methods = [RENDERS.format(method) for method in ("base", "ours", "other")]
    metrics = "psnr", 'ssim(preset="3dgs")', 'lpips(net="vgg", data_range=(-255, 255))'
    command("compare", *methods, TRUTH, "-m", *metrics, "--paper", "t.md", "--paper", "t.tex", "-o", "rows.csv")
    lines = [line.strip("| ").split(" | ") for line in Path("t.md").read_text("utf-8").splitlines()]
    assert lines[0][1:] == [
        f"{group} {name}" for group in (*SCENES, "Mean") for name in ("PSNR ↑", "SSIM ↑", "LPIPS ↓")
    ]
    assert [line[0] for line in lines[2:5]] == ["base", "ours", "other"]
    assert [{cell.count("*") for cell in line[1:]} for line in lines[2:5]] == [{0}, {4}, {2}]
    folders = methods[0].format(scene="garden"), TRUTH.format(scene="garden")
    pair = [torch.stack([read_image(path) for path in sorted(Path(folder).iterdir())]) / 255 for folder in folders]
    expected = torchsim.lpips(*pair, net="vgg", data_range=(-1, 1)).mean()
    assert (lines[2][4], lines[2][6]) == (f"{torchsim.psnr(*pair).mean():.2f}", f"{expected:.4f}")
    latex = Path("t.tex").read_text("utf-8")
    assert all(
        part in latex for part in (r"\multicolumn{3}{c}{garden}", r"\cmidrule(lr){11-13}", r"\underline{", "VGG-16")
    )
    assert "ours/room/00001.png" in Table.load("rows.csv").column("psnr")


def test_named_parts_pair_neighbouring_folders_and_tell_what_is_missing(command, scores):
    for scene, sides in {"GOPR[1]": ("blur", "sharp"), "GOPR2": ("blur", "sharp"), "GOPR3": ("sharp",)}.items():
        for side in sides:
            write(f"{scene}/{side}/1.png", torch.rand(12, 12))
    found = scores("{scene}/blur", "{scene}/sharp")
    assert (list(found["groups"])[:2], found["unpaired_files"]) == (
        ["GOPR2", "GOPR[1]"],
        [str(Path("GOPR3/sharp/1.png"))],
    )
    assert "no folder fits {scene}/blurred" in command("compare", "{scene}/blurred", "{scene}/sharp", code=1)
    assert "the same parts" in command("compare", "{a}/blur", "{b}/sharp", code=1)


@pytest.mark.usefixtures("_splatting")
@pytest.mark.parametrize("is_empty", [False, True])
def test_a_scene_that_both_sides_lack_is_told_and_fails_a_gate(command, is_empty):
    Path("base/garden/test/ours_30000").rename("base/garden/test/ours_7000")
    for folder in (RENDERS.format("base"), TRUTH) * is_empty:
        Path(folder.format(scene="garden")).mkdir(parents=True)
    run = "compare", RENDERS.format("base"), TRUTH
    assert "garden" in command(*run, "--strict", code=1)
    assert "garden" in command(*run, "--require", "psnr>1", "--paper", "t.md", code=3)
    assert "without a partner: 1" in Path("t.md").read_text("utf-8")


@pytest.mark.usefixtures("_splatting")
def test_a_data_set_of_scenes_says_which_mean_it_is(command):
    for folder in (RENDERS.format("base"), TRUTH):
        Path(folder.format(scene="room"), "00001.png").unlink()
    config = f"""experiment = "compare"
        metrics = ["psnr", "lpips"]
        input = "{RENDERS.format("base")}"
        target = "{TRUTH}"
        luma = true
        paper = "t.md"
        output = "rows.csv"
        datasets = {{ pooled = {{}}, scenes = {{ mean = "folders", options = {{ net = "vgg" }} }} }}"""
    Path("run.toml").write_text(config)
    command("run", "run.toml")
    rows = Table.load("rows.csv").column("psnr")
    by_scene = [[rows[name] for name in rows if name.startswith(f"pooled/{scene}")] for scene in SCENES]
    table, caption = Path("t.md").read_text("utf-8").split("\n\n")
    means = np.concatenate(by_scene).mean(), np.mean([np.mean(scores) for scores in by_scene])
    assert table.splitlines()[2].split(" | ")[1::2] == [f"{mean:.2f}" for mean in means]
    assert caption.endswith(
        "LPIPS takes the colours, and not the luma. pooled has net alex. pooled is the mean over all its images. "
        "scenes has net vgg. scenes is the mean of its subfolders' means.\n"
    )


def test_a_scene_of_equal_pairs_does_not_make_the_mean_infinite(command):
    black = torch.zeros(12, 12, dtype=torch.uint8)
    for folder, levels in {"Ours (λ=1)": (0, 51), "other": (5, 17), "gt": (0, 0)}.items():
        for scene, level in zip("ab", levels, strict=True):
            write(f"{folder}/{scene}/1.png", black + level)
    command("compare", "Ours (λ=1)", "other", "gt", "-m", "psnr", "--paper", "t.tex")
    (row,) = [line for line in Path("t.tex").read_text("utf-8").splitlines() if line.startswith(r"Ours ($\lambda$=1)")]
    assert row.endswith(r"\underline{16.99} \\")  # 10 log10(2 · 255² / 51²)


CONFIG = """experiment = "compare"
metrics = ["psnr"]
input = "sr/{dataset}"
target = "hr"
luma = "full"
output = "rows.csv"
resume = true
paper = "t.md"
[datasets.x4]
crop = 4
[datasets."x2 more"]
input = "sr/x2"
crop = 2
luma = false
"""


def test_each_data_set_has_its_own_options(command):
    images = dict(zip(("hr", "sr/x4", "sr/x2"), torch.randint(256, (3, 3, 20, 20), dtype=torch.uint8), strict=True))
    for folder, image in images.items():
        write(f"{folder}/sub/a.png", image)
    Path("run.toml").write_text(CONFIG)
    expected = [
        torchsim.psnr(images["sr/x4"], images["hr"], luma="full", crop=4),
        torchsim.psnr(images["sr/x2"], images["hr"], crop=2),
    ]
    for _ in range(2):
        command("run", "run.toml")
        close(list(Table.load("rows.csv").column("psnr").values()), expected, 1e-5)
    text = Path("t.md").read_text("utf-8")
    assert text.startswith("| Method | x4 PSNR ↑ | x2 more PSNR ↑ |\n")
    assert "x4 has crop 4, luma full. x2 more has crop 2." in text
    for wrong, message in [("crop = 2", "cropp"), ("luma = false", "output")]:
        Path("run.toml").write_text(CONFIG.replace(wrong, f'{message} = "a"'))
        assert message in command("run", "run.toml", code=1)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("[datasets.one]\n[datasets.two]", "put {dataset} in the paths"),
        ("table = 't.md'\npaper = './t.md'", "give each its own file"),
        ("mean = 'folders'", "mean is for the tables under 'datasets'"),
        ("[datasets.one]\nmean = 'scenes'", "choose from images, folders"),
        ("require = ['psnr>1']", "a config has no gate"),
    ],
)
def test_a_config_that_would_lose_or_repeat_results_is_refused(command, lines, message):
    Path("run.toml").write_text(f"experiment = 'compare'\ninput = 'a'\ntarget = 'b'\nmetrics = ['psnr']\n{lines}")
    assert message in command("run", "run.toml", code=1)


def test_rcans_table_from_one_config(command, data):
    command("run", Path(__file__).parents[2] / "configs" / "set5.toml", "--data", data)
    rows = Path("set5.md").read_text("utf-8").splitlines()[2:4]
    assert rows == ["| RCAN | *32.63* | *0.9002* |", "| RCAN+ | **32.73** | **0.9013** |"]


@pytest.fixture
def _screens():
    for folder, pages in {"now": (dithered(screenshot()), screenshot("1234.58")), "then": (screenshot(),) * 2}.items():
        for name, page in zip(("same", "changed"), pages, strict=True):
            write(f"{folder}/{name}.png", torch.tensor(np.array(page)).permute(2, 0, 1))


@pytest.mark.usefixtures("_screens")
def test_the_gate_names_what_fails_and_where(command):
    gate = "--require", "worst_ssim>=0.8", "--require", "psnr > 30"
    assert "window of worst_ssim is at row" in command("compare", "now/same.png", "then/same.png", *gate)
    for pair in (("now", "then"), ("now/changed.png", "then/changed.png")):
        (line,) = [line for line in command("compare", *pair, *gate, code=3).splitlines() if "must be" in line]
        row, column = map(int, re.search(r"changed.png: worst_ssim is .* row (\d+), column (\d+)", line).groups())
        assert (135 < row < 160, 80 < column < 105) == (True, True)
    command("compare", "now", "then", "-m", "y=ssim(luma=True)", "--require", "y>=0.99")
    assert "in quotes for the shell" in command("compare", "now", "then", "--require", "ssim", code=1)
    Path("now/changed.png").unlink()
    assert "without a partner" in command("compare", "now", "then", *gate, code=3)
    Path("now/changed.png").write_bytes(b"")
    command("compare", "now", "then", *gate, code=1)


@pytest.mark.parametrize(("options", "place"), [("", "row 0, column 0"), ("(border='valid')", "row 30, column 40")])
def test_the_window_that_is_named_is_the_one_that_was_scored(command, options, place):
    page = torch.full((50, 60), 250, dtype=torch.uint8)
    write("then.png", page)
    page[:2, :2], page[30, 40] = 0, 200
    write("now.png", page)
    assert place in command("compare", "now.png", "then.png", "--require", f"worst_ssim{options}>=0.8", code=3)


@pytest.mark.usefixtures("_screens")
def test_the_report_of_two_files_holds_the_very_pixels_that_differ(command):
    command("compare", "now/changed.png", "then/changed.png", "--crop", 2, "--report", "page.html")
    page = Path("page.html").read_text("utf-8")
    top, left = map(int, re.search(r"from row (\d+), column (\d+)", page).groups())
    found = re.findall(r'class="crop"[^>]*base64,([^"]*)', page)
    crops = [np.array(Image.open(io.BytesIO(base64.b64decode(text)))) for text in found]
    for crop, whole in zip(crops, (screenshot(), screenshot("1234.58")), strict=True):
        assert np.array_equal(crop, np.array(whole)[top : top + 160, left : left + 160])
    assert not np.array_equal(*crops)


DRIVER = """<script>
const seen = [], viewer = document.querySelector(".viewer");
const look = () => {
  const source = [...document.querySelectorAll(".view img")].find((img) => img.src === viewer.querySelector("img").src);
  seen.push([viewer.querySelector("figcaption").textContent, source.alt]);
};
look();
for (const key of ["f", "F", "ArrowRight", "e", "f", "ArrowLeft"]) {
  document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
  look();
}
const orders = [1, 1, 0].map((column) => {
  document.querySelectorAll(".sortable th button")[column].click();
  return [...document.querySelectorAll(".sortable tbody tr")].map((row) => row.cells[column].textContent);
});
document.body.textContent = "RESULT" + JSON.stringify([seen, orders]) + "END";
</script>"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.usefixtures("_splatting")
def test_a_browser_flips_and_sorts(command, tmp_path):
    command("compare", RENDERS.format("base"), RENDERS.format("ours"), TRUTH, "--report", "page.html")
    Path("driven.html").write_text(Path("page.html").read_text("utf-8") + DRIVER, "utf-8")
    flags = "--headless", "--no-sandbox", "--disable-background-networking", f"--user-data-dir={tmp_path / 'profile'}"
    done = subprocess.run(
        ["chromium", *flags, "--dump-dom", (tmp_path / "driven.html").as_uri()], capture_output=True, timeout=120
    )
    seen, (rising, falling, names) = json.loads(re.search(r"RESULT(\[.*)END", done.stdout.decode())[1])
    base, ours, reference = ["base"] * 2, ["ours"] * 2, ["Reference", "The reference"]
    assert seen == [base, reference, base, ours, ["ours, error map", "Its map"], reference, ours]
    assert rising == sorted(rising, key=float) == falling[::-1]
    assert names == [f"{scene}/{view:05}.png" for scene in SCENES for view in range(2)]
