"""The operations of the exact texture counts and the sliced Wasserstein distance, and their kernels."""
