"""Allocating the large results of kernels."""

import ctypes
import mmap
import sys

from torch import Tensor

_HUGE_PAGE = 2 << 20
_madvise = ctypes.CDLL(None).madvise if sys.platform == "linux" else None


def with_huge_pages(tensor: Tensor) -> Tensor:
    """Ask Linux to back a new, untouched tensor with huge pages, as NumPy does for its arrays.

    Faulting in 4 kB pages can cost a third as much as the kernel that fills them.
    """
    if _madvise is not None and tensor.nbytes >= 2 * _HUGE_PAGE:
        skip = -tensor.data_ptr() % _HUGE_PAGE
        length = (tensor.nbytes - skip) // _HUGE_PAGE * _HUGE_PAGE
        _madvise(ctypes.c_void_p(tensor.data_ptr() + skip), ctypes.c_size_t(length), mmap.MADV_HUGEPAGE)
    return tensor
