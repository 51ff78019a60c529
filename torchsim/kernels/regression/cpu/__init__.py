"""The Numba kernels of the regression on groups of patches."""
