"""Image files, as tensors of shape (C, H, W)."""

from torchsim.io.pairs import read_pair
from torchsim.io.stills import read_image
from torchsim.io.writing import write_image

__all__ = ["read_image", "read_pair", "write_image"]
