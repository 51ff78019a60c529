"""The Numba kernels of non-local means."""
