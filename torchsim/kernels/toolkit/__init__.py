"""What the kernels of all families are built, cached and started with."""
