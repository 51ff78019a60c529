"""Images and checks that many tests use."""

import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage.data
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchsim
from torchsim.kernels.operation import OPERATIONS

SAMPLES = Path(__file__).parent / "samples"
compiles_whole = pytest.mark.skipif(
    torch.__version__ < "2.9", reason="before torch 2.9, only the SSIM family compiles whole, and with fixed options"
)


def _can_pack_bits():
    try:
        imagecodecs.packints_encode(np.zeros(8, np.uint8), 4)
    except NotImplementedError:
        return False
    return True


CAN_PACK_BITS = _can_pack_bits()
needs_packing = pytest.mark.skipif(
    not CAN_PACK_BITS, reason="this imagecodecs reads packed TIFFs but cannot write them"
)


ON_THE_CPU = {name: operation for name, operation in OPERATIONS.items() if operation.cpu}


def flat(value, size=11, channels=1):
    return torch.full((1, channels, size, size), float(value))


def ripple(mean, amplitude, size=11):
    """A checkerboard of mean − amplitude and mean + amplitude."""
    parity = (torch.arange(size)[:, None] + torch.arange(size)) % 2
    return (mean + amplitude * (2.0 * parity - 1))[None, None]


def photograph(name="camera"):
    """A photograph that scikit-image ships, as (1, C, H, W) floats."""
    pixels = torch.from_numpy(getattr(skimage.data, name)().copy()) / 255
    return (pixels[None] if pixels.ndim == 2 else pixels.permute(2, 0, 1))[None].contiguous()


@contextmanager
def fake_cuda():
    """CUDA tensors without values. An older torch asks for a driver even for those, and the test then ends here."""
    with FakeTensorMode(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not serve cuda tensors")  # Some steps have no Triton kernel.
        if torch.__version__ < "2.14":
            try:
                torch.empty(1, device="cuda")[None]
            except RuntimeError:
                pytest.skip("this torch cannot fake CUDA without a driver")
        yield


def noisy_pair(*shape, dtype=torch.float32, noise=0.1):
    target = torch.rand(shape, dtype=dtype)
    return (target + noise * torch.randn(shape, dtype=dtype)).clamp(0, 1), target


def strided(image):
    """The same values with gaps between the rows, and with the columns further apart than the rows."""
    return image.repeat_interleave(2, -2).mT.contiguous().mT[..., ::2, :]


def gradients(function, *inputs):
    """The value, and the gradients of a sum of it with fixed unequal weights."""
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    value = function(*inputs)
    weights = 1 + torch.arange(value.numel(), device=value.device).view(value.shape) % 7 / 7
    return value.detach(), *torch.autograd.grad((value * weights).sum(), inputs)


@contextmanager
def running(*names):
    """Assert that the block runs the kernel of each op named, or with no names that of some op."""
    before = {name: operation.runs for name, operation in OPERATIONS.items()}
    yield
    ran = {name for name, operation in OPERATIONS.items() if operation.runs > before[name]}
    assert ran >= set(names), f"no kernel ran for {sorted(set(names) - ran)}"
    assert ran, "no kernel ran"


@contextmanager
def fused(*names):
    """The backend "fused", for a block that must be `running` these kernels."""
    with torchsim.backend("fused"), running(*names):
        yield


def on_both(function, *names):
    """The results of the kernels, which must include those named, and of the definitions."""
    with fused(*names):
        actual = function()
    with torchsim.backend("torch"):
        return actual, function()


def close(actual, expected, tolerance=1e-6):
    """Assert equal shapes, and values within an absolute tolerance."""
    actual = torch.as_tensor(actual, dtype=torch.float64).detach().cpu()
    expected = torch.as_tensor(expected, dtype=torch.float64).detach().cpu()
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def all_close(actual, expected, tolerance):
    """Assert that each tensor is within a share of the largest entry of its counterpart."""
    for got, want in zip(actual, expected, strict=True):
        close(got, want, tolerance * float(want.abs().max()) + 1e-30)


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def run_python(code, timeout=300, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def run_on_ranks(count, *words):
    """What the command prints when torchrun starts `count` processes of it on this machine."""
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [*torchrun, f"--nproc-per-node={count}", "-m", "torchsim", *words]
    return subprocess.check_output(command, text=True, timeout=200, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"})
