"""Triton kernels, for float32. Importing any module of this package loads Triton, so the ops import them on first use.

No kernel uses atomics, so all are deterministic. Offsets into a batch are 64-bit.
"""
