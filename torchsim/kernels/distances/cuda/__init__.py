"""The Triton kernels of the distance transform."""
