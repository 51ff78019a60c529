"""A process that meets a kernel which is not ready. The LBP kernel stands for all, as it compiles the quickest."""

import errno
import logging
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchsim
from tests.helpers import ON_THE_CPU, all_close, close, gradients, noisy_pair, run_python, running
from tests.reference import structural as reference
from torchsim.kernels import warmup
from torchsim.kernels.child import locked
from torchsim.kernels.operation import OPERATIONS
from torchsim.losses import CWSSIMLoss, MSSSIMLoss, SSIMLoss

PRELUDE = """
import os, sys, time, torch, torchsim
from tests.reference import structural as reference
from torchsim.kernels import warmup
from torchsim.kernels.operation import OPERATIONS
torch.manual_seed(0)
lbp, image = OPERATIONS["lbp_counts"], torch.rand(1500, 1500)
score = lambda: torchsim.texture.lbp_histogram(image)
def until(is_done):
    deadline = time.monotonic() + 200
    while not is_done():
        assert time.monotonic() < deadline
        score()
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="looks for processes in /proc")


@pytest.fixture
def empty(tmp_path):
    """The environment of a process whose cache is empty."""
    return os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "TORCHSIM_COMPILE": ""}


def start(code, environment):
    return subprocess.Popen([sys.executable, "-c", PRELUDE + code], env=environment, stdout=subprocess.PIPE, text=True)


def is_alive(process_id):
    status = Path(f"/proc/{process_id}/stat")
    return status.exists() and ") Z " not in status.read_text()


@pytest.mark.parametrize("cache", ["empty", "full"])
def test_a_small_job_neither_compiles_nor_loads_numba(cache, empty, tmp_path):
    code = f"""
from torchsim.cli import main
x, y = torch.rand(2, 3, 512, 512)
torchsim.io.write_image({str(tmp_path / "a.png")!r}, x)
torchsim.ssim(x, y), torchsim.lri_plus(x, y)
main(["compare", *[{str(tmp_path / "a.png")!r}] * 2, "--device", "cpu"])
print("numba" in sys.modules, warmup._process.child)
"""
    gradients(SSIMLoss(), *noisy_pair(16, 16))
    environment = empty if cache == "empty" else os.environ | {"TORCHSIM_COMPILE": ""}
    assert run_python(PRELUDE + code, env=environment).endswith("False None")


def test_a_loop_that_starts_cold_ends_on_the_kernel_and_the_next_process_finds_it(empty, tmp_path):
    script = tmp_path / "no_guard.py"
    script.write_text(f"""{PRELUDE}
print("started")
from torchsim.kernels.toolkit.store import Store
Store.write = None  # This process compiles nothing.
first, children = score(), set()
until(lambda: children.add(warmup._process.child) or lbp.runs)
print(torch.equal(first, score()), len(children - {{None}}), warmup._process.child)
""")
    for children in (1, 0):
        done = subprocess.run([sys.executable, script], env=empty, capture_output=True, text=True)
        assert (done.stdout, done.stderr) == (f"started\nTrue {children} None\n", "")


@on_linux
@pytest.mark.parametrize("end", ["exit", "kill"])
def test_the_child_never_outlives_its_parent(end, empty):
    """The child is stopped, so that it cannot just finish. A fork, as a loader's worker is, lives on meanwhile."""
    code = f"""
until(lambda: warmup._process.child)
child = warmup._process.child._process.pid
worker = os.fork()
if not worker:
    os.close(1), time.sleep(60), os._exit(0)
os.kill(child, {signal.SIGSTOP.value})
print(child, worker, flush=True)
{"os.kill(os.getpid(), 9)" if end == "kill" else ""}
"""
    child, worker = map(int, start(code, empty).communicate(timeout=50)[0].split())
    try:
        if end == "kill":
            os.kill(child, signal.SIGCONT)
            deadline = time.monotonic() + 30
            while is_alive(child) and time.monotonic() < deadline:
                time.sleep(0.05)
        assert not is_alive(child)
        assert list(Path(empty["NUMBA_CACHE_DIR"]).rglob("*.nbc")) == []
    finally:
        os.kill(worker, signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["auto", "wait"])
def test_ranks_share_one_compilation(policy, empty, tmp_path):
    """By way of `sitecustomize`, the children too note each kernel that they write."""
    (tmp_path / "sitecustomize.py").write_text(f"""
import sys
def note(event, args):
    if event == "os.rename" and str(args[1]).endswith(".nbc"):
        print("written", file=open({str(tmp_path / "log")!r}, "a"), flush=True)
sys.addaudithook(note)
""")
    environment = empty | {"TORCHSIM_COMPILE": policy, "PYTHONPATH": str(tmp_path)}
    ranks = [start("until(lambda: lbp.runs)", environment) for _ in range(3)]
    assert [rank.wait() for rank in ranks] == [0] * 3
    assert (tmp_path / "log").read_text() == "written\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    "setup",
    ["sys.frozen = True", "store._candidates = lambda _: []"],
    ids=["no Python to start", "nowhere to write"],
)
def test_without_a_child_the_process_compiles_once_that_has_paid(setup, empty):
    code = f"""
from torchsim.kernels.toolkit import store
{setup}
sys.stderr, calls = sys.stdout, []
until(lambda: calls.append(1) or lbp.runs)
print(len(calls) > 10)
"""
    assert run_python(PRELUDE + code, env=empty).splitlines() == [
        "torchsim is waiting for its LBP kernel to compile, as no other process can compile it here",
        "True",
    ]


def test_a_call_that_is_too_long_for_the_definition_waits_and_says_so_once(empty):
    code = """
sys.stderr = sys.stdout
for _ in range(2):
    torchsim.texture.lbp_histogram(torch.zeros(8200, 8200, dtype=torch.uint8))
print(lbp.runs)
"""
    assert run_python(PRELUDE + code, env=empty).splitlines() == [
        "torchsim is waiting for its LBP kernel to compile, as this call would take longer without it",
        "2",
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="forks")
def test_the_definition_does_not_hang_in_a_fork_with_several_threads(empty):
    code = """
import multiprocessing
torch.set_num_threads(2)
x, y = torch.rand(2, 1, 1, 300, 300)
expected = float(torchsim.ssim(x, y))
def work():
    return float(torchsim.ssim(x, y)), torch.get_num_threads()
with multiprocessing.get_context("fork").Pool(1) as pool:
    actual, threads = pool.apply_async(work).get(60)
print(abs(actual - expected) < 1e-6, threads)
"""
    assert run_python(PRELUDE + code, env=empty) == "True 2"


@pytest.mark.parametrize(
    "damage",
    [
        "import numba.core.caching; del numba.core.caching.FunctionCache",
        "import numba; numba.core.dispatcher.Dispatcher.compile = None",
        pytest.param(
            """
class Interrupting:
    def find_spec(self, name, *_):
        if name == "numba.core.decorators":
            sys.meta_path.remove(self)
            raise KeyboardInterrupt
sys.meta_path.insert(0, Interrupting())
try:
    torchsim.ssim(*torch.rand(2, 16, 16))
except KeyboardInterrupt:
    pass
""",
            id="Ctrl-C",
        ),
    ],
)
def test_a_broken_numba_warns_once_and_the_definition_answers(damage):
    code = f"""
import warnings
{damage}
x, y = torch.rand(2, 1, 1, 32, 32)
loss = torchsim.losses.MSSSIMLoss(scales=2)
step = lambda: torch.autograd.grad(loss(x.requires_grad_(), y), x)[0]
with torchsim.backend("torch"):
    expected = step()
with warnings.catch_warnings(record=True, action="always") as caught:
    print([torch.allclose(step(), expected, atol=1e-7) for _ in range(2)], len(caught))
try:
    with torchsim.backend("fused"):
        step()
except RuntimeError as error:
    print("has failed" in str(error))
"""
    assert run_python(PRELUDE + code).splitlines() == ["[True, True] 1", "True"]


@pytest.fixture
def cold(monkeypatch):
    """In this process no kernel is loaded, and none would be for a long while. Each is on disk when it is asked for."""
    monkeypatch.setenv("TORCHSIM_COMPILE", "auto")
    monkeypatch.setattr(warmup.Build, "_look", lambda _: None)
    for operation in ON_THE_CPU.values():
        for build in operation.cpu.builds.values():
            monkeypatch.setattr(build, "is_loaded", False)


def runs():
    return sum(operation.runs for operation in OPERATIONS.values())


@pytest.mark.usefixtures("cold")
@pytest.mark.parametrize("way", ["variable", "fused", "deterministic"])
def test_a_run_that_is_to_be_repeated_meets_the_kernel_at_once(way, monkeypatch, request):
    (x, y), before = noisy_pair(1, 1, 32, 32), runs()
    MSSSIMLoss(scales=2)(x.requires_grad_(), y).backward()
    assert runs() == before
    if way == "variable":
        monkeypatch.setenv("TORCHSIM_COMPILE", "wait")
    request.addfinalizer(partial(torch.use_deterministic_algorithms, False))
    torch.use_deterministic_algorithms(way == "deterministic")
    with running("ssim_mean", "ssim_mean_backward"):
        with torchsim.backend("fused" if way == "fused" else "auto"):
            loss = MSSSIMLoss(scales=2)(x, y)
        loss.backward()


@pytest.mark.usefixtures("cold")
def test_a_misspelt_policy_is_refused(monkeypatch):
    monkeypatch.setenv("TORCHSIM_COMPILE", "Wait")
    with pytest.raises(ValueError, match=r"TORCHSIM_COMPILE must be .*'Wait'"):
        torchsim.ssim(*noisy_pair(16, 16))


@pytest.mark.usefixtures("cold")
def test_a_call_that_is_too_large_for_the_definition_waits(monkeypatch):
    said = []
    monkeypatch.setattr(logging.getLogger("torchsim.kernels"), "handle", said.append)
    monkeypatch.setattr("torchsim.core.memory._available", lambda: 1e9)
    x, y = noisy_pair(1, 3, 1000, 1000)
    with running("ssim_mean"):
        SSIMLoss()(x.requires_grad_(), y)
    OPERATIONS["ssim_mean"].cpu.builds[torch.float32, 4].is_loaded = False
    monkeypatch.setattr(warmup.Build, "load_from_disk", lambda _: False)
    SSIMLoss()(x, y)
    assert said[-1].getMessage().endswith("might not fit in memory without it")


@pytest.mark.usefixtures("cold")
@pytest.mark.parametrize("nested", [False, True], ids=["alone", "nested"])
@pytest.mark.parametrize("reentrant", [False, True], ids=["checkpoint", "reentrant"])
@pytest.mark.parametrize("loss", [MSSSIMLoss(scales=2), CWSSIMLoss(scales=2)], ids=["MS-SSIM", "CW-SSIM"])
def test_a_kernel_may_take_over_between_a_checkpoints_two_runs(loss, reentrant, nested, monkeypatch):
    monkeypatch.setitem(torchsim.core.tiling.TILE_VALUES, "cpu", 1)
    (x, y), values = noisy_pair(2, 1, 32, 32), []

    def noted(image):
        before = runs()
        try:
            return loss(image, y).square()
        finally:  # A second run is stopped once it has made all that was saved.
            values.append(runs() - before)

    def step(function):
        return partial(checkpoint, function, use_reentrant=reentrant)

    call = step(lambda image: step(noted)(image).square()) if nested else step(noted)
    total = call(x.requires_grad_())
    monkeypatch.setenv("TORCHSIM_COMPILE", "wait")
    expected = gradients(lambda image: loss(image, y) ** (4 if nested else 2), x)[1]  # The kernels are now loaded.
    total.backward()
    assert values[0] == 0 < values[-1]
    all_close([x.grad], [expected], 1e-3)


@pytest.mark.usefixtures("cold")
def test_a_compiled_graph_does_not_wait_and_takes_the_kernel_once_it_is_there(monkeypatch):
    torch.compiler.reset()
    step, pair = torch.compile(MSSSIMLoss(scales=2), fullgraph=True, backend="aot_eager"), noisy_pair(1, 1, 32, 32)
    before, first = runs(), gradients(step, *pair)
    assert runs() == before
    monkeypatch.setenv("TORCHSIM_COMPILE", "wait")
    with running("ssim_mean"):
        all_close(gradients(step, *pair), first, 1e-4)


@pytest.mark.usefixtures("cold")
@pytest.mark.parametrize("masked", [False, True])
def test_a_first_call_is_as_exact_as_the_kernel_on_values_far_beyond_the_range(masked):
    (x, y), before = (image / 8 for image in noisy_pair(1, 1, 60, 90)), runs()
    x[..., 45:], y[..., 45:] = x[..., 45:] + 100, y[..., 45:] + 100
    mask = torch.rand(60, 90) > 0.1 if masked else None
    found = torchsim.ssim_map(x if mask is None else x.where(mask, torch.nan), y, data_range=1, mask=mask)
    assert (runs(), found.dtype) == (before, torch.float32)
    close(found, reference.ssim_map(x, y, mask=mask), 1e-5)


@pytest.mark.usefixtures("cold")
@pytest.mark.parametrize("weight", [1e-30, 1e30])
def test_a_first_call_does_not_mind_the_scale_of_a_mask(weight):
    pair, mask = noisy_pair(1, 1, 32, 32), torch.rand(32, 32)
    expected = gradients(partial(torchsim.ssim, mask=mask), *pair)
    all_close(gradients(partial(torchsim.ssim, mask=mask * weight), *pair), expected, 1e-4)


@pytest.mark.usefixtures("cold")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("metric", [torchsim.ssim_map, MSSSIMLoss(scales=2), CWSSIMLoss(scales=2)])
def test_a_first_call_serves_any_mode_of_autograd(metric):
    x, y = noisy_pair(1, 1, 32, 32)
    (expected,) = torch.autograd.grad(metric(x.requires_grad_(), y).mean(), x)
    with torch.autograd.graph.disable_saved_tensors_hooks("no hooks here"):
        value = metric(x, y).mean()
        close(torch.autograd.grad(value, x, retain_graph=True)[0], expected, 1e-7)
    with torch.inference_mode():
        close(torch.autograd.grad(value, x)[0], expected, 1e-7)


@on_linux
def test_a_thread_that_starts_while_the_definition_is_held_back_is_not():
    code = """
import threading
from torchsim.core.processes import at_most_threads
torch.set_num_threads(2)
with at_most_threads(1):
    thread = threading.Thread(target=lambda: print(torch.get_num_threads()))
    thread.start(), thread.join(), print(torch.get_num_threads())
print(torch.get_num_threads())
"""
    assert run_python(PRELUDE + code).split() == ["2", "1", "2"]


@on_linux
def test_a_fork_waits_for_a_thread_that_is_loading():
    code = """
import threading
started, ended = threading.Event(), threading.Event()
def load():
    with warmup._process.lock:
        started.set(), time.sleep(0.5), ended.set()
threading.Thread(target=load).start(), started.wait()
if not os.fork():
    os._exit(ended.is_set())
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert run_python(PRELUDE + code) == "1"


def test_a_lock_keeps_others_out_until_it_is_left(tmp_path):
    path = str(tmp_path / "lock")
    with locked(path, timeout=0) as first, locked(path, timeout=0) as second:
        assert (first, second) == (True, False)
    with locked(path, timeout=0) as again:
        assert again


@on_linux
@pytest.mark.parametrize("timeout", [0, 1], ids=["a child", "a waiting call"])
def test_a_holder_on_another_node_leaves_no_lock_where_there_is_no_flock(timeout, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", flock)
    path = tmp_path / "lock"
    with monkeypatch.context() as patch:
        patch.setattr("socket.gethostname", lambda: "another-node")
        with locked(str(path), timeout=0):
            left_if_killed = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for file, content in left_if_killed.items():
        file.write_bytes(content)
    with locked(str(path), timeout=timeout) as is_mine:
        assert is_mine


@pytest.mark.slow
def test_compiling_ahead_leaves_nothing_to_compile(empty):
    assert run_python(PRELUDE + "torchsim.compile_kernels(dtypes=[torch.float32])", env=empty, timeout=900) == ""
    code = """
from torchsim.kernels.toolkit.store import Store
from tests.kernels.test_operations import USES
Store.write = None
torchsim.compile_kernels(dtypes=[torch.float32])
for use in USES:
    use.results(torch.float32)
print(all(operation.runs for operation in OPERATIONS.values() if operation.cpu))
"""
    assert run_python(PRELUDE + code, env=empty) == "True"


@pytest.mark.parametrize("dtypes", [torch.float32, [], [torch.float16], "float32"])
def test_compiling_ahead_refuses_other_types(dtypes):
    with pytest.raises(ValueError, match="dtypes must be a list"):
        torchsim.compile_kernels(dtypes=dtypes)
