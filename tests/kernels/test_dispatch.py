import os
import re
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from functorch.compile import aot_function, nop
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.checkpoint import checkpoint

import torchsim
from tests.helpers import (
    ON_THE_CPU,
    all_close,
    close,
    compiles_whole,
    gradients,
    noisy_pair,
    run_python,
    running,
    threads,
)
from torchsim.core import constants
from torchsim.kernels import devices
from torchsim.kernels.operation import OPERATIONS
from torchsim.kernels.toolkit.threads import run as run_on_threads
from torchsim.losses import MSSSIMLoss, SSIMDistanceLoss, SSIMLoss


@pytest.fixture
def _two_threads():
    with threads(2):
        yield


def ran_kernel():
    before = OPERATIONS["ssim_mean"].runs
    torchsim.ssim(*noisy_pair(1, 1, 16, 16))
    return OPERATIONS["ssim_mean"].runs > before


def test_the_kernel_is_the_default_and_blocks_nest():
    assert ran_kernel()
    with torchsim.backend("torch"):
        with torchsim.backend("fused"):
            assert ran_kernel()
        assert not ran_kernel()
    assert ran_kernel()
    with pytest.raises(ValueError, match=r"backend.*'cuda'"), torchsim.backend("cuda"):
        pass


@pytest.mark.parametrize("options", [{"mask": torch.ones(16, 16, requires_grad=True)}, {"window": "whole"}])
def test_fused_raises_where_auto_falls_back(options):
    x, y = noisy_pair(16, 16)
    assert 0 < torchsim.ssim(x, y, **options) < 1
    with pytest.raises(RuntimeError, match=next(iter(options))), torchsim.backend("fused"):
        torchsim.ssim(x, y, **options)


def test_fused_warns_where_one_step_of_a_metric_takes_its_definition():
    x, y = noisy_pair(2, 1, 16, 16)
    with pytest.warns(UserWarning, match="does not serve torch.func"), torchsim.backend("fused"):
        close(torch.func.vmap(torchsim.stsim)(x, y), torchsim.stsim(x, y), 1e-5)


def test_fused_refuses_every_kernel_without_numba(monkeypatch):
    monkeypatch.setattr(devices, "_NUMBA_FOUND", False)
    for operation in ON_THE_CPU.values():
        example = operation.cpu.example(*operation.cpu.variants[0])
        example = (*example[:4], example[5]) if operation.name == "ssim" else example  # A call has no upstream.
        with pytest.raises(RuntimeError, match="without Numba"), torchsim.backend("fused"):
            operation(*example)


def test_a_cpu_kernel_that_disagrees_costs_only_its_variant(monkeypatch):
    kernel = OPERATIONS["squared_error"].cpu
    monkeypatch.setattr(kernel, "passed", set())
    monkeypatch.setattr(kernel, "failed", {})
    run = kernel.run
    monkeypatch.setattr(kernel, "run", lambda x, *rest: [part * (x.element_size() / 8) for part in run(x, *rest)])
    with pytest.warns(UserWarning, match="PSNR kernel failed on cpu.*disagrees"):
        close(torchsim.psnr(torch.full((8, 8), 0.5), torch.full((8, 8), 0.6)), 20, 1e-5)
    with running("squared_error"):
        torchsim.psnr(*noisy_pair(8, 8, dtype=torch.float64))


def test_the_check_works_under_inference_mode_and_leaves_the_generator_alone(monkeypatch):
    monkeypatch.setattr(OPERATIONS["ssim_mean"].cpu, "passed", set())
    pair, state = noisy_pair(16, 16), torch.get_rng_state()
    with torch.inference_mode(), running("ssim_mean"):
        torchsim.ssim(*pair)
    assert torch.equal(torch.get_rng_state(), state)


def test_torch_func_works():
    x, y = noisy_pair(3, 1, 16, 16)
    expected = torch.stack([gradients(torchsim.ssim, a, b)[1] for a, b in zip(x, y, strict=True)])
    all_close([torch.func.vmap(torch.func.grad(torchsim.ssim))(x, y)], [expected], 1e-5)


def test_one_tensor_as_both_arguments_has_second_derivatives():
    x = torch.rand(12, 12, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda a: torchsim.ssim(a, a) + torchsim.ssim(a, a.mT), [x], fast_mode=True)


@pytest.mark.parametrize(
    ("loss", "compiler"),
    [
        pytest.param(SSIMLoss(), "inductor", marks=pytest.mark.slow),
        (MSSSIMLoss(scales=2), "aot_eager"),
        (SSIMDistanceLoss(border="reflect"), "aot_eager"),
    ],
)
def test_a_compiled_training_step_equals_the_eager_one(loss, compiler, backend):
    torch.compiler.reset()
    weight = torch.full((3, 3, 1, 1), 0.3)

    def step(x, weight, y):
        return loss(torch.nn.functional.conv2d(x, weight), y)

    compiled = torch.compile(step, fullgraph=True, backend=compiler if backend == "fused" else "aot_eager")
    for shape in [(2, 3, 24, 28), (4, 3, 30, 26)][: 2 if compiler != "inductor" and backend == "fused" else 1]:
        x, y = noisy_pair(*shape)
        all_close(gradients(compiled, x, weight, y), gradients(step, x, weight, y), 1e-4)


@pytest.mark.usefixtures("_two_threads")
def test_each_type_of_argument_is_first_called_without_jobs():
    """That call compiles in the caller's thread, where errors and Ctrl-C arrive."""
    first_jobs = {}

    def kernel(counter, _, values):
        first_jobs.setdefault(values.dtype, counter[0])

    for dtype in (np.float64, np.float32):
        run_on_threads(kernel, [np.zeros(1, dtype)], jobs=2, dtype=torch.float64)
    assert [job > 2 for job in first_jobs.values()] == [True, True]


@pytest.mark.usefixtures("_two_threads")
def test_calls_from_several_threads():
    pairs = [noisy_pair(2, 3, 80, 60 + index) for index in range(16)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda pair: gradients(torchsim.ssim, *pair), pairs))
    for pair, result in zip(pairs, results, strict=True):
        assert all(map(torch.equal, result, gradients(torchsim.ssim, *pair)))


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.usefixtures("_two_threads")
def test_calls_from_forked_workers(count):
    pairs = [[(255 * image).byte() for image in noisy_pair(3, 80, 80)] for _ in range(4)]
    expected = torch.stack([torchsim.ssim(*pair) for pair in pairs])
    loader = torch.utils.data.DataLoader(
        pairs,
        collate_fn=lambda batch: torchsim.ssim(*batch[0]),
        num_workers=2,
        multiprocessing_context="fork",
        worker_init_fn=lambda _: torch.set_num_threads(count),
        timeout=60,
    )
    close(torch.stack(list(loader)), expected, 0)


def test_a_new_process_imports_little_and_compiles_nothing():
    gradients(torchsim.ssim, *noisy_pair(16, 16))
    code = """
import sys, torch, torchsim
print([name for name in ("numba", "scipy", "PIL", "matplotlib", "torchvision", "torch._dynamo") if name in sys.modules])
torchsim.ssim(torch.rand(40, 40, requires_grad=True), torch.rand(40, 40), window_size=5).backward()
from torchsim.kernels.ssim.cpu.forward import _write_means, forward_images
print([(len(kernel.stats.cache_hits), len(kernel.stats.cache_misses)) for kernel in (forward_images, _write_means)])
"""
    assert run_python(code).splitlines() == ["[]", "[(1, 0), (1, 0)]"]


@pytest.mark.parametrize(
    ("setup", "environment", "loaded"),
    [
        ("sys.modules['numba'] = None", {}, False),
        ("", {"TORCHSIM_BACKEND": "torch"}, False),
        # No folder to cache in, and the vectors of a processor without AVX-512.
        pytest.param(
            "from torchsim.kernels.toolkit import store; store._candidates = lambda _: []",
            {"NUMBA_CPU_NAME": "generic"},
            True,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["no-numba", "variable", "no-cache"],
)
def test_lesser_machines(setup, environment, loaded):
    code = f"""
import sys
{setup}
import torch, torchsim
score = torchsim.ssim(torch.full((30, 37), 0.25), torch.full((30, 37), 0.5))
print(round(float(score), 5), "torchsim.kernels.ssim.cpu.forward" in sys.modules)
"""
    assert run_python(code, env=os.environ | environment) == f"0.80006 {loaded}"


def test_a_checkpoint_runs_again_as_it_first_ran():
    x, y = noisy_pair(16, 16)

    def mixed(a):
        fused = torchsim.ssim(a, y)
        with torchsim.backend("torch"):
            return fused * torchsim.ssim(a, y, window_size=5)

    expected = gradients(mixed, x)[1]
    for outer, later in (("auto", "torch"), ("torch", "auto"), ("fused", "fused")):
        with torchsim.backend(outer):
            value = checkpoint(mixed, x.requires_grad_(), use_reentrant=False)
        with torchsim.backend(later):
            all_close(torch.autograd.grad(value, x), [expected], 1e-4)


def test_tracing_leaves_no_stand_in_among_the_constants():
    (x, y), mask = noisy_pair(1, 1, 16, 16), torch.rand(16, 16) > 0.2
    expected = torchsim.ssim(x, y, mask=mask)
    constants._small.cache_clear()

    def failing(a):
        torchsim.ssim(a, y, mask=mask)
        raise KeyError

    with pytest.raises((KeyError, AssertionError)):
        aot_function(failing, nop)(x)
    aot_function(lambda *tensors: torchsim.ssim(*tensors[:2], mask=tensors[2]), nop)(x, y, mask)
    with FakeTensorMode(allow_non_fake_inputs=True):
        torchsim.ssim(x, y, mask=mask)
    assert torch.equal(torchsim.ssim(x, y, mask=mask), expected)


def test_constants_that_a_cuda_graph_has_read_are_never_freed(monkeypatch):
    like = torch.zeros(1)
    unread = weakref.ref(constants.constant((0.5, 7.0), like))
    with monkeypatch.context() as patch:
        patch.setattr(constants, "_is_capturing", lambda _: True)
        read = weakref.ref(constants.constant((0.25, 7.0), like))
    for value in range(300):
        constants.constant((value,), like)
    assert (unread(), read().tolist()) == (None, [0.25, 7])


@pytest.mark.parametrize("loss", [SSIMLoss(), SSIMLoss(window_size=5), MSSSIMLoss(scales=2)], ids=["11", "5", "ms"])
def test_a_step_whose_kernel_has_failed_is_captured_without_a_copy_from_the_host(loss, monkeypatch):
    pair = noisy_pair(1, 1, 32, 32)
    for operation in ON_THE_CPU.values():
        monkeypatch.setattr(operation.cpu, "failed", dict.fromkeys(operation.cpu.variants, "no compiler"))
    constants._small.cache_clear()
    warm = gradients(loss, *pair)
    monkeypatch.setattr(constants, "_captured", {})
    monkeypatch.setattr(constants, "_is_capturing", lambda _: True)
    monkeypatch.setattr(torch, "tensor", lambda *_, **__: pytest.fail("a copy from the host during capture"))
    all_close(gradients(loss, *pair), warm, 0)


@pytest.mark.slow
@compiles_whole
def test_compiling_on_a_machine_whose_numba_is_broken_and_whose_matmuls_are_tf32(tmp_path):
    (tmp_path / "numba.py").write_text("raise AttributeError('built for another NumPy')")
    code = """
import torch, torchsim
from torch._subclasses.fake_tensor import FakeTensorMode
from torchsim.core.numerics import may_lose_bits
torch.backends.fp32_precision = "tf32"
torch.manual_seed(0)
x, y = torch.rand(2, 1, 1, 16, 16)
for loss in torchsim.losses.SSIMLoss(), torchsim.losses.SelfSimilarityLoss(block=4):
    print(bool(torch.compile(loss, fullgraph=True, backend="aot_eager")(x, y).isclose(loss(x, y))))
with FakeTensorMode():
    on_gpu = torch.empty(1, device="cuda")
    print(torch.compile(lambda a: may_lose_bits(a, convolution=False), fullgraph=True, backend="eager")(on_gpu))
"""
    assert run_python(code, cwd=tmp_path).split() == ["True"] * 3


def test_private_names_of_torch_stay_in_one_file_and_none_is_needed():
    package = Path(torchsim.__file__).parent
    users = {path.name for path in package.rglob("*.py") if re.search(r"\btorch(\.\w+)*\._[A-Za-z]", path.read_text())}
    assert users <= {"internals.py"}
    code = """
import operator, torch
real = operator.attrgetter
operator.attrgetter = lambda *names: real("missing") if "_C." in names[0] else real(*names)
import torchsim
x = torch.full((1, 1, 11, 11), 0.25, requires_grad=True)
(torchsim.ssim(x, 2 * x.detach()) + 0 * torchsim.nl_means(x, search=3).sum()).backward()
print(torchsim.core.internals.CAN_RESUME_AUTOGRAD, round(float(x.grad.sum()), 3))
"""
    assert run_python(code) == "False 1.919"
