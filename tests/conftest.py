import gc
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

import torchsim
from torchsim.kernels import devices, operation

# Without a GPU, Triton's interpreter runs its kernels on CPU tensors. Triton reads this on import.
os.environ.setdefault("TRITON_INTERPRET", "0" if torch.cuda.is_available() else "1")
# Kernels answer from the first call on. The tests of a cold start say otherwise.
os.environ["TORCHSIM_COMPILE"] = "wait"
DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()

if "PYTEST_XDIST_WORKER" in os.environ:  # Each worker keeps to one core. The tests of threads ask for their own.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The compilers allocate so much that the collector would keep walking through all that has been imported."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True)
def _fresh_start():
    operation._said.clear()


@pytest.fixture(autouse=True)
def _nothing_unplanned_is_compiled():
    """Code that no example foresaw would be compiled in the caller's process, and hold it up."""
    yield
    if cache := sys.modules.get("torchsim.kernels.toolkit.cache"):
        unplanned, cache.unplanned[:] = list(cache.unplanned), []
        assert unplanned == []


@pytest.fixture(params=["torch", "fused"])
def backend(request):
    with torchsim.backend(request.param):
        yield request.param


@pytest.fixture
def interpreter(monkeypatch):
    """Triton 3.6's interpreter makes an index of a loop's bound in a way that NumPy 2.4 refuses."""
    if not devices.has_triton():
        return
    from triton.runtime import interpreter

    patch = interpreter._patch_lang_tensor

    def patch_index_too(tensor, *scope):
        patch(tensor, *scope)
        tensor.__index__ = lambda self: int(self.handle.data.item())

    monkeypatch.setattr(interpreter, "_patch_lang_tensor", patch_index_too)


@pytest.fixture
def triton_kernels(monkeypatch, interpreter):
    """Triton answers: on a GPU if there is one, and otherwise in its interpreter."""
    if not devices.has_triton():
        pytest.skip("the kernels need Triton 3.5 or later")
    monkeypatch.setattr(devices, "TRITON_DEVICES", {"cuda" if torch.cuda.is_available() else "cpu"})


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("TORCHSIM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the test images; set TORCHSIM_DATA to their folder")
    return folder
