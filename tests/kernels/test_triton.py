"""The Triton kernels, on a GPU if there is one and otherwise in Triton's interpreter."""

import math
import os
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch

import torchsim
from tests.helpers import all_close, close, flat, gradients, noisy_pair, ripple, run_python
from torchsim import texture
from torchsim.core import constants
from torchsim.kernels import dispatch, guard, ops
from torchsim.kernels import ssim as ssim_ops

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("error:.*takes over")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(autouse=True)
def _triton(monkeypatch):
    monkeypatch.setattr(guard, "DEVICES", {DEVICE})
    monkeypatch.setattr(guard, "failed", set())
    if DEVICE == "cpu":  # Lower tiles, so that small images have several.
        monkeypatch.setattr("torchsim.kernels.cuda.ssim._ROWS", 4)


def strided(image):
    return image.to(DEVICE).repeat_interleave(2, -2).mT.contiguous().mT[..., ::2, :]


def on_both(function):
    """The results of kernel and definition. The first-use check is left out, as the interpreter is slow."""
    results = []
    for name in ("fused", "torch"):
        with torchsim.backend(name), mock.patch.object(guard.Guard, "__call__", lambda self, *args: self.kernel(*args)):
            results.append(function())
    return results


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (partial(torchsim.ssim, window_size=(2, 3)), (1, 1, 6, 133)),
        (partial(torchsim.ssim_map, window_size=(3, 4), data_range=(-1, 2)), (2, 2, 3, 9)),
        (partial(torchsim.ms_ssim, window_size=2, scales=2), (1, 1, 3, 8)),
        *[
            (partial(torchsim.ssim_distance, window_size=2, p=p, weights=(4, 1)), (1, 1, 3, 9))
            for p in (1, 2, math.inf)
        ],
    ],
)
def test_ssim(function, shape):
    x, y = map(strided, noisy_pair(*shape))
    all_close(*on_both(lambda: gradients(function, x, y)), 1e-4)


def test_ssim_for_one_input_other_types_and_far_from_zero():
    (x, y), call = map(strided, noisy_pair(1, 1, 2, 9)), partial(torchsim.ssim, window_size=2)
    all_close(*on_both(lambda: gradients(partial(call, x), y)), 1e-4)
    all_close(*on_both(lambda: gradients(partial(call, target=y.bfloat16()), x.half())), 2e-3)
    close(*on_both(lambda: call((255 * x).byte(), (255 * y).byte())), 1e-5)
    with torchsim.backend("fused"):
        close(torchsim.ssim(ripple(1000, 1 / 32).to(DEVICE), flat(1000).to(DEVICE), data_range=1), [0.4796], 5e-5)


@pytest.mark.parametrize(
    ("fit", "criterion", "aggregate"),
    [
        ("identity", "rmse", "patch"),
        ("identity", "ssim", "pixel"),
        ("shift", "ssim", "pixel"),
        ("affine", "rmse", "pixel"),
        ("affine", "ssim", "pixel"),
    ],
)
def test_nl_means(fit, criterion, aggregate):
    def call(image, guide, h, sigma):
        options = {"fit": fit, "criterion": criterion, "aggregate": aggregate}
        return torchsim.nl_means(image, guide=guide, h=h, sigma=sigma, patch=3, search=3, **options)

    # Two programs, two groups of offsets, or two images. An image of one row has just two offsets.
    batch, height, width = (1, 1, 131) if aggregate == "patch" else (1, 3, 4) if fit == "shift" else (2, 1, 5)
    shapes = [(batch, channels, height, width) for channels in (2, 1, 1, 1)]
    image, guide, h, sigma = (strided(torch.rand(shape)) for shape in shapes)
    all_close(*on_both(lambda: gradients(call, image, guide, 0.3 + h, sigma / 4)), 2e-4)


@pytest.mark.parametrize(
    "feature", [texture.lri_histogram, partial(texture.lri_histogram, kind="d", radius=3), texture.lbp_histogram]
)
def test_histograms(feature):
    image = strided(torch.randint(6, (2, 1, 41, 43)) / 255)
    assert torch.equal(*on_both(lambda: feature(image)))


def test_sound_kernels_pass_their_check():
    image = torch.rand(1, 1, 9, 9, device=DEVICE)
    gradients(partial(torchsim.nl_means, h=0.3, sigma=0.1, patch=1, search=1, aggregate="pixel"), image)
    torchsim.lri_plus(image, image, radius=1)
    assert all(check.passed for check in ops._guards.values() if check.operation != "SSIM")
    assert not guard.failed


def wrong(kernel, *args):
    result = kernel(*args)
    return 1.1 * result if torch.is_tensor(result) else [1.1 * part for part in result]


def broken(kernel, *args):
    raise RuntimeError("no compiler")


@pytest.mark.parametrize(
    ("op", "fault"), [(ssim_ops.ssim, wrong), (ssim_ops.ssim_backward, wrong), (ssim_ops.ssim, broken)]
)
def test_a_faulty_kernel_warns_once_and_the_definition_takes_over(op, fault, monkeypatch):
    monkeypatch.setattr(ops._guards[op], "kernel", partial(fault, ops._guards[op].kernel))
    monkeypatch.setattr(ops._guards[op], "passed", set())
    (x, y), call = map(strided, noisy_pair(1, 1, 2, 9)), partial(torchsim.ssim, window_size=2)
    with torchsim.backend("torch"):
        expected = gradients(call, x, y)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            all_close(gradients(call, x, y), expected, 1e-5)
    assert ["SSIM kernel failed" in str(warning.message) for warning in caught] == [True]
    with pytest.raises(RuntimeError, match="has failed"), torchsim.backend("fused"):
        call(x, y)


def test_without_triton_the_definition_runs_silently(monkeypatch):
    monkeypatch.setattr(dispatch, "_TRITON_FOUND", False)
    monkeypatch.setattr(ops._guards[ssim_ops.ssim], "kernel", None)
    close(torchsim.ssim(flat(0.25).to(DEVICE), flat(0.5).to(DEVICE)), [0.800064])


def test_every_kernel_compiles_for_three_targets_without_spills():
    code = "import benchmarks.gpu_counts as counts; counts.kernels()"
    printed = run_python(code, env=os.environ | {"TRITON_INTERPRET": "0"}, cwd=Path(__file__).parents[2])
    rows = [line.strip("| ").split(" | ") for line in printed.splitlines()[1:]]
    assert {row[1].split(",")[0] for row in rows} == {
        "sweep",
        "blur_back",
        "pairs",
        "gather",
        "gather_gradients",
        "lri",
        "lbp",
    }
    assert {cell.split(" / ")[2] for row in rows for cell in row[2:]} == {"0"}


def test_the_check_on_first_use_runs_the_machine_code_that_it_vouches_for():
    code = """
import torch, torchsim
from benchmarks import gpu_counts
from torchsim.kernels import ops

def binaries(check, args):
    launches = []
    with gpu_counts.mock.patch.object(gpu_counts.launch, "launch", lambda k, _, *a, **c: launches.append((k, a, c))):
        check.kernel(*args)
    return {gpu_counts.specialised(*launch)[0].hash() for launch in launches}

def compare(check, *args):
    print(check.operation, binaries(check, args) == binaries(check, check.sample(*args)) != set())
    return check.definition(*args)

ops.guard.DEVICES, ops.guard.Guard.__call__ = {"cpu"}, compare
for x in torch.rand(1, 1, 16, 32), torch.rand(2, 3, 17, 19)[..., 1:], torch.rand(2, 17, 19, 3).movedim(3, 1):
    x.requires_grad_()
    (torchsim.ssim(x, x / 2) + torchsim.nl_means(x, h=0.1, sigma=0.1, search=3).mean()).sum().backward()
    torchsim.lri_plus(x, x)
"""
    printed = run_python(code, env=os.environ | {"TRITON_INTERPRET": "0"}, cwd=Path(__file__).parents[2])
    assert set(printed.splitlines()) == {f"{name} True" for name in ("SSIM", "non-local means", "LRI", "LBP")}


def test_an_op_keeps_no_memory_even_when_it_checks_itself(monkeypatch):
    for op in (ssim_ops.ssim, ssim_ops.ssim_backward):
        monkeypatch.setattr(ops._guards[op], "passed", set())
    constants._small.cache_clear()
    gradients(partial(torchsim.ssim, window_size=2), *map(strided, noisy_pair(1, 1, 2, 9)))
    assert ops._guards[ssim_ops.ssim].passed
    assert constants._small.cache_info().currsize == 0
