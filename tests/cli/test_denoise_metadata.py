"""What `torchsim denoise` keeps beside the samples, as Pillow, tifffile and nibabel read it."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description tiff:Orientation="6" dc:title="Dunes"/></x:xmpmeta>'
CAMERA, PLACE = 34665, 34853


def noise(*shape, dtype=np.uint8):
    return np.random.default_rng(0).integers(20, 230, shape).astype(dtype)


def profile_of(space):
    return PROFILE[:16] + space + PROFILE[20:]


@pytest.fixture
def copy(command):
    """With no noise to remove, the samples must come back as they were."""
    return lambda *words: command("denoise", *words, "--sigma", 0)


def photograph(name, orientation=6):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: orientation, 33432: "Ann"})
    exif[CAMERA] = {34855: 3200, 37500: b"notes", 40962: 32, 40963: 24}
    exif[PLACE] = {1: "N"}
    Image.fromarray(noise(24, 32, 3)).save(name, exif=exif.tobytes(), icc_profile=PROFILE, dpi=(300, 150))


@pytest.mark.parametrize("output", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("source", ["jpg", "png", "webp"])
def test_profile_exif_and_resolution(command, copy, source, output):
    photograph(f"in.{source}")
    copy(f"in.{source}", f"out.{output}")
    lacks_resolution = output == "webp" and source != "webp"
    assert command.said == ["torchsim denoise: out.webp: not kept from the input: the resolution"] * lacks_resolution
    with Image.open(f"in.{source}") as before, Image.open(f"out.{output}") as after:
        exif = after.getexif()
        assert (exif[271], exif[274], exif[33432]) == ("Maker", 1, "Ann")
        assert exif.get_ifd(CAMERA) == {34855: 3200, 37500: b"notes", 40962: 24, 40963: 32}
        assert exif.get_ifd(PLACE) == {1: "N"}
        assert after.info["icc_profile"] == PROFILE
        assert after.size == (24, 32)
        if "webp" not in (source, output):
            assert tuple(map(float, after.info["dpi"])) == pytest.approx((150, 300), abs=0.1)
        if output != "jpg":
            assert np.array_equal(ImageOps.exif_transpose(after), ImageOps.exif_transpose(before))


def test_exif_comes_out_of_a_tiff_again(command, copy):
    photograph("in.jpg")
    copy("in.jpg", "between.tif")
    copy("between.tif", "out.jpg")
    assert command.said == []
    with Image.open("out.jpg") as after:
        assert after.getexif().get_ifd(CAMERA)[34855] == 3200
        assert after.info["icc_profile"] == PROFILE


@pytest.mark.parametrize("output", ["jpg", "tif"])
def test_the_text_of_a_tiff_keeps_its_bytes(copy, output):
    tifffile.imwrite("in.tif", noise(24, 32), extratags=[(33432, 2, 0, "© Zoë".encode(), True)])
    copy("in.tif", f"out.{output}")
    assert "© Zoë".encode() in Path(f"out.{output}").read_bytes()


@pytest.mark.parametrize("output", ["png", "tif"])
def test_pixels_that_were_not_turned_keep_their_orientation(copy, output):
    photograph("in.png")
    copy("in.png", f"out.{output}", "--ignore-rotation")
    with Image.open("in.png") as before, Image.open(f"out.{output}") as after:
        assert after.getexif()[274] == 6
        assert np.array_equal(ImageOps.exif_transpose(after), ImageOps.exif_transpose(before))


@pytest.mark.parametrize("output", ["jpg", "png", "tif", "webp"])
def test_xmp_does_not_turn_the_picture_twice(copy, output):
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", XMP.decode())
    Image.fromarray(noise(24, 32, 3)).save("in.png", pnginfo=text)
    copy("in.png", f"out.{output}")
    assert XMP.replace(b'"6"', b'"1"') in Path(f"out.{output}").read_bytes()


@pytest.mark.parametrize(
    ("mode", "space", "output", "named"),
    [("CMYK", b"CMYK", "jpg", "CMYK"), ("L", b"GRAY", "webp", "grey"), ("L", b"GRAY", "png", None)],
)
def test_a_profile_goes_only_with_its_own_bands(command, copy, mode, space, output, named):
    Image.fromarray(noise(24, 32, 3)).convert(mode).save("in.jpg", icc_profile=profile_of(space))
    copy("in.jpg", f"out.{output}")
    with Image.open(f"out.{output}") as after:
        assert after.info.get("icc_profile") == (None if named else profile_of(space))
    assert [f"the {named} colour profile" in line for line in command.said] == [True] * bool(named)


def test_what_is_lost_is_named_in_one_line(command, copy):
    photograph("in.jpg")
    copy("in.jpg", "out.ppm")
    (line,) = command.said
    assert line.endswith("not kept from the input: the colour profile; the EXIF data; the resolution")


def test_damaged_exif_does_not_stop_the_work(command, copy):
    Image.fromarray(noise(24, 32, 3)).save("in.png", exif=b"Exif\0\0II*\0\xff\xff\0\0")
    copy("in.png", "out.png")
    assert "damaged EXIF" in command.said[-1]


def test_text_and_timing_of_a_png(command, copy):
    text = PngImagePlugin.PngInfo()
    text.add_text("Author", "Ann")
    text.add(b"gAMA", struct.pack(">I", 100_000))
    first, second = map(Image.fromarray, noise(2, 24, 32))
    first.save("in.png", pnginfo=text, save_all=True, append_images=[second], duration=[40, 1500], loop=3)
    copy("in.png", "out.png")
    assert command.said == []
    with Image.open("out.png") as after:
        assert [after.info[key] for key in ("Author", "gamma", "duration", "loop")] == ["Ann", 1, 40, 3]
        after.seek(1)
        assert after.info["duration"] == 1500
    copy("in.png", "out.tif")
    assert all(name in command.said[0] for name in ("timing", "text", "gamma"))


SIZES = {"T": 2, "Z": 3, "C": 2, "Y": 20, "X": 24, "S": 3}


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("axes", ["YX", "CYX", "ZYX", "TYX", "TZCYX", "ZYXS"])
def test_imagej_stacks(command, copy, axes, order):
    stack = noise(*map(SIZES.get, axes), dtype=np.uint8 if "S" in axes else np.uint16)
    said = {"axes": axes, "unit": "um", "spacing": 2.5, "finterval": 0.5, "Info": "Objective 40x"}
    tifffile.imwrite("in.tif", stack, imagej=True, byteorder=order, resolution=(4, 5), metadata=said)
    copy("in.tif", "out.tif")
    assert command.said == []
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert (after.series[0].axes, after.series[0].kind) == (axes, "imagej")
        assert after.imagej_metadata == before.imagej_metadata
        assert (after.pages.first.resolution, after.pages.first.resolutionunit) == ((4, 5), 1)
        assert np.array_equal(after.asarray(), stack)


def test_an_imagej_channel_that_is_shown_in_green_stays_one_channel(copy):
    green = np.outer([0, 256, 0], np.arange(256)).astype(np.uint16)
    tifffile.imwrite("in.tif", noise(3, 20, 24), imagej=True, colormap=green, metadata={"axes": "ZYX"})
    copy("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as after:
        assert np.array_equal(after.asarray(), noise(3, 20, 24))
        assert np.array_equal(after.pages.first.colormap, green)


@pytest.mark.parametrize("axes", ["CYX", "TZCYX", "CZTYX", "ZTYX", "ZYXS", "ZSYX"])
def test_ome_stacks_of_two_series(command, copy, axes):
    stacks = noise(2, *map(SIZES.get, axes), dtype=np.uint16)
    with tifffile.TiffWriter("in.ome.tif") as writer:
        for stack in stacks:
            said = {"axes": axes, "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeXUnit": "µm"}
            writer.write(stack, photometric="rgb" if "S" in axes else "minisblack", metadata=said)
    copy("in.ome.tif", "out.ome.tif")
    assert command.said == []
    with tifffile.TiffFile("out.ome.tif") as after:
        assert [series.axes for series in after.series] == [axes, axes]
        assert np.array_equal([series.asarray() for series in after.series], stacks)
        assert tifffile.xml2dict(after.ome_metadata)["OME"]["Image"][1]["Pixels"]["PhysicalSizeX"] == 0.25
        assert "UUID" not in after.ome_metadata


def test_one_frame_of_a_stack_keeps_its_pixel_size(command, copy):
    said = {"axes": "ZYX", "unit": "um"}
    tifffile.imwrite("in.tif", noise(3, 20, 24), imagej=True, resolution=(4, 4), metadata=said)
    copy("in.tif", "out.tif", "--frame", 2)
    assert "the stack's axes" in command.said[0]
    with tifffile.TiffFile("out.tif") as after:
        assert 'PhysicalSizeX="0.00025"' in after.ome_metadata


def test_a_map_keeps_its_place(command, copy):
    tags = [(33550, 12, 3, (30.0, 30.0, 0.0), True), (65000, 3, 1, 7, True)]
    tifffile.imwrite("in.tif", noise(20, 24), extratags=tags, metadata=None, description="Survey", byteorder=">")
    copy("in.tif", "out.tif")
    assert command.said[0].endswith("not kept from the input: the TIFF tag 65000")
    with tifffile.TiffFile("out.tif") as after:
        assert after.pages.first.tags.valueof(33550) == (30, 30, 0)
        assert after.pages.first.description == "Survey"


AFFINE = np.array([[0, -1.5, 0, 10], [0.8, 0, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("name", "dtype", "shape", "scaling", "version"),
    [
        ("a.nii", "<i2", (20, 24, 5), (0.5, -100), 1),
        ("a.nii.gz", ">i2", (20, 24, 3, 2), (1, 0), 1),
        ("a.nii.gz", "<f4", (20, 24, 5), (1, 0), 2),
        ("a.nii", "u1", (20, 24), (1, 0), 1),
    ],
)
def test_nifti(command, copy, name, dtype, shape, scaling, version):
    nibabel = pytest.importorskip("nibabel")
    kind = nibabel.Nifti1Image if version == 1 else nibabel.Nifti2Image
    header = kind.header_class(endianness=">" if ">" in dtype else "<")
    image = kind(noise(*shape, dtype=dtype), AFFINE, header, dtype=dtype)
    image.header.set_slope_inter(*scaling)
    image.header.set_xyzt_units("mm", "sec")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"Subject 7"))
    image.to_filename(name)
    copy(name, f"out-{name}")
    assert ["range of its values" in line for line in command.said] == [True] * (dtype != "u1")
    before, after = nibabel.load(name), nibabel.load(f"out-{name}")
    assert after.header.binaryblock == before.header.binaryblock
    assert after.header.extensions == before.header.extensions
    assert (after.dataobj.slope, after.dataobj.inter) == scaling
    assert np.allclose(after.get_fdata(), before.get_fdata(), atol=1e-4)


def test_voxel_size_passes_between_nifti_and_tiff(command, copy):
    nibabel = pytest.importorskip("nibabel")
    image = nibabel.Nifti1Image(noise(20, 24, 5, dtype=np.uint16), AFFINE)
    image.header.set_xyzt_units("mm")
    image.to_filename("in.nii")
    copy("in.nii", "between.tif")
    assert "the NIfTI header and affine" in command.said[-1]
    copy("between.tif", "out.nii")
    after = nibabel.load("out.nii")
    assert after.header.get_zooms() == pytest.approx((0.8, 1.5, 3))
    assert np.array_equal(after.dataobj, image.dataobj)
    copy("in.nii", "slice.nii", "--frame", 3)
    assert nibabel.load("slice.nii").affine[2, 3] == 11
