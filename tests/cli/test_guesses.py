"""No wrong number from a guess: partners, stored rows, other people's metrics, odd names and odd files."""

import importlib
import json
import os
import re
import shutil
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from tests.helpers import SAMPLES, close, photograph
from torchsim import metrics
from torchsim.core import fingerprints
from torchsim.evaluate import Row, Standings, Table, compare_dataset, compare_folders, compare_methods
from torchsim.io import write_image

pytestmark = pytest.mark.filterwarnings("default::UserWarning")
SCENES = [
    photograph(name)[0, :1, top : top + 96, left : left + 96]
    for name, top, left in [
        *[("camera", top, 200) for top in (80, 250)],
        *[("astronaut", top, 150) for top in (60, 330)],
        *[(name, 100, 100) for name in ("coins", "chelsea", "coffee", "brick")],
    ]
]


@pytest.fixture(autouse=True)
def _own_metrics(monkeypatch):
    monkeypatch.setattr(metrics, "_TABLE", dict(metrics._TABLE))
    monkeypatch.setattr(sys, "path", list(sys.path))


def save(path, image):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_image(path, image)


def degraded(image):
    return 0.6 * image + 0.1 + 0.05 * torch.randn_like(image)


def test_qualities_are_not_taken_for_the_numbers_of_references(command):
    for number, scene in zip(("05", "10", "20"), SCENES, strict=False):
        save(f"truth/kodim{number}.png", scene)
    for quality in (10, 20):
        save(f"out/kodim05_q{quality}.png", degraded(SCENES[0]))
    (line,) = command("compare", "out", "truth", code=1).splitlines()
    assert re.search(r"kodim05_q[12]0.png looks like truth.kodim05.png", line)
    printed = command("compare", "out", "truth", "--pattern", "{name}_q*", "--sort", "-o", "rows.csv")
    assert "kodim05_q20.png against kodim05.png" in printed
    assert {Path(target).name for _, target in Table.load("rows.csv").files.values()} == {"kodim05.png"}
    Path("truth/kodim05.png").unlink()
    assert "does not look like" in command("compare", "out", "truth", code=1)


@settings(max_examples=120)
@given(
    numbers=st.lists(st.integers(1, 9), min_size=1, max_size=6, unique=True),
    prefixes=st.sampled_from([("", ""), ("im", "im"), ("out_", "gt_"), ("kodim0", "kodim0")]),
    suffixes=st.lists(st.sampled_from(["_x4", "_sr", "_q1", "_q2", "_q3", "_2", "-5", "_v4"]), min_size=1, max_size=3),
    true_suffix=st.sampled_from(["", "_HR"]),
    choices=st.data(),
)
def test_a_pair_that_is_scored_is_a_true_pair(numbers, prefixes, suffixes, true_suffix, choices):
    some = st.lists(st.sampled_from(numbers), min_size=1, unique=True)
    scenes = dict(zip(numbers, choices.draw(st.permutations(SCENES)), strict=False))
    results = {f"{prefixes[0]}{n}{suffix}.bmp": n for n in choices.draw(some)[:3] for suffix in suffixes}
    references = {f"{prefixes[1]}{n}{true_suffix}.bmp": n for n in choices.draw(some)}
    with tempfile.TemporaryDirectory() as root, warnings.catch_warnings(action="ignore"):
        for folder, files, change in (("out", results, degraded), ("truth", references, torch.clone)):
            for name, number in files.items():
                save(Path(root, folder, name), change(scenes[number]))
        try:
            table, refusal = compare_folders(Path(root, "out"), Path(root, "truth"), ["psnr"], workers=0), ""
        except ValueError as error:
            table, refusal = Table([], [], []), str(error)
    assert all(results[Path(own).name] == references[Path(other).name] for own, other in table.files.values())
    is_plain = len(set(suffixes)) == 1 and len(results) > 1 and set(results.values()) == set(references.values())
    assert not (is_plain and refusal)  # So it cannot pass by refusing.


def test_one_failed_result_among_good_ones_is_scored_and_named(command):
    for number, scene in enumerate(SCENES[:4]):
        save(f"truth/{number}.png", scene)
        save(f"out/{number}_x4.png", degraded(scene) * (number != 2))
    assert json.loads(command("compare", "out", "truth", "--json"))["summary"]["ssim"]["pairs"] == 4
    assert "2_x4.png is unlike every reference" in command.said[1]


@pytest.fixture
def _pairs():
    for number, scene in enumerate(SCENES[:3]):
        save(f"y/{number}.bmp", scene.expand(3, -1, -1) * torch.tensor([1, 0.7, 0.4]).view(3, 1, 1))
        save(f"x/{number}.bmp", degraded(scene).expand(3, -1, -1))


@pytest.mark.usefixtures("_pairs")
@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_rows_name_both_files_in_the_stored_form(suffix):
    files = {"=a.png": ("=out/a.png", "truth/b.png")}
    Table(["ssim"], [Row("=a.png", {"ssim": 0.5}, None)], [], settings={"crop": 0}, files=files).save(f"t.{suffix}")
    assert Path(f"t.{suffix}").read_text() == (SAMPLES / f"table-v2.{suffix}").read_text()
    assert Table.load(SAMPLES / f"table-v2.{suffix}").files == files
    compare_methods({"a": "x", "b": "y"}, "y", output=f"m.{suffix}")
    assert Table.load(f"m.{suffix}").files["a/1.bmp"] == (str(Path("x/1.bmp")), str(Path("y/1.bmp")))


@pytest.mark.usefixtures("_pairs")
def test_a_stored_row_follows_the_contents_and_not_the_times():
    def scores(**options):
        return compare_folders("x", "y", ["ssim"], **options).column("ssim")

    for path in Path("x").iterdir():
        os.utime(path, (1, 1))
    scores(output="out.csv")
    os.rename("x/0.bmp", "spare"), os.rename("x/1.bmp", "x/0.bmp"), os.rename("spare", "x/1.bmp")
    os.utime("x/2.bmp", (2, 2))
    with pytest.warns(UserWarning, match="scored again: 2"):
        assert scores(output="out.csv", resume=True) == scores()


def weighted(weight):
    module = torch.nn.L1Loss()
    module.scale = torch.nn.Parameter(torch.tensor(weight))
    module.register_forward_hook(lambda own, _, result: own.scale * result)
    return module


def power(exponent):
    return lambda x, y: (x - y).abs().pow(exponent).mean()


@pytest.mark.usefixtures("_pairs")
@pytest.mark.parametrize(
    "make",
    [
        weighted,
        power,
        lambda n: [torch.nn.L1Loss, torch.nn.MSELoss][int(n) - 1],
        lambda n: torch.nn.HuberLoss(delta=n / 9),
    ],
    ids=["weights", "closure", "class", "option"],
)
def test_a_stored_row_follows_the_metric_and_not_its_label(make):
    def scores(number, **options):
        metrics.register("mine", make(number), higher_is_better=False)
        return compare_folders("x", "y", ["mine"], workers=0, **options).column("mine")

    first = scores(1.0, output="out.csv")
    with warnings.catch_warnings(action="error"):
        assert scores(1.0, output="out.csv", resume=True) == first
    with pytest.warns(UserWarning, match="scored again: 3"):
        assert scores(2.0, output="out.csv", resume=True) == scores(2.0) != first


@pytest.mark.usefixtures("_pairs")
def test_the_rows_of_files_in_an_older_journal_are_scored_again():
    expected = compare_folders("x", "y", ["ssim"], output="out.csv").column("ssim")
    (rows,), path = Path("out.csv.journal").glob("rows-*"), Path("out.csv.journal/settings.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 1}))
    stamp = [
        number for side in "xy" for state in [os.stat(f"{side}/0.bmp")] for number in (state.st_size, state.st_mtime_ns)
    ]
    rows.write_text(json.dumps(["0.bmp", {"ssim": 0.25}, stamp]) + "\n")
    with pytest.warns(UserWarning, match="scored again: 1"):
        assert compare_folders("x", "y", ["ssim"], output="out.csv", resume=True).column("ssim") == expected


def test_the_stored_journal_of_version_two_resumes(monkeypatch):
    monkeypatch.setattr("torchsim.evaluate.plan.VERSION", "0.2.0")
    shutil.copytree(SAMPLES / "table-v2.journal", "out.csv.journal")
    table = compare_dataset([(SCENES[0], SCENES[0])] * 2, ["ssim"], output="out.csv", resume=True)
    assert table.column("ssim") == {"0": 0.25, "1": 1}


def test_two_files_name_a_nan_as_folders_do(command):
    for side, image in (("x", SCENES[0].where(SCENES[0] < SCENES[0].max(), torch.nan)), ("y", SCENES[0])):
        save(f"{side}/a.npy", image)
    for pair in (("x/a.npy", "y/a.npy"), ("x", "y")):
        assert "an image holds NaN" in command("compare", *pair, code=1)


@pytest.mark.usefixtures("_pairs")
def test_plug_ins_get_colours_and_keep_their_own_results_under_any_name():
    kept = torch.zeros(())
    metrics.register("erode", lambda x, y: kept.copy_((x - y).abs().mean()))
    metrics.register("mae", torch.nn.L1Loss())
    expected = compare_folders("x", "y", ["mae"], batch_size=1).column("mae")
    assert len(set(expected.values())) == 3
    with pytest.warns(UserWarning, match="given the colours"):
        table = compare_folders("x", "y", ["erode", "psnr"], luma=True)
    close(list(table.column("erode").values()), list(expected.values()))
    assert table.column("psnr") == compare_folders("x", "y", ["psnr"], luma=True).column("psnr")


@pytest.mark.usefixtures("_pairs")
@pytest.mark.parametrize(("result", "said"), [(None, "gave None"), (float("nan"), "gave NaN"), ("a", "gave 'a'")])
def test_a_plug_in_that_gives_no_number_is_named(result, said):
    metrics.register("mine", lambda x, y: result, higher_is_better=False)
    row = compare_folders("x", "y", ["mine", "ssim"]).rows[0]
    assert (list(row.scores), row.error.startswith("mine: "), said in row.error) == (["ssim"], True, True)


def test_an_infinite_distance_counts():
    def table(*scores):
        rows = [Row(str(place), {"far": score}, None) for place, score in enumerate(scores)]
        return Table(["far"], rows, [], settings={"higher_is_better": {"far": False}})

    tables = {"fails": table(0.1, float("inf")), "fair": table(0.2, 0.3)}
    assert (tables["fails"].equal("far"), tables["fails"].summary("far").mean) == (0, float("inf"))
    assert (Standings(tables).best("far"), Standings(tables).count("far"), Standings(tables).left_out()) == (
        ["fair"],
        2,
        [],
    )


def test_the_work_on_subfolders_is_linear():
    """Counted in looks at a row, since a clock is for the benchmarks."""

    def looks(count):
        class Counted(Row):
            seen = 0

            @property
            def name(self):
                Counted.seen += 1
                return self[0]

        rows = [Counted(f"{number}/a.png", {"ssim": 0.5}, None) for number in range(count)]
        standings = Standings({method: Table(["ssim"], rows, []) for method in "ab"})
        standings.sheet(), standings.difference_sheet(), standings.to_json()
        return Counted.seen

    assert 0 < looks(200) <= 10 * looks(20)


@pytest.mark.usefixtures("_pairs")
@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_odd_names_stay_text(command):
    shown = {"~~a~~": "~~a~~", "&amp;": "&amp;", "a\nb": r"a\nb", "$^$": "$^$", "caf\udce9": r"caf\xe9", "_a": "_a"}
    for name in shown:
        shutil.copytree("x", name)
    command("compare", *shown, Path("y").resolve(), "--table", "t.md", "--table", "t.tex", "--report", "r.html")
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(Path("t.md").read_text())
    cells = {"".join(part.content for part in token.children) for token in tokens if token.children}
    assert cells >= set(shown.values())
    assert "against y," in Path("t.tex").read_text()
    assert r"caf\xe9" in Path("r.html").read_text()


@pytest.mark.usefixtures("_pairs")
@pytest.mark.skipif(sys.platform == "win32", reason="needs links and pipes")
@pytest.mark.parametrize("make", [lambda path: os.symlink(Path(path).name, path), getattr(os, "mkfifo", None)])
def test_a_link_to_itself_or_a_pipe_is_named_at_once(command, make):
    Path("x/1.bmp").unlink()
    make("x/1.bmp"), make("x/notes.txt")
    for target in ("y", "y/0.bmp"):
        assert "x/1.bmp" in command("compare", "x", target, "-o", f"{len(target)}.csv", code=1)
    (line,) = command("compare", "x/1.bmp", "y/1.bmp", code=1).splitlines()
    assert "x/1.bmp" in line


@pytest.mark.usefixtures("_pairs")
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_killed_worker_names_its_file(command):
    parent = os.getpid()
    save("x/2.bmp", torch.zeros(3, 96, 96))

    def fatal(x, y):
        return os.kill(os.getpid(), signal.SIGKILL) if os.getpid() != parent and not x.any() else 0

    metrics.register("fatal", fatal, higher_is_better=False)
    options = "--workers", 2, "--batch-size", 1, "--device", "cpu"  # Only there do the workers score.
    (line,) = command("compare", "x", "y", "-m", "fatal", *options, code=1).splitlines()
    assert "a worker died" in line
    assert "at 2.bmp" in line


@pytest.mark.parametrize(
    "source",
    [
        "from its_helper import power\ndef metric(x): return power(x)",
        "import its_helper\nmetric = lambda x: [its_helper.power(x) for _ in x]",
        "import its_helper, torch\nclass M(torch.nn.Module):\n"
        " def forward(s, x): return its_helper.power(x)\nmetric = M()",
    ],
)
def test_a_metrics_identity_covers_what_it_calls_in_other_files(source, monkeypatch):
    monkeypatch.syspath_prepend(".")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("its_helper.py").write_text("from its_core import exponent\ndef power(x): return x ** exponent()")
    found = []
    for exponent in (1, 1, 2):
        Path("its_core.py").write_text(f"def exponent(): return {exponent}")
        importlib.invalidate_caches()
        exec(source, names := {"__name__": "plug_in"})
        found.append(fingerprints.of_object(names["metric"]))
        del sys.modules["its_helper"], sys.modules["its_core"]
    assert found[0] == found[1] != found[2]
