"""The operations of the regression on groups of patches, and their kernels."""
