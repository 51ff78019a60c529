"""Memory that kernels work in."""

import ctypes
import mmap
import sys

import numpy as np
import torch
from torch import Tensor

_HUGE_PAGE = 2 << 20
_madvise = ctypes.CDLL(None).madvise if sys.platform == "linux" else None


def real_type(dtype: torch.dtype) -> type[np.floating]:
    """NumPy's name for the float type that a kernel computes in."""
    return np.float64 if dtype == torch.float64 else np.float32


def with_huge_pages(tensor: Tensor) -> Tensor:
    """Ask Linux to back a new, untouched tensor with huge pages, as NumPy does for its arrays.

    Faulting in 4 kB pages can cost a third as much as the kernel that fills them.
    """
    if _madvise is not None and tensor.nbytes >= 2 * _HUGE_PAGE:
        skip = -tensor.data_ptr() % _HUGE_PAGE
        length = (tensor.nbytes - skip) // _HUGE_PAGE * _HUGE_PAGE
        _madvise(ctypes.c_void_p(tensor.data_ptr() + skip), ctypes.c_size_t(length), mmap.MADV_HUGEPAGE)
    return tensor
