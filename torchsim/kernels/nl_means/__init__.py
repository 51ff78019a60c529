"""The operations of non-local means, and their kernels."""
