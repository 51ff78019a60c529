"""Whether a volume lies where its reference does, and how its axes must be turned for that."""

import itertools

import numpy as np

from torchsim.io.options import VoxelGrid

_TURNED = "the volume's axes lie otherwise than its reference's, and it was turned to match"
_UNPLACED = "the volume lies elsewhere in space than its reference, but one has no origin, so both were taken as stored"
_MOST_SHIFT = 0.25  # Of a voxel. Headers that went through other programs differ by their rounding.


def _voxel(affine: np.ndarray) -> np.ndarray:
    return np.linalg.norm(affine[:3, :3], axis=0)


def _corners(affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    ends = [(-0.5, size - 0.5) if size > 1 else (0, 0) for size in shape]
    return np.array([affine @ (*corner, 1) for corner in itertools.product(*ends)])


def _turn_to_same_place(affine: np.ndarray, shape: tuple[int, ...], reference: VoxelGrid) -> np.ndarray | None:
    """The turn after which a volume starts on the reference's voxels, or fills the same box with others."""
    from nibabel.orientations import inv_ornt_aff, io_orientation, ornt_transform

    theirs = np.array(reference.affine)
    turn = ornt_transform(io_orientation(affine), io_orientation(theirs))
    turned_shape = tuple(shape[axis] for axis in np.argsort(turn[:, 0]))
    corners = _corners(affine @ inv_ornt_aff(turn, shape), turned_shape)
    shift = min(np.abs(corners - _corners(theirs, box)).max() for box in (turned_shape, reference.shape))
    return turn if shift <= _MOST_SHIFT * _voxel(theirs).min() else None


def _has_place(grid: VoxelGrid) -> bool:
    """An affine without an origin, such as `np.eye(4)`, is what an array is saved with when its place is not known."""
    return grid.has_orientation and bool(np.array(grid.affine)[:3, 3].any())


def _has_voxel_size(grid: VoxelGrid) -> bool:
    return grid.has_orientation or grid.millimetres is not None or bool((_voxel(np.array(grid.affine)) != 1).any())


def fit(own: VoxelGrid, reference: VoxelGrid) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """nibabel's table of how to order and flip a volume's axes, or None to take it as it is stored, and any notes.

    Raises:
        ValueError: Voxels with the same index would not be the same piece of space.
    """
    affine = np.array(own.affine)
    if own.millimetres and reference.millimetres:
        affine[:3] *= own.millimetres / reference.millimetres
    are_oriented = own.has_orientation and reference.has_orientation
    if are_oriented and (turn := _turn_to_same_place(affine, own.shape, reference)) is not None:
        return (None, ()) if turn.tolist() == [[0, 1], [1, 1], [2, 1]] else (turn, (_TURNED,))
    voxels = _voxel(affine), _voxel(np.array(reference.affine))
    differ = ~np.isclose(*voxels, rtol=1e-3, atol=0) & (np.array(own.shape) > 1)
    if differ.any() and _has_voxel_size(own) and _has_voxel_size(reference):
        mine, theirs = ("×".join(f"{side:g}" for side in voxel) for voxel in voxels)
        cause = f"its voxels are of another size than the reference's, {mine} against {theirs}"
    elif _has_place(own) and _has_place(reference):
        cause = "it lies elsewhere in space than its reference"
    else:
        return None, (_UNPLACED,) * are_oriented
    raise ValueError(f"{cause}; resample it, or save it with the reference's affine")
