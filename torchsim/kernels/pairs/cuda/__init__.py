"""The Triton kernels of the fits of all pairs of blocks."""
