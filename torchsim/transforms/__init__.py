"""Ways to cut up and filter images. They take any leading axes, and keep the image's units."""

from torchsim.transforms.blocks import decimate, extract_blocks, fold_blocks, isometries
from torchsim.transforms.quadtrees import Quadtrees, from_quadtrees, to_quadtrees

__all__ = ["Quadtrees", "decimate", "extract_blocks", "fold_blocks", "from_quadtrees", "isometries", "to_quadtrees"]
