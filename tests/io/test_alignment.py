"""Volumes are turned only onto their reference's voxels, and files give their spacing in their own unit."""

import nibabel
import numpy as np
import pytest
import tifffile

from torchsim.io.alignment import aligned_readings
from torchsim.io.options import ReadOptions
from torchsim.io.picture import Geometry
from torchsim.io.reading import read_geometry, read_picture

VOLUME = np.random.default_rng(0).integers(0, 256, (6, 7, 8), np.uint8)
SCANNER = nibabel.affines.from_matvec(np.diag([-1.0, -2, 3]), [90, 120, -70])
TURN = [[2, -1], [0, 1], [1, -1]]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, affine, *, array=VOLUME, turn=None, unit=None):
    image = nibabel.Nifti1Image(array, None if affine is None else np.array(affine, float))
    image.header.set_xyzt_units(unit)
    nibabel.save(image.as_reoriented(turn) if turn else image, name)
    return name


def are_read_alike(input, target):
    reading, target_reading, _ = aligned_readings(input, target, ReadOptions(), ReadOptions())
    return np.array_equal(read_picture(input, reading).bands, read_picture(target, target_reading).bands)


def shifted(affine, by):
    return affine + by * np.eye(4, k=3)


@pytest.mark.parametrize(
    ("own", "theirs"),
    [(np.eye(4), np.diag([-1, -1, 1, 1])), (np.diag([1, 2, 3, 1]), SCANNER), (None, SCANNER), (SCANNER, None)],
)
def test_a_volume_without_a_place_is_taken_as_stored(own, theirs):
    assert are_read_alike(save("a.nii", own), save("b.nii", theirs))


@pytest.mark.parametrize("affine", [np.eye(4), SCANNER])
def test_a_volume_is_turned_into_the_same_place(affine):
    assert are_read_alike(save("a.nii", affine, turn=TURN), save("b.nii", affine))


def test_a_rounded_origin_is_the_same_place():
    assert are_read_alike(save("a.nii", shifted(SCANNER, 0.05), turn=TURN), save("b.nii", SCANNER))


def test_one_place_may_be_given_in_two_units():
    in_microns = np.diag([1000, 1000, 1000, 1]) @ SCANNER
    assert are_read_alike(save("a.nii", in_microns, unit="micron"), save("b.nii", SCANNER, unit="mm"))


def test_coarser_voxels_that_fill_the_same_box_are_left_to_be_resized():
    coarse = SCANNER @ nibabel.affines.from_matvec(np.diag([2.0, 1, 1]), [0.5, 0, 0])
    files = save("a.nii", coarse, array=VOLUME[::2], turn=TURN), save("b.nii", SCANNER)
    reading, _, _ = aligned_readings(*files, ReadOptions(), ReadOptions())
    assert read_picture("a.nii", reading).bands.shape == (8, 1, 3, 7)


REFUSED = [
    (np.eye(4), "another size"),
    (SCANNER @ np.diag([1, 1, 2, 1]), "another size"),
    (shifted(SCANNER, 3), "elsewhere in space"),
    (SCANNER @ np.diag([-1, 1, 1, 1]), "elsewhere in space"),
]


@pytest.mark.parametrize(("affine", "cause"), REFUSED)
def test_a_volume_on_another_grid_is_refused(affine, cause):
    with pytest.raises(ValueError, match=cause):
        aligned_readings(save("a.nii", affine), save("b.nii", SCANNER), ReadOptions(), ReadOptions())


@pytest.mark.parametrize(("affine", "cause"), REFUSED)
def test_a_mask_on_another_grid_is_refused(affine, cause):
    _, reading, _ = aligned_readings(save("a.nii", SCANNER), "a.nii", ReadOptions(), ReadOptions())
    with pytest.raises(ValueError, match=cause):
        read_picture(save("mask.nii", affine), reading)


@pytest.mark.parametrize(("affine", "turn"), [(SCANNER, TURN), (np.diag([1, 2, 3, 1]), None)])
def test_a_mask_is_turned_as_an_input_would_be(affine, turn):
    _, reading, _ = aligned_readings(save("a.nii", SCANNER), "a.nii", ReadOptions(), ReadOptions())
    mask = read_picture(save("mask.nii", affine, turn=turn), reading)
    assert np.array_equal(mask.bands, read_picture("a.nii", reading).bands)


@pytest.mark.parametrize(("unit", "symbol"), [(None, "mm"), ("micron", "µm"), ("meter", "m")])
def test_nifti_has_its_own_unit(unit, symbol):
    assert read_geometry(save("a.nii", SCANNER, unit=unit), ReadOptions()) == Geometry(True, (3, 1, 2), symbol)


def test_imagej_has_its_own_unit():
    tifffile.imwrite(
        "a.tif", VOLUME, imagej=True, resolution=(2, 4), metadata={"axes": "ZYX", "unit": "um", "spacing": 3}
    )
    assert read_geometry("a.tif", ReadOptions()) == Geometry(True, (3, 0.25, 0.5), "µm")


def test_sides_in_several_units_take_that_of_the_width():
    sides = {"PhysicalSizeX": 40, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.05, "PhysicalSizeZ": 0.2}
    tifffile.imwrite("a.ome.tif", VOLUME, metadata={"axes": "ZYX", **sides})
    assert read_geometry("a.ome.tif", ReadOptions()) == Geometry(True, pytest.approx((200, 50, 40)), "nm")


def test_times_are_no_volume():
    tifffile.imwrite("a.tif", VOLUME, imagej=True, metadata={"axes": "TYX"})
    assert read_geometry("a.tif", ReadOptions()) == Geometry(False, None, "px")


def test_one_slice_is_no_volume():
    assert not read_geometry(save("a.nii", SCANNER, array=VOLUME[..., :1]), ReadOptions()).is_volume


@pytest.mark.parametrize(("axes", "is_volume"), [("FHW", True), ("CHW", False)])
def test_an_array_is_a_volume_if_it_has_frames(axes, is_volume):
    np.save("a.npy", VOLUME)
    assert read_geometry("a.npy", ReadOptions(axes=axes)).is_volume == is_volume
