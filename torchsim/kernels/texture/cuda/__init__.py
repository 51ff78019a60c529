"""The Triton kernels of the exact texture counts and the sliced Wasserstein distance."""
