"""The Triton kernels of the regression on groups of patches."""
