"""A job's limits, and what reaches its standard output."""

import logging
import os
import sys
import threading
from pathlib import Path
from unittest import mock

import pytest
import torch

from torchsim.core.memory import has_room_for
from torchsim.core.processes import usable_cores

GB = 1 << 30
V1 = "5:cpu,cpuacct:/slurm/job_7/step_0\n4:memory:/slurm/job_7/step_0\n1:name=systemd:/other\n"
V2 = "0::/slurm/job_7/step_0\n"


@pytest.fixture
def node(monkeypatch):
    """Sets up a node of 64 cores and 512 GB, from the process's cgroups and the files under their root."""

    def set_up(membership, limits):
        files = {Path("/sys/fs/cgroup", name): f"{value}\n" for name, value in limits.items()}
        files |= {Path("/proc/self/cgroup"): membership, Path("/proc/meminfo"): f"MemAvailable: {512 << 20} kB\n"}

        def read_text(path, **_):
            if path not in files:
                raise FileNotFoundError(path)
            return files[path]

        monkeypatch.setattr(Path, "read_text", read_text)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    return set_up


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        (V2, {"slurm/job_7/step_0/memory.max": GB, "slurm/job_7/memory.max": 8 * GB}),
        (V2, {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": GB}),
        (V1, {"memory/slurm/job_7/memory.limit_in_bytes": GB, "memory/memory.limit_in_bytes": 2**63 - 4096}),
        (V1, {"memory/memory.limit_in_bytes": GB}),
        ("0::/\n", {"memory.max": GB}),
    ],
    ids=["own", "ancestor", "v1", "v1 container", "v2 container"],
)
def test_memory_is_the_least_that_the_jobs_cgroups_allow(node, membership, limits):
    node(membership, limits)
    assert (has_room_for(GB // 4), has_room_for(GB // 4 + 1)) == (True, False)


@pytest.mark.parametrize(
    ("membership", "limits", "cores"),
    [
        (V2, {"slurm/job_7/step_0/cpu.max": "max 100000", "slurm/job_7/cpu.max": "250000 100000"}, 3),
        (V1, {"cpu/slurm/cpu.cfs_quota_us": 100000, "cpu/slurm/cpu.cfs_period_us": 50000}, 2),
        ("0::/\n", {"cpu.max": "10000 100000"}, 1),
        (V1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
    ],
    ids=["v2", "v1", "a tenth of a core", "no quota"],
)
def test_cores_are_the_least_that_the_jobs_cgroups_allow(node, membership, limits, cores):
    node(membership, limits)
    assert usable_cores() == cores


@pytest.fixture
def compile_with(monkeypatch):
    """Compiles a Triton kernel, with a function in place of the compiler."""
    launch = pytest.importorskip("torchsim.kernels.toolkit.launch")

    def kernel():
        pass

    def run(compiler):
        monkeypatch.setattr(launch, "triton", mock.MagicMock(compile=lambda *_: compiler()))
        monkeypatch.setattr(launch, "ASTSource", mock.Mock())
        launch.entry(kernel).compiled(launch.Variant((), 4, (), contracts=True), torch.device("cpu"))

    return run


def test_the_ptx_of_a_kernel_that_fails_to_compile_goes_to_the_log(compile_with, capsys):
    def failing():
        print(".target sm_60")
        raise RuntimeError("ptxas failed")

    before = sys.stdout
    log = logging.getLogger("torchsim.kernels")
    with mock.patch.object(log, "debug") as debug, pytest.raises(RuntimeError, match="ptxas"):
        compile_with(failing)
    assert (sys.stdout, capsys.readouterr().out) == (before, "")
    debug.assert_called_once_with("%s", ".target sm_60\n")


def test_only_other_threads_print_while_a_kernel_compiles(compile_with, capsys):
    def talkative():
        print("a dump")
        other = threading.Thread(target=print, args=["a result"], kwargs={"flush": True})
        other.start()
        other.join()

    compile_with(talkative)
    assert capsys.readouterr().out == "a result\n"
