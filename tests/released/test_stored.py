"""What 5411f8d wrote still opens. Its samples are never made again. Those of 1788f38 are tested with their families."""

import hashlib
import json
import os
import shutil
from pathlib import Path

import pytest
import torch

from tests.helpers import SAMPLES, close, photograph
from torchsim.cli import main
from torchsim.codecs import mtc
from torchsim.evaluate import Table
from torchsim.texture import FeatureIndex

FOLDERS = {"folders": ["ours", "truth"], "methods": ["ours", "theirs", "truth"]}
TABLES = "folders.jsonl", "methods.csv"


@pytest.fixture(autouse=True)
def _as_it_was_left(tmp_path, monkeypatch):
    """The samples were written in the folder /scores, from files of one date."""
    shutil.copytree(SAMPLES / "5411f8d", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for image in Path().glob("*/*.png"):
        os.utime(image, (1_700_000_000, 1_700_000_000))
    for settings in Path().glob("*.journal/settings.json"):
        here = json.dumps(f"{Path.cwd()}{os.sep}")[:-1]
        settings.write_text(settings.read_text().replace('"/scores/', here))


def assert_holds(now, stored):
    """All that was stored is still there, with numbers that differ only by rounding."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"torchsim"}:
            assert_holds(now[key], stored[key])
    elif isinstance(stored, list):
        for pair in zip(now, stored, strict=True):
            assert_holds(*pair)
    else:
        assert now == pytest.approx(stored, abs=1e-4)


@pytest.mark.parametrize("name", FOLDERS)
def test_the_json_of_folders_keeps_every_key(name, capsys):
    assert main(["compare", *FOLDERS[name], "-m", "psnr", "ssim", "--json"]) == 0
    assert_holds(json.loads(capsys.readouterr().out), json.loads(Path(f"{name}.json").read_text()))


def stored_rows(table):
    """The scores by name, from the journal that was written with a table."""
    (rows,) = Path(f"{table}.journal").glob("rows-*")
    return {name: scores for name, scores, _ in map(json.loads, rows.read_text().splitlines())}


def resume(table, *more):
    return main(["compare", *FOLDERS[Path(table).stem], "-m", "psnr", "ssim", "-o", table, "--resume", *more])


@pytest.mark.parametrize("name", TABLES)
def test_a_table_opens_with_every_score(name):
    rows = Table.load(name).rows
    assert sorted(row.name for row in rows) == sorted(stored_rows(name))
    assert_holds({row.name: row.scores for row in rows}, stored_rows(name))


@pytest.mark.parametrize("name", TABLES)
def test_a_table_opens_with_its_settings(name):
    assert Table.load(name).settings == json.loads(Path(name).with_suffix(".json").read_text())["settings"]


@pytest.mark.parametrize("name", TABLES)
def test_every_row_of_a_journal_is_read(name, capsys):
    count = len(stored_rows(name))
    assert resume(name) == 0
    assert f"were scored again: {count}\n" in capsys.readouterr().err


@pytest.mark.parametrize("name", TABLES)
def test_the_rows_of_a_journal_of_another_release_are_not_trusted(name):
    expected = stored_rows(name)
    (rows,) = Path(f"{name}.journal").glob("rows-*")
    rows.write_text(rows.read_text().replace('"psnr": ', '"psnr": 1'))
    Path(name).unlink()
    assert resume(name) == 0
    assert_holds({row.name: row.scores for row in Table.load(name).rows}, expected)


@pytest.mark.parametrize("name", TABLES)
def test_a_journal_refuses_other_settings_than_its_own(name, capsys):
    assert resume(name, "--crop", "1") == 1
    assert "it has crop 0, not 1" in capsys.readouterr().err


def test_a_config_of_several_methods_runs():
    assert main(["run", "config.toml"]) == 0
    assert_holds(Table.load("from-config.csv").column("ssim"), Table.load("methods.csv").column("ssim"))


def test_a_fitted_index_gives_the_scores_that_it_gave():
    queries = torch.cat([photograph(name)[..., 192:256, :64] for name in ("brick", "grass", "gravel")])
    stored = torch.tensor(json.loads(Path("fitted-index-scores.json").read_text()))
    close(FeatureIndex.load("fitted-index.npz").search(queries, k=9).scores / stored, torch.ones(3, 9), 1e-3)


def test_a_stream_with_matches_chosen_by_rate_and_distortion_decodes_to_the_bit():
    decoded = mtc.decode(Path("mtc.bin").read_bytes())
    assert hashlib.sha256(decoded.numpy()).hexdigest() == Path("mtc.sha256").read_text().strip()
