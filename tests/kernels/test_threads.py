"""Kernels on several threads."""

import os
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

from tests.helpers import run_python
from tests.helpers import threads as torch_threads
from torchsim.kernels.toolkit import threads
from torchsim.kernels.toolkit.simd import claim
from torchsim.kernels.toolkit.team import TeamCompiler

TWO_THREADS = os.environ | {"OMP_NUM_THREADS": "2"}
needs_openmp = pytest.mark.skipif(threads._openmp() is None, reason="needs GNU OpenMP")


@pytest.fixture(params=[pytest.param("team", marks=needs_openmp), "pool"])
def _either_way(request, monkeypatch):
    if request.param == "pool":
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    with torch_threads(4 if request.param == "team" else 3):
        yield


@numba.njit(nogil=True, pipeline_class=TeamCompiler)
def _meet(counter, memory, seen, together, fails):
    """Note where the memory lies and whether it is clean, and stay until so many threads have come."""
    job = claim(counter)
    if job >= len(seen):
        return
    seen[job, 0], seen[job, 1] = memory.ctypes.data, len(memory)
    for place in range(len(memory)):
        seen[job, 2] += memory[place] != 0
        memory[place] = 1
    for _ in range(200_000_000):
        if counter[0] >= together:
            break
        claim(seen[job, 3:])  # An atomic step, so that the counter is read afresh.
    if job == fails:
        raise ValueError("a job failed")


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("jobs", [1, 2, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_as_many_threads_as_jobs_each_get_clean_memory_of_their_own(jobs, dtype):
    for _ in range(2):
        seen = np.zeros((8, 4), np.int64)
        threads.run(_meet, (seen, jobs, -1), jobs=jobs, dtype=dtype, scratch=37)
        starts, lengths, dirty, _ = seen[seen[:, 0] != 0].T
        assert len(starts) == jobs
        assert not dirty.any()
        assert not (starts % 64).any()
        assert lengths.min() >= 37
        assert (np.diff(np.sort(starts)) >= lengths.max() * dtype.itemsize).all()


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("fails", [0, 1])
def test_an_error_on_any_thread_reaches_the_caller(fails):
    with pytest.raises(ValueError, match="a job failed"):
        threads.run(_meet, (np.zeros((8, 4), np.int64), 2, fails), jobs=2, dtype=torch.float32)


@needs_openmp
def test_a_kernel_with_few_jobs_ends_none_of_torchs_threads():
    def ids_after_an_op():
        torch.ones(1 << 18).sum()
        return set(os.listdir("/proc/self/task"))

    with torch_threads(4):
        before = ids_after_an_op()
        threads.run(_meet, (np.zeros((8, 4), np.int64), 2, -1), jobs=2, dtype=torch.float32)
        assert ids_after_an_op() <= before


@needs_openmp
def test_no_python_runs_on_the_teams_threads():
    """The caller holds the interpreter's lock while the team works, so a thread that needed Python would hang."""
    code = """
import ctypes, faulthandler, torch
from tests.kernels.test_operations import USES
from torchsim.kernels.toolkit import threads

signature = None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
holding_the_lock = ctypes.PYFUNCTYPE(*signature)(threads._openmp())
run, teams, shared = threads.run, [], []

@ctypes.CFUNCTYPE(*signature)
def parallel(task, frame, count, flags):
    faulthandler.dump_traceback_later(60, exit=True)
    holding_the_lock(task, frame, count, flags)
    faulthandler.cancel_dump_traceback_later()
    teams.append(count)

def counted(*args, jobs, **options):
    teams.clear()
    run(*args, jobs=jobs, **options)
    assert teams == [3] * (jobs > 1), args[0]
    shared.extend(teams)

threads._openmp, threads.run = lambda: ctypes.cast(parallel, ctypes.c_void_p).value, counted
torch.set_num_threads(3)
for use in USES:
    shared.clear()
    use.results()
    assert shared, use.ops
"""
    run_python(code, timeout=900, cwd=Path(__file__).parents[2])


def test_the_first_threaded_gradient_of_a_process_is_the_definitions():
    code = """
import torch, torchsim
from tests.helpers import all_close, gradients, noisy_pair
torch.manual_seed(0)
torch.set_num_threads(2)
for loss, shape in (
    (torchsim.losses.MSSSIMLoss(), (8, 3, 256, 256)),
    (torchsim.losses.SSIMLoss(border="reflect"), (1, 3, 80, 80)),
):
    pair = noisy_pair(*shape)
    with torchsim.backend("fused"):
        first = gradients(loss, *pair)
    with torchsim.backend("torch"):
        all_close(first, gradients(loss, *pair), 1e-3)
"""
    run_python(code, env=TWO_THREADS)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer that sends signals")
def test_no_interrupt_is_lost_in_a_loop_of_threaded_steps():
    code = """
import random, signal, time, torch, torchsim
torch.set_num_threads(2)
x, y = torch.rand(2, 1, 1, 130, 130)
step = lambda: loss(x.requires_grad_(), y).backward()
loss, lost = torchsim.losses.SSIMLoss(), 0
step()
signal.signal(signal.SIGALRM, signal.default_int_handler)
random.seed(0)
for _ in range(400):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.002 * random.random() + 1e-4)
        while signal.getitimer(signal.ITIMER_REAL)[0]:
            step()
        time.sleep(0.1)
        lost += 1
    except KeyboardInterrupt:
        torch.set_grad_enabled(True)
print(lost)
"""
    assert run_python(code, env=TWO_THREADS) == "0"


def test_kernels_and_comparisons_work_once_the_main_thread_has_ended(tmp_path):
    code = """
import multiprocessing, os, threading, torch, torchsim
from torchsim.kernels.toolkit import threads
threads._openmp = lambda: None
multiprocessing.set_start_method("spawn")
torch.set_num_threads(2)
torch.manual_seed(0)
os.mkdir("x")
for number in range(6):
    torchsim.io.write_image(f"x/{number}.png", torch.rand(200, 200))
def later():
    threading.main_thread().join()
    print(set(torchsim.evaluate.compare_folders("x", "x", ["ssim"], batch_size=1).column("ssim").values()))
threading.Thread(target=later).start()
"""
    assert run_python(code, env=TWO_THREADS, cwd=tmp_path) == "{1.0}"
