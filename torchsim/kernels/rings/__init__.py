"""The operations of the soft LRI, LBP and LEBC, and their kernels."""
