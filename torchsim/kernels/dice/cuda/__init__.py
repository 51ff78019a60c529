"""The Triton kernels of the Dice loss."""
