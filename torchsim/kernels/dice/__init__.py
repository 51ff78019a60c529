"""The kernels of the Dice loss."""
