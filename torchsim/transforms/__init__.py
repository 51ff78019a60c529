"""Ways to cut up and filter images. They take any leading axes, and keep the image's units."""

from torchsim.transforms.blocks import decimate, extract_blocks, fold_blocks, isometries
from torchsim.transforms.pyramid import Pyramid, from_pyramid, to_pyramid
from torchsim.transforms.quadtrees import Quadtrees, from_quadtrees, to_quadtrees
from torchsim.transforms.rfs import rfs_filters, rfs_max_responses, rfs_responses

__all__ = [
    "Pyramid",
    "Quadtrees",
    "decimate",
    "extract_blocks",
    "fold_blocks",
    "from_pyramid",
    "from_quadtrees",
    "isometries",
    "rfs_filters",
    "rfs_max_responses",
    "rfs_responses",
    "to_pyramid",
    "to_quadtrees",
]
