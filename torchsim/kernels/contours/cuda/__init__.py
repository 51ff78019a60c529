"""The Triton kernels of the contours."""
