"""The Triton kernels of the networks."""
