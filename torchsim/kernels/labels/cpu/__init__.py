"""The Numba kernels of connected components."""
