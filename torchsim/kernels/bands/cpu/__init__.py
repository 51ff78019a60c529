"""The Numba kernels of complex subbands."""
