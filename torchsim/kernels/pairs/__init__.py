"""The operations of the fits of all pairs of blocks, and their kernels."""
