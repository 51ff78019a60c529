"""A GPU that is not there: Triton's own compiler and launcher, on CPU tensors, over the driver in `driver.c`.

Use it in a process that has loaded no real driver, with TRITON_INTERPRET=0.
"""

import atexit
import ctypes
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.driver import CudaDriver

from torchsim.core import tiling
from torchsim.kernels import devices

SHARED_BYTES = {75: 64 << 10, 80: 163 << 10, 89: 99 << 10, 90: 227 << 10, 120: 99 << 10}
"""The most shared memory that a program may have, by compute capability."""

OnLaunch = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_uint32), ctypes.POINTER(ctypes.c_void_p))


@cache
def _folder():
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    return folder


@cache
def _library():
    built = Path(_folder(), "libcuda.so.1")
    source = Path(__file__).with_suffix(".c")
    subprocess.run(["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", built, source], check=True)
    built.with_suffix("").symlink_to(built)  # An older Triton links against that name.
    return ctypes.CDLL(str(built))


class _Driver(CudaDriver):
    def __init__(self, target):
        super().__init__()
        self.get_current_device = lambda: 0
        self.get_current_stream = lambda device: 0
        self.get_current_target = lambda: GPUTarget("cuda", target, 32)


@contextmanager
def installed(target=80, on_launch=None):
    """Within it CPU tensors get the Triton kernels. Kernels stay loaded, so a process has only one `target`."""
    callback = ctypes.c_void_p.in_dll(_library(), "on_launch")
    callback.value = ctypes.cast(on_launch, ctypes.c_void_p).value
    ctypes.c_int.in_dll(_library(), "shared_limit").value = SHARED_BYTES[target]
    triton.knobs.nvidia.libcuda_path = _folder()
    triton.runtime.driver.set_active(_Driver(target))
    try:
        with mock.patch.object(devices, "TRITON_DEVICES", {"cpu"}), mock.patch.object(tiling, "HOSTS", set()):
            yield
    finally:
        callback.value = None
