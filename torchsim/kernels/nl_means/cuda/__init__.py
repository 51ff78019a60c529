"""The Triton kernels of non-local means."""
