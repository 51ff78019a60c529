"""Numba kernels. Importing any module of this package loads Numba, so the ops import them on first use."""
