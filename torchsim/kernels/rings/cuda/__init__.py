"""The Triton kernels of the soft LRI, LBP and LEBC."""
