"""The Numba kernels of the soft LRI, LBP and LEBC."""
