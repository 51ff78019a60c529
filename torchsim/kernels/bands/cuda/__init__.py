"""The Triton kernels of complex subbands."""
