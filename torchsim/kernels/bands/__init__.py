"""The operations of complex subbands, and their kernels."""
