"""`python -m benchmarks.gpu`, on small inputs."""

import json
import sys

import pytest

from benchmarks.gpu import __main__ as benchmark
from benchmarks.gpu.rows import Peer, Row


@pytest.fixture
def run(tmp_path, device):
    def rows_of(*words, code=0):
        output = tmp_path / "times.json"
        assert benchmark.main([*words, "--small", "--device", str(device), "-o", str(output)]) == code
        return json.loads(output.read_text())["rows"]

    return rows_of


def test_rows_come_worst_first_by_their_ratio_to_the_best_peer(run):
    rows = run("ssim", "-k", "ssim")
    ratios = [row["timings"]["torchsim"]["wall_us"] / row["timings"][row["best_peer"]]["wall_us"] for row in rows]
    assert [row["ratio"] for row in rows] == sorted(ratios, reverse=True) != []


def test_a_missing_peer_is_named(run, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "absent", None)
    peers = {"theirs": lambda x, y: Peer("absent").score(x, y)}
    monkeypatch.setitem(benchmark.SECTIONS, "own", lambda bench: [Row("slice", slice, bench.images(1, 1, 2, 2), peers)])
    run("own")
    assert "Skipped theirs in slice, 1×1×2×2: absent is not installed" in capsys.readouterr().out


def test_a_failing_row_does_not_stop_the_next(run, monkeypatch):
    def section(bench):
        return [Row(function.__name__, function, bench.images(1, 1, 2, 2)) for function in (len, slice)]

    monkeypatch.setitem(benchmark.SECTIONS, "own", section)
    failed, timed = [row["timings"]["torchsim"] for row in run("own", code=1)]
    assert (failed["skipped"].split(":")[0], timed["wall_us"] > 0) == ("TypeError", True)
