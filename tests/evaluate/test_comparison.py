import csv
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import skimage.color
import skimage.metrics
import torch

import torchsim
from tests.helpers import SAMPLES, close, flat, noisy_pair, run_on_ranks
from torchsim.evaluate import Row, Table, compare_dataset, compare_folders
from torchsim.evaluate.preprocess.sources import FolderPairs
from torchsim.evaluate.run import ranks
from torchsim.io import read_pair, write_image

NAMES = ["=1+1.png", "a.png", "b c.png", "sub/deep/é.png", "z.v2.png"]


@pytest.fixture
def _folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index, name in enumerate(NAMES):
        for side, image, suffix in zip("xy", noisy_pair(3, 20 + index % 2, 24), (".png", ".BMP"), strict=True):
            Path(side, name).parent.mkdir(parents=True, exist_ok=True)
            write_image(Path(side, name).with_suffix(suffix), image)


pytestmark = pytest.mark.usefixtures("_folders")


@pytest.mark.parametrize("workers", [0, 2])
def test_rows_are_in_name_order_and_equal_the_metric(workers):
    for name in ("x/.hidden.png", "x/notes.txt", "x/only.png", "y/alone.jpg"):
        Path(name).touch()
    run = {"batch_size": 2, "workers": workers, "device": "cpu"}  # A GPU rounds otherwise.
    with pytest.warns(UserWarning, match="skipped 1 file .*: x/notes.txt$"):
        table = compare_folders("x", "y", ["psnr", "ssim"], options={"window_size": 5}, **run)
    assert [row.name for row in table.rows] == NAMES
    assert table.unpaired == ["x/only.png", "y/alone.jpg"]
    assert table.skipped == ["x/notes.txt"]
    for row in table.rows:
        pair = read_pair(Path("x", row.name), Path("y", row.name).with_suffix(".BMP"))
        assert row.scores == {"psnr": torchsim.psnr(*pair), "ssim": torchsim.ssim(*pair, window_size=5)}


def test_a_bad_pair_costs_only_its_own_row():
    Path("x/a.png").write_bytes(b"not an image")
    shutil.copy("x/z.v2.png", "x/z.v2.tif")
    write_image("x/b c.png", flat(0))
    for side in "xy":
        write_image(f"{side}/tiny.png", flat(0, 4))
        write_image(f"{side}/nan.tif", flat(torch.nan))
    rows = {row.name: row for row in compare_folders("x", "y").rows}
    errors = {
        "a.png": "not a PNG",
        "b c.png": "11×11.*20×24",
        "z.v2.png": "ambiguous",
        "tiny.png": "^ssim.*window",
        "nan.tif": "NaN",
    }
    for name, row in rows.items():
        assert re.search(errors[name], row.error) if name in errors else len(row.scores) == 2
    assert rows["tiny.png"].scores == {"psnr": float("inf")}


def test_luma_and_crop_follow_the_super_resolution_convention():
    pair = read_pair("x/a.png", "y/a.BMP")
    x, y = (skimage.color.rgb2ycbcr(image.permute(1, 2, 0).numpy())[2:-2, 2:-2, 0] for image in pair)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}
    expected = [
        skimage.metrics.structural_similarity(x, y, **options),
        skimage.metrics.peak_signal_noise_ratio(x, y, data_range=255),
    ]
    for given in ({}, {"data_range": 255}):
        close(list(compare_dataset([pair], luma=True, crop=2, options=given).rows[0].scores.values()), expected, 1e-5)


def test_the_summary_agrees_with_scipy():
    values = np.random.default_rng(1).random(400)
    table = Table(["ssim_distance"], [Row(str(i), {"ssim_distance": v}, None) for i, v in enumerate(values)], [])
    summary = table.summary("ssim_distance", worst=2)
    close(
        [summary.low, summary.high], scipy.stats.bootstrap([values], np.mean, random_state=0).confidence_interval, 0.004
    )
    assert (summary.mean, [name for name, _ in summary.worst]) == (
        values.mean(),
        list(map(str, values.argsort()[:-3:-1])),
    )


@pytest.mark.parametrize("name", ["table-v1.csv", "table-v1.jsonl"])
def test_tables_of_the_first_version_open_whole_and_are_saved_as_the_second(name):
    rows = [
        Row("=cmd.png", {"ssim": 1.0, "psnr": float("inf")}, None),
        Row('é, "b".png', {"psnr": 20.5}, "ssim: too small"),
    ]
    assert Table.load(SAMPLES / name) == Table(["ssim", "psnr"], rows, [])
    Table.load(SAMPLES / name).save(name)
    assert "target" in Path(name).read_text("utf-8")
    assert Table.load(name) == Table(["ssim", "psnr"], rows, [])


def test_a_killed_run_resumes_losing_and_repeating_nothing(monkeypatch):
    code = """
import os, torchsim
kill = lambda done, total: done == 3 and os.kill(os.getpid(), 9)
torchsim.evaluate.compare_folders("x", "y", output="out.csv", batch_size=1, workers=0, progress=kill, device="cpu")
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    (rows,) = Path("out.csv.journal").glob("rows-*")
    rows.write_text(rows.read_text() + '["sub/de')
    with pytest.raises(ValueError, match="unfinished run"):
        compare_folders("x", "y", output="out.csv")
    with pytest.raises(ValueError, match="crop 0, not 1"):
        compare_folders("x", "y", output="out.csv", resume=True, crop=1)
    with pytest.raises(ValueError, match="background None, not white"):
        compare_folders("x", "y", output="out.csv", resume=True, background="white")
    write_image("x/a.png", torch.rand(3, 21, 24))
    compare_folders("x", "y", output="whole.csv", device="cpu")  # On a GPU the last bit may follow the batch size.
    read, original = [], FolderPairs.read
    monkeypatch.setattr(FolderPairs, "read", lambda self, case, **how: read.extend(case) or original(self, case, **how))
    compare_folders("x", "y", output="out.csv", resume=True, device="cpu")
    assert read == [1, 3, 4]
    assert Path("out.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_a_journal_of_the_first_version_opens_and_its_rows_are_scored_again():
    shutil.copytree(SAMPLES / "table-v1.journal", "out.jsonl.journal")
    with pytest.warns(UserWarning, match="scored again: 1"):
        table = compare_dataset([(flat(0), flat(0))] * 2, ["ssim"], output="out.jsonl", resume=True)
    assert table.column("ssim") == {"0": 1, "1": 1}


def test_uneven_and_empty_ranks_give_the_table_of_one_process():
    compare_folders("x", "y", output="one.csv", device="cpu")
    printed = run_on_ranks(3, "compare", "x", "y", "-o", "three.csv", "--batch-size=3", "--device=cpu")
    assert printed.count("Worst ssim") == 1
    assert Path("three.csv").read_bytes() == Path("one.csv").read_bytes()
    with open("three.csv", encoding="utf-8") as file:
        assert len(list(csv.reader(file))) == 6


UNGUARDED = """
import multiprocessing, sys, torch
from torchsim.evaluate import compare_dataset, compare_folders

class Unpicklable(list):
    hook = None

def both(_=None):
    pairs = Unpicklable([(torch.zeros(1, 16, 16), torch.full((1, 16, 16), 0.1))] * 41)
    pairs.hook = lambda: None
    tables = compare_dataset(pairs, ["psnr"]), compare_folders("many", "y/a.BMP", ["psnr"])
    return [len(table.column("psnr")) for table in tables]

torch.set_num_threads(1)
for method in multiprocessing.get_all_start_methods():
    multiprocessing.set_start_method(method, force=True)
    print(both())
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map(both, [0])[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks a pool")
def test_the_default_workers_need_no_guard_and_work_in_a_pool():
    Path("many").mkdir()
    for index in range(41):
        shutil.copy("x/a.png", f"many/{index}.png")
    Path("script.py").write_text(UNGUARDED)
    assert (
        subprocess.check_output([sys.executable, "script.py"], text=True, timeout=200).splitlines() == ["[41, 41]"] * 4
    )


@pytest.mark.skipif(multiprocessing.get_all_start_methods()[0] != "fork", reason="forks")
@pytest.mark.filterwarnings("error:.*multi-threaded")
def test_forking_the_workers_gives_no_warning(monkeypatch):
    def fork_of_python_3_12(fork=os.fork):
        message = f"This process (pid={os.getpid()}) is multi-threaded, use of fork() may lead to deadlocks"
        warnings.warn(message, DeprecationWarning, stacklevel=2)
        return fork()

    monkeypatch.setattr(os, "fork", fork_of_python_3_12)
    assert [row.name for row in compare_folders("x", "y", ["psnr"], batch_size=1, workers=2).rows] == NAMES


def test_a_dataset_on_an_accelerator_is_not_forked(monkeypatch):
    class Elsewhere(torch.Tensor):
        is_cpu = False

    monkeypatch.setattr("torchsim.evaluate.run.workers.DataLoader", None)
    pairs = [(flat(0).as_subclass(Elsewhere), flat(0.5).as_subclass(Elsewhere))] * 41
    assert len(compare_dataset(pairs, ["psnr"], device="cpu").column("psnr")) == 41


def test_pairs_on_any_device(device):
    x, y = noisy_pair(41, 1, 16, 16)
    table = compare_dataset(list(zip(x.to(device), y.to(device), strict=True)), ["ssim"])
    close(list(table.column("ssim").values()), torchsim.ssim(x, y), 1e-5)


def test_each_rank_takes_its_own_gpu(monkeypatch):
    current = []
    monkeypatch.setenv("LOCAL_RANK", "1")
    for name, value in {"is_initialized": True, "get_rank": 1, "get_world_size": 2}.items():
        monkeypatch.setattr(torch.distributed, name, lambda value=value: value)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    monkeypatch.setattr(torch, "empty", lambda *_, **__: None)
    ranks.join_ranks(distributed=True, device=ranks.choose_device(None))
    assert current == [torch.device("cuda", 1)]


@pytest.mark.parametrize("workers", [0, 2])
def test_the_default_device_does_not_matter(backend, workers):
    pairs = [noisy_pair(3, 16, 16) for _ in range(3)]

    def both():
        options = {"batch_size": 1, "workers": workers, "luma": True}
        return compare_dataset(pairs, **options), compare_folders("x", "y", **options)

    expected = both()
    with torch.device("meta"):
        assert both() == expected
