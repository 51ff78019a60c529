"""Whether a file's frames are the slices of a volume, and how large its pixels are."""

import math
import os
from typing import NamedTuple

from torchsim.io.options import Reading
from torchsim.io.reading import opened


class Geometry(NamedTuple):
    """What a file's header says of its axes.

    Attributes:
        is_volume: Whether it is a stack of more than one slice that are not times.
        spacing: The distance between slices, if it is given, then between rows, then between columns.
        unit: The file's own unit of the spacing, such as "mm" or "µm", or "px" if it gives no spacing.
    """

    is_volume: bool = False
    spacing: tuple[float | None, float, float] | None = None
    unit: str = "px"


def read_geometry(path: str | os.PathLike[str], reading: Reading) -> Geometry:
    """What a file says, without decoding it. A folder of frames says nothing."""
    if os.path.isdir(path):
        return Geometry()
    with opened(path) as (file, format):
        is_volume, voxel = format.read_geometry(file, reading)
    if voxel is None or not math.isfinite(voxel.height + voxel.width):
        return Geometry(is_volume)
    depth = voxel.depth if voxel.depth and math.isfinite(voxel.depth) else None
    return Geometry(is_volume, (depth, voxel.height, voxel.width), voxel.unit)
