"""The operation of the distance transform, and its kernels."""
