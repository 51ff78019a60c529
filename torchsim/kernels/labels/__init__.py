"""The operations of connected components, and their kernels."""
